"""Sorting events by line, and projecting each line's events through its sheet, 16 at a time."""

import numpy as np

from petlab.kernels.compiler import kernel
from petlab.kernels.lanes import (
    LANES,
    add_pairs,
    greatest,
    load,
    load_pairs,
    maximum,
    minimum,
    splat,
    square_root,
    store,
    store_pairs,
    whole_part,
)
from petlab.kernels.sheets import (
    Timing,
    Volume,
    aligned_zeros,
    bin_share,
    clear,
    cross_plane,
    cut_mm,
    list_steps,
    locate_nodes,
    room_for_steps,
    sample_sheet,
    spread_sheet,
)

_LAG = 3 * LANES  # weights that are made before the first is used
_STAGED = 8 * LANES  # events whose columns are looked up in one go


@kernel
def claim_places(view: np.ndarray, radial: np.ndarray, next_place: np.ndarray, places: np.ndarray) -> None:
    """Both passes of a counting sort: give each event the next free place of its line [view, radial bin]."""
    for event in range(len(places)):
        line = np.uintp(view[event]), np.uintp(radial[event])
        places[event] = next_place[line]
        next_place[line] += 1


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
    depth, n_nodes = volume.depth, volume.intervals + 2
    sheet, (whole, shares) = aligned_zeros(n_nodes * depth + 2 * LANES), room_for_steps(volume)
    pairs, below = aligned_zeros(2 * LANES * n_nodes), np.empty(LANES * n_nodes, np.int32)
    staged, has_tof = aligned_zeros(4 * _STAGED + LANES), timing.sigma_mm > 0
    origin = depth * 0  # a literal would have its callees compiled a second time
    for number in range(len(lines)):
        line = lines[number]
        first_node, end_node = line.first_node, line.end_node
        list_steps(line, whole, shares)
        clear(sheet, (first_node if adjoint or depth == 1 else end_node) * depth, (end_node + 1) * depth + 1)
        if depth == 1 and not adjoint:
            cross_plane(adjoint, image, line, whole, shares, sheet, origin, origin + 1)
        elif not adjoint:
            sample_sheet(image, line, whole, shares, depth, sheet, origin, origin + 1, (first_node, end_node))
        node_mm = np.float64(line.length_mm) / volume.intervals
        cut = cut_mm(timing, node_mm)
        per_cut = 1 / cut if has_tof else 0.0
        half_bin, reach_mm = timing.bin_mm / 2 * per_cut, cut + timing.bin_mm / 2

        for start in range(starts[number], starts[number + 1], _STAGED):
            count = min(_STAGED, starts[number + 1] - start)
            for place in range(count):
                event, at = np.uintp(start + place), np.uintp(place)
                staged[at] = ring_planes[np.uintp(ring_a[event])]
                staged[at + np.uintp(_STAGED)] = ring_planes[np.uintp(ring_b[event])]
                staged[at + np.uintp(2 * _STAGED)] = tof_bin[event] if has_tof else 0
                staged[at + np.uintp(3 * _STAGED)] = values[event] if adjoint else 1
            store(staged, 3 * _STAGED + count, splat(0))

            # Each lane is one event, and steps through the nodes that its own TOF bin reaches.
            for batch in range(0, count, LANES):
                plane_a, plane_b = load(staged, batch), load(staged, _STAGED + batch)
                slope = (plane_b - plane_a) * (plane_mm / line.length_mm)
                stretch = square_root(slope * slope + 1)
                nodes, ends, centres = splat(first_node), splat(end_node), splat(0)
                if has_tof:
                    nodes_per_mm = (1 / node_mm) / stretch
                    offset_mm = (load(staged, 2 * _STAGED + batch) - (timing.n_bins - 1) / 2) * timing.bin_mm
                    centres = offset_mm * nodes_per_mm + volume.intervals / 2
                    nodes = maximum(nodes, whole_part(centres - nodes_per_mm * reach_mm + 1))
                    ends = minimum(ends, whole_part(centres + nodes_per_mm * reach_mm + 1))
                size, cuts_per_node = LANES * int(greatest(ends - nodes)), stretch * (node_mm * per_cut)
                given, total = stretch * load(staged, 3 * _STAGED + batch), splat(0)

                # Weights are made some steps before their use, so that the arithmetic overlaps the memory's work.
                for ready in range(-_LAG, size, LANES):
                    made = ready + _LAG
                    if made < size:
                        weight = (
                            given * bin_share((nodes - centres) * cuts_per_node, half_bin)
                            if has_tof
                            else given
                        )
                        # A lane that runs out of the image stays on the spare node beyond it.
                        index, share = locate_nodes(minimum(nodes, splat(end_node)), plane_a, plane_b, volume)
                        store(below, made, index)
                        upper = weight * share
                        if adjoint:
                            store_pairs(pairs, 2 * made, weight - upper, upper)
                        else:
                            store(pairs, 2 * made, weight - upper)
                            store(pairs, 2 * made + LANES, upper)
                        nodes += 1
                    if ready < 0:
                        continue
                    if adjoint:
                        add_pairs(sheet, below, ready, pairs)
                    else:
                        lower, upper = load_pairs(sheet, below, ready)
                        total += lower * load(pairs, 2 * ready) + upper * load(pairs, 2 * ready + LANES)
                store(staged, 3 * _STAGED + batch, total)
            for place in range(0 if adjoint else count):
                values[np.uintp(start + place)] = staged[np.uintp(3 * _STAGED + place)]
        if depth == 1 and adjoint:
            cross_plane(adjoint, image, line, whole, shares, sheet, origin, origin + 1)
        elif adjoint:
            spread_sheet(image, line, whole, shares, depth, sheet, origin, origin + 1)
