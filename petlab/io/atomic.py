"""Output that appears whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from petlab.errors import PetlabError


@contextmanager
def staged(destination: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a path of the same name in a scratch folder. On success, move it and its siblings into place.

    The path itself moves last, so its presence means that everything is there. It may be made a folder.
    """
    target = Path(destination).absolute()
    try:
        scratch = Path(tempfile.mkdtemp(prefix=".petlab-", dir=target.parent))
        try:
            yield scratch / target.name
            for made in sorted(scratch.iterdir(), key=lambda path: path.name == target.name):
                _move(made, target.parent / made.name)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
    except OSError as error:
        raise PetlabError(
            f"{destination} cannot be written: {error.strerror or error}. "
            "Choose a folder that exists, that you may write to, and that has room."
        ) from error


def _move(made: Path, place: Path) -> None:
    if made.is_dir() and place.is_dir():
        if place.samefile(".") and not any(place.iterdir()):  # replacing it would strand the user's shell
            for part in list(made.iterdir()):
                part.replace(place / part.name)
            return
        place.rmdir()  # fails unless it is empty
    made.replace(place)


def require_writable(destination: str | os.PathLike[str]) -> None:
    """Fail now, not after the work, if nothing can be written beside `destination`."""
    with staged(destination):
        pass
