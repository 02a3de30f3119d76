"""Writing a scan as a GE export: list mode with singles, norm3d and a PIFA."""

import math
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from petlab.corrections.pairs import PairFactors
from petlab.errors import PetlabError
from petlab.geometry import Events, TimeOfFlight
from petlab.image import Image
from petlab.io.files import PathLike
from petlab.io.ge import header, singles
from petlab.io.ge.container import CRYSTAL_FACTORS, GEO_SLICES
from petlab.io.ge.list_mode import LIST_DATA, LIST_HEADER
from petlab.io.ge.normalisation import SCALE_FACTORS
from petlab.scan import Scan

_FIRST_MS = 1000  # a scanner's clock does not start at zero
_COINCIDENCE, _MARKER = 5, 1
_LARGEST_STORED = 65535


def write_export(scan: Scan, folder: PathLike) -> None:
    """Write into a folder that exists. The files are marked as simulated, and hold only what petlab reads.

    The scanner must have GE's sizes, and the events must come in the order of their times.
    """
    scanner, folder = scan.scanner, Path(folder)
    if scanner.tof is None or scanner.tof.n_bins % 2 == 0 or scanner.tof.n_bins > 511 or scanner.span != 2:
        raise PetlabError(
            f"{scanner.name} does not fit GE's format, which needs TOF and span 2. Use Scanner.signa()."
        )
    shared = _header(scan, scanner.tof)
    with h5py.File(folder / "LIST0000.BLF", "w") as file:
        _put(file, shared | _list_header(scan))
        _write_records(file, scan, scanner.tof)
        if scan.singles:
            seconds = [(k, min(k + 1, scan.duration_s)) for k in range(math.ceil(scan.duration_s))]
            for number, (start, stop) in enumerate(seconds, 1):
                counts = scan.singles.between(scan.start_s + start, scan.start_s + stop).counts.sum(axis=0)
                file.create_dataset(
                    f"{singles.SAMPLES}/sample{number}", data=counts.round().astype("u4"), compression="gzip"
                )
            _put(file, {"HeaderData/SinglesHeader/numValidSamples": len(seconds)})
    if scan.normalisation:
        with h5py.File(folder / "norm3d", "w") as file:
            _put(file, shared | {"HeaderData/RDFConfiguration/isListFile": 0})
            _write_normalisation(file, scan.normalisation)
    if scan.attenuation:
        with h5py.File(folder / "pifa_0.h5", "w") as file:
            _write_pifa(file, scan, scan.attenuation)


def _put(file: h5py.File, values: dict[str, Any]) -> None:
    for name, value in values.items():
        if value is not None:
            file[name] = [value.encode() if isinstance(value, str) else value]


def _header(scan: Scan, tof: TimeOfFlight) -> dict[str, Any]:
    scanner = scan.scanner
    per_module, pitch, module_gap = _blocks(np.radians(scanner.crystal_angles_deg))
    per_block, _, ring_gap_mm = _blocks(np.array(scanner.ring_z_mm))
    modules, fov_cm = scanner.n_crystals // per_module, round(scanner.fov_mm / 10)
    extra, odd = divmod(
        scanner.n_radial
        - header.radial_bins(scanner.n_crystals, modules, pitch, fov_cm, 2 * scanner.radius_mm),
        2,
    )
    if extra < 0 or odd or scanner.n_rings > 64 or scanner.n_crystals > 1024:
        raise PetlabError(
            f"The rings or radial bins of {scanner.name} do not fit GE's format. Use Scanner.signa()."
        )
    geometry = {
        "radialCrystalsPerBlock": per_module,
        "radialModulesPerSystem": modules,
        "axialCrystalsPerBlock": per_block,
        "axialUnitsPerModule": scanner.n_rings // per_block,
        **dict.fromkeys(
            ["radialBlocksPerUnit", "radialUnitsPerModule", "axialBlocksPerUnit", "axialModulesPerSystem"], 1
        ),
        "effectiveRingDiameter": 2 * scanner.radius_mm,
        "detectorAxialSize": scanner.length_mm,
        "transaxial_crystal_0_offset": scanner.crystal_angles_deg[0],
        "interCrystalPitch": pitch,
        "interBlockPitch": module_gap,
        "axialBlockGap": ring_gap_mm,
        "timingResolutionInPico": tof.fwhm_ps,
    }
    coincidence = {
        "coinOutputMode": 802,
        "coincTimingPrecision": tof.bin_ps / 1000,
        "posCoincidenceWindow": tof.n_bins // 2,
        "negCoincidenceWindow": tof.n_bins // 2,
        "lower_energy_limit": scanner.energy_window_kev[0],
        "upper_energy_limit": scanner.energy_window_kev[1],
        "transAxialFOV": fov_cm,
    }
    return {
        **{header.GEOMETRY + name: value for name, value in geometry.items()},
        **{header.COINCIDENCE + name: value for name, value in coincidence.items()},
        header.PRESCRIPTION + "tofCompressionFactor": scanner.tof_mashing,
        header.PRESCRIPTION + "extraRsForTFOV": extra,
        header.MAX_RING_DIFFERENCE: scanner.max_ring_difference,
        header.LANDMARK + "patientEntry": header.ENTRIES.index(scan.patient.position[:2]),
        header.LANDMARK + "patientPosition": header.POSTURES.index(scan.patient.position[2:]),
        "HeaderData/ExamData/manufacturer": "GE MEDICAL SYSTEMS",
        "HeaderData/ExamData/scannerDesc": scanner.name,
        "HeaderData/ExamData/radionuclideName": scan.nuclide,
        "HeaderData/ExamData/halfLife": scan.half_life_s,
        "HeaderData/ExamData/positronFraction": scan.branching_ratio,
        "HeaderData/RDFConfiguration/fileVersion/majorVersion": 9,
        "HeaderData/petlab/simulatedBy": "petlab",
    }


