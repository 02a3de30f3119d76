"""NIfTI images. The format's axes are RAS, so x and y change sign."""

import gzip
import logging
import math
import os
import re
import struct
import tempfile
import warnings
import zlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from petlab.base.errors import PetlabError, require_memory, warn
from petlab.data.image import Image
from petlab.geometry import Grid
from petlab.io.files import gunzipped_head, head
from petlab.io.sidecar import acquisition_of
from petlab.kernels.threads import each_in_threads
from petlab.operators import Warp

_FLIP = np.diag([-1.0, -1.0, 1.0, 1.0])
_MM_PER_UNIT = {"meter": 1000.0, "micron": 0.001}
_USUAL_COMPRESSION = 20
_ANALYZE_SIZES = (b"\x5c\x01\0\0", b"\0\0\x01\x5c")  # 348, in either byte order
_LABELS = 1002
_LAST_BLOCK = b"\x03\0"  # which is empty
_GZIP_HEADER, _BYTES_AT_ONCE = b"\x1f\x8b\x08\0\0\0\0\0\x04\xff", 2**20  # without a name or a time
_RAS_DISPLACEMENT, _FSL_FIELDS = 1006, range(2006, 2019)  # intent codes; ITK's plain vectors are LPS


def is_nifti(path: Path) -> bool:
    """Whether a file is NIfTI, compressed or not and whatever its name, or half of a .hdr and .img pair."""
    return _version(header_of(path)) is not None


def header_of(path: Path) -> Path:
    """The .hdr of a pair's .img; any other path as it is."""
    header = _other_half(path, "img", "hdr")
    return header if header and _version(header) in ("pair 1", "pair 2", "Analyze") else path


def data_of(path: Path) -> Path | None:
    """The .img of a pair's .hdr."""
    return _other_half(path, "hdr", "img")


def _other_half(path: Path, own: str, other: str) -> Path | None:
    found = re.fullmatch(rf"(.*\.){own}(\.gz)?", path.name, re.IGNORECASE)
    ends = (other, other.upper(), f"{other}.gz") if found else ()
    return next((half for end in ends if found and (half := path.with_name(found[1] + end)).is_file()), None)


def _version(path: Path) -> str | None:
    start = gunzipped_head(path) or head(path)
    marks = {b"n+1\0": "1", b"ni1\0": "pair 1"}, {b"n+2\0": "2", b"ni2\0": "pair 2"}
    is_analyze = len(start) >= 348 and start[:4] in _ANALYZE_SIZES and ".hdr" in path.name.lower()
    return marks[0].get(start[344:348]) or marks[1].get(start[4:8]) or ("Analyze" if is_analyze else None)


def read_nifti(path: Path, vectors: bool = False) -> list[Image]:
    """The image, or each frame of a 4D file; or with `vectors`, each LPS component of a vector image."""
    path = header_of(path)
    version = _version(path)
    if not (data := path if version in ("1", "2") else data_of(path)):
        raise PetlabError(
            f"{path} is the header of a .hdr/.img pair, and its .img is missing. Put it beside it."
        )
    logging.getLogger("nibabel.global").setLevel(logging.CRITICAL)  # what it logs, it also raises or mends
    try:
        with warnings.catch_warnings(action="ignore"):
            header, values, grid = _load(path, data, str(version), vectors)
    except Exception as error:  # nibabel, gzip and zlib each have their own
        raise PetlabError(
            f"{path} is truncated or damaged NIfTI: {error}. Copy or export it again."
        ) from None
    if version == "Analyze":
        warn(f"{path} is an Analyze .hdr/.img pair, so its position, and its left and right, are a guess.")
    else:
        _check_forms(header, path)
    intent = 0 if version == "Analyze" else header["intent_code"]
    frames = np.moveaxis(values.reshape(*grid.shape, -1), -1, 0)
    if vectors and intent in _FSL_FIELDS:
        raise PetlabError(f"{path} is a field in FSL's coordinates. Convert it to ITK's convention.")
    if vectors and intent == _RAS_DISPLACEMENT:
        frames[:2] *= -1
    description = bytes(header["descrip"].item()).decode(errors="replace")
    units, kvp = (re.search(key, description) for key in (r"\bunits=([^\s;,]+)", r"^petlab.* kvp=(\d+)"))
    name = units[1] if units else "labels" if intent == _LABELS else "a.u."
    return [
        Image(np.ascontiguousarray(frame), grid, name, details={"kvp": float(kvp[1])} if kvp else {})
        for frame in frames
    ]


def _load(path: Path, data: Path, version: str, vectors: bool) -> tuple[Any, np.ndarray, Grid]:
    import nibabel

    kind: Any = {
        "1": nibabel.Nifti1Image,
        "2": nibabel.Nifti2Image,
        "pair 1": nibabel.Nifti1Pair,
        "pair 2": nibabel.Nifti2Pair,
        "Analyze": nibabel.Spm2AnalyzeImage,
    }[version]
    with _opened(path) as header_stream, _opened(data) as stream:
        files = {
            "header": nibabel.FileHolder(fileobj=header_stream),
            "image": nibabel.FileHolder(fileobj=stream),
        }
        nifti = kind.from_file_map(
            files | {"mat": nibabel.FileHolder(str(path.with_suffix(".mat")))}, mmap=False
        )
        header, shape = nifti.header, nifti.shape
        claimed, held = math.prod(shape) * header.get_data_dtype().itemsize, data.stat().st_size
        if isinstance(stream, gzip.GzipFile):  # seeking unpacks it, but keeps nothing
            held = claimed if claimed < _USUAL_COMPRESSION * held else stream.seek(claimed)
        if claimed > held:
            raise PetlabError(f"its header claims {claimed:,} bytes, more than the file holds")
        require_memory(claimed + 4 * math.prod(shape), "its values", "It is too large")
        if vectors and len(shape) == 5 and shape[3] == 1:
            shape = (*shape[:3], shape[4])
        if len(shape) < 2 or math.prod(shape[4:]) != 1 or header.get_data_dtype().kind not in "iuf":
            raise PetlabError(
                f"it holds {header.get_data_dtype()} values of shape {shape}, not a scalar image"
            )
        values = nifti.get_fdata(dtype=np.float32)
        stream.read(1)  # gzip compares its checksum only on reaching the end
    affine = _FLIP @ nifti.affine
    affine[:3] *= 1.0 if version == "Analyze" else _MM_PER_UNIT.get(header.get_xyzt_units()[0], 1.0)
    ndim = 2 if len(shape) == 2 or (vectors and shape[2:] == (1, 2)) else 3
    kept = [*range(ndim), 3]
    return header, values, Grid.from_affine(shape[:ndim], affine[np.ix_(kept, kept)])


