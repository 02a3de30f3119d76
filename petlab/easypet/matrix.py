"""The stored system matrix of an easyPET with one row of crystals."""

import copy
import zipfile
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from petlab.easypet.scan import Scan
from petlab.errors import PetlabError
from petlab.geometry import Grid
from petlab.io.atomic import staged
from petlab.io.files import PathLike, existing
from petlab.kernels.fans import trace_rows
from petlab.kernels.threads import in_threads
from petlab.memory import require_memory
from petlab.operators.base import Operator, as_floats, every_nth

_VERSION = 1
_NUDGE = 1e-7  # of a pixel, sideways: a line along the pixels' edges then falls alike in every quadrant


class SystemMatrix(Operator):
    """a_ij: the length of line i in pixel j, over the line's length. Data are [bottom, top], as `Scan.fan`.

    Pixels outside the inscribed circle have no entries.

    Parameters
    ----------
    scan : Scan
        It gives the device and the angles. Each head must have one crystal.
    grid : Grid, optional
        Square and centred.
    crystal_width : bool
        Takes the mean over all lines between the two faces, in place of the one between their middles.
    symmetry : bool
        Where the bottom angles allow it, stores one quadrant and turns the image for the other three.

    Attributes
    ----------
    matrix : scipy.sparse.csr_array
        What is stored.
    """

    def __init__(
        self, scan: Scan, grid: Grid | None = None, *, crystal_width: bool = False, symmetry: bool = True
    ) -> None:
        from scipy import sparse  # slow to import

        device, grid = scan.device, grid or scan.grid()
        size, pixel_mm = grid.shape[0], grid.voxel_mm[0]
        if device.crystals > 1 or grid != Grid((size, size), pixel_mm):
            raise PetlabError(
                "A stored matrix needs one crystal in each head, and a square, centred 2D grid."
            )
        self.image_shape, self.data_shape = grid.shape, (scan.n_views, len(scan.top_deg))
        quarters = (
            scan.bottom_deg.reshape(4, -1) if symmetry and scan.n_views % 4 == 0 else scan.bottom_deg[None]
        )
        if not np.allclose(np.diff(quarters, axis=0), 90, atol=1e-3):
            quarters = scan.bottom_deg[None]
        self._turns = [device.bottom_sign * quarter for quarter in range(len(quarters))]
        a, b = (
            end[..., :2].reshape(-1, 2) / pixel_mm
            for end in device.ends_mm(quarters[0][:, None], scan.top_deg)
        )
        aside = (b - a)[:, ::-1] * [-_NUDGE, _NUDGE] / np.linalg.norm(b - a, axis=1, keepdims=True)
        ends, width = (
            np.hstack([a + aside, b + aside]) + size / 2,
            device.crystal_mm / pixel_mm * crystal_width,
        )
        require_memory(12 * len(ends) * size * (width + 2), "This matrix", "Use larger pixels.")
        starts, columns = np.zeros(len(ends) + 1, np.int64), np.zeros(0, np.int32)
        weights = np.zeros(0, np.float32 if crystal_width else float)
        in_threads(
            lambda i, j: trace_rows(ends[i:j], width, size, starts[i + 1 :], columns, weights), len(ends)
        )
        starts = np.cumsum(starts)
        columns, weights = np.empty(starts[-1], np.int32), np.empty(starts[-1], weights.dtype)
        if len(columns):
            in_threads(lambda i, j: trace_rows(ends[i:j], width, size, starts[i:], columns, weights), starts)
        starts = starts.astype(np.int32) if starts[-1] < 2**31 else starts
        self.matrix = sparse.csr_array((weights, columns, starts), (len(ends), size * size))

    def forward(self, image: ArrayLike) -> np.ndarray:
        """The mean of the image along each line."""
        image = as_floats("image", image, self.image_shape, self.matrix.dtype)
        turned = np.stack([np.rot90(image, -turn).ravel() for turn in self._turns], axis=1)
        return (self.matrix @ turned).T.reshape(self.data_shape)

    def adjoint(self, data: ArrayLike) -> np.ndarray:
        """The backprojection."""
        quarters = as_floats("fan matrix", data, self.data_shape, self.matrix.dtype).reshape(
            len(self._turns), -1
        )
        images = (self.matrix.T @ quarters.T).T.reshape(-1, *self.image_shape)
        return np.sum(
            [np.rot90(image, turn) for image, turn in zip(images, self._turns, strict=True)], axis=0
        )

    def subset(self, number: int, subsets: int) -> tuple["SystemMatrix", Any]:
        """Every `subsets`-th bottom angle of the stored quadrant, with its three companions."""
        stored = np.arange(self.data_shape[0]).reshape(len(self._turns), -1)
        views = stored[:, every_nth(number, subsets, stored.shape[1], "stored bottom angles")]
        part = copy.copy(self)
        part.matrix = self.matrix[
            (views[0][:, None] * self.data_shape[1] + np.arange(self.data_shape[1])).ravel()
        ]
        part.data_shape = (views.size, self.data_shape[1])
        return part, views.ravel()

    def save(self, path: PathLike) -> None:
        """Write it as an .npz file. It is for one device, plan and grid, and `load` cannot tell which."""
        arrays = {name: getattr(self.matrix, name) for name in ("data", "indices", "indptr")}
        shapes = [self.image_shape, self.data_shape]
        with staged(path) as scratch, scratch.open("wb") as stream:
            np.savez(stream, format_version=_VERSION, shapes=shapes, turns=self._turns, **arrays)

    @classmethod
    def load(cls, path: PathLike) -> "SystemMatrix":
        """Read what `save` wrote."""
        from scipy import sparse  # slow to import

        loaded = cls.__new__(cls)
        try:
            with existing(path).open("rb") as stream, np.load(stream) as file:
                if file["format_version"] > _VERSION:
                    raise ValueError("it is from a later petlab")
                loaded.image_shape, loaded.data_shape = map(tuple, file["shapes"].tolist())
                loaded._turns = file["turns"].tolist()
                shape = (np.prod(loaded.data_shape) // len(loaded._turns), np.prod(loaded.image_shape))
                loaded.matrix = sparse.csr_array((file["data"], file["indices"], file["indptr"]), shape)
            loaded.matrix.check_format()
        except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile) as error:
            raise PetlabError(f"{path} is not a saved system matrix: {error}. Make it again.") from None
        return loaded
