"""The vertical sheet of the image that lies over one transaxial line.

Joseph's method steps along the line, and interpolates one column of z values at each step. Each column
is shared linearly between the two nearest *nodes*, which divide the line from A to B into equal parts.
Every line has the same number of nodes, so a ring pair meets node n at the same z on all of them.

The image is flat, indexed [x, y, z], with a border of zeros. A sheet is flat, indexed [node, z].
A line is (x_A, y_A, x_B, y_B) in voxels of that image, then its length in mm.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from petlab.kernels.compiler import inline
from petlab.kernels.lanes import LANES, load, maximum, minimum, prefetch, splat, store, whole_part

_STEPS_AHEAD = 6  # a line's columns lie too far apart for the processor to foresee them


class Volume(NamedTuple):
    """Sizes of the bordered image, and of its sheets."""

    nx: int
    ny: int
    depth: int  # values in a column: 1 in 2D, else a multiple of LANES
    top: int  # the plane of zeros above the image; 0 in 2D
    intervals: int  # between nodes


class Steps(NamedTuple):
    """Joseph's steps along one line. Step k is on plane k of the image's axis nearest to the line."""

    first: int
    last: int
    stride: int
    side_stride: int
    side_start: float
    side_slope: float
    node_start: float
    node_slope: float
    step_mm: float


@inline
def plan_steps(line: np.ndarray, volume: Volume) -> Steps:
    """The steps that lie between the line's ends and inside the image."""
    if abs(line[2] - line[0]) >= abs(line[3] - line[1]):
        start, run, side, side_run = (line[0], line[2] - line[0], line[1], line[3] - line[1])
        size, side_size, stride, side_stride = (volume.nx, volume.ny, volume.ny * volume.depth, volume.depth)
    else:
        start, run, side, side_run = (line[1], line[3] - line[1], line[0], line[2] - line[0])
        size, side_size, stride, side_stride = (volume.ny, volume.nx, volume.depth, volume.ny * volume.depth)
    side_slope = side_run / run
    side_start = side - start * side_slope
    low, high = (max(min(start, start + run), 1.0), min(max(start, start + run), size - 2.0))
    if abs(side_slope) > 1e-9:
        enter, leave = (-side_start / side_slope, (side_size - 1 - side_start) / side_slope)
        low, high = max(low, min(enter, leave)), min(high, max(enter, leave))
    elif not 0 < side_start < side_size - 1:
        high = 0.0
    first, last = (math.ceil(low), math.floor(high)) if low <= high else (1, 0)
    node_slope = volume.intervals / run
    return Steps(
        first,
        last,
        stride,
        side_stride,
        side_start,
        side_slope,
        -start * node_slope,
        node_slope,
        line[4] / abs(run),
    )


@inline
def _locate_step(steps: Steps, k: int, volume: Volume) -> tuple[int, Any, int, Any]:
    """The nearer column in the image and the node before step k, each with the share of the next one."""
    side = steps.side_start + k * steps.side_slope
    side_size = volume.ny if steps.side_stride == volume.depth else volume.nx
    column = min(int(side), side_size - 2)
    along = steps.node_start + k * steps.node_slope
    node = min(int(along), volume.intervals - 1)
    return (k * steps.stride + column * steps.side_stride, _share(side - column), node, _share(along - node))


@inline
def _share(fraction: float) -> Any:
    """Rounding must not make a weight negative."""
    return min(max(np.float32(fraction), np.float32(0)), np.float32(1))


@inline
def node_range(steps: Steps, volume: Volume) -> tuple[int, int]:
    """The first node that the steps reach, and one past the last."""
    if steps.first > steps.last:
        return 0, 0
    one, other = (_locate_step(steps, steps.first, volume)[2], _locate_step(steps, steps.last, volume)[2])
    return min(one, other), max(one, other) + 2


@inline
def clear(array: np.ndarray, start: int, stop: int) -> None:
    """Zero from start to stop, rounded up to whole vectors."""
    for index in range(start, stop, LANES):
        store(array, index, splat(0))


@inline
def sample_sheet(image: np.ndarray, steps: Steps, volume: Volume, sheet: np.ndarray, at: int) -> None:
    """Add the image along one line to the sheet that starts at index `at`, in image units × mm."""
    depth, step_mm = volume.depth, np.float32(steps.step_mm)
    for k in range(steps.first, steps.last + 1):
        near, far_share, node, next_share = _locate_step(steps, k, volume)
        far, row = near + steps.side_stride, at + node * depth
        near_share, next_weight = np.float32(1) - far_share, next_share * step_mm
        weight = (np.float32(1) - next_share) * step_mm
        if depth == 1:
            value = image[np.uintp(near)] * near_share + image[np.uintp(far)] * far_share
            sheet[np.uintp(row)] += value * weight
            sheet[np.uintp(row + 1)] += value * next_weight
            continue
        ahead = _locate_step(steps, k + _STEPS_AHEAD, volume)[0]
        for z in range(0, depth, LANES):
            prefetch(image, ahead + z)
            prefetch(image, ahead + steps.side_stride + z)
            column = load(image, near + z) * near_share + load(image, far + z) * far_share
            store(sheet, row + z, load(sheet, row + z) + column * weight)
            store(sheet, row + depth + z, load(sheet, row + depth + z) + column * next_weight)


@inline
def spread_sheet(image: np.ndarray, steps: Steps, volume: Volume, sheet: np.ndarray, at: int) -> None:
    """Add a sheet to the image: the transpose of `sample_sheet`."""
    depth, step_mm = volume.depth, np.float32(steps.step_mm)
    for k in range(steps.first, steps.last + 1):
        near, far_share, node, next_share = _locate_step(steps, k, volume)
        far, row = near + steps.side_stride, at + node * depth
        near_share, next_weight = np.float32(1) - far_share, next_share * step_mm
        weight = (np.float32(1) - next_share) * step_mm
        if depth == 1:
            value = sheet[np.uintp(row)] * weight + sheet[np.uintp(row + 1)] * next_weight
            image[np.uintp(near)] += value * near_share
            image[np.uintp(far)] += value * far_share
            continue
        ahead = _locate_step(steps, k + _STEPS_AHEAD, volume)[0]
        for z in range(0, depth, LANES):
            prefetch(image, ahead + z)
            prefetch(image, ahead + steps.side_stride + z)
            column = load(sheet, row + z) * weight + load(sheet, row + depth + z) * next_weight
            store(image, near + z, load(image, near + z) + column * near_share)
            store(image, far + z, load(image, far + z) + column * far_share)


@inline
def locate_nodes(nodes: Any, plane_a: Any, plane_b: Any, volume: Volume) -> tuple[Any, Any]:
    """Where a ring pair meets 16 nodes: the sheet index just below it, and the share of the value above."""
    z = plane_a + nodes * ((plane_b - plane_a) * (1 / volume.intervals))
    z = minimum(maximum(z, splat(0)), splat(volume.top))
    plane = whole_part(z)
    return nodes * volume.depth + plane, z - plane
