"""Refusing work that cannot fit, before it starts."""

import math
import os
from contextlib import suppress
from pathlib import Path

from petlab.errors import PetlabError


def available_bytes() -> float:
    """The computer's memory, or any lower limit of a container or a cluster's job. Infinite where unknown."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text(encoding="ascii")))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def require_memory(needed_bytes: float, what: str, remedy: str) -> None:
    """Raise `PetlabError` if there is known to be less memory than this."""
    if needed_bytes > (have := available_bytes()):
        raise PetlabError(
            f"{what} would need about {needed_bytes / 1e9:,.1f} GB, and this computer has {have / 1e9:.1f}. {remedy}"
        )
