"""The DICOM files in which a console wraps raw data, and its well-counter record."""

import math
import struct
import warnings
from pathlib import Path
from typing import Any, NamedTuple

from petlab.errors import PetlabError
from petlab.io.files import head, is_dicom

RAW_SOP_CLASS = b"1.2.840.113619.4.30"
_CREATOR = "GEMS_PETD_01"
_LONGEST_FACT = 1024
# Group, element within the private block, and the struct format of a number, which may come without its type.
_RAW_DATA, _RAW_TYPE, _SCAN_MODE = (0x23, 0x02), (0x21, 0x01, "H"), (0x09, 0x19, "i")
_FACTS = {
    "frame_of_reference_uid": (0x09, 0x13, ""),
    "tracer": (0x09, 0x36, ""),
    "tracer_activity": (0x09, 0x38, "f"),
    "injection_time": (0x09, 0x3B, ""),
    "well_counter_date": (0x19, 0x04, ""),
    "well_counter_description": (0x19, 0x06, ""),
    "activity_factor_3d": (0x19, 0x0B, "f"),
}


class Wrapper(NamedTuple):
    """Where the raw data lie in a DICOM file, in bytes, and what else it says."""

    start: int
    size: int
    is_well_counter: bool
    is_ct_sinogram: bool
    facts: dict[str, Any]


def read_wrapper(path: Path) -> Wrapper | None:
    """The wrapper, or None if the file is not one. The raw data are not loaded."""
    if not is_dicom(path):
        return None
    import pydicom  # slow to import

    try:
        with warnings.catch_warnings(action="ignore"):
            dicom = pydicom.dcmread(path, force=True, defer_size=_LONGEST_FACT, stop_before_pixels=True)
            raw, raw_type = _element(dicom, *_RAW_DATA), _value(dicom, *_RAW_TYPE)
            if raw is not None or raw_type == 7:
                return Wrapper(
                    start=raw.value_tell if raw else 0,
                    size=raw.length if raw else 0,
                    is_well_counter=raw_type == 7,
                    is_ct_sinogram=raw_type == 3 and _value(dicom, *_SCAN_MODE) == 5,
                    facts={name: value for name, tag in _FACTS.items() if (value := _value(dicom, *tag))},
                )
    except Exception:  # pydicom raises many types for a file that is not quite DICOM
        pass
    if RAW_SOP_CLASS in head(path):
        raise PetlabError(f"{path} is a GE raw data wrapper that is truncated or damaged. Export it again.")
    return None


def _element(dicom: Any, group: int, element: int) -> Any:
    """An undecoded element of GE's PET block. GE's MR images use the same numbers under other creators."""
    blocks = [tag.element for tag in dicom.keys() if tag.group == group and tag.is_private_creator]  # noqa: SIM118
    for block in blocks or [0x10]:
        if not blocks or _decoded(dicom.get_item((group, block), keep_deferred=True), "") == _CREATOR:
            return dicom.get_item((group, block << 8 | element), keep_deferred=True)
    return None


def _value(dicom: Any, group: int, element: int, layout: str) -> Any:
    return _decoded(_element(dicom, group, element), layout)


def _decoded(element: Any, layout: str) -> Any:
    value = None if element is None else element.value
    if isinstance(value, bytes) and not layout:
        return value.decode("latin-1").strip("\0 ")
    if isinstance(value, bytes) and len(value) == struct.calcsize(layout):
        value = struct.unpack(f"<{layout}", value)[0]
    if isinstance(value, float):
        return float(f"{value:.7g}") if math.isfinite(value) else None
    return value if isinstance(value, int | str) else None
