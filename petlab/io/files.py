"""Looking at files before any reader has claimed them."""

import gzip
import os
import zlib
from collections.abc import Sequence
from pathlib import Path

from petlab.errors import PetlabError

PathLike = str | os.PathLike[str]

HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_ARCHIVES = {
    b"\x1f\x8b": "gzip",
    b"PK\x03\x04": "zip",
    b"BZh": "bzip2",
    b"\xfd7zXZ": "xz",
    b"7z\xbc\xaf": "7-Zip",
    b"\x28\xb5\x2f\xfd": "zstd",
}
_MOST_LISTED = 12


def existing(path: PathLike) -> Path:
    """The path, which must exist."""
    if not Path(path).exists():
        raise PetlabError(f"{path} does not exist. Check the path.")
    return Path(path)


def files_in(folder: Path, recursive: bool = True) -> list[Path]:
    """The ordinary files in a folder, in order, without hidden ones."""
    found = folder.rglob("*") if recursive else folder.iterdir()
    visible = (
        path for path in found if not any(part.startswith(".") for part in path.relative_to(folder).parts)
    )
    return sorted(path for path in visible if path.is_file())


def head(path: Path, size: int = 512) -> bytes:
    """A file's first bytes; none if it cannot be read."""
    try:
        with path.open("rb") as stream:
            return stream.read(size)
    except OSError:
        return b""


def gunzipped_head(path: Path, size: int = 512) -> bytes:
    """The first bytes inside a gzip file; none if it is not one."""
    try:
        with gzip.open(path) as stream:
            return stream.read(size)
    except (OSError, EOFError, zlib.error):
        return b""


def is_dicom(path: Path) -> bool:
    """Whether a file starts like DICOM, with the preamble or, as consoles write it, without."""
    start = head(path, 132)
    return start[128:] == b"DICM" or (
        len(start) == 132 and start[:2] in (b"\x02\0", b"\x08\0") and start[3] == 0
    )


def obvious_fault(path: Path) -> str | None:
    """Why no reader can use this file, if that is plain from outside."""
    if not os.access(path, os.R_OK):
        return f"{path} cannot be read. Check its permissions."
    if not path.stat().st_size:
        return f"{path} is empty. Copy it again from its source."
    for magic, name in _ARCHIVES.items():
        if head(path).startswith(magic):
            return f"{path} is compressed with {name}. Unpack it first."
    return None


def listing(items: Sequence[object]) -> str:
    """Indented lines for an error message."""
    more = [f"... and {len(items) - _MOST_LISTED} more"] if len(items) > _MOST_LISTED else []
    return "".join(f"\n  {item}" for item in [*items[:_MOST_LISTED], *more])
