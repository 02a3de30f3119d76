"""Opening a GE file, bare or wrapped in DICOM, and telling what it holds."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from petlab.errors import PetlabError
from petlab.io.files import HDF5_MAGIC, head, is_dicom
from petlab.io.hdf5 import Hdf5, open_hdf5

LIST, SINOGRAM, NORM, GEO, PIFA, WELL_COUNTER = (
    "list mode", "emission sinogram", "norm3d", "geo3d", "PIFA", "well-counter calibration"
)  # fmt: skip
GEO_SLICES = "SegmentData/Segment4/3D_Norm_Correction"
CRYSTAL_FACTORS = "3DCrystalEfficiency/crystalEfficiency"

_RAW_DATA, _RAW_TYPE, _WELL_COUNTER_TYPE = 0x00231002, 0x00211001, 7
# Private tags of the wrapper, and the struct format of those that may come without their type.
_FACTS = {
    "frame_of_reference_uid": (0x00091013, None),
    "tracer": (0x00091036, None),
    "tracer_activity": (0x00091038, "f"),
    "injection_time": (0x0009103B, None),
    "well_counter_date": (0x00191004, None),
    "well_counter_description": (0x00191006, None),
    "activity_factor_3d": (0x0019100B, "f"),
}


class Wrapper(NamedTuple):
    """Where the raw data lie in a DICOM file, and what else it says."""

    start: int
    size: int
    is_well_counter: bool
    facts: dict[str, Any]


def kind_of(path: Path) -> str | None:
    """What a GE file holds, or None for any other file. A damaged or unsupported one raises."""
    if not head(path).startswith(HDF5_MAGIC):
        wrapper = read_wrapper(path)
        if wrapper is None or wrapper.is_well_counter:
            return wrapper and WELL_COUNTER
    with open_rdf(path) as rdf:
        if rdf.find("PifaData") is not None:
            return PIFA
        if "GE MEDICAL SYSTEMS" not in rdf.text("HeaderData/ExamData/manufacturer").upper():
            return None
        version = rdf.number("HeaderData/RDFConfiguration/fileVersion/majorVersion")
        if version != 9:
            raise PetlabError(
                f"{path} is GE RDF{version:g}, and petlab reads only RDF9. There is no converter."
            )
        if rdf.number("HeaderData/RDFConfiguration/isListFile", 0):
            return LIST
        for name, kind in (("SegmentData/Segment2", SINOGRAM), (CRYSTAL_FACTORS, NORM), (GEO_SLICES, GEO)):
            if rdf.find(name) is not None:
                return kind
        raise rdf.damaged("it has a GE header, but no events, emission sinogram or normalisation")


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
        if part.read(len(HDF5_MAGIC)) != HDF5_MAGIC:
            raise PetlabError(
                f"{path} wraps GE RDF8 or older, a flat binary format that petlab does not read. It reads RDF9, "
                "which newer console software writes."
            )
        with open_hdf5(path, part) as rdf:  # type: ignore[arg-type]
            yield rdf


def read_wrapper(path: Path) -> Wrapper | None:
    """The DICOM wrapper of GE raw data, or None if the file is not one."""
    if not is_dicom(path):
        return None
    import struct

    import pydicom

    try:
        with warnings.catch_warnings(action="ignore"):
            dicom = pydicom.dcmread(path, force=True, defer_size=256, stop_before_pixels=True)

            def value(tag: int, layout: str | None) -> Any:
                found = dicom[tag].value if tag in dicom else None
                if isinstance(found, bytes):
                    return (
                        struct.unpack(f"<{layout}", found)[0]
                        if layout
                        else found.decode("latin-1").strip("\0 ")
                    )
                return found if found is None or layout else str(found)

            is_well_counter = value(_RAW_TYPE, "H") == _WELL_COUNTER_TYPE
            if _RAW_DATA not in dicom and not is_well_counter:
                return None
            raw: Any = dicom.get_item(_RAW_DATA, keep_deferred=True)
            facts = {name: found for name, tag in _FACTS.items() if (found := value(*tag))}
            return Wrapper(raw.value_tell if raw else 0, raw.length if raw else 0, is_well_counter, facts)
    except Exception:  # pydicom raises many types for a file that is not quite DICOM
        return None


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
