"""Kernels for the easyPET: the rows of its system matrix, and fan-beam backprojection."""

import math

import numpy as np

from petlab.kernels.compiler import inline, kernel


@kernel
def trace_rows(
    ends: np.ndarray, width: float, size: int, starts: np.ndarray, columns: np.ndarray, weights: np.ndarray
) -> None:
    """Fill the rows of a sparse matrix from `starts`; or, while `columns` is empty, count them into it.

    `ends` are (x_A, y_A, x_B, y_B), in pixels from the image's corner. Without a `width`, a weight is the
    length of the line in a pixel, over the line's own. With one, it is the mean of that over all lines
    between two faces so wide. Only pixels in the inscribed circle count.
    """
    for row in range(len(ends)):
        xa, ya, xb, yb = ends[row]
        is_steep = abs(yb - ya) > abs(xb - xa)
        if is_steep:
            xa, ya, xb, yb = ya, xa, yb, xb
        length, slope = math.hypot(xb - xa, yb - ya), (yb - ya) / (xb - xa)
        stretch, count = math.sqrt(1 + slope * slope), 0
        for i in range(max(0, int(min(xa, xb) - width)), min(size, int(max(xa, xb) + width) + 1)):
            left, right = (i, i + 1.0) if width else (max(i, min(xa, xb)), min(i + 1.0, max(xa, xb)))
            one, other = ya + (left - xa) * slope, ya + (right - xa) * slope
            low, high = min(one, other), max(one, other)
            reach = width / 2 * stretch
            for j in range(max(0, math.floor(low - reach)), min(size, math.floor(high + reach) + 1)):
                if (i + 0.5 - size / 2) ** 2 + (j + 0.5 - size / 2) ** 2 > size * size / 4:
                    continue
                if width:
                    x, y = i + 0.5 - xa, j + 0.5 - ya
                    along = (x * (xb - xa) + y * (yb - ya)) / length**2
                    weight = _trapezoid(abs(y - x * slope) / stretch, along, width) if 0 < along < 1 else 0.0
                else:
                    share = (
                        (min(high, j + 1.0) - max(low, j)) / (high - low)
                        if high - low > 1e-9
                        else _level(low, j)
                    )
                    weight = share * (right - left) * stretch
                if weight > 1e-9:
                    if len(columns):
                        columns[starts[row] + count] = j * size + i if is_steep else i * size + j
                        weights[starts[row] + count] = weight / length
                    count += 1
        if not len(columns):
            starts[row] = count


@inline
def _level(y: float, j: int) -> float:
    """A level line lies in one pixel."""
    return 1.0 if j <= y < j + 1 else 0.0


@inline
def _trapezoid(across: float, along: float, width: float) -> float:
    """The density of lines between two faces: two boxes convolved, and no sharper than a pixel."""
    wide, narrow = width * max(along, 1 - along), max(width * min(along, 1 - along), 1.0)
    wide = max(wide, 1.0)
    return min(max(((wide + narrow) / 2 - across) / narrow, 0.0), 1.0) / wide


@inline
def _sum_up_to(sums: np.ndarray, place: float) -> float:
    place = min(max(place, 0.0), len(sums) - 1.0)
    below = min(int(place), len(sums) - 2)
    return sums[below] + (place - below) * (sums[below + 1] - sums[below])


@kernel
def backproject_fans(
    image: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    sums: np.ndarray,
    alpha: np.ndarray,
    theta: np.ndarray,
    radius: float,
) -> None:
    """Add each fan, whose vertex is at `radius` and `alpha`, over the squared distance from that vertex.

    `sums` are the fans' running sums, from 0. A mean over one step of them is linear interpolation.
    """
    per_step = 1 / (theta[1] - theta[0])
    for view in range(len(alpha)):
        cosine, sine, fan = math.cos(alpha[view]), math.sin(alpha[view]), sums[view]
        for i in range(len(x)):
            for j in range(len(y)):
                u, v = radius - x[i] * cosine - y[j] * sine, x[i] * sine - y[j] * cosine
                if u > 0:
                    middle, squared = (math.atan(v / u) - theta[0]) * per_step + 0.5, u * u + v * v
                    steps = max(radius / math.sqrt(squared), 1.0)
                    total = _sum_up_to(fan, middle + steps / 2) - _sum_up_to(fan, middle - steps / 2)
                    image[i, j] += total / (steps * squared)
