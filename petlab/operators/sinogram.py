"""The projector for sinograms, and the space of sheets that it shares with the one for events."""

import copy
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from petlab.base.errors import PetlabError
from petlab.geometry import Events, Grid, ParallelBeam, Scanner, SinogramLayout, TimeOfFlight
from petlab.geometry.layout import Bundles, as_layout
from petlab.kernels.lanes import LANES
from petlab.kernels.lines import project_lines
from petlab.kernels.sheets import Timing, Volume, drain, plan_lines
from petlab.kernels.sinograms import Pairs, project_sinogram, project_tof_sinogram
from petlab.kernels.threads import in_threads
from petlab.operators.base import Operator, as_floats, every_nth

Work = Callable[[np.ndarray, int, int], None]

_BUNDLE_RISE_MM = 2.0  # bundles whose rises are this close share their weights
_PAIRS_IN_CACHE = 256  # or more, where a column is long
_SLABS = 12  # added up at a time, while their sum is in the cache
_NODES_PER_SIGMA = 3
_LEAST_INTERVALS = 47  # small scanners can afford far better than a plane between nodes


class SheetSpace:
    """A grid with its border, the transaxial lines and rings in its voxels, and the nodes on those lines."""

    def __init__(
        self,
        grid: Grid,
        line_ends_mm: np.ndarray,
        ring_z_mm: ArrayLike,
        tof: TimeOfFlight | None,
        oblique: bool = True,
        reach_z_mm: ArrayLike = (),
    ) -> None:
        ring_z_mm = np.asarray(ring_z_mm, float)
        if not grid.is_aligned:
            raise PetlabError(
                f"A projector's grid must run along +x, +y and +z. Resample the image on {grid}."
            )
        if grid.ndim == 2 and len(ring_z_mm) > 1:
            raise PetlabError(
                f"Data from {len(ring_z_mm)} rings or planes need a 3D grid, such as scanner.grid()."
            )
        self.grid = grid
        self._reached = slice(0, None)  # along the last axis
        self.border_mm = border_mm = grid.affine[:-1, -1] - grid.voxel_mm
        ends = (line_ends_mm - border_mm[:2]) / grid.voxel_mm[:2]
        length_mm = np.linalg.norm(line_ends_mm[..., 1, :] - line_ends_mm[..., 0, :], axis=-1)
        if grid.ndim == 2:
            self.plane_mm, self.ring_planes, depth, top = 1.0, np.zeros(1), 1, 0
        else:
            self.plane_mm = grid.voxel_mm[2]
            planes = (ring_z_mm - border_mm[2]) / self.plane_mm
            # Only the planes between the end rings are copied, so that one bed of a long volume costs no more.
            reach = np.append(planes, (np.asarray(reach_z_mm) - border_mm[2]) / self.plane_mm)
            first = int(np.clip(reach.min() - 1, 0, grid.shape[2] - 1))
            stop = int(np.clip(math.ceil(reach.max()), first + 1, grid.shape[2]))
            border_mm[2] += first * self.plane_mm
            self._reached, self.ring_planes, top = slice(first, stop), planes - first, stop - first + 1
            depth = LANES * max(2, math.ceil((top + 2) / LANES))
        # No line may climb more than a plane between nodes, and the TOF profile must be well sampled.
        intervals = (
            max(float(np.ptp(self.ring_planes)), _LEAST_INTERVALS) if oblique and len(ring_z_mm) > 1 else 0
        )
        if tof:
            node_mm = max(tof.sigma_mm / _NODES_PER_SIGMA, min(grid.voxel_mm[:2]) / 4)
            intervals = max(intervals, length_mm.max() / node_mm)
        self.volume = Volume(grid.shape[0] + 2, grid.shape[1] + 2, depth, top, max(1, math.ceil(intervals)))
        self.lines = plan_lines(ends, length_mm, self.volume)

    def project(self, image: ArrayLike, work: Work, cost: int | np.ndarray, operations: float) -> None:
        """Run ``work(bordered image, start, stop)`` in threads."""
        given = as_floats("image", image, self.grid.shape, np.float32)[..., self._reached]
        spares = _spare_images(self.volume, is_empty=False)
        bordered = self._borrow(spares)
        inside = self._inside(bordered)
        in_threads(lambda i, j: np.copyto(inside[i:j], given[i:j]), len(given), operations=given.size)
        in_threads(
            lambda start, stop: work(bordered, start, stop), cost, operations=operations, shares_each=4
        )
        spares.append(bordered)

    def backproject(self, work: Work, cost: int | np.ndarray, operations: float) -> np.ndarray:
        """Run ``work(bordered image, start, stop)`` in threads, each on its own image, and add those up."""

        def on_own_image(start: int, stop: int) -> np.ndarray:
            bordered = self._borrow(spares)
            work(bordered, start, stop)
            return bordered

        def add_up(start: int, stop: int) -> None:
            for slab in range(start, stop, _SLABS):
                end = min(slab + _SLABS, stop)
                total[slab:end] = 0
                for image in images:
                    drain(image, self.volume, np.atleast_3d(total), self._reached.start, slab, end)

        spares = _spare_images(self.volume, is_empty=True)
        images = in_threads(on_own_image, cost, 4 * math.prod(self.volume[:3]), operations)
        total = np.empty(self.grid.shape, np.float32)
        in_threads(add_up, len(total), operations=total.size)
        spares.extend(images)
        return total

    def trace(
        self, adjoint: bool, image: np.ndarray, values: np.ndarray, events: Events, tof: TimeOfFlight | None
    ) -> None:
        """The plain kernel on a bordered image, for crystals that do not stand in rings."""
        voxel_mm = np.array(self.grid.voxel_mm)
        starts, ends = ((end - self.border_mm) / voxel_mm for end in events.ends_mm())
        centres_mm = tof.centres_mm[events.tof_bin] if tof else np.zeros(len(events))
        project_lines(
            adjoint,
            image.reshape(self.volume[:3]),
            values,
            starts,
            ends,
            voxel_mm,
            centres_mm,
            *as_timing(tof)[:2],
        )

    def _borrow(self, spares: list[np.ndarray]) -> np.ndarray:
        """A flat image that starts on a cache line, as then does every column. Fresh memory is slow to touch."""
        size = math.prod(self.volume[:3])
        with suppress(IndexError):
            return spares.pop()
        spare = np.zeros(size + LANES, np.float32)
        return spare[-(spare.ctypes.data // 4) % LANES :][:size]

    def _inside(self, bordered: np.ndarray) -> np.ndarray:
        columns = bordered.reshape(self.volume[:3])[1:-1, 1:-1]
        return columns[..., 0] if self.grid.ndim == 2 else columns[..., 1 : self.volume.top]


@lru_cache(maxsize=4)
def _spare_images(volume: Volume, is_empty: bool) -> list[np.ndarray]:
    """Images whose border is zero, or all of which is."""
    return []


@lru_cache(maxsize=8)
def scanner_space(scanner: Scanner, grid: Grid) -> SheetSpace:
    """The space of a scanner's lines, made once for all its projectors."""
    return SheetSpace(
        grid, scanner.line_ends_mm, scanner.ring_z_mm, scanner.tof, reach_z_mm=scanner.crystal_mm[..., 2]
    )


def as_timing(tof: TimeOfFlight | None) -> Timing:
    """TOF bins in the kernels' terms."""
    return Timing(float(tof.sigma_mm), float(tof.bin_mm), int(tof.n_bins)) if tof else Timing()


class SinogramProjector(Operator):
    """Line integrals for every bin of a sinogram, in image units × mm, as float32.

    Lines join the true crystal positions. A plane that merges ring pairs holds their sum. Gaps,
    efficiencies and attenuation are not here: they are the factors of a `Model`.

    Parameters
    ----------
    geometry : Scanner, SinogramLayout or ParallelBeam
        A scanner stands for its usual layout.
    grid : Grid, optional
        In gantry coordinates. The default covers the field of view.
    tof : bool
        False sums over TOF, as attenuation needs.
    views : sequence of ints, optional
        Projects only these views.

    Attributes
    ----------
    geometry : SinogramLayout or ParallelBeam
    grid : Grid
    tof : TimeOfFlight or None
    views : ndarray

    Examples
    --------
    >>> projector = SinogramProjector(ParallelBeam(4, 5, bin_mm=2.0))
    >>> projector.forward(np.ones(projector.image_shape))[0]
    array([10., 10., 10., 10., 10.], dtype=float32)
    """

    def __init__(
        self,
        geometry: Scanner | SinogramLayout | ParallelBeam,
        grid: Grid | None = None,
        *,
        tof: bool = True,
        views: ArrayLike | None = None,
    ) -> None:
        if isinstance(geometry, ParallelBeam):
            self.grid = grid or geometry.grid()
            self.geometry: SinogramLayout | ParallelBeam = geometry if tof else replace(geometry, tof=None)
            self._space = SheetSpace(
                self.grid,
                _parallel_lines(geometry, self.grid),
                geometry.plane_z_mm,
                geometry.tof,
                oblique=False,
            )
            planes = np.arange(geometry.n_planes, dtype=np.int32)
            self._pairs = by_rise(self._space.ring_planes[[planes, planes]], planes, self._space.plane_mm)
        else:
            layout = as_layout(geometry)
            scanner = layout.scanner
            self.grid, self.geometry = (grid or scanner.grid(), layout if tof else layout.without_tof())
            self._space = scanner_space(scanner, self.grid)
            self._pairs = _ring_pairs(layout, self._space)
        self.tof = self.geometry.tof
        self.image_shape = self.grid.shape
        self._select(np.arange(len(self._space.lines)) if views is None else np.asarray(views))

    def forward(self, image: ArrayLike) -> np.ndarray:
        """The sinogram of an image."""
        sinogram = np.zeros(self._full_shape, np.float32)
        self._space.project(image, lambda *share: self._run(False, sinogram, *share), *self._effort)
        return sinogram.reshape(self.data_shape)

    def adjoint(self, data: ArrayLike) -> np.ndarray:
        """The backprojection of a sinogram."""
        sinogram = as_floats("sinogram", data, self.data_shape, np.float32).reshape(self._full_shape)
        return self._space.backproject(lambda *share: self._run(True, sinogram, *share), *self._effort)

    def subset(self, number: int, subsets: int) -> tuple["SinogramProjector", Any]:
        """Every `subsets`-th view, from view `number`. The index also fits sinograms without TOF."""
        views = every_nth(number, subsets, len(self.views), "views")
        part = copy.copy(self)
        part._select(self.views[views])
        after_views = len(self.data_shape) - 1 - bool(self.tof)
        return part, (Ellipsis, views, *[slice(None)] * after_views)

    def _select(self, views: np.ndarray) -> None:
        n_views, n_radial = self._space.lines.shape[:2]
        if views.ndim != 1 or views.dtype.kind not in "iu" or not ((views >= 0) & (views < n_views)).all():
            raise PetlabError(f"views must list whole numbers from 0 to {n_views - 1}, not {views}.")
        self.views, self._lines = views, self._space.lines[views]
        n_bins, n_planes = (self.tof.n_bins if self.tof else 1, self._pairs.n_planes)
        self._full_shape = (n_bins, len(views), n_planes, n_radial)
        volume = self._space.volume
        operations = len(views) * n_radial * volume.nx * max(volume.depth, n_planes * math.sqrt(n_bins)) / 2
        self._effort = (len(views) * math.ceil(n_radial / LANES), operations)
        planes = (n_planes,) if len(self._space.ring_planes) > 1 else ()
        self.data_shape = (*((n_bins,) if self.tof else ()), len(views), *planes, n_radial)

    def _run(self, adjoint: bool, sinogram: np.ndarray, image: np.ndarray, start: int, stop: int) -> None:
        if isinstance(layout := self.geometry, SinogramLayout) and not layout.scanner.in_rings:
            self._trace(adjoint, sinogram, image, layout, range(start, stop))
            return
        project = project_tof_sinogram if len(sinogram) > 1 else project_sinogram
        volume, timing = self._space.volume, as_timing(self.tof)
        project(adjoint, image, sinogram.ravel(), self._lines, start, stop, self._pairs, volume, timing)

    def _trace(
        self, adjoint: bool, sinogram: np.ndarray, image: np.ndarray, layout: SinogramLayout, blocks: range
    ) -> None:
        """The same blocks of radial bins, line by line. Those that end where there is no crystal stay zero."""
        scanner, (ring_a, ring_b, plane) = replace(layout.scanner, tof=self.tof), layout.ring_pairs
        has_crystal = scanner.has_crystal
        for block in blocks:
            view, first = divmod(block, math.ceil(scanner.n_radial / LANES))
            a, b = scanner.line_crystals[self.views[view], first * LANES :][:LANES].T
            is_line = has_crystal[ring_a[:, None], a] & has_crystal[ring_b[:, None], b]
            tof_bin, pair, radial = np.nonzero(np.broadcast_to(is_line, (len(sinogram), *is_line.shape)))
            bins: Any = (tof_bin, view, plane[pair], first * LANES + radial)
            columns = (np.full(len(pair), self.views[view]), bins[3], ring_a[pair], ring_b[pair])
            values = sinogram[bins]
            self._space.trace(
                adjoint, image, values, Events(scanner, *columns, tof_bin if self.tof else None), self.tof
            )
            if not adjoint:
                np.add.at(sinogram, bins, values)


@lru_cache(maxsize=8)
def _ring_pairs(layout: SinogramLayout, space: SheetSpace) -> Pairs:
    ring_a, ring_b, plane = layout.ring_pairs
    return by_rise(space.ring_planes[[ring_a, ring_b]], plane, space.plane_mm, isinstance(layout, Bundles))


def by_rise(ends: np.ndarray, plane: np.ndarray, plane_mm: float, are_bundled: bool = False) -> Pairs:
    """From the ends of each ring pair, [A or B, pair], in planes of the image. A bundle is its mean line."""
    lines, step_mm = np.ones(len(plane), np.float32), 1e-5
    if are_bundled:
        lines, step_mm = np.bincount(plane).astype(np.float32), _BUNDLE_RISE_MM
        ends, plane = np.array([np.bincount(plane, end) / lines for end in ends]), np.unique(plane)
    rise_mm = np.round((ends[1] - ends[0]) * plane_mm / step_mm) * step_mm
    order = np.lexsort((ends[0], rise_mm, abs(rise_mm)))
    rises_mm, starts = np.unique(abs(rise_mm[order]), return_index=True)
    a, b = np.pad(ends[:, order], ((0, 0), (0, LANES))).astype(np.float32, order="C")
    chunks = np.unique(starts // max(_PAIRS_IN_CACHE, 3 * int(np.ptp(ends))), return_index=True)[1]
    edges = np.append(starts, len(order)), np.append(chunks, len(starts))
    return Pairs(a, b, plane[order], lines[order], int(plane.max()) + 1, rises_mm, *edges)


def _parallel_lines(beam: ParallelBeam, grid: Grid) -> np.ndarray:
    """Ends beyond the grid's corners, shaped like `Scanner.line_ends_mm`."""
    phi = np.radians(beam.angles_deg)[:, None, None, None]
    across, along = (
        np.concatenate([np.cos(phi), np.sin(phi)], -1),
        np.concatenate([-np.sin(phi), np.cos(phi)], -1),
    )
    reach_mm = math.hypot(*grid.centre_mm[:2]) + math.hypot(*grid.size_mm[:2]) / 2 + max(grid.voxel_mm)
    return beam.radial_mm[:, None, None] * across + np.array([[-reach_mm], [reach_mm]]) * along
