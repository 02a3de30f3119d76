"""Interfile projection data, as STIR and SIRF keep them."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from petlab.errors import PetlabError
from petlab.geometry import ParallelBeam, PatientFrame, SinogramLayout
from petlab.io.files import PathLike, existing
from petlab.io.interfile.geometry import (
    Axes,
    read_axes,
    read_geometry,
    scanner_keys,
    scanner_name,
    segments_of,
)
from petlab.io.interfile.header import Header, is_header
from petlab.io.interfile.numbers import map_numbers, read_frame, require_pet, write_header
from petlab.io.interfile.stir_order import from_stir, is_mirrored, to_stir
from petlab.memory import require_memory
from petlab.operators.model import non_negative
from petlab.sinogram import Sinogram


def is_sinogram(header: Header) -> bool:
    """Whether a header is for projection data, as against an image or list mode."""
    is_image = header.word("PET data type") == "image" or header.word("matrix axis label [1]") == "x"
    return not is_image and header.word("data format") != "coincidencelist"


def describe_header(header: Header) -> dict[str, Any]:
    """What a header says, whether or not its data are there or can be used."""
    require_pet(header)
    if header.word("data format") == "sinogram":
        return {
            "format": "Siemens sinogram",
            "shape": [header.count(f"matrix size [{axis}]") for axis in (3, 2, 1)],
            "compressed": header.word("compression") == "on",
            "data_types": header.indexed("scan data type description"),
        }
    axes = read_axes(header)
    return {
        "format": "Interfile sinogram",
        "scanner": header.text("petlab scanner") or scanner_name(header),
        "tof_bins": axes.n_bins,
        "segments": len(axes.segments),
        "planes": sum(size for *_, size in axes.segments),
        "views": axes.n_views,
        "radial_bins": axes.n_radial,
        "duration_s": header.number("image duration (sec)", 0) or None,
    }


def read_layout(header: Header) -> tuple[Axes, SinogramLayout | ParallelBeam]:
    """The axes and the geometry, or the reason why petlab cannot use them."""
    facts = describe_header(header)
    if facts["format"] == "Siemens sinogram":
        cause = f"it is a {'compressed ' * facts['compressed']}sinogram in Siemens's own format"
        raise header.error(cause, "Use the list-mode file, or convert it with STIR.")
    if (n_frames := header.count("number of time frames", 1)) > 1:
        raise header.error(f"it holds {n_frames} time frames", "Keep one frame in each file.")
    axes = read_axes(header)
    return axes, read_geometry(header, axes)


def read_sinogram(path: Path) -> Sinogram:
    """The data in petlab's order, in memory."""
    header = Header(path)
    axes, geometry = read_layout(header)
    stored, notes = _read_planes(header, axes), []
    if isinstance(geometry, SinogramLayout):
        mirrored = is_mirrored(geometry.scanner.name) and not header.text("petlab scanner")
        array = from_stir(stored, geometry, mirrored=mirrored)
        length_mm = float(np.ptp(geometry.scanner.ring_z_mm))
        if mirrored:
            notes.append(
                f"{path} is GE data in STIR's order. petlab undoes the flips in x and z that STIR's images have."
            )
    else:
        first = sum(size for least, most, size in axes.segments if most < 0)
        array = (
            stored[::-1, first : first + geometry.n_planes][:, ::-1]
            .transpose(0, 2, 1, 3)
            .reshape(geometry.shape)
        )
        length_mm = float(np.ptp(geometry.plane_z_mm))
        if len(axes.segments) > 1:
            notes.append(f"{path} is arc-corrected, so only segment 0 of its {len(axes.segments)} is used.")
    origin = read_frame(header)
    x, y, z, _ = (origin.affine @ [0, 0, -length_mm / 2, 1]).round(6).tolist()
    return Sinogram(
        array,
        geometry,
        patient=PatientFrame(origin.position, (x, y, z)),
        files={"emission": str(path)},
        details=describe_header(header),
        warnings=tuple(notes),
    )


