"""Refusing work that cannot fit, before it starts."""

from contextlib import suppress
from pathlib import Path

from petlab.errors import PetlabError


def available_bytes() -> float:
    """The computer's memory, or any lower limit of a container or a cluster's job."""
    import psutil  # slow to import

    limits = [psutil.virtual_memory().total]
    with suppress(OSError):
        group = Path(Path("/proc/self/cgroup").read_text(encoding="utf-8").rpartition("::/")[2].strip())
        for folder in (group, *group.parents):
            with suppress(ValueError, OSError):
                limits.append(int(Path("/sys/fs/cgroup", folder, "memory.max").read_text(encoding="ascii")))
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
