"""From an easyPET scan to the model that petlab's algorithms take."""

from dataclasses import replace
from typing import Any

import numpy as np

from petlab.easypet.geometry import Device
from petlab.easypet.matrix import SystemMatrix
from petlab.easypet.scan import Scan
from petlab.errors import PetlabError
from petlab.geometry import Grid
from petlab.kernels.lanes import LANES
from petlab.kernels.sinograms import project_sinogram
from petlab.kernels.timing import Timing
from petlab.operators import GaussianBlur, LineProjector, Model
from petlab.operators.base import every_nth
from petlab.operators.sheets import SheetSpace

_BINS_AT_ONCE = 2**22


def model(
    scan: Scan, grid: Grid | None = None, *, crystal_width: bool = False, rebin_rows: int | None = None
) -> tuple[Model, np.ndarray]:
    """The model of a scan and its counts, for `petlab.mlem` and the rest. Images are in counts per stop.

    With one crystal in each head it holds a `SystemMatrix`. With more, it has a line for each event.
    Nothing is corrected: neither attenuation, scatter, randoms nor the crystals' efficiencies.

    Parameters
    ----------
    scan : Scan
    grid : Grid, optional
    crystal_width : bool
        Model the crystals' width. With many crystals that is a Gaussian blur of half their width.
    rebin_rows : int, optional
        Reconstruct slice by slice, in place of fully in 3D: each line between rows at most so far apart is
        laid flat, halfway between them, and the others are left out.

    Examples
    --------
    >>> from petlab import easypet, mlem
    >>> scan = easypet.simulate([easypet.Source((5, 0))], rng=np.random.default_rng(0))
    >>> images = list(mlem(*model(scan, scan.grid(1.0)), iterations=10))
    """
    device, grid = scan.device, grid or scan.grid()
    if grid.ndim != 2 + (device.rows > 1):
        raise PetlabError(f"This scan needs a {2 + (device.rows > 1)}D grid.")
    require_rows(rebin_rows or 0)
    if device.crystals == 1:
        return Model(SystemMatrix(scan, grid, crystal_width=crystal_width), scan.exposure()), scan.fan()
    events = scan.accepted
    if rebin_rows is not None:
        events = events[abs(np.diff(events["crystals"] // device.columns)[:, 0]) <= rebin_rows]
    listed = _Listed(replace(scan, events=events), grid, rebin_rows, np.arange(scan.n_views))
    blurred = listed.through(GaussianBlur(grid, device.crystal_mm / 2)) if crystal_width else listed
    return blurred, events["counts"]


def require_rows(rebin_rows: int) -> None:
    """Refuse a negative distance between rows."""
    if not rebin_rows >= 0:
        raise PetlabError(f"rebin_rows must be 0 or more, not {rebin_rows}.")


def column_pairs(device: Device) -> tuple[np.ndarray, np.ndarray]:
    """Every column of head A with every column of head B."""
    a, b = np.indices((device.columns,) * 2).reshape(2, -1)
    return a, b


class _Listed(Model):
    """A line for each event. The sensitivity counts all lines of all stops, sheet by sheet."""

    def __init__(self, scan: Scan, grid: Grid, rebin_rows: int | None, views: np.ndarray) -> None:
        self._scan, self._grid, self._rebin_rows, self._views = scan, grid, rebin_rows, views
        a, b = (end.copy() for end in scan.lines_mm())
        factors = _efficiency(scan.device, b[:, 2] - a[:, 2])
        if rebin_rows is not None:
            a[:, 2] = b[:, 2] = (a[:, 2] + b[:, 2]) / 2
        x, y, *_ = grid.mesh_mm()
        reach_mm = (
            scan.device.separation_mm / 2 * abs(np.sin(scan.device.angles_rad(0, scan.top_deg)[1])).max()
        )
        lines = LineProjector(a[:, : grid.ndim], b[:, : grid.ndim], grid)
        super().__init__(lines, factors, support=np.broadcast_to(np.hypot(x, y) <= reach_mm, grid.shape))
        self._lists_events = True

    def passing_sensitivity(self) -> np.ndarray:
        scan, device = self._scan, self._scan.device
        z_mm, angles = np.sort(device.row_z_mm), (scan.bottom_deg[:, None, None], scan.top_deg[:, None])
        ends = np.stack(device.ends_mm(*angles, *column_pairs(device)), axis=-2)[..., :2]
        space = SheetSpace(self._grid, ends.reshape(scan.n_views, -1, 2, 2), z_mm, None)
        rows = np.indices((device.rows,) * 2).reshape(2, -1).T
        rows = rows[
            abs(rows[:, 0] - rows[:, 1]) <= (device.rows if self._rebin_rows is None else self._rebin_rows)
        ]
        rows = rows[np.argsort(abs(rows[:, 0] - rows[:, 1]), kind="stable")]
        planes, per_pair = (
            space.ring_planes[rows],
            _efficiency(device, np.diff(z_mm[rows])).astype(np.float32),
        )
        if self._rebin_rows is not None:
            planes = planes.mean(axis=1, keepdims=True).repeat(2, axis=1)
        exposure, total = scan.exposure().repeat(device.columns**2, axis=1).astype(np.float32), 0
        for views in np.array_split(
            self._views, min(len(self._views), 1 + exposure.size * len(rows) // _BINS_AT_ONCE)
        ):
            total += _backprojected(space, views, exposure[None, views, None] * per_pair, planes)
        return total * self.support

    def _subset(self, number: int, subsets: int) -> tuple[Model, Any]:
        if self._parent:
            return super()._subset(number, subsets)
        scan, views = self._scan, self._views[every_nth(number, subsets, len(self._views), "bottom angles")]
        index = np.flatnonzero(np.isin(scan.stops["bottom"][scan.events["stop"]], views))
        return _Listed(replace(scan, events=scan.events[index]), self._grid, self._rebin_rows, views), index


def _efficiency(device: Device, rise_mm: np.ndarray) -> np.ndarray:
    """Per mm of line. Oblique crystals are further apart, and see each other at a slant."""
    return (1 + (rise_mm / device.separation_mm) ** 2) ** -2 / device.separation_mm


def _backprojected(space: SheetSpace, views: np.ndarray, sinogram: np.ndarray, planes: np.ndarray) -> Any:
    lines, numbers = space.lines[views], np.arange(len(planes), dtype=np.int32)

    def work(image: np.ndarray, start: int, stop: int) -> None:
        project_sinogram(
            True, image, sinogram, lines, start, stop, planes, numbers, space.plane_mm, space.volume, Timing()
        )

    return space.backproject(
        work, len(views) * -(-lines.shape[1] // LANES), sinogram.size * space.volume.intervals
    )
