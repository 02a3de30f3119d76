"""The header that describes a scan's scanner: the inverse of reading one."""

import math
from typing import Any

import numpy as np

from petlab.errors import PetlabError
from petlab.geometry import Scanner
from petlab.io.ge import header
from petlab.io.ge.container import EXAM, MANUFACTURER, VERSION
from petlab.scan import Scan


def header_values(scan: Scan) -> dict[str, Any]:
    """The value for each HDF5 path; None where the scan does not say."""
    scanner, tof = scan.scanner, scan.scanner.tof
    _require(
        scanner,
        {
            f"2 to {header.MOST_RINGS} rings": 2 <= scanner.n_rings <= header.MOST_RINGS,
            f"at most {header.MOST_CRYSTALS} crystals in a ring": scanner.n_crystals <= header.MOST_CRYSTALS,
            "a crystal in every position": not scanner.gaps,
            "an odd number of radial bins": scanner.n_radial % 2 == 1,
            f"an odd number of TOF bins, from 3 to {2 * header.MOST_DT + 1}": not tof
            or tof.n_bins in range(3, 2 * header.MOST_DT + 2, 2),
        },
    )
    angles, ring_z = np.radians(scanner.crystal_angles_deg), np.array(scanner.ring_z_mm)
    per_module, pitch, module_gap = _blocks(np.append(angles, angles[0] + 2 * math.pi))
    per_block, ring_pitch_mm, ring_gap_mm = _blocks(ring_z)
    ends_mm = [ring_z[0] - ring_pitch_mm / 2, ring_z[-1] + ring_pitch_mm / 2]
    _require(
        scanner,
        {
            "equal modules around the ring": _repeats(angles, per_module, pitch, module_gap),
            "equal blocks of rings that fill its length": ring_gap_mm >= 0
            and _repeats(ring_z, per_block, ring_pitch_mm, ring_gap_mm)
            and np.allclose(ends_mm, [-scanner.length_mm / 2, scanner.length_mm / 2], atol=1e-3),
        },
    )
    modules, diameter_mm = scanner.n_crystals // per_module, 2 * scanner.radius_mm
    fov_cm = scanner.fov_mm / 10 if scanner.fov_mm % 10 else round(scanner.fov_mm / 10)
    plain_bins = header.radial_bins(scanner.n_crystals, modules, pitch, fov_cm, diameter_mm)
    geometry = {
        "radialCrystalsPerBlock": per_module,
        "radialModulesPerSystem": modules,
        "axialCrystalsPerBlock": per_block,
        "axialUnitsPerModule": scanner.n_rings // per_block,
        **dict.fromkeys(
            ["radialBlocksPerUnit", "radialUnitsPerModule", "axialBlocksPerUnit", "axialModulesPerSystem"], 1
        ),
        "effectiveRingDiameter": diameter_mm,
        "detectorAxialSize": scanner.length_mm,
        "transaxial_crystal_0_offset": scanner.crystal_angles_deg[0],
        "interCrystalPitch": pitch,
        "interBlockPitch": module_gap,
        "axialBlockGap": ring_gap_mm,
        "timingResolutionInPico": tof and tof.fwhm_ps,
    }
    # Without TOF, one step of the time difference is the whole window.
    step_ps = tof.bin_ps if tof else scan.singles.window_ps if scan.singles else 1000
    coincidence = {
        "coinOutputMode": 802,
        "coincTimingPrecision": step_ps / 1000,
        **dict.fromkeys(["posCoincidenceWindow", "negCoincidenceWindow"], tof.n_bins // 2 if tof else 0),
        "lower_energy_limit": scanner.energy_window_kev[0],
        "upper_energy_limit": scanner.energy_window_kev[1],
        "transAxialFOV": fov_cm,
    }
    return {
        **{header.GEOMETRY + name: value for name, value in geometry.items()},
        **{header.COINCIDENCE + name: value for name, value in coincidence.items()},
        header.PRESCRIPTION + "tofCompressionFactor": scanner.tof_mashing,
        header.PRESCRIPTION + "extraRsForTFOV": (scanner.n_radial - plain_bins) // 2,
        header.MAX_RING_DIFFERENCE: scanner.max_ring_difference,
        header.LANDMARK + "patientEntry": header.ENTRIES.index(scan.patient.position[:2]),
        header.LANDMARK + "patientPosition": header.POSTURES.index(scan.patient.position[2:]),
        EXAM + "manufacturer": MANUFACTURER,
        EXAM + "scannerDesc": scanner.name,
        EXAM + "radionuclideName": scan.nuclide,
        EXAM + "halfLife": scan.half_life_s,
        EXAM + "positronFraction": scan.branching_ratio,
        VERSION: 9,
        header.ENERGY_RESOLUTION: scanner.energy_resolution,
        header.SIMULATED_BY: "petlab",
    }


def _require(scanner: Scanner, rules: dict[str, Any]) -> None:
    for rule, holds in rules.items():
        if not holds:
            raise PetlabError(
                f"{scanner.name} does not fit GE's format, which needs {rule}. Use Scanner.signa(), or write the "
                "scan with petlab.save."
            )


def _blocks(positions: np.ndarray) -> tuple[int, float, float]:
    """How many positions come before a gap, their pitch, and the gap."""
    steps = np.diff(positions)
    uneven = np.flatnonzero(abs(steps - steps[0]) > 1e-6)
    return (int(uneven[0]) + 1, steps[0], steps[uneven[0]] - steps[0]) if len(uneven) else (1, steps[0], 0.0)


def _repeats(positions: np.ndarray, size: int, pitch: float, gap: float) -> bool:
    """Whether the positions are whole blocks of that kind."""
    index = np.arange(len(positions))
    return len(index) % size == 0 and np.allclose(
        positions, positions[0] + index * pitch + index // size * gap
    )
