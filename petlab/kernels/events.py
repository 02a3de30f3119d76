"""Projection of events, sheet by sheet."""

import math

import numpy as np

from petlab.kernels.compiler import kernel
from petlab.kernels.lanes import LANES, lane_numbers, splat, store
from petlab.kernels.sheets import (
    Volume,
    clear,
    locate_nodes,
    node_range,
    plan_steps,
    sample_sheet,
    spread_sheet,
)
from petlab.kernels.timing import Timing, bin_share, cut_mm


@kernel
def sort_by_line(
    view: np.ndarray, radial: np.ndarray, n_radial: int, starts: np.ndarray, order: np.ndarray
) -> None:
    """Counting sort. Fills `order`, and the zeroed `starts` with where each line's events begin in it."""
    for event in range(len(view)):
        starts[view[event] * n_radial + radial[event] + 1] += 1
    for line in range(1, len(starts)):
        starts[line] += starts[line - 1]
    for event in range(len(view)):
        line = view[event] * n_radial + radial[event]
        order[starts[line]] = event
        starts[line] += 1
    for line in range(len(starts) - 1, 0, -1):
        starts[line] = starts[line - 1]
    starts[0] = 0


@kernel
def project_events(
    adjoint: bool,
    image: np.ndarray,
    values: np.ndarray,
    lines: np.ndarray,
    starts: np.ndarray,
    ring_a: np.ndarray,
    ring_b: np.ndarray,
    tof_bin: np.ndarray,
    ring_planes: np.ndarray,
    plane_mm: float,
    volume: Volume,
    timing: Timing,
) -> None:
    """Set `values` from `image` or, for the adjoint, add them to it.

    Events ``starts[i]:starts[i + 1]`` lie on ``lines[i]``. `ring_planes` are in planes of the image.
    """
    n_nodes = volume.intervals + 1
    sheet = np.zeros(n_nodes * volume.depth + 2 * LANES, np.float32)
    below = np.empty(n_nodes + LANES, np.int32)
    lower, upper = (np.empty(n_nodes + LANES, np.float32), np.empty(n_nodes + LANES, np.float32))
    for line in range(len(lines)):
        if starts[line] == starts[line + 1]:
            continue
        steps = plan_steps(lines[line], volume)
        first_node, end_node = node_range(steps, volume)
        clear(sheet, first_node * volume.depth, end_node * volume.depth + 1)
        if not adjoint:
            sample_sheet(image, steps, volume, sheet, 0)
        node_mm = lines[line, 4] / volume.intervals
        rise_per_plane = plane_mm / lines[line, 4]
        cut = cut_mm(timing, node_mm)
        per_cut = 1 / cut if cut > 0 else 0.0

        for event in range(starts[line], starts[line + 1]):
            plane_a, plane_b = (ring_planes[np.uintp(ring_a[event])], ring_planes[np.uintp(ring_b[event])])
            stretch = math.sqrt(1 + ((plane_b - plane_a) * rise_per_plane) ** 2)
            first, end, centre = first_node, end_node, 0.0
            if cut > 0:
                nodes_per_mm = 1 / (node_mm * stretch)
                offset_mm = (tof_bin[event] - (timing.n_bins - 1) / 2) * timing.bin_mm
                centre = volume.intervals / 2 + offset_mm * nodes_per_mm
                reach = (cut + timing.bin_mm / 2) * nodes_per_mm
                first, end = (max(first, int(centre - reach + 1)), min(end, int(centre + reach + 1)))

            for index in range(0, end - first, LANES):
                nodes = lane_numbers() + (first + index)
                weight = splat(stretch)
                if cut > 0:
                    to_centre = (nodes - centre) * (node_mm * stretch * per_cut)
                    weight = weight * bin_share(to_centre, timing.bin_mm / 2 * per_cut)
                position, upper_share = locate_nodes(nodes, plane_a, plane_b, volume)
                store(below, index, position)
                store(lower, index, weight * (1 - upper_share))
                store(upper, index, weight * upper_share)

            count = np.uintp(max(end - first, 0))
            if adjoint:
                value = values[event]
                for node in range(count):
                    at = np.uintp(below[node])
                    sheet[at] += value * lower[node]
                    sheet[at + np.uintp(1)] += value * upper[node]
            else:
                total = np.float32(0)
                for node in range(count):
                    at = np.uintp(below[node])
                    total += sheet[at] * lower[node] + sheet[at + np.uintp(1)] * upper[node]
                values[event] = total
        if adjoint:
            spread_sheet(image, steps, volume, sheet, 0)
