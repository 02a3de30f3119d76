"""How lines are arranged in a sinogram: a cylindrical scanner's, and ideal parallel ones."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from petlab.base.errors import PetlabError
from petlab.geometry.grid import Grid, grid_covering
from petlab.geometry.scanner import Scanner, TimeOfFlight

_MOST_LINES = 500_000_000  # more than the mMR has
_BUNDLE_WIDTH = 0.25  # the ring differences that one holds, over the least of them
_VIEWS_IN_A_SUM = 47


@dataclass(frozen=True, init=False)
class SinogramLayout:
    """The bins of a sinogram, indexed ``[TOF bin, view, plane, radial bin]``.

    Without TOF there is no first axis, and with one ring there is no plane axis. TOF comes first so
    that factors without TOF broadcast against a TOF sinogram.

    Planes are grouped into segments by the ring difference d = ring A - ring B. Segment 0 holds
    ``abs(d) <= span // 2`` and each further segment the next `span` differences. Segments are stored in
    the order 0, +1, -1, +2, ... Within one, ring pairs with the same sum of rings share a plane, which
    holds their sum.

    Parameters
    ----------
    scanner : Scanner
    span : int, optional
        Axial compression. 1 gives each ring pair its own plane. The default is the scanner's.
    max_ring_difference : int, optional
        The largest ``abs(d)`` kept. The default is the scanner's.
    tof_mashing : int, optional
        How many of the scanner's TOF bins make one bin here. The default is the scanner's.
    tof : bool
        False sums over TOF.

    Examples
    --------
    >>> SinogramLayout(Scanner.signa()).shape
    (27, 224, 1981, 357)
    """

    scanner: Scanner
    span: int
    max_ring_difference: int
    tof: TimeOfFlight | None

    def __init__(
        self,
        scanner: Scanner,
        *,
        span: int | None = None,
        max_ring_difference: int | None = None,
        tof_mashing: int | None = None,
        tof: bool = True,
    ) -> None:
        span = scanner.span if span is None else span
        limit = scanner.max_ring_difference
        max_ring_difference = limit if max_ring_difference is None else max_ring_difference
        if span < 1:
            raise PetlabError(f"span must be 1 or more, not {span}.")
        if not 0 <= max_ring_difference <= limit:
            raise PetlabError(f"max_ring_difference must be from 0 to {limit}, not {max_ring_difference}.")
        mashing = scanner.tof_mashing if tof_mashing is None else tof_mashing
        object.__setattr__(self, "scanner", scanner)
        object.__setattr__(self, "span", span)
        object.__setattr__(self, "max_ring_difference", max_ring_difference)
        object.__setattr__(self, "tof", scanner.tof.mashed(mashing) if tof and scanner.tof else None)

    def without_tof(self) -> "SinogramLayout":
        """The same layout summed over TOF, as for attenuation and normalisation."""
        return SinogramLayout(
            self.scanner, span=self.span, max_ring_difference=self.max_ring_difference, tof=False
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a sinogram."""
        tof = (self.tof.n_bins,) if self.tof else ()
        planes = (self.n_planes,) if self.scanner.n_rings > 1 else ()
        return (*tof, self.scanner.n_views, *planes, self.scanner.n_radial)

    @property
    def angles_deg(self) -> np.ndarray:
        """φ of each view, in degrees."""
        return self.scanner.angles_deg

    @property
    def radial_mm(self) -> np.ndarray:
        """s of each radial bin, in mm."""
        return self.scanner.radial_mm

    @cached_property
    def plane_of_rings(self) -> np.ndarray:
        """The Michelogram: the plane of each ``[ring A, ring B]``, or -1 where the pair is not kept."""
        ring_a, ring_b = np.indices((self.scanner.n_rings,) * 2)
        kept = abs(ring_a - ring_b) <= self.max_ring_difference
        segment = self._segment(ring_a - ring_b)
        stored_order = 2 * abs(segment) - (segment > 0)
        planes = np.full(kept.shape, -1, np.int32)
        slices = self._slice(ring_a, ring_b)
        key = stored_order * (slices.max() + 1) + slices
        planes[kept] = np.unique(key[kept], return_inverse=True)[1]
        planes.flags.writeable = False
        return planes

    @cached_property
    def n_planes(self) -> int:
        """Planes in all segments."""
        return int(self.plane_of_rings.max()) + 1

    @property
    def ring_pairs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Ring A, ring B and the plane of every ring pair that is kept."""
        ring_a, ring_b = np.nonzero(self.plane_of_rings >= 0)
        return ring_a, ring_b, self.plane_of_rings[ring_a, ring_b]

    @property
    def pairs_per_plane(self) -> np.ndarray:
        """How many ring pairs each plane sums."""
        return np.bincount(self.ring_pairs[2])

    @property
    def segment_of_plane(self) -> np.ndarray:
        """The segment to which each plane belongs."""
        ring_a, ring_b, plane = self.ring_pairs
        segments = np.empty(self.n_planes, int)
        segments[plane] = self._segment(ring_a - ring_b)
        return segments

    def _segment(self, difference: np.ndarray) -> np.ndarray:
        beyond_first = np.maximum(abs(difference) - self.span // 2, 0)
        return np.sign(difference) * -(-beyond_first // self.span)

    def _slice(self, ring_a: np.ndarray, ring_b: np.ndarray) -> np.ndarray:
        return ring_a + ring_b


class Bundles(SinogramLayout):
    """A long scanner's lines, in bundles of neighbours for which a projector traces the mean line alone.

    A bundle's lines cross the middle within a plane of each other, and differ little in slope. Slopes are
    merged more widely as they grow, since only the flat lines see the scanner's ends. With `tof`, there is one
    bin, as wide as the window.
    """

    plane_mm: float
    __eq__, __hash__ = object.__eq__, object.__hash__  # a layout's fields do not tell bundles apart

    def __init__(self, scanner: Scanner, plane_mm: float, tof: bool) -> None:
        super().__init__(scanner, span=1, tof=tof, tof_mashing=scanner.tof.n_bins if scanner.tof else 1)
        object.__setattr__(self, "plane_mm", plane_mm)

    def without_tof(self) -> "Bundles":
        """The same bundles, without the window."""
        return Bundles(self.scanner, self.plane_mm, tof=False)

    def _segment(self, difference: np.ndarray) -> np.ndarray:
        edges = [0]
        # Shorter scanners use bundles only for rough images.
        width = _BUNDLE_WIDTH * (1 if has_too_many_lines(self.scanner) else 2)
        while edges[-1] <= self.max_ring_difference:  # even widths hold as many odd sums as even ones
            edges.append(edges[-1] + max(1, 2 * round(edges[-1] * width / 2)))
        return np.sign(difference) * (np.searchsorted(edges, abs(difference), "right") - 1)

    def _slice(self, ring_a: np.ndarray, ring_b: np.ndarray) -> np.ndarray:
        slice_mm = self.scanner.length_mm / self.scanner.n_rings / 2
        return (ring_a + ring_b) // max(1, int(self.plane_mm / slice_mm * 1.02))


def has_too_many_lines(scanner: Scanner, is_rough: bool = False) -> bool:
    """Whether a sum over all its lines should take some to stand for the rest. A rough image does so sooner."""
    ring_pairs = scanner.n_rings**2 - (left := scanner.n_rings - scanner.max_ring_difference) * (left - 1)
    return scanner.n_views * scanner.n_radial * ring_pairs > _MOST_LINES / (10 if is_rough else 1)


def sum_over_lines(scanner: Scanner, sinogram: Callable[[SinogramLayout, np.ndarray], np.ndarray]) -> float:
    """The total of a ``sinogram(layout, views)`` that changes slowly with the view."""
    slices, count = SinogramLayout(scanner, span=2 * scanner.n_rings, tof=False), scanner.n_views
    count = min(count, _VIEWS_IN_A_SUM) if has_too_many_lines(scanner) else count
    views = np.arange(count) * scanner.n_views // count
    return float(sinogram(slices, views).sum(dtype=float)) * scanner.n_views / count


def as_layout(geometry: Scanner | SinogramLayout) -> SinogramLayout:
    """A layout as it is, or a scanner's usual one."""
    return SinogramLayout(geometry) if isinstance(geometry, Scanner) else geometry


