"""Projection of events, sheet by sheet."""

import math

import numpy as np

from petlab.kernels.compiler import kernel
from petlab.kernels.lanes import LANES, add_pairs, load, load_pairs, minimum, splat, store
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
def claim_places(lines: np.ndarray, next_place: np.ndarray, places: np.ndarray) -> None:
    """The last step of a counting sort: give each event the next free place of its line."""
    for event, line in enumerate(lines):
        places[event] = next_place[np.uintp(line)]
        next_place[np.uintp(line)] += 1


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
    sheet = np.zeros((volume.intervals + 2) * volume.depth + 2 * LANES, np.float32)
    batch = np.zeros((6, LANES), np.float32)
    for line in range(len(lines)):
        steps = plan_steps(lines[line], volume)
        first_node, end_node = node_range(steps, volume)
        clear(sheet, first_node * volume.depth, (end_node + 1) * volume.depth + 1)
        if not adjoint:
            sample_sheet(image, steps, volume, sheet, 0)
        node_mm = lines[line, 4] / volume.intervals
        cut = cut_mm(timing, node_mm)
        per_cut = 1 / cut if cut > 0 else 0.0
        half_bin, reach_mm = np.float32(timing.bin_mm / 2 * per_cut), np.float32(cut + timing.bin_mm / 2)
        rise_per_plane, one = np.float32(plane_mm / lines[line, 4]), np.float32(1)

        # Each lane is one event, and steps through the nodes that its own TOF bin reaches.
        for start in range(starts[line], starts[line + 1], LANES):
            count, most = min(LANES, starts[line + 1] - start), 0
            for lane in range(LANES):
                event = np.uintp(start + min(lane, count - 1))
                a, b = (
                    np.float32(ring_planes[np.uintp(ring_a[event])]),
                    np.float32(ring_planes[np.uintp(ring_b[event])]),
                )
                stretch = math.sqrt(one + ((b - a) * rise_per_plane) ** 2)
                first, end, centre = first_node, end_node, np.float32(0)
                if cut > 0:
                    nodes_per_mm = one / (np.float32(node_mm) * stretch)
                    offset_mm = np.float32((tof_bin[event] - (timing.n_bins - 1) / 2) * timing.bin_mm)
                    centre = np.float32(volume.intervals / 2) + offset_mm * nodes_per_mm
                    first = max(first, int(centre - reach_mm * nodes_per_mm + one))
                    end = min(end, int(centre + reach_mm * nodes_per_mm + one))
                most = max(most, end - first)
                batch[0, lane], batch[1, lane], batch[2, lane] = a, b, stretch
                batch[3, lane], batch[4, lane] = first, centre
                batch[5, lane] = values[event] * stretch if adjoint and lane < count else 0

            plane_a, plane_b, stretches = load(batch, 0), load(batch, LANES), load(batch, 2 * LANES)
            nodes, centres, given = load(batch, 3 * LANES), load(batch, 4 * LANES), load(batch, 5 * LANES)
            total, cuts_per_node = splat(0), stretches * (node_mm * per_cut)
            for _ in range(most):
                weight = bin_share((nodes - centres) * cuts_per_node, half_bin) if cut > 0 else splat(1)
                # A lane that runs out of the image stays on the spare node beyond it.
                below, upper_share = locate_nodes(minimum(nodes, splat(end_node)), plane_a, plane_b, volume)
                if adjoint:
                    weight = weight * given
                    add_pairs(sheet, below, weight * (1 - upper_share), weight * upper_share)
                else:
                    lower, upper = load_pairs(sheet, below)
                    total += (lower + (upper - lower) * upper_share) * weight
                nodes += 1
            if not adjoint:
                store(batch, 0, total * stretches)
                for lane in range(count):
                    values[np.uintp(start + lane)] = batch[0, lane]
        if adjoint:
            spread_sheet(image, steps, volume, sheet, 0)