def _opened(path: Path) -> Any:
    return gzip.open(path) if gunzipped_head(path) else path.open("rb")


def _check_forms(header: Any, path: Path) -> None:
    """A file has two accounts of its position, and programs differ in which they believe."""
    if not (header["sform_code"] or header["qform_code"]):
        warn(f"{path} has no qform or sform, so its position, and its left and right, are a guess.")
    elif header["sform_code"] and header["qform_code"]:
        last = np.array((*header.get_data_shape(), 1)[:3]) - 1
        corners = np.column_stack([np.array(list(np.ndindex(2, 2, 2))) * last, np.ones(8)])
        apart = 0.0
        with suppress(Exception), np.errstate(all="ignore"):  # a qform that cannot be read misleads nobody
            apart = np.linalg.norm(corners @ (header.get_sform() - header.get_qform()).T, axis=1).max()
        if apart > min(header.get_zooms()[:3]) / 2:
            warn(
                f"{path} has a qform and an sform that place it up to {apart:.3g} mm apart. The sform is used, but "
                "other programs may use the qform. If that is the scanner's position, copy it to the sform."
            )


def write_nifti(frames: Sequence[Image], path: Path) -> None:
    """One image, or several on one grid as a 4D file. Only evenly spaced frames have a step in time."""
    first, values = frames[0], frames[0].array
    if len(frames) > 1:
        values = np.stack([np.atleast_3d(frame.array) for frame in frames], axis=-1)
    kvp = f" kvp={first.details['kvp']:.0f}" if first.units == "HU" and "kvp" in first.details else ""
    nifti = _nifti(values, first.grid, first.units + kvp, "none")
    if len(frames) > 1:
        starts, durations = np.array([acquisition_of(frame)[:2] for frame in frames], float).T
        steps = np.diff(starts)
        is_even = steps[0] > 0 and max(np.ptp(steps), np.ptp(durations)) < 1e-3
        nifti.header["pixdim"][4], nifti.header["toffset"] = (steps[0], starts[0]) if is_even else (0, 0)
    _write(nifti, path)


def write_fields(warps: Sequence[Warp], path: Path) -> None:
    """One displacement field, or one for each frame, as ITK's vector image: its components are LPS."""
    grid = warps[0].grid
    values = np.moveaxis(np.stack([warp.displacement_mm for warp in warps]), (0, 1), (-2, -1))
    values = values.reshape(*grid.shape[:2], -1, len(warps), grid.ndim)
    _write(_nifti(values, grid, "mm", "vector"), path)


def _write(nifti: Any, path: Path) -> None:
    """Threads compress the pieces of one gzip stream. Not every reader takes several streams."""
    import nibabel

    if not path.name.lower().endswith(".gz"):
        nibabel.save(nifti, path)
        return
    # Through a plain file, since a second copy of many frames may not fit in memory.
    with tempfile.TemporaryFile(dir=path.parent) as plain, path.open("wb") as file:
        nifti.to_file_map(nifti.make_file_map({"image": plain}))
        size, checksum = plain.seek(0, os.SEEK_END), 0
        plain.seek(0)
        file.write(_GZIP_HEADER)
        while data := memoryview(plain.read(32 * _BYTES_AT_ONCE)):
            pieces = [data[start : start + _BYTES_AT_ONCE] for start in range(0, len(data), _BYTES_AT_ONCE)]
            file.writelines(each_in_threads(_deflated, pieces))
            checksum = zlib.crc32(data, checksum)
        file.write(_LAST_BLOCK + struct.pack("<II", checksum, size % 2**32))


def _deflated(data: memoryview) -> bytes:
    stream = zlib.compressobj(1, wbits=-zlib.MAX_WBITS)
    return stream.compress(data) + stream.flush(zlib.Z_SYNC_FLUSH)


def _nifti(values: np.ndarray, grid: Grid, units: str, intent: str) -> Any:
    import nibabel

    affine, kept = np.eye(4), [*range(grid.ndim), 3]
    affine[np.ix_(kept, kept)] = grid.affine
    nifti = nibabel.Nifti1Image(values.astype(np.float32), _FLIP @ affine)
    nifti.header.set_intent(intent)
    nifti.set_sform(nifti.affine, "scanner")
    if np.allclose(np.array(grid.axes) @ np.transpose(grid.axes), np.eye(grid.ndim), atol=1e-4):
        nifti.set_qform(nifti.affine, "scanner")  # which cannot hold a shear
    else:
        warn(
            "The image's grid is sheared, as by a tilted gantry. NIfTI holds that, but ITK and 3D Slicer refuse it. "
            "For them, save image.aligned(), or convert to .hv first."
        )
    nifti.header.set_xyzt_units("mm", "sec")
    nifti.header["descrip"] = f"petlab units={units}".encode()[:79]
    return nifti
