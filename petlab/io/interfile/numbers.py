"""What Interfile images and sinograms share: the raw numbers, and the patient's frame."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from petlab.geometry import PatientFrame
from petlab.io.interfile.header import Header

ORIGIN_KEY = "petlab patient origin (mm)"
_KINDS = {"float": "f", "shortfloat": "f", "longfloat": "f", "signedinteger": "i", "unsignedinteger": "u"}
_ENTRIES = {"head_in": "HF", "feet_in": "FF"}
_POSTURES = {"supine": "S", "prone": "P", "left": "DL", "right": "DR"}


def require_pet(header: Header) -> None:
    """Refuse SPECT by name."""
    if header.word("imaging modality") in ("nucmed", "nm") or header.word("type of data") == "tomographic":
        raise header.error("it is SPECT (modality 'nucmed'), not PET", "petlab reads PET only.")


def map_numbers(header: Header, shape: Sequence[int], frame: int = 0) -> tuple[np.ndarray, float]:
    """One frame of the data file mapped as an array of `shape`, and the factor that scales it."""
    kind, size = _KINDS.get(header.word("number format")), header.count("number of bytes per pixel")
    if not kind or size not in ((4, 8) if kind == "f" else (1, 2, 4, 8)):
        raise header.error(
            f"numbers of the format '{header.text('number format')}' in {size} bytes are not known"
        )
    order = {"littleendian": "<", "bigendian": ">", "": ">"}.get(header.word("imagedata byte order"))
    in_sequence = header.number("data offset in bytes", 0) + frame * math.prod(shape) * size
    offset, path = header.number(f"data offset in bytes [{frame + 1}]", in_sequence), header.data_path()
    if not order or offset < 0:
        raise header.error("its byte order or data offset makes no sense")
    if path is None:
        raise header.error(
            f"its data file '{header.text('name of data file')}' is missing", "Put it beside the header."
        )
    needed = int(offset) + math.prod(shape) * size
    if needed > path.stat().st_size:
        raise header.error(
            f"it describes {needed:,} bytes, but {path.name} holds {path.stat().st_size:,}",
            "The data file is truncated, or is not this header's.",
        )
    scale = header.number(f"image scaling factor [{frame + 1}]", header.number("image scaling factor", 1))
    if scale == 1 and re.fullmatch(r"[-+.\de]+", header.word("quantification units")):
        scale = header.number("quantification units")  # STIR's other name for it
    return np.memmap(path, f"{order}{kind}{size}", "r", int(offset), tuple(shape)), scale


def read_frame(header: Header) -> PatientFrame:
    """The patient's frame, centred on the origin of STIR's coordinates."""
    entries = {key.replace("_", ""): code for key, code in _ENTRIES.items()}
    position = entries.get(header.word("patient orientation"), "HF") + _POSTURES.get(
        header.word("patient rotation"), "S"
    )
    origin = header.numbers(ORIGIN_KEY) or [0.0, 0.0, 0.0]
    if len(origin) != 3:
        raise header.error(f"'{ORIGIN_KEY}' needs three numbers")
    return PatientFrame(position, (origin[0], origin[1], origin[2]))


def write_header(
    path: Path, data: Path, kind: str, position: str, origin_mm: np.ndarray, body: dict[str, object]
) -> None:
    """Write a header for little-endian float32 data, in the order that STIR's parser needs."""
    keys = {
        "!INTERFILE": "",
        "!imaging modality": "PT",
        "name of data file": data.name,
        "!version of keys": "STIR6.0",
        "!GENERAL DATA": "",
        "!GENERAL IMAGE DATA": "",
        "patient orientation": next(word for word, code in _ENTRIES.items() if code == position[:2]),
        "patient rotation": next(word for word, code in _POSTURES.items() if code == position[2:]),
        "!type of data": "PET",
        "imagedata byte order": "LITTLEENDIAN",
        "!PET STUDY (General)": "",
        "!PET data type": kind,
        "!number format": "float",
        "!number of bytes per pixel": 4,
        **body,
        "number of time frames": 1,
        ORIGIN_KEY: np.round(origin_mm, 6).tolist(),
        "!END OF INTERFILE": "",
    }
    lines = (
        f"{key} := {'{' + ','.join(map(str, v)) + '}' if isinstance(v, list) else v}"
        for key, v in keys.items()
    )
    path.write_text("".join(line.rstrip() + "\n" for line in lines), encoding="utf-8")
