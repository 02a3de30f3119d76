"""The scanner, the patient's position and the singles, from an RDF's header."""

import math
from dataclasses import replace

import numpy as np

from petlab.corrections.singles import Singles
from petlab.geometry import Scanner, TimeOfFlight
from petlab.io.hdf5 import Hdf5

GEOMETRY = "HeaderData/SystemGeometry/"
COINCIDENCE = "HeaderData/AcqParameters/EDCATParameters/"
PRESCRIPTION = "HeaderData/AcqParameters/RxScanParameters/"
LANDMARK = "HeaderData/AcqParameters/LandmarkParameters/"
MAX_RING_DIFFERENCE = "HeaderData/AcqParameters/BackEndAcqFilters/maxRingDiff"
SINGLES = "Singles/CrystalSingles/sample"
ENTRIES, POSTURES = ("HF", "FF"), ("S", "P", "DL", "DR")

# What headers leave out, by crystals in a ring: timing resolution in ps, and energy resolution.
_BY_MODEL = {448: (390.0, 0.105), 544: (385.0, 0.094), 576: (550.0, 0.12)}


def read_scanner(rdf: Hdf5) -> Scanner:
    """The scanner that a header describes, with the TOF bins of its list mode."""

    def counts(direction: str) -> list[int]:
        levels = ("CrystalsPerBlock", "BlocksPerUnit", "UnitsPerModule", "ModulesPerSystem")
        return [int(rdf.number(GEOMETRY + direction + level, within=(1, 1024))) for level in levels]

    around, along = counts("radial"), counts("axial")
    crystals, rings = math.prod(around), math.prod(along)
    if crystals > 1024 or rings > 64:
        raise rdf.damaged(
            f"its header claims {rings} rings of {crystals} crystals, more than the format can number"
        )
    radius_mm = rdf.number(GEOMETRY + "effectiveRingDiameter", within=(10, 5000)) / 2
    fov_mm = 10 * rdf.number(COINCIDENCE + "transAxialFOV", within=(1, radius_mm / 5))
    pitch = rdf.number(
        GEOMETRY + "interCrystalPitch", 2 * math.pi / crystals, within=(1e-4, 2.001 * math.pi / crystals)
    )
    # A gap follows each group of crystals: a module on the SIGNA, a block on older scanners.
    gap = rdf.number(GEOMETRY + "interBlockPitch", 0.0)
    groups = (around[0], around[0] * around[1], crystals // around[3])
    group = (
        min(groups, key=lambda n: abs(n * pitch + gap - 2 * math.pi * n / crystals)) if gap else groups[-1]
    )
    ring_gap_mm = rdf.number(GEOMETRY + "axialBlockGap", 0.0, within=(0, 100))
    length_mm = rdf.number(GEOMETRY + "detectorAxialSize", within=(1, 5000))
    name = rdf.text("HeaderData/ExamData/scannerDesc") or "scanner"
    cylinder = Scanner.cylinder(
        crystals,
        rings,
        radius_mm=radius_mm,
        fov_mm=fov_mm,
        ring_pitch_mm=(length_mm - (rings // along[0] - 1) * ring_gap_mm) / rings,
        view_offset_deg=rdf.number(GEOMETRY + "transaxial_crystal_0_offset", within=(-360, 360)),
        crystals_per_block=group,
        block_gap_mm=radius_mm * group * (2 * math.pi / crystals - pitch),
        rings_per_block=along[0],
        ring_gap_mm=ring_gap_mm,
        name=name if name.startswith("GE ") else f"GE {name}",
    )

    fwhm_ps, energy_resolution = _BY_MODEL.get(crystals, (0.0, cylinder.energy_resolution))
    fwhm_ps = rdf.number(GEOMETRY + "timingResolutionInPico", 0.0, within=(0, 1e5)) or fwhm_ps
    n_bins = 2 * max(window_limits(rdf)) + 1
    mashing = int(rdf.number(PRESCRIPTION + "tofCompressionFactor", 1)) or 1
    extra = int(rdf.number(PRESCRIPTION + "extraRsForTFOV", 0, within=(0, 64)))
    return replace(
        cylinder,
        n_radial=radial_bins(crystals, around[2] * around[3], pitch, fov_mm / radius_mm / 2) + 2 * extra,
        max_ring_difference=min(int(rdf.number(MAX_RING_DIFFERENCE, rings)), rings - 1),
        tof=TimeOfFlight(fwhm_ps, _unit_ps(rdf), n_bins) if fwhm_ps and n_bins > 1 else None,
        span=2,
        tof_mashing=mashing if mashing > 0 and n_bins % mashing == 0 else 1,
        energy_window_kev=_energy_window(rdf, cylinder.energy_window_kev),
        energy_resolution=energy_resolution,
    )


def radial_bins(crystals: int, units: int, pitch: float, sine: float) -> int:
    """The radial bins that GE gives a field of view of `sine` times the ring, before any extra ones."""
    whole_units, rest = divmod(math.asin(sine), math.pi / units)
    return (
        2 * (int(whole_units) * (crystals // units) + min(crystals // units, math.ceil(2 * rest / pitch))) + 1
    )


def window_limits(rdf: Hdf5) -> tuple[int, int]:
    """The sizes of the most negative and the most positive time difference, in its units."""
    low, high = (
        rdf.number(f"{COINCIDENCE}{side}CoincidenceWindow", within=(-256, 256)) for side in ("neg", "pos")
    )
    return int(abs(low)), int(abs(high))


def read_position(rdf: Hdf5) -> str:
    """The DICOM patient position."""
    entry = ENTRIES[int(rdf.number(LANDMARK + "patientEntry", 0, within=(0, 1)))]
    return entry + POSTURES[int(rdf.number(LANDMARK + "patientPosition", 0, within=(0, 3)))]


def read_singles(rdf: Hdf5, scanner: Scanner, sample_s: float, duration_s: float) -> Singles | None:
    """The singles in samples of `sample_s`, or None if the file has none."""
    count = int(rdf.number("HeaderData/SinglesHeader/numValidSamples", 0, within=(0, 1e6)))
    if not count:
        return None
    shape = (scanner.n_rings, scanner.n_crystals)
    samples = [
        rdf.dataset(f"{SINGLES}{k + 1}", shape)[()]
        for k in range(min(count, math.ceil(duration_s / sample_s)))
    ]
    window_ps = (sum(window_limits(rdf)) + 1) * _unit_ps(rdf)
    edges_s = np.minimum(np.arange(len(samples) + 1) * sample_s, duration_s)
    return Singles(np.array(samples), edges_s, window_ps)


def _unit_ps(rdf: Hdf5) -> float:
    return round(1000 * rdf.number(COINCIDENCE + "coincTimingPrecision", within=(1e-4, 100)), 9)


def _energy_window(rdf: Hdf5, default: tuple[float, float]) -> tuple[float, float]:
    filters = "HeaderData/AcqParameters/BackEndAcqFilters/"
    low = (
        rdf.number(COINCIDENCE + "lower_energy_limit", 0)
        or rdf.number(filters + "minEnergyKeV", 0)
        or default[0]
    )
    high = (
        rdf.number(COINCIDENCE + "upper_energy_limit", 0)
        or rdf.number(filters + "maxEnergyKeV", 0)
        or default[1]
    )
    if not 0 < low < 511 < high:
        raise rdf.damaged(f"its energy window, {low:g} to {high:g} keV, does not hold 511 keV")
    return low, high
