"""A plain system matrix."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from petlab.errors import PetlabError
from petlab.operators.base import Operator, as_floats, every_nth


class Matrix(Operator):
    """A dense or scipy.sparse matrix with a row for each bin and a column for each voxel.

    Parameters
    ----------
    matrix : 2D array or sparse matrix
    image_shape : sequence of ints, optional
        Gives images this shape instead of a flat one.

    Examples
    --------
    >>> Matrix([[1, 0], [1, 1]]).forward([2, 3])
    array([2., 5.])
    """

    def __init__(self, matrix: Any, image_shape: Sequence[int] | None = None) -> None:
        self.matrix = matrix.tocsr() if hasattr(matrix, "tocsr") else np.asarray(matrix, float)
        if self.matrix.ndim != 2:
            raise PetlabError(
                f"A system matrix has two axes, bins and voxels, not shape {self.matrix.shape}."
            )
        rows, columns = self.matrix.shape
        self.data_shape = (rows,)
        self.image_shape = (columns,) if image_shape is None else tuple(image_shape)
        if math.prod(self.image_shape) != columns:
            raise PetlabError(
                f"The matrix has {columns} columns, which is not an image of {self.image_shape}."
            )

    def forward(self, image: ArrayLike) -> np.ndarray:
        """The matrix times the flattened image."""
        return np.asarray(self.matrix @ as_floats("image", image, self.image_shape).ravel())

    def adjoint(self, data: ArrayLike) -> np.ndarray:
        """The transposed matrix times the data."""
        return np.asarray(self.matrix.T @ as_floats("data", data, self.data_shape)).reshape(self.image_shape)

    def subset(self, number: int, subsets: int) -> tuple["Matrix", slice]:
        """Every `subsets`-th row, from row `number`."""
        rows = every_nth(number, subsets, self.data_shape[0], "rows")
        return Matrix(self.matrix[rows], self.image_shape), rows
