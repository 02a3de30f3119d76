"""The projector for sinograms."""

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from petlab.errors import PetlabError
from petlab.geometry import Grid, ParallelBeam, Scanner, SinogramLayout
from petlab.geometry.layout import as_layout
from petlab.kernels.lanes import LANES
from petlab.kernels.sinograms import project_sinogram
from petlab.operators.base import Operator, as_floats, every_nth
from petlab.operators.sheets import SheetSpace, as_timing, scanner_space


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
            ring_a = ring_b = plane = np.arange(geometry.n_planes, dtype=np.int32)
        else:
            layout = as_layout(geometry)
            scanner = layout.scanner
            self.grid, self.geometry = (grid or scanner.grid(), layout if tof else layout.without_tof())
            self._space = scanner_space(scanner, self.grid)
            ring_a, ring_b, plane = layout.ring_pairs
        ends = self._space.ring_planes[np.column_stack([ring_a, ring_b])]
        rise = np.round(ends[:, 1] - ends[:, 0], 8)
        order = np.lexsort((rise, ends.sum(axis=1), abs(rise)))
        self._pair_ends, self._pair_plane = ends[order], plane[order]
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
        n_bins, n_planes = (self.tof.n_bins if self.tof else 1, int(self._pair_plane.max()) + 1)
        self._full_shape = (n_bins, len(views), n_planes, n_radial)
        volume = self._space.volume
        operations = len(views) * n_radial * volume.nx * max(volume.depth, n_planes) / 2
        self._effort = (len(views) * math.ceil(n_radial / LANES), operations)
        planes = (n_planes,) if len(self._space.ring_planes) > 1 else ()
        self.data_shape = (*((n_bins,) if self.tof else ()), len(views), *planes, n_radial)

    def _run(self, adjoint: bool, sinogram: np.ndarray, image: np.ndarray, start: int, stop: int) -> None:
        space = self._space
        project_sinogram(
            adjoint, image, sinogram, self._lines, start, stop, self._pair_ends, self._pair_plane,
            space.plane_mm, space.volume, as_timing(self.tof),
        )  # fmt: skip


def _parallel_lines(beam: ParallelBeam, grid: Grid) -> np.ndarray:
    """Ends beyond the grid's corners, shaped like `Scanner.line_ends_mm`."""
    phi = np.radians(beam.angles_deg)[:, None, None, None]
    across, along = (
        np.concatenate([np.cos(phi), np.sin(phi)], -1),
        np.concatenate([-np.sin(phi), np.cos(phi)], -1),
    )
    reach_mm = math.hypot(*grid.centre_mm[:2]) + math.hypot(*grid.size_mm[:2]) / 2 + max(grid.voxel_mm)
    return beam.radial_mm[:, None, None] * across + np.array([[-reach_mm], [reach_mm]]) * along