def with_terms(sinogram: Sinogram, factors: PathLike | None, background: PathLike | None) -> Sinogram:
    """The sinogram with factors and background from further files, with or without its TOF axis.

    A factor is a whole bin's efficiency, as in STIR, so it counts the ring pairs that the bin merges.
    A background without TOF is spread evenly over the TOF bins.
    """
    geometry = sinogram.geometry
    for name, source in (("factors", factors), ("background", background)):
        if source is None:
            continue
        if not is_header(path := existing(source)):
            raise PetlabError(f"{path} is not an Interfile header. Give the {name} as a sinogram's .hs file.")
        values = read_sinogram(path).array
        if values.shape not in (geometry.shape, geometry.shape[bool(geometry.tof) :]):
            raise PetlabError(
                f"{path} has shape {values.shape}, but the scan has {geometry.shape}. Give one that matches."
            )
        values = non_negative(f"values in {path}", values, geometry.shape)
        if name == "factors":
            values = values / _pairs_per_bin(geometry)
        elif values.shape != geometry.shape:
            values = values / geometry.shape[0]
        sinogram = replace(sinogram, **{name: values}, files={**sinogram.files, name: str(path)})  # type: ignore[arg-type]
    return sinogram


def write_sinogram(sinogram: Sinogram, path: Path) -> None:
    """The header at `path` with its data, and any factors and background as NAME_factors and NAME_background."""
    layout = sinogram.geometry
    if not isinstance(layout, SinogramLayout):
        raise PetlabError(
            "Interfile sinograms are written for ring scanners only. Save parallel beams as .h5."
        )
    _write(sinogram.array, layout, sinogram.patient, path)
    if sinogram.factors is not None:
        fitting = layout if np.ndim(sinogram.factors) == len(layout.shape) else layout.without_tof()
        _write(
            sinogram.factors * _pairs_per_bin(layout),
            fitting,
            sinogram.patient,
            path.with_stem(f"{path.stem}_factors"),
        )
    if sinogram.background is not None:
        _write(sinogram.background, layout, sinogram.patient, path.with_stem(f"{path.stem}_background"))


def _write(values: np.ndarray, layout: SinogramLayout, patient: PatientFrame, path: Path) -> None:
    least, most, planes = map(list, zip(*segments_of(layout), strict=True))
    scanner = layout.scanner
    sizes = {
        "tangential coordinate": scanner.n_radial,
        "view": scanner.n_views,
        "axial coordinate": planes,
        "segment": len(planes),
    }
    sizes |= {"timing positions": layout.tof.n_bins} if layout.tof else {}
    body: dict[str, object] = {"applied corrections": ["None"], "number of dimensions": len(sizes)}
    for axis, (label, size) in reversed(list(enumerate(sizes.items(), 1))):
        body |= {f"matrix axis label [{axis}]": label, f"!matrix size [{axis}]": size}
    body |= {"minimum ring difference per segment": least, "maximum ring difference per segment": most}
    # Never mirrored, so that in STIR the sinogram fits the images that petlab writes.
    stored = to_stir(np.broadcast_to(values, layout.shape), layout, mirrored=False)
    stored.astype("<f4", copy=False).tofile(data := path.with_suffix(".s"))
    origin_mm = (patient.affine @ [0, 0, np.ptp(scanner.ring_z_mm) / 2, 1])[:3]
    write_header(
        path, data, "Emission", patient.position, origin_mm, body | scanner_keys(scanner, layout.tof)
    )


def _read_planes(header: Header, axes: Axes) -> np.ndarray:
    """The file as [timing position, plane, view, tangential position], with its segments and TOF bins in order."""
    sizes = [size for *_, size in axes.segments]
    stored, scale = map_numbers(header, (axes.n_bins, sum(sizes), axes.n_views, axes.n_radial))
    require_memory(
        8 * stored.size,
        f"The sinogram in {header.path}",
        "Mash it or sum its TOF bins, or use its list mode.",
    )
    order = header.numbers("TOF bin order") or list(range(axes.n_bins))
    if len(order) != axes.n_bins:
        raise header.error("its 'TOF bin order' does not list every TOF bin")
    out, starts, filled = np.empty(stored.shape, np.float32), np.cumsum([0, *sizes]), 0
    with np.errstate(all="ignore"):
        for number in sorted(range(len(sizes)), key=axes.segments.__getitem__):
            segment, size = stored[np.argsort(order), starts[number] : starts[number + 1]], sizes[number]
            if axes.views_first:
                segment = segment.reshape(axes.n_bins, axes.n_views, size, -1).transpose(0, 2, 1, 3)
            out[:, filled : filled + size] = segment * scale
            filled += size
    return out


def _pairs_per_bin(geometry: SinogramLayout | ParallelBeam) -> np.ndarray:
    if isinstance(geometry, SinogramLayout) and geometry.scanner.n_rings > 1:
        return geometry.pairs_per_plane[:, None].astype(np.float32)
    return np.ones((), np.float32)
