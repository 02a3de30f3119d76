"""Sheets, through which events and sinograms are projected: the image's cut over each transaxial line.

Joseph's method steps along the line, and interpolates one column of z values at each step. Each column
is shared linearly between the two nearest *nodes*, which divide the line from A to B into equal parts.
Every line has the same number of nodes, so a ring pair meets node n at the same z on all of them.

The image is flat, indexed [x, y, z], with a border of zeros. A sheet is flat, indexed [node, z].
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from petlab.kernels.compiler import inline, kernel
from petlab.kernels.lanes import (
    LANES,
    add_first,
    lane_numbers,
    load,
    load_first,
    maximum,
    minimum,
    prefetch,
    splat,
    store,
    whole_part,
)

_STEPS_AHEAD = 8  # a line's columns lie too far apart for the processor to foresee them
CUT_SIGMAS = 3.5  # leaves out 0.05% of the Gaussian, which the rest makes up


class Volume(NamedTuple):
    """Sizes of the bordered image, and of its sheets."""

    nx: int
    ny: int
    depth: int  # values in a column: 1 in 2D, else two or more times LANES
    top: int  # the plane of zeros above the image; 0 in 2D
    intervals: int  # between nodes


# Joseph's steps along a line from A to B, one for each plane of the image's axis nearest to it. Strides are in the
# flat image. `side` and `node` are the first step's fractional column in its plane, and its fractional node.
LINE = np.dtype(
    [(name, np.int64) for name in ("start", "stride", "side_stride", "first_node", "end_node")]
    + [(name, np.int32) for name in ("n_steps", "last_side")]
    + [(name, np.float32) for name in ("side", "side_slope", "node", "node_slope", "step_mm", "length_mm")]
)


def plan_lines(ends: np.ndarray, length_mm: np.ndarray, volume: Volume) -> np.ndarray:
    """The steps between each line's ends and inside the image. `ends` is [..., A or B, x or y], in its voxels."""
    (x, y), (x_run, y_run) = (
        np.moveaxis(v, -1, 0) for v in (ends[..., 0, :], ends[..., 1, :] - ends[..., 0, :])
    )
    is_along_x = abs(x_run) >= abs(y_run)
    (start, side), (run, side_run), (size, side_size), (stride, side_stride) = (
        (np.where(is_along_x, of_x, of_y), np.where(is_along_x, of_y, of_x))
        for of_x, of_y in ((x, y), (x_run, y_run), volume[:2], (volume.ny * volume.depth, volume.depth))
    )
    run = np.where(run == 0, 1e-9, run)
    slope = side_run / run
    slope = np.where(abs(slope) > 1e-12, slope, 1e-12)
    enter, leave = start - side / slope, start + (side_size - 1 - side) / slope
    low = np.ceil(np.maximum(np.minimum(start, start + run), np.minimum(enter, leave)).clip(1, size))
    high = np.floor(np.minimum(np.maximum(start, start + run), np.maximum(enter, leave)).clip(0, size - 2))
    first, way, n_steps = np.where(run > 0, low, high), np.sign(run), (high - low + 1).clip(0)
    node, node_slope = (first - start) / run * volume.intervals, volume.intervals / abs(run)
    first_node, last_node = (
        n.clip(0, volume.intervals - 1) for n in (node, node + (n_steps - 1) * node_slope)
    )
    columns = (
        first * stride, way * stride, side_stride,
        np.where(n_steps, first_node, volume.intervals), np.where(n_steps, last_node + 2, 0), n_steps, side_size - 2,
        side + (first - start) * slope, way * slope, node, node_slope, length_mm / abs(run), length_mm,
    )  # fmt: skip
    lines = np.empty(length_mm.shape, LINE)
    for name, column in zip(LINE.names or (), columns, strict=True):
        lines[name] = column
    return lines


