"""Trilinear interpolation at displaced voxels, and its transpose."""

from typing import Any

import numpy as np

from petlab.kernels.compiler import inline, kernel


@inline
def _neighbours(position: float, size: int) -> tuple[Any, Any, float]:
    """The voxels on either side of a position, and the share of the second. Edge values go on for ever."""
    position = min(max(position, 0.0), size - 1.0)
    low = int(position)
    return np.uintp(low), np.uintp(min(low + 1, size - 1)), position - low


@kernel
def warp(
    adjoint: bool, image: np.ndarray, warped: np.ndarray, shifts: np.ndarray, start: int, stop: int
) -> None:
    """Set ``warped[start:stop]`` from `image` or, for the adjoint, add it there. `shifts` are in voxels."""
    nx, ny, nz = image.shape
    for x in range(start, stop):
        for y in range(ny):
            for z in range(nz):
                if adjoint and warped[x, y, z] == 0:
                    continue
                x0, x1, a = _neighbours(x + shifts[0, x, y, z], nx)
                y0, y1, b = _neighbours(y + shifts[1, x, y, z], ny)
                z0, z1, c = _neighbours(z + shifts[2, x, y, z], nz)
                w00, w01, w10, w11 = (1 - a) * (1 - b), (1 - a) * b, a * (1 - b), a * b
                total = 0.0
                for k, share in ((z0, 1 - c), (z1, c)):
                    if adjoint:
                        value = warped[x, y, z] * share
                        image[x0, y0, k] += value * w00
                        image[x0, y1, k] += value * w01
                        image[x1, y0, k] += value * w10
                        image[x1, y1, k] += value * w11
                    else:
                        near = image[x0, y0, k] * w00 + image[x0, y1, k] * w01
                        total += share * (near + image[x1, y0, k] * w10 + image[x1, y1, k] * w11)
                if not adjoint:
                    warped[x, y, z] = total
