"""Refusing work that cannot fit, before it starts."""

import os

from petlab.errors import PetlabError


def require_memory(needed_bytes: float, what: str, remedy: str) -> None:
    """Raise `PetlabError` if the computer is known to have less memory than this."""
    if hasattr(os, "sysconf") and needed_bytes > (
        have := os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    ):
        raise PetlabError(
            f"{what} would need about {needed_bytes / 1e9:,.0f} GB, and this computer has {have / 1e9:.0f}. {remedy}"
        )
