"""The finished pieces of a long study: one .npz file for each task."""

import hashlib
import json
import os
import re
import sys
import zipfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from petlab.errors import PetlabError
from petlab.geometry import Grid
from petlab.image import Image
from petlab.io.atomic import require_writable, staged

_VERSION = 1
_LONGEST_MARK = 200


class Pieces:
    """A folder of results, each marked with the function, the task and the seed that made it."""

    def __init__(
        self, folder: str | os.PathLike[str], work: Any, tasks: Sequence[Any], seed: int | None
    ) -> None:
        self._folder = Path(folder)
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise PetlabError(f"{folder} cannot be made: {error.strerror}. Choose another folder.") from None
        require_writable(self._path(0))
        name = getattr(getattr(work, "func", work), "__name__", "")
        if isinstance(work, partial):
            name += _described((work.args, work.keywords))
        self._marks = [f"{name}({_described(task)}), seed {seed}" for task in tasks]

    def finished(self) -> dict[int, Any]:
        """The results that are there, by their task's number."""
        return {
            number: self._read(number) for number in range(len(self._marks)) if self._path(number).exists()
        }

    def keep(self, number: int, result: Any) -> Any:
        """Save a result, and return it as a later run will read it."""
        about: dict[str, Any] = {"format_version": _VERSION, "task": self._marks[number]}
        if isinstance(result, Image):
            about["image"] = {"units": result.units, "record": result.record, "details": result.details}
            about["grid"] = vars(result.grid)
        try:
            array = np.asarray(result)
        except ValueError:
            array = np.asarray(None)
        if array.dtype.kind not in "biufc" or getattr(result, "companions", None):
            raise PetlabError(
                "To be kept in a folder, a result must be an array of numbers, or an Image without companions."
            )
        with staged(self._path(number)) as scratch:
            np.savez(
                scratch,
                array=array,
                about=json.dumps(about, default=lambda value: np.asarray(value).tolist()),
            )
        return self._read(number)

    def _read(self, number: int) -> Any:
        path = self._path(number)
        try:
            with path.open("rb") as stream, np.load(stream) as file:
                array, about = file["array"], json.loads(str(file["about"]))
            version, mark = about["format_version"], about["task"]
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            raise PetlabError(f"{path} is damaged. Delete it, and it will be made again.") from None
        if version > _VERSION:
            raise PetlabError(f"{path} is from a later petlab. Upgrade, or use another folder.")
        if mark != self._marks[number]:
            raise PetlabError(
                f"{path} is the result of {mark}, not of {self._marks[number]}. Use another folder."
            )
        return Image(array, Grid(**about["grid"]), **about["image"]) if "image" in about else array[()]

    def _path(self, number: int) -> Path:
        return self._folder / f"{number:05d}.npz"


def _described(value: Any) -> str:
    """Its repr, with every digit of any array; or a digest of that, if it is long."""
    with np.printoptions(threshold=sys.maxsize, floatmode="unique", linewidth=sys.maxsize):
        text = re.sub(r" at 0x\w+", "", repr(value))
    return text if len(text) <= _LONGEST_MARK else hashlib.sha256(text.encode()).hexdigest()
