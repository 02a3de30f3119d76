"""The Monte Carlo's detector, and the normalisation and calibration that follow from its shape."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from petlab.corrections.pairs import PairFactors
from petlab.errors import PetlabError
from petlab.geometry import Scanner, SinogramLayout
from petlab.geometry.tof import FWHM_PER_SIGMA
from petlab.kernels.photons import ELECTRON_KEV, Detector
from petlab.simulation.physics import Physics

_LOWEST_KEV = 10.0  # such a photon travels about 2 mm in water
_SIGMAS = 5.0


def make_detector(scanner: Scanner, physics: Physics, efficiencies: ArrayLike) -> Detector:
    """Each crystal is a patch of the cylinder, as wide and as high as the closest spacing of crystals."""
    relative = PairFactors(scanner, efficiencies).per_crystal
    if not relative.any():
        raise PetlabError("Every crystal's efficiency is zero. Give some that are positive.")
    low, high = scanner.energy_window_kev
    if not (low < ELECTRON_KEV < high and 0 <= scanner.energy_resolution < math.inf):
        raise PetlabError(
            f"The scanner needs an energy window around 511 keV and a resolution of 0 or more, not {low:g} "
            f"to {high:g} keV and {scanner.energy_resolution}."
        )
    angles, rings = np.radians(scanner.crystal_angles_deg), np.array(scanner.ring_z_mm, float)
    width = np.diff(angles, append=angles[0] + math.tau).min()
    height_mm = np.diff(rings).min(initial=scanner.length_mm)
    sigma_kev = physics.energy_resolution * scanner.energy_resolution * ELECTRON_KEV / FWHM_PER_SIGMA
    fwhm_ps = scanner.tof.fwhm_ps if scanner.tof and physics.timing_resolution else 0.0
    return Detector(
        radius_mm=float(scanner.radius_mm),
        angle_edges=angles - width / 2,
        width=float(width),
        z_edges=rings - height_mm / 2,
        height_mm=float(height_mm),
        absorption=float(physics.absorption),
        efficiency=(relative / relative.max()).ravel(),
        variance_per_kev=sigma_kev**2 / ELECTRON_KEV,
        window_kev=(float(low), float(high)),
        sigma_ps=fwhm_ps / FWHM_PER_SIGMA / math.sqrt(2),
    )


def cutoff_kev(detector: Detector | None) -> float:
    """The energy below which a photon cannot reach a detector's window, or cannot leave the body."""
    if detector is None:
        return _LOWEST_KEV
    # The root of E + 5 σ(E) = the lower threshold.
    half = _SIGMAS * math.sqrt(detector.variance_per_kev) / 2
    return max((math.sqrt(half**2 + max(detector.window_kev[0], 0)) - half) ** 2, _LOWEST_KEV)


def normalisation(scanner: Scanner, detector: Detector) -> tuple[PairFactors, float]:
    """The efficiency of every pair of crystals, and the Bq/mL for each unit of an image made with it.

    Two patches of area A, a distance d apart and tilted by α to their line, see A² cos²α / (2π d²) pairs
    for each unit of line integral. On a cylinder cos α = c² / (2 R d), where c is the transaxial chord.
    So they see A² / (8π R²) × (c / d)⁴, and only the last factor differs between lines.
    """
    if scanner.span > 2:  # a plane of its usual sinogram mixes slopes, and so cannot hold their factors
        scanner = replace(scanner, span=1)
    layout, rings = SinogramLayout(scanner), np.array(scanner.ring_z_mm)
    ring_a, ring_b, plane = layout.ring_pairs
    rise_mm = np.empty(layout.n_planes, np.float32)
    rise_mm[plane] = rings[ring_a] - rings[ring_b]
    chord_mm = np.linalg.norm(np.diff(scanner.line_ends_mm, axis=2)[:, :, 0], axis=-1).astype(np.float32)
    period = next(
        views
        for views in range(1, scanner.n_views + 1)
        if np.allclose(chord_mm, np.resize(chord_mm[:views], chord_mm.shape), rtol=1e-6)
    )
    geometric = (1 + (rise_mm[:, None] / chord_mm[:period, None]) ** 2) ** -2

    efficiency = detector.efficiency.reshape(scanner.n_rings, -1)
    typical = efficiency[efficiency > 0].mean(dtype=float)
    spread = math.sqrt(2 * detector.variance_per_kev * ELECTRON_KEV)
    in_window = sum(
        math.erf(abs(edge - ELECTRON_KEV) / spread) if spread else 1 for edge in detector.window_kev
    )
    area_per_radius = detector.width * detector.height_mm * detector.absorption * typical * in_window / 2
    return PairFactors(scanner, efficiency / typical, geometric), float(8000 * math.pi / area_per_radius**2)