def _blocks(positions: np.ndarray) -> tuple[int, float, float]:
    """How many positions come before a gap, their pitch, and the gap."""
    steps = np.diff(positions)
    uneven = np.flatnonzero(abs(steps - steps[0]) > 1e-6)
    return (int(uneven[0]) + 1, steps[0], steps[uneven[0]] - steps[0]) if len(uneven) else (1, steps[0], 0.0)


def _list_header(scan: Scan) -> dict[str, Any]:
    duration_ms = round(scan.duration_s * 1000)
    return {
        "HeaderData/RDFConfiguration/isListFile": 1,
        "HeaderData/AcqStats/frameDuration": duration_ms,
        "HeaderData/AcqStats/frameStartCoincTStamp": _FIRST_MS,
        LIST_HEADER + "isListCompressed": 0,
        LIST_HEADER + "firstTmAbsTimeStamp": _FIRST_MS,
        LIST_HEADER + "lastTmAbsTimeStamp": _FIRST_MS + duration_ms,
    }


def _write_records(file: h5py.File, scan: Scan, tof: TimeOfFlight) -> None:
    data = file.create_dataset(LIST_DATA, (0,), "u1", maxshape=(None,), chunks=(6 * 2**14,))
    duration_ms, next_ms = round(scan.duration_s * 1000), 0

    def append(words: np.ndarray) -> None:
        start = len(data)
        data.resize((start + 2 * words.size,))
        data[start:] = words.astype("<u2").view("u1").ravel()

    for events in filter(len, scan.stream()):
        if events.time_s is None or events.tof_bin is None or events.counts is not None:
            raise PetlabError("GE list mode needs single events, each with a time and a TOF bin.")
        # Rounding must not move an event at a whole millisecond back into the one before.
        times_ms = (np.nextafter(events.time_s, np.float32(np.inf)).astype(float) - scan.start_s) * 1000
        times_ms = np.maximum.accumulate(times_ms.clip(max(next_ms - 1, 0), duration_ms - 1)).astype(np.int64)
        due_ms = np.arange(next_ms, times_ms[-1] + 1)
        words = _event_words(events, events.tof_bin - tof.n_bins // 2)
        append(np.insert(words, np.searchsorted(times_ms, due_ms), _marker_words(due_ms), axis=0))
        next_ms = int(times_ms[-1]) + 1
    append(_marker_words(np.arange(next_ms, duration_ms + 1)))


def _event_words(events: Events, towards_b: np.ndarray) -> np.ndarray:
    a, b = (
        c.astype(np.uint16) << 6 | r.astype(np.uint16)
        for c, r in zip(events.crystals, (events.ring_a, events.ring_b), strict=True)
    )
    dt = np.where(b > a, towards_b, -towards_b).astype(np.int16)
    return np.column_stack([(dt << 7 | _COINCIDENCE).view(np.uint16), np.maximum(a, b), np.minimum(a, b)])


def _marker_words(times_ms: np.ndarray) -> np.ndarray:
    high, low = np.divmod(times_ms + _FIRST_MS, 2**16)
    return np.column_stack([np.full_like(low, _MARKER), low, high]).astype(np.uint16)


def _write_normalisation(file: h5py.File, efficiency: PairFactors) -> None:
    crystals, geometric = (
        np.divide(1, e, out=np.zeros_like(e), where=e > 0)
        for e in (efficiency.per_crystal, efficiency.geometric)
    )
    file[CRYSTAL_FACTORS] = np.hstack([crystals, np.zeros_like(crystals)])
    scale = float(geometric.max()) / _LARGEST_STORED
    stored = np.round(geometric[..., ::-1] / scale).astype("u2")
    # One slice would be taken for the layout in which a table serves all planes.
    slices = [stored[:, 0]] if stored.shape[1] == 1 else list(stored) * (2 if len(stored) == 1 else 1)
    for number, table in enumerate(slices, 1):
        file.create_dataset(
            f"{GEO_SLICES}/slice{number}", data=table, compression="gzip", compression_opts=1, shuffle=True
        )
    file[SCALE_FACTORS] = np.full(len(slices), scale, np.float32)
    _put(file, {"HeaderData/Sorter/Segment4/dimension3Size": len(slices)})


def _write_pifa(file: h5py.File, scan: Scan, mu: Image) -> None:
    grid = scan.patient.to_patient(scan.scanner.grid())
    file.create_dataset("PifaData", data=mu.resample(grid).array.T.astype(np.float32), compression="gzip")
    values = {
        "ctacDfov": grid.size_mm[0],
        "xMatrix": grid.shape[0],
        "zMatrix": grid.shape[2],
        "tableLocation": grid.affine[2, 3],
    }
    _put(file, {f"HeaderData/{name}": value for name, value in values.items()})
