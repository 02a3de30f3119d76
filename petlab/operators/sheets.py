"""What the event and sinogram projectors share: the image and the lines, as the sheet kernels want them."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from petlab.errors import PetlabError
from petlab.geometry import Grid, Scanner, TimeOfFlight
from petlab.kernels.lanes import LANES
from petlab.kernels.sheets import Volume
from petlab.kernels.threads import in_threads
from petlab.kernels.timing import Timing
from petlab.operators.base import as_floats

Work = Callable[[np.ndarray, int, int], None]

_SLABS = 4  # cleared and filled at a time, while they are in the cache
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
        self._reached: Any = Ellipsis
        border_mm = grid.affine[:-1, -1] - grid.voxel_mm
        ends = (line_ends_mm - border_mm[:2]) / grid.voxel_mm[:2]
        length_mm = np.linalg.norm(line_ends_mm[..., 1, :] - line_ends_mm[..., 0, :], axis=-1)
        self.lines = np.concatenate([ends.reshape(*length_mm.shape, 4), length_mm[..., None]], axis=-1)
        if grid.ndim == 2:
            self.plane_mm, self.ring_planes, depth, top = 1.0, np.zeros(1), 1, 0
        else:
            self.plane_mm = grid.voxel_mm[2]
            planes = (ring_z_mm - border_mm[2]) / self.plane_mm
            # Only the planes between the end rings are copied, so that one bed of a long volume costs no more.
            first = int(np.clip(planes.min() - 1, 0, grid.shape[2] - 1))
            stop = int(np.clip(math.ceil(planes.max()), first + 1, grid.shape[2]))
            self._reached, self.ring_planes, top = np.s_[:, :, first:stop], planes - first, stop - first + 1
            depth = LANES * math.ceil((top + 2) / LANES)
        # No line may climb more than a plane between nodes, and the TOF profile must be well sampled.
        intervals = (
            max(float(np.ptp(self.ring_planes)), _LEAST_INTERVALS) if oblique and len(ring_z_mm) > 1 else 0
        )
        if tof:
            node_mm = max(tof.sigma_mm / _NODES_PER_SIGMA, min(grid.voxel_mm[:2]) / 4)
            intervals = max(intervals, length_mm.max() / node_mm)
        self.volume = Volume(grid.shape[0] + 2, grid.shape[1] + 2, depth, top, max(1, math.ceil(intervals)))

    def project(self, image: ArrayLike, work: Work, cost: int | np.ndarray, operations: float) -> None:
        """Run ``work(bordered image, start, stop)`` in threads."""
        given = as_floats("image", image, self.grid.shape, np.float32)[self._reached]
        bordered = self._borrow()
        slabs, inside = bordered.reshape(self.volume.nx, -1), self._inside(bordered)

        def fill(start: int, stop: int) -> None:
            for x in range(start, stop, _SLABS):
                rows = np.s_[x : min(x + _SLABS, stop)]
                slabs[1:-1][rows], inside[rows] = 0, given[rows]

        slabs[0] = slabs[-1] = 0
        in_threads(fill, len(given), operations=given.size)
        in_threads(lambda start, stop: work(bordered, start, stop), cost, operations=operations)
        self._give_back(bordered)

    def backproject(self, work: Work, cost: int | np.ndarray, operations: float) -> np.ndarray:
        """Run ``work(bordered image, start, stop)`` in threads, each on its own image, and add those up."""

        def on_own_image(start: int, stop: int) -> np.ndarray:
            bordered = self._borrow()
            bordered.fill(0)
            work(bordered, start, stop)
            return bordered

        def add_up(start: int, stop: int) -> None:
            first, *others = (self._inside(image)[start:stop] for image in images)
            reached = np.add(first, others.pop() if others else 0, out=total[self._reached][start:stop])
            for other in others:
                reached += other

        images = in_threads(on_own_image, cost, 4 * math.prod(self.volume[:3]), operations)
        total = np.empty(self.grid.shape, np.float32)
        if total[self._reached].size < total.size:
            total.fill(0)
        in_threads(add_up, len(total), operations=total.size)
        self._give_back(*images)
        return total

    def _borrow(self) -> np.ndarray:
        """A flat image that starts on a cache line, as then does every column. Fresh memory is slow to touch."""
        size = math.prod(self.volume[:3])
        with suppress(IndexError):
            return _spare_images(size).pop()
        spare = np.empty(size + LANES, np.float32)
        return spare[-(spare.ctypes.data // 4) % LANES :][:size]

    def _give_back(self, *images: np.ndarray) -> None:
        _spare_images(len(images[0])).extend(images)

    def _inside(self, bordered: np.ndarray) -> np.ndarray:
        columns = bordered.reshape(self.volume[:3])[1:-1, 1:-1]
        return columns[..., 0] if self.grid.ndim == 2 else columns[..., 1 : self.volume.top]


@lru_cache(maxsize=2)
def _spare_images(_size: int) -> list[np.ndarray]:
    return []


@lru_cache(maxsize=8)
def scanner_space(scanner: Scanner, grid: Grid) -> SheetSpace:
    """The space of a scanner's lines, made once for all its projectors."""
    return SheetSpace(grid, scanner.line_ends_mm, scanner.ring_z_mm, scanner.tof)


def as_timing(tof: TimeOfFlight | None) -> Timing:
    """TOF bins in the kernels' terms."""
    return Timing(float(tof.sigma_mm), float(tof.bin_mm), int(tof.n_bins)) if tof else Timing()
