"""Single scatter simulation with time of flight (Watson, 2000 and 2007)."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from petlab.base.errors import PetlabError, warn
from petlab.corrections.attenuation import WATER_PER_MM
from petlab.corrections.scatter import Scatter
from petlab.data.crystals import PairFactors
from petlab.data.image import Image
from petlab.geometry import Grid, Scanner
from petlab.geometry.grid import grid_covering
from petlab.geometry.scanner import FWHM_PER_SIGMA
from petlab.kernels.corrections import PROFILE_BINS, add_single_scatter, trace_rays
from petlab.kernels.threads import in_threads

_ELECTRON_KEV = 511.0
_DETECTORS_AROUND = 64
_RING_SPACING_MM, _MOST_RINGS = 50.0, 12
_POINTS, _ROUGH_THINNING = 2000, 5
_VOXELS_ACROSS = 64
_LEAST_MU_PER_MM = 5e-4
# A second scatter's chance of being counted, over a first's. It fits the labelled events of our Monte Carlo.
_ACCEPTED_AGAIN = 0.2
# The allowance grows between these diameters of a disc of water with the body's cross-section. In smaller bodies
# the tails overstate the scatter by about as much as it would add.
_LARGE_BODY_MM = (330.0, 380.0)
_NEAR_A_CYLINDER = 0.15  # of its radius
_LEAST_CHANCE = 0.005  # of forward scatter; wider angles are left out


def total_cross_section(energy: np.ndarray | float) -> np.ndarray:
    """The Klein-Nishina cross-section in units of the classical electron radius squared; energy in 511 keV."""
    k = np.asarray(energy, float)
    log = np.log1p(2 * k)
    return (
        2
        * np.pi
        * (
            (1 + k) / k**2 * (2 * (1 + k) / (1 + 2 * k) - log / k)
            + log / (2 * k)
            - (1 + 3 * k) / (1 + 2 * k) ** 2
        )
    )


def accepted_per_steradian(scanner: Scanner, cosine: np.ndarray) -> np.ndarray:
    """The chance per steradian of scattering by this angle and being accepted, relative to no scatter."""
    energy = 1 / (2 - cosine)
    per_steradian = energy**2 * (energy + 1 / energy - 1 + cosine**2) / 2 / total_cross_section(1.0)
    return (
        per_steradian
        * _in_window(scanner, energy * _ELECTRON_KEV)
        / _in_window(scanner, np.array(_ELECTRON_KEV))
    )


def _in_window(scanner: Scanner, energy_kev: np.ndarray) -> np.ndarray:
    from scipy.special import ndtr  # slow to import

    sigma_kev = (
        np.sqrt(energy_kev) * math.sqrt(_ELECTRON_KEV) * scanner.energy_resolution / FWHM_PER_SIGMA + 1e-6
    )
    low, high = scanner.energy_window_kev
    return np.asarray(ndtr((high - energy_kev) / sigma_kev) - ndtr((low - energy_kev) / sigma_kev))


def single_scatter(activity: Image, mu: Image, scanner: Scanner | PairFactors) -> Scatter:
    """The coincidences in which one photon scattered once, before any scaling.

    The result is absolute: where the trues are ``efficiency × survival × ∫ activity dl``, this is the
    single scatter that goes with them. Multiple scatter, and activity beyond the rings, are not in it.

    Parameters
    ----------
    activity, mu : Image
        3D, in gantry coordinates, on any grids. μ is in 1/mm.
    scanner : Scanner, or the PairFactors of its efficiency
        Its energy window and resolution decide which angles count.
    """
    efficiency = scanner if isinstance(scanner, PairFactors) else PairFactors(scanner)
    return ScatterSimulation(mu, efficiency).run(activity)


class ScatterSimulation:
    """The scatter points of a μ-map and their rays to a coarse scanner, which serve for any activity.

    Whatever crosses the ends of the scanner is taken to go on, unchanged, for `beyond_mm`. With `build_up`, a large
    body's multiple scatter is allowed for: a photon that scatters again may still be counted, so rays are attenuated
    a little less. That adds most where the body is thickest, which one scale for all lines cannot do.
    """

    def __init__(
        self, mu: Image, efficiency: PairFactors, beyond_mm: float = 0.0, build_up: bool = False
    ) -> None:
        scanner = efficiency.scanner
        if scanner.n_rings < 2 or mu.grid.ndim != 3:
            raise PetlabError(
                "Photons scatter out of the plane, so scatter needs several rings and 3D images."
            )
        _warn_if_far_from_a_cylinder(scanner)
        self._efficiency, self._bin_mm = efficiency, scanner.fov_mm / PROFILE_BINS
        size_mm = np.array(
            [
                scanner.fov_mm,
                scanner.fov_mm,
                2 * np.abs(scanner.ring_z_mm).max() + scanner.length_mm / scanner.n_rings,
            ]
        )
        voxels = np.maximum(np.round(size_mm / scanner.fov_mm * _VOXELS_ACROSS), 1)
        self.grid = grid_covering(size_mm, size_mm / voxels)
        self._voxel_mm = np.array(self.grid.voxel_mm)
        self._detectors = _coarse_detectors(scanner)
        self._beyond = round(beyond_mm / self._voxel_mm[2])
        self.mu = mu.resample(self.grid)
        self.matter = (self.mu.array > _LEAST_MU_PER_MM) & scanner.field_of_view(self.grid)
        bordered_mu = self._bordered(self.mu)
        long_mu = bordered_mu[1:-1, 1:-1, 1:-1]
        self._points, self._weights = _scatter_points(long_mu, Grid(long_mu.shape, self._voxel_mm), scanner)
        if build_up:
            cosines = np.linspace(-1, 1, 2001)
            accepted = 2 * np.pi * np.trapezoid(accepted_per_steradian(scanner, cosines), cosines)
            section_mm2 = self.mu.array.sum(axis=(0, 1)).max() / WATER_PER_MM * self._voxel_mm[:2].prod()
            share = np.interp(2 * math.sqrt(section_mm2 / math.pi), _LARGE_BODY_MM, (0, 1))
            bordered_mu *= np.float32(1 - share * _ACCEPTED_AGAIN * accepted)
        detectors = self._detectors.reshape(-1, 3)
        self._rays = rays = np.empty((len(self._points), 6, len(detectors)), np.float32)
        matter = self._to_trace(bordered_mu)
        in_threads(lambda i, j: trace_rays(rays[i:j], self._points[i:j], detectors, *matter), len(rays))

    def run(self, activity: Image, rough: bool = False) -> Scatter:
        """The single scatter from an activity image in gantry coordinates; if `rough`, from fewer points."""
        used = -(-len(self._points) // (_ROUGH_THINNING if rough else 1))  # any first part is evenly spread
        weights = self._weights[:used] * np.float32(len(self._points) / max(used, 1))
        scanner = self._efficiency.scanner
        cosines = np.linspace(-1, 1, 2001)
        chances = accepted_per_steradian(scanner, cosines)
        least = min(float(cosines[chances > _LEAST_CHANCE * chances.max()][0]), 0.99)
        cosines = np.linspace(least, 1, 256)
        extra_mu = total_cross_section(1 / (2 - cosines)) / total_cross_section(1.0) - 1
        by_angle = np.column_stack([accepted_per_steradian(scanner, cosines), extra_mu]).astype(np.float32)

        n_around, n_rings, _ = self._detectors.shape
        reach = math.ceil(math.hypot(scanner.radius_mm, scanner.length_mm / 2) / self._bin_mm) + 1
        table = np.zeros((n_around * n_rings,) * 2 + (2 * (reach + PROFILE_BINS) + 1,), np.float32)
        source = (self._rays[:used], self._points[:used], weights, *self._to_trace(self._bordered(activity)))
        in_threads(
            lambda i, j: add_single_scatter(table, i, j, *source, by_angle, least), len(table), shares_each=4
        )

        # Either photon may be the one that scatters. No decay appears beyond a detector.
        table, per_unit = table[..., PROFILE_BINS:-PROFILE_BINS], self._per_unit_efficiency[..., None]
        both = np.empty((n_around, n_around, n_rings, n_rings, table.shape[-1]), np.float32)

        def add_up(start: int, stop: int) -> None:
            for around in range(start, stop):
                own = np.s_[around * n_rings : (around + 1) * n_rings]
                rows = (table[own, :, ::-1] + table[:, own].swapaxes(0, 1)) * per_unit[own]
                both[around] = rows.reshape(n_rings, n_around, n_rings, -1).swapaxes(0, 1)

        in_threads(add_up, n_around)
        return Scatter(self._efficiency, np.ones(2 * scanner.n_rings - 1), both, self._bin_mm)

    def _to_trace(self, bordered: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """An image, the box in x and y beyond which it interpolates to zero, its voxels, and the bins along a ray."""
        rows = [np.asarray(bordered.any(axis=axes)) for axes in ((1, 2), (0, 2))]
        box = [(row.argmax() - (len(row) + 1) / 2, (len(row) + 1) / 2 - row[::-1].argmax()) for row in rows]
        return bordered, np.multiply(box, self._voxel_mm[:2, None]), self._voxel_mm, self._bin_mm

    def _bordered(self, image: Image) -> np.ndarray:
        array = np.maximum(image.resample(self.grid).array, 0).astype(np.float32)
        if self._beyond and array.shape[2] > 2:
            # The outermost planes are barely seen, so the next ones stand in for them too.
            low, high = (
                end.mean(axis=2, keepdims=True).repeat(self._beyond + 1, 2)
                for end in (array[..., 1:3], array[..., -3:-1])
            )
            array = np.concatenate([low, array[..., 1:-1], high], axis=2)
        return np.ascontiguousarray(np.pad(array, 1))

    @cached_property
    def _per_unit_efficiency(self) -> np.ndarray:
        """Length² over both cosines: one over the geometric part of a line's efficiency for trues."""
        ends = self._detectors.reshape(-1, 3)
        chords = ends[:, None] - ends
        squared = (chords**2).sum(axis=-1)
        flat_squared = np.maximum((chords[..., :2] ** 2).sum(axis=-1), 1.0)
        radius_mm = self._efficiency.scanner.radius_mm
        return (squared**2 * (2 * radius_mm / flat_squared) ** 2).astype(np.float32) * (flat_squared > 1)


