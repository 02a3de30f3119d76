"""Opening a GE file, bare or wrapped in DICOM, and telling what it holds."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from petlab.errors import PetlabError
from petlab.io.files import HDF5_MAGIC, head
from petlab.io.ge.wrapper import read_wrapper
from petlab.io.hdf5 import Hdf5, open_hdf5

LIST, SINOGRAM, NORM, GEO, PIFA, WELL_COUNTER = (
    "list mode", "emission sinogram", "norm3d", "geo3d", "PIFA", "well-counter calibration"
)  # fmt: skip
CT_SINOGRAM, CORRECTIONS = "CT attenuation sinogram", "list corrections"

EXAM, MANUFACTURER = "HeaderData/ExamData/", "GE MEDICAL SYSTEMS"
VERSION = "HeaderData/RDFConfiguration/fileVersion/majorVersion"
IS_LIST = "HeaderData/RDFConfiguration/isListFile"
PROMPTS, PIFA_DATA = "SegmentData/Segment2", "PifaData"
GEO_SLICES = "SegmentData/Segment4/3D_Norm_Correction"
CRYSTAL_FACTORS = "3DCrystalEfficiency/crystalEfficiency"

_RDF8_MAGIC = b"\xff\xfe\0\0"  # also the byte-order mark of UTF-32


class Unsupported(PetlabError):
    """A file that is sound, but is not RDF9."""


def kind_of(path: Path) -> str | None:
    """What a GE file holds, or None for any other file. A damaged or unsupported one raises."""
    start = head(path)
    if start.startswith(_RDF8_MAGIC) and "\0" in start.decode("utf-32", "ignore"):
        raise _too_old(path)
    if not start.startswith(HDF5_MAGIC):
        wrapper = read_wrapper(path)
        if wrapper is None:
            return None
        if wrapper.is_well_counter or wrapper.is_ct_sinogram:
            return WELL_COUNTER if wrapper.is_well_counter else CT_SINOGRAM
    with open_rdf(path) as rdf:
        return _kind(rdf)


@contextmanager
def open_rdf(path: Path) -> Iterator[Hdf5]:
    """The HDF5 content of a GE file. A wrapped one is read in place."""
    wrapper = None if head(path).startswith(HDF5_MAGIC) else read_wrapper(path)
    if wrapper is None:
        with open_hdf5(path) as rdf:
            yield rdf
        return
    if wrapper.start + wrapper.size > path.stat().st_size:
        raise PetlabError(
            f"{path} is truncated: its DICOM header promises more data than it holds. Copy it again."
        )
    with path.open("rb") as file:
        part = _Part(file, wrapper.start, wrapper.size)
        if not wrapper.size:
            raise PetlabError(f"{path} is a GE raw data wrapper whose raw data are empty. Export it again.")
        if part.read(len(HDF5_MAGIC)) != HDF5_MAGIC:
            raise _too_old(path)
        with open_hdf5(path, part) as rdf:  # type: ignore[arg-type]
            yield rdf


def _kind(rdf: Hdf5) -> str | None:
    def has(name: str) -> bool:
        return rdf.find(name) is not None

    if has(PIFA_DATA):
        return PIFA
    if has("correction_lists"):
        return CORRECTIONS
    if MANUFACTURER not in rdf.text(EXAM + "manufacturer").upper():
        if has(VERSION):
            raise rdf.damaged(f"it is laid out as an RDF, but does not name {MANUFACTURER}")
        if has("ListData") or has("SegmentData") or has("emission"):
            raise Unsupported(
                f"{rdf.path} is HDF5, but not a GE raw data file (RDF): it has no GE header, and so no geometry. "
                "Give the file from the console."
            )
        return None
    if (version := rdf.number(VERSION)) != 9:
        raise Unsupported(
            f"{rdf.path} is GE RDF{version:g}, and petlab reads only RDF9. There is no converter: ask GE whether "
            "the console can export RDF9."
        )
    if rdf.number(IS_LIST, 0):
        return LIST
    for name, kind in ((PROMPTS, SINOGRAM), (CRYSTAL_FACTORS, NORM), (f"{GEO_SLICES}/slice1", GEO)):
        if has(name):
            return kind
    raise rdf.damaged("it has a GE header, but no events, emission sinogram or normalisation")


def _too_old(path: Path) -> Unsupported:
    return Unsupported(
        f"{path} holds GE RDF8 or older, a flat binary format that petlab does not read. It reads RDF9, which "
        "newer console software writes."
    )


class _Part(io.RawIOBase):
    """A stretch of a file, as a file of its own."""

    def __init__(self, file: io.BufferedReader, start: int, size: int) -> None:
        self._file, self._start, self._size, self._position = file, start, size, 0

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def tell(self) -> int:
        return self._position

    def readinto(self, buffer: Any) -> int:
        self._file.seek(self._start + self._position)
        count = self._file.readinto(memoryview(buffer)[: max(self._size - self._position, 0)])
        self._position += count
        return count