@dataclass(frozen=True)
class ParallelBeam:
    """The lines x cos φ + y sin φ = s, evenly spaced in s, and in φ over 180°.

    This is the textbook Radon transform, and the geometry of an arc-corrected sinogram.
    Sinograms are indexed ``[TOF bin, view, plane, radial bin]``, without the axes that do not apply.

    Parameters
    ----------
    n_views, n_radial : int
    bin_mm : float
        Distance between neighbouring lines.
    first_angle_deg : float
        φ of view 0.
    centre_bin : float, optional
        The radial bin that passes through the axis. The default is the middle, ``(n_radial - 1) / 2``.
    tof : TimeOfFlight, optional
        TOF bins, whose index grows along (-sin φ, cos φ).
    n_planes, plane_mm : int, float
        A stack of independent transaxial planes, so far apart and centred on z = 0.
    """

    n_views: int
    n_radial: int
    bin_mm: float
    _: KW_ONLY
    first_angle_deg: float = 0.0
    centre_bin: float | None = None
    tof: TimeOfFlight | None = None
    n_planes: int = 1
    plane_mm: float = 1.0

    def __post_init__(self) -> None:
        sizes = (self.n_views, self.n_radial, self.n_planes, self.bin_mm, self.plane_mm)
        if not all(0 < size < math.inf for size in sizes):
            raise PetlabError(f"{self} is not usable: its numbers of bins and their sizes must be positive.")

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a sinogram."""
        planes = (self.n_planes,) if self.n_planes > 1 else ()
        return (*((self.tof.n_bins,) if self.tof else ()), self.n_views, *planes, self.n_radial)

    @property
    def angles_deg(self) -> np.ndarray:
        """φ of each view, in degrees."""
        return self.first_angle_deg + np.arange(self.n_views) * 180 / self.n_views

    @property
    def radial_mm(self) -> np.ndarray:
        """s of each radial bin, in mm."""
        centre = (self.n_radial - 1) / 2 if self.centre_bin is None else self.centre_bin
        return (np.arange(self.n_radial) - centre) * self.bin_mm

    @property
    def plane_z_mm(self) -> np.ndarray:
        """z of each plane, in mm."""
        return (np.arange(self.n_planes) - (self.n_planes - 1) / 2) * self.plane_mm

    def grid(self, voxel_mm: ArrayLike | None = None) -> Grid:
        """A grid as wide and long as the sinogram, with voxels of `voxel_mm` or of one bin and one plane."""
        ndim = 2 if self.n_planes == 1 else 3
        bins = np.array([self.bin_mm, self.bin_mm, self.plane_mm])
        size_mm = bins * (self.n_radial, self.n_radial, self.n_planes)
        return grid_covering(size_mm[:ndim], bins[:ndim] if voxel_mm is None else voxel_mm)
