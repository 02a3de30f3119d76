"""Writing a scan as a GE export: list mode with singles, norm3d and a PIFA."""

import math
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from petlab.corrections.pairs import PairFactors
from petlab.corrections.singles import Singles
from petlab.errors import PetlabError
from petlab.geometry import Events, Grid, PatientFrame, SinogramLayout
from petlab.image import Image
from petlab.io.atomic import staged
from petlab.io.files import PathLike
from petlab.io.ge import header, pifa, singles
from petlab.io.ge.container import CRYSTAL_FACTORS, GEO_SLICES, IS_LIST, PIFA_DATA
from petlab.io.ge.header_values import header_values
from petlab.io.ge.list_mode import LIST_DATA, LIST_HEADER
from petlab.io.ge.normalisation import SCALE_FACTORS, SLICE_COUNT, reciprocal
from petlab.io.ge.stored_order import stored_layout
from petlab.scan import Scan

_NAMES = ("LIST0000.BLF", "norm3d", "pifa_0.h5")
_FIRST_MS, _FIRST_S = 1000, 1_700_000_000  # a scanner's clocks do not start at zero
_COINCIDENCE, _MARKER = 5, 1
_LARGEST_STORED = 2**24
_FINEST_PIFA = 256


def write_export(scan: Scan, folder: PathLike) -> None:
    """Write a scan as a GE export, whole or not at all. The files are marked as simulated by petlab.

    Parameters
    ----------
    scan : petlab.Scan
        Its scanner must be a ring of equal modules, as from `Scanner.signa` or `Scanner.cylinder`, with 2
        to 64 rings of up to 1024 crystals. Its events need times, which are cut to whole milliseconds, and
        the pieces of its stream must follow one another in time. Delayed coincidences are not written.
    folder : path
        It is made if it is not there. It gets list mode with the singles, and a norm3d and a PIFA if the
        scan has a normalisation and an attenuation map. No file is replaced.
    """
    folder, values = Path(folder), header_values(scan)
    _require_storable(scan)
    if taken := [folder / name for name in _NAMES if (folder / name).exists()]:
        raise PetlabError(f"{taken[0]} is already there. Choose another folder.")
    is_there = folder.is_dir()
    with staged(folder / _NAMES[0] if is_there else folder) as made:
        scratch = made.parent if is_there else made
        scratch.mkdir(exist_ok=True)
        with h5py.File(scratch / _NAMES[0], "w") as file:
            _put(file, values | _list_header(scan))
            _write_records(file, scan)
            if scan.singles:
                _write_singles(file, scan, scan.singles)
        # A thinned scan keeps its scale through its efficiencies.
        if scan.normalisation or scan.kept_fraction < 1:
            with h5py.File(scratch / _NAMES[1], "w") as file:
                _put(file, values | {IS_LIST: 0})
                _write_normalisation(
                    file, (scan.normalisation or PairFactors(scan.scanner)).scaled(scan.kept_fraction)
                )
        if scan.attenuation:
            with h5py.File(scratch / _NAMES[2], "w") as file:
                _write_pifa(file, scan, scan.attenuation)


def _require_storable(scan: Scan) -> None:
    """Refuse what would be read back as something else."""
    tof, patient = scan.scanner.tof, scan.patient
    table_mm = patient.centre_mm[2] if scan.attenuation else 0.0
    rules = {
        "a duration of at least a millisecond": scan.duration_s >= 0.001,
        "a patient frame without rotation or shift, except along z if there is an attenuation map": np.allclose(
            patient.affine, PatientFrame(patient.position, (0.0, 0.0, table_mm)).affine
        ),
        "singles whose coincidence window is that of the TOF bins": not (tof and scan.singles)
        or math.isclose(scan.singles.window_ps, tof.n_bins * tof.bin_ps, rel_tol=1e-4),
        "a normalisation and singles in place of ready-made corrections": not scan.given_factors,
    }
    for rule, holds in rules.items():
        if not holds:
            raise PetlabError(f"A GE export needs {rule}. petlab.save can write this scan as it is.")


def _put(file: h5py.File, values: dict[str, Any]) -> None:
    for name, value in values.items():
        if value is not None:
            file[name] = [value.encode() if isinstance(value, str) else value]


def _list_header(scan: Scan) -> dict[str, Any]:
    duration_ms = round(scan.duration_s * 1000)
    return {
        IS_LIST: 1,
        header.STATISTICS + "scanStartTime": _FIRST_S,
        header.STATISTICS + "frameStartTime": _FIRST_S
        + (scan.start_s if scan.start_s % 1 else int(scan.start_s)),
        header.STATISTICS + "frameDuration": duration_ms,
        header.STATISTICS + "frameStartCoincTStamp": _FIRST_MS,
        LIST_HEADER + "isListCompressed": 0,
        LIST_HEADER + "firstTmAbsTimeStamp": _FIRST_MS,
        LIST_HEADER + "lastTmAbsTimeStamp": _FIRST_MS + duration_ms,
    }