@inline
def aligned_zeros(size: int) -> np.ndarray:
    """A float32 array that starts on a cache line."""
    spare = np.empty(size + LANES, np.float32)
    for index in range(len(spare)):  # np.zeros takes longer to compile
        spare[index] = 0
    return spare[-np.intp(spare.ctypes.data // 4) % LANES :]


@inline
def clear(array: np.ndarray, start: int, stop: int) -> None:
    """Zero from start to stop, rounded up to whole vectors."""
    for index in range(start, stop, LANES):
        store(array, index, splat(0))


@inline
def room_for_steps(volume: Volume) -> tuple[np.ndarray, np.ndarray]:
    """Two rows of whole numbers, and three of shares, for `list_steps`."""
    row = volume.nx + volume.ny + 2 * LANES
    return np.empty(2 * row, np.int32), aligned_zeros(3 * row)


@inline
def _fraction(value: Any) -> Any:
    """Rounding must not make a weight negative."""
    return minimum(maximum(value, splat(0)), splat(1))


@inline
def list_steps(line: Any, whole: np.ndarray, shares: np.ndarray) -> None:
    """Each step's nearer column and the node before it; the further column's share, and both nodes' in mm."""
    row = len(whole) // 2
    for first in range(0, line.n_steps + _STEPS_AHEAD, LANES):
        step = lane_numbers() + first
        side, along = step * line.side_slope + line.side, step * line.node_slope + line.node
        column = minimum(whole_part(side), splat(line.last_side))
        node = maximum(minimum(whole_part(along), splat(line.end_node - 2)), splat(line.first_node))
        next_mm = _fraction(along - node) * line.step_mm
        store(whole, first, column)
        store(whole, row + first, node)
        store(shares, first, _fraction(side - column))
        store(shares, row + first, line.step_mm - next_mm)
        store(shares, 2 * row + first, next_mm)


@inline
def _step(line: Any, step: int, whole: np.ndarray, shares: np.ndarray) -> tuple[int, int, int, Any, Any, Any]:
    """What `list_steps` found, with the places in the image of the nearer column and of one some steps ahead."""
    at, row = np.uintp(step), np.uintp(len(whole) // 2)
    plane = line.start + step * line.stride
    ahead = plane + _STEPS_AHEAD * line.stride + whole[at + np.uintp(_STEPS_AHEAD)] * line.side_stride
    near = plane + whole[at] * line.side_stride
    return near, ahead, whole[at + row], shares[at], shares[at + row], shares[at + row + row]


@inline
def sample_sheet(
    image: np.ndarray,
    line: Any,
    whole: np.ndarray,
    shares: np.ndarray,
    depth: int,
    sheet: np.ndarray,
    at: int,
    spacing: int,
    nodes: tuple[int, int],
) -> None:
    """Set a range of a sheet's `nodes` from the image along a line, in image units × mm.

    The sheet starts at index `at`, and its vectors lie `spacing` vectors apart. Two nodes' sums stay in registers.
    """
    for strip in range(0, depth, 2 * LANES):
        z = min(strip, depth - 2 * LANES)
        low = high = next_low = next_high = splat(0)
        node = nodes[0]
        for step in range(line.n_steps + 1):
            near, ahead, before, far_share, weight, next_weight = _step(line, step, whole, shares)
            while node < (before if step < line.n_steps else nodes[1]):
                store(sheet, at + (node * depth + z) * spacing, low)
                store(sheet, at + (node * depth + z + LANES) * spacing, high)
                low, high, next_low, next_high = next_low, next_high, splat(0), splat(0)
                node += 1
            if step == line.n_steps:
                break
            for side in (z, z + line.side_stride):
                prefetch(image, ahead + side)
                prefetch(image, ahead + side + LANES)
            lower, upper = load(image, near + z), load(image, near + z + LANES)
            lower += (load(image, near + line.side_stride + z) - lower) * far_share
            upper += (load(image, near + line.side_stride + z + LANES) - upper) * far_share
            low, next_low = low + lower * weight, next_low + lower * next_weight
            high, next_high = high + upper * weight, next_high + upper * next_weight


@inline
def spread_sheet(
    image: np.ndarray,
    line: Any,
    whole: np.ndarray,
    shares: np.ndarray,
    depth: int,
    sheet: np.ndarray,
    at: int,
    spacing: int,
) -> None:
    """Add a sheet to the image: the transpose of `sample_sheet`."""
    for step in range(line.n_steps):
        near, ahead, node, far_share, weight, next_weight = _step(line, step, whole, shares)
        far, row = near + line.side_stride, at + node * depth * spacing
        for z in range(0, depth, LANES):
            prefetch(image, ahead + z)
            prefetch(image, ahead + line.side_stride + z)
            column = (
                load(sheet, row + z * spacing) * weight
                + load(sheet, row + (depth + z) * spacing) * next_weight
            )
            further = column * far_share
            store(image, near + z, load(image, near + z) + (column - further))
            store(image, far + z, load(image, far + z) + further)


@inline
def cross_plane(
    adjoint: bool,
    image: np.ndarray,
    line: Any,
    whole: np.ndarray,
    shares: np.ndarray,
    sheet: np.ndarray,
    at: int,
    spacing: int,
) -> None:
    """In 2D, where a node has one value: add the image to a sheet or, for the adjoint, the reverse."""
    for step in range(line.n_steps):
        place, _, node, far_share, weight, next_weight = _step(line, step, whole, shares)
        near, far, near_share = np.uintp(place), np.uintp(place + line.side_stride), np.float32(1) - far_share
        this, after = np.uintp(at + node * spacing), np.uintp(at + (node + 1) * spacing)
        if adjoint:
            value = sheet[this] * weight + sheet[after] * next_weight
            image[near] += value * near_share
            image[far] += value * far_share
        else:
            value = image[near] * near_share + image[far] * far_share
            sheet[this] += value * weight
            sheet[after] += value * next_weight


@kernel
def drain(
    image: np.ndarray, volume: Volume, total: np.ndarray, first_plane: int, start: int, stop: int
) -> None:
    """Add slabs ``start:stop`` of the inside of an image to `total` [x, y, z], and clear them and their border."""
    low, planes = (1, volume.top - 1) if volume.top else (0, 1)
    slab = volume.ny * volume.depth
    for x in range(start, stop):
        for y in range(total.shape[1]):
            source = (x + 1) * slab + (y + 1) * volume.depth + low
            target = (x * total.shape[1] + y) * total.shape[2] + first_plane
            for z in range(0, planes, LANES):
                count = min(LANES, planes - z)
                add_first(total, target + z, count, load_first(image, source + z, count))
        for index in range((x + (x > 0)) * slab, (x + 2 + (x == len(total) - 1)) * slab):
            image[np.uintp(index)] = 0


@inline
def locate_nodes(nodes: Any, plane_a: Any, plane_b: Any, volume: Volume) -> tuple[Any, Any]:
    """Where a ring pair meets 16 nodes: the sheet index just below it, and the share of the value above."""
    z = plane_a + nodes * ((plane_b - plane_a) * (1 / volume.intervals))
    z = minimum(maximum(z, splat(0)), splat(volume.top))
    plane = whole_part(z)
    return nodes * volume.depth + plane, z - plane


class Timing(NamedTuple):
    """TOF bins along a line, symmetric about its middle. `sigma_mm` is 0 without TOF."""

    sigma_mm: float = 0.0
    bin_mm: float = 0.0
    n_bins: int = 1


def _fit_cumulative() -> tuple[float, ...]:
    """The cut Gaussian's integral from 0 to x, x in cuts, as coefficients of x¹⁵, x¹³, ... x."""
    erf = np.vectorize(math.erf)
    series = chebyshev.chebinterpolate(lambda x: erf(x * CUT_SIGMAS / math.sqrt(2)), 15)
    odd = chebyshev.cheb2poly(series)[1::2]
    return tuple((odd / odd.sum() / 2)[::-1].tolist())


_C15, _C13, _C11, _C9, _C7, _C5, _C3, _C1 = _fit_cumulative()


@inline
def cumulative(distance: Any) -> Any:
    """The share of a point's counts up to a distance from it, less a half."""
    x = minimum(maximum(distance, splat(-1)), splat(1))
    y = x * x
    return x * (_C1 + y * (_C3 + y * (_C5 + y * (_C7 + y * (_C9 + y * (_C11 + y * (_C13 + y * _C15)))))))


@inline
def bin_share(to_centre: Any, half_width: Any) -> Any:
    """The share of a point's counts in a bin, for distances in units of `cut_mm`.

    It is a difference of one cumulative curve, so the bins add up to 1 whatever their width.
    """
    return maximum(cumulative(to_centre + half_width) - cumulative(to_centre - half_width), splat(0))


@inline
def cut_mm(timing: Timing, node_mm: float) -> float:
    """Where to cut the Gaussian. Sharing steps between nodes blurs too, so that variance is taken off."""
    variance = timing.sigma_mm**2
    return CUT_SIGMAS * math.sqrt(max(variance - node_mm**2 / 6, variance / 4))
