"""The plain kernel: Joseph's method on arbitrary lines, one at a time, with the exact TOF profile."""

import math

import numpy as np

from petlab.kernels.compiler import kernel

_REACH_SIGMAS = 6.0


@kernel
def project_lines(
    adjoint: bool,
    image: np.ndarray,
    values: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    voxel_mm: np.ndarray,
    tof_centres_mm: np.ndarray,
    sigma_mm: float,
    bin_mm: float,
) -> None:
    """Set `values` from a 3D `image` or, for the adjoint, add them to it.

    `starts` and `ends` are in voxel indices. `sigma_mm` is 0 without TOF.
    """
    voxels = image.reshape(image.size)
    strides = (image.shape[1] * image.shape[2], image.shape[2], 1)
    for line in range(len(values)):
        start, end = starts[line], ends[line]
        run = (end[0] - start[0], end[1] - start[1], end[2] - start[2])
        axis = 0 if abs(run[0]) >= abs(run[1]) else 1
        axis = axis if abs(run[axis]) >= abs(run[2]) else 2
        u, v = (axis + 1) % 3, (axis + 2) % 3
        length_mm = math.sqrt(
            (run[0] * voxel_mm[0]) ** 2 + (run[1] * voxel_mm[1]) ** 2 + (run[2] * voxel_mm[2]) ** 2
        )
        total = 0.0
        if length_mm > 0:
            near, far = 0.0, 1.0
            if sigma_mm:
                centre = 0.5 + tof_centres_mm[line] / length_mm
                reach = (_REACH_SIGMAS * sigma_mm + bin_mm / 2) / length_mm
                near, far = (max(near, centre - reach), max(near, min(far, centre + reach)))
            one, other = start[axis] + near * run[axis], start[axis] + far * run[axis]
            size = image.shape[axis]
            first = math.ceil(min(max(min(one, other), 0.0), size))
            last = math.floor(max(min(max(one, other), size - 1.0), -1.0))
            for k in range(first, last + 1):
                fraction = (k - start[axis]) / run[axis]
                at_u, at_v = start[u] + fraction * run[u], start[v] + fraction * run[v]
                if not (-1 < at_u < image.shape[u] and -1 < at_v < image.shape[v]):
                    continue
                weight = length_mm / abs(run[axis])
                if sigma_mm:
                    to_centre = tof_centres_mm[line] - (fraction - 0.5) * length_mm
                    scale = 1 / (sigma_mm * math.sqrt(2))
                    upper, lower = ((to_centre + bin_mm / 2) * scale, (to_centre - bin_mm / 2) * scale)
                    weight *= (math.erf(upper) - math.erf(lower)) / 2
                low_u, low_v = math.floor(at_u), math.floor(at_v)
                for i in range(max(low_u, 0), min(low_u + 2, image.shape[u])):
                    for j in range(max(low_v, 0), min(low_v + 2, image.shape[v])):
                        share = weight * (1 - abs(at_u - i)) * (1 - abs(at_v - j))
                        voxel = k * strides[axis] + i * strides[u] + j * strides[v]
                        if adjoint:
                            voxels[voxel] += share * values[line]
                        else:
                            total += share * voxels[voxel]
        if not adjoint:
            values[line] = total