def quasi_random(count: int, dimensions: int) -> np.ndarray:
    """Points that fill the unit cube more evenly than random ones, and are the same every time."""
    ratio = 2.0
    for _ in range(50):  # the root of x^(d+1) = x + 1, which generalises the golden ratio
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    return (0.5 + np.arange(count)[:, None] / ratio ** np.arange(1, dimensions + 1)) % 1


def _coarse_detectors(scanner: Scanner) -> np.ndarray:
    """[around, ring, xyz]: evenly spaced from the top, and from the first ring to the last."""
    first, last = scanner.ring_z_mm[0], scanner.ring_z_mm[-1]
    z = np.linspace(first, last, min(math.ceil((last - first) / _RING_SPACING_MM) + 1, _MOST_RINGS))
    theta = np.arange(_DETECTORS_AROUND)[:, None] * 2 * np.pi / _DETECTORS_AROUND
    x, y = scanner.radius_mm * np.sin(theta), -scanner.radius_mm * np.cos(theta)
    return np.stack(np.broadcast_arrays(x, y, z), axis=-1)


def _warn_if_far_from_a_cylinder(scanner: Scanner) -> None:
    """Crystals that do not stand in rings take the scatter of their band and angle."""
    off_mm = np.linalg.norm(scanner.crystal_mm - replace(scanner, table=None).crystal_mm, axis=-1)
    if (
        typical_mm := math.sqrt(np.mean(off_mm[scanner.has_crystal] ** 2))
    ) > _NEAR_A_CYLINDER * scanner.radius_mm:
        warn(
            f"Scatter is simulated on a cylinder, and the crystals of '{scanner.name}' lie {typical_mm:.0f} mm "
            "from their places on it. The correction is rough."
        )


def _scatter_points(mu: np.ndarray, grid: Grid, scanner: Scanner) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spread points in matter, and μ × the volume that each stands for."""
    matter = (mu > _LEAST_MU_PER_MM) & scanner.field_of_view(grid)
    if not matter.any():
        return np.zeros((0, 3)), np.zeros(0, np.float32)
    low, high = np.argwhere(matter).min(axis=0), np.argwhere(matter).max(axis=0) + 1
    box_voxels = np.prod(high - low)
    indices = low + quasi_random(round(_POINTS * box_voxels / matter.sum()), 3) * (high - low)
    voxel = tuple(indices.astype(int).T)
    weights = mu[voxel] * box_voxels * np.prod(grid.voxel_mm) / len(indices)
    points = (indices - np.array(grid.shape) / 2) * grid.voxel_mm
    return points[matter[voxel]], weights[matter[voxel]].astype(np.float32)
