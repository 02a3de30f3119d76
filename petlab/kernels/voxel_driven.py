"""Voxel-driven backprojection of parallel views, for FBP."""

import math

import numpy as np

from petlab.kernels.compiler import kernel


@kernel
def backproject_views(
    image: np.ndarray, views: np.ndarray, x: np.ndarray, y: np.ndarray, phi: np.ndarray, centre: float
) -> None:
    """Add `views` [view, radial bin, plane] to `image` [x, y, plane]. x and y are in radial bins."""
    for i in range(len(x)):
        for view in range(len(phi)):
            start, slope = centre + x[i] * math.cos(phi[view]), math.sin(phi[view])
            for j in range(len(y)):
                position = start + y[j] * slope
                if 0 <= position < views.shape[1] - 1:
                    lower = np.uintp(position)
                    upper = lower + np.uintp(1)
                    share = np.float32(position - lower)
                    for plane in range(image.shape[2]):
                        below = views[view, lower, plane]
                        image[i, j, plane] += below + share * (views[view, upper, plane] - below)