def _write_records(file: h5py.File, scan: Scan) -> None:
    data = file.create_dataset(LIST_DATA, (0,), "u1", maxshape=(None,), chunks=(6 * 2**14,))
    duration_ms, next_ms, tof = round(scan.duration_s * 1000), 0, scan.scanner.tof

    def append(words: np.ndarray) -> None:
        start = len(data)
        data.resize((start + 2 * words.size,))
        data[start:] = words.astype("<u2").view("u1").ravel()

    for events in filter(len, scan.stream()):
        if events.time_s is None or (tof and events.tof_bin is None) or events.counts is not None:
            raise PetlabError("GE list mode needs single events, each with a time and the scanner's TOF bin.")
        # Rounding must not move an event at a whole millisecond back into the one before.
        times_ms = (np.nextafter(events.time_s, np.float32(np.inf)).astype(float) - scan.start_s) * 1000
        if not next_ms - 2 <= times_ms.min() <= times_ms.max() <= duration_ms + 1:
            raise PetlabError(
                "GE list mode needs events within the scan, in pieces that follow one another in time. Give the "
                "scan a stream of one piece."
            )
        order = np.argsort(times_ms.astype(np.int64), kind="stable")
        times_ms = times_ms[order].clip(max(next_ms - 1, 0), duration_ms - 1).astype(np.int64)
        due_ms = np.arange(next_ms, times_ms[-1] + 1)
        words = _event_words(events)[order]
        append(np.insert(words, np.searchsorted(times_ms, due_ms), _marker_words(due_ms), axis=0))
        next_ms = int(times_ms[-1]) + 1
    append(_marker_words(np.arange(next_ms, duration_ms + 1)))


def _event_words(events: Events) -> np.ndarray:
    tof = events.scanner.tof
    towards_b = events.tof_bin - tof.n_bins // 2 if tof and events.tof_bin is not None else 0
    a, b = (
        c.astype(np.uint16) << 6 | r.astype(np.uint16)
        for c, r in zip(events.crystals, (events.ring_a, events.ring_b), strict=True)
    )
    dt = np.where(b > a, towards_b, -towards_b).astype(np.int16)
    return np.column_stack([(dt << 7 | _COINCIDENCE).view(np.uint16), np.maximum(a, b), np.minimum(a, b)])


def _marker_words(times_ms: np.ndarray) -> np.ndarray:
    high, low = np.divmod(times_ms + _FIRST_MS, 2**16)
    return np.column_stack([np.full_like(low, _MARKER), low, high]).astype(np.uint16)


def _write_singles(file: h5py.File, scan: Scan, counted: Singles) -> None:
    seconds = math.ceil(scan.duration_s)
    owed = np.zeros(counted.counts.shape[1:])  # carried on, so that rounding never adds up
    for second in range(seconds):
        start_s, stop_s = scan.start_s + second, scan.start_s + min(second + 1, scan.duration_s)
        owed += counted.between(start_s, stop_s).counts.sum(axis=0, dtype=float) * math.sqrt(
            scan.kept_fraction
        )
        counts = owed.round().clip(0)
        owed -= counts
        file.create_dataset(
            f"{singles.SAMPLES}/sample{second + 1}", data=counts.astype("u4"), compression="gzip"
        )
    _put(file, {singles.SAMPLE_COUNT: seconds})


def _write_normalisation(file: h5py.File, efficiency: PairFactors) -> None:
    crystals, table = reciprocal(efficiency.per_crystal), efficiency.geometric
    file[CRYSTAL_FACTORS] = np.hstack([crystals, np.zeros_like(crystals)])
    if table.shape[1] == 1:
        slices = [table[:, 0]]
    else:
        # One slice would be taken for the layout in which a table serves all planes.
        slices = [_in_stored_planes(planes, SinogramLayout(efficiency.scanner)) for planes in table]
        slices *= 2 if len(slices) == 1 else 1
    scales = []
    for number, factors in enumerate(map(reciprocal, slices), 1):
        scales.append(np.float32(factors.max() / _LARGEST_STORED or 1))
        stored = np.round(factors[:, ::-1] / scales[-1]).astype("u4")
        file.create_dataset(
            f"{GEO_SLICES}/slice{number}", data=stored, compression="gzip", compression_opts=1, shuffle=True
        )
    file[SCALE_FACTORS] = scales
    _put(file, {SLICE_COUNT: len(slices)})


def _in_stored_planes(planes: np.ndarray, layout: SinogramLayout) -> np.ndarray:
    """The mean over the ring pairs of each of GE's planes; zero for those that the scanner lacks."""
    stored = stored_layout(layout.scanner)
    ring_a, ring_b, plane = layout.ring_pairs
    total = np.zeros((stored.n_planes, planes.shape[1]), np.float32)
    np.add.at(total, stored.plane_of_rings[ring_a, ring_b], planes[plane])
    return total / stored.pairs_per_plane[:, None]


def _write_pifa(file: h5py.File, scan: Scan, mu: Image) -> None:
    usual = scan.scanner.grid()
    field_mm, planes, plane_mm = usual.size_mm[0], usual.shape[2], usual.voxel_mm[2]
    pixels = max(usual.shape[0], min(round(field_mm / min(mu.aligned().grid.voxel_mm[:2])), _FINEST_PIFA))
    grid = scan.patient.to_patient(
        Grid((pixels, pixels, planes), (field_mm / pixels, field_mm / pixels, plane_mm))
    )
    file.create_dataset(PIFA_DATA, data=mu.resample(grid).array.T.astype(np.float32), compression="gzip")
    values = {
        pifa.FIELD: field_mm,
        pifa.COLUMNS: pixels,
        pifa.PLANES: planes,
        pifa.TABLE_LOCATION: grid.affine[2, 3],
        pifa.PLANE_SPACING: plane_mm,
        header.SIMULATED_BY: "petlab",
    }
    _put(file, values)
