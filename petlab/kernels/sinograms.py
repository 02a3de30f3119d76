"""Projection of sinograms, 16 neighbouring transaxial lines at a time.

Their sheets are transposed so that each line is one vector lane. A ring pair has the same z at each node
in every lane, so its true ring positions cost nothing, and the result is 16 neighbouring radial bins.
"""

from typing import Any, NamedTuple

import numpy as np

from petlab.kernels.compiler import inline, kernel
from petlab.kernels.lanes import (
    LANES,
    add_first,
    greatest,
    lane_numbers,
    load,
    load_first,
    maximum,
    prefetch,
    splat,
    square_root,
    store,
    transpose_tile,
)
from petlab.kernels.sheets import (
    Timing,
    Volume,
    aligned_zeros,
    bin_share,
    clear,
    cross_plane,
    cumulative,
    cut_mm,
    list_steps,
    locate_nodes,
    room_for_steps,
    sample_sheet,
    spread_sheet,
)


class Pairs(NamedTuple):
    """Ring pairs, in the order of how far their lines rise."""

    a: np.ndarray  # end A in planes of the image, as float32 with a spare vector after the last
    b: np.ndarray
    plane: np.ndarray  # in the sinogram
    lines: np.ndarray  # how many it stands for; with several TOF bins, one
    n_planes: int
    rises_mm: np.ndarray  # each that occurs
    starts: np.ndarray  # the first pair of each rise, and one past the last
    chunks: (
        np.ndarray
    )  # the first rise of each group whose values fit the first-level cache, and one past the last


@inline
def _lengths(lines: np.ndarray, volume: Volume, timing: Timing, spare: np.ndarray) -> tuple[Any, Any]:
    """Each lane's transaxial length in mm, and one over its `cut_mm`."""
    for lane in range(LANES):
        spare[lane] = flat_mm = np.float64(lines[min(lane, len(lines) - 1)].length_mm)
        spare[LANES + lane] = 1 / cut_mm(timing, flat_mm / volume.intervals) if timing.sigma_mm else 0
    return load(spare, 0), load(spare, LANES)


@inline
def _stretch(rise_mm: float, flat_mm: Any) -> Any:
    slope = rise_mm / flat_mm
    return square_root(slope * slope + 1)


@inline
def _odd_nodes(volume: Volume) -> int:
    """Rows of an even length would compete for places in the cache."""
    return (volume.intervals + 1) | 1


@inline
def _weigh_nodes(
    stretch: Any,
    nodes_mm: Any,
    per_cut: Any,
    first_node: int,
    end_node: int,
    volume: Volume,
    timing: Timing,
    ranges: np.ndarray,
    weights: np.ndarray,
    edges: np.ndarray,
) -> None:
    """Set `weights` [TOF bin, node] for lines of one rise, and `ranges`: each bin's nodes, and each node's bins."""
    shortest, longest = -greatest(0 - nodes_mm), greatest(nodes_mm)
    middle, reach_mm = volume.intervals / 2, cut_mm(timing, 0.0) + timing.bin_mm / 2
    known, n_nodes = 0, _odd_nodes(volume)
    for node in range(first_node, end_node):
        ranges[1, node, 0], ranges[1, node, 1] = timing.n_bins, 0
    for tof_bin in range(timing.n_bins):
        centre_mm = (tof_bin - (timing.n_bins - 1) / 2) * timing.bin_mm
        low, high = centre_mm - reach_mm, centre_mm + reach_mm
        first = max(first_node, int(middle + min(low / shortest, low / longest) + 1))
        end = min(end_node, int(middle + max(high / shortest, high / longest) + 1))
        ranges[0, tof_bin, 0], ranges[0, tof_bin, 1] = first, end
        for node in range(first, end):
            place_mm = nodes_mm * (node - middle) - centre_mm
            # One bin's upper edge is the next one's lower.
            if node < known:
                lower = load(edges, node * LANES)
            else:
                lower, ranges[1, node, 0] = cumulative((place_mm + timing.bin_mm / 2) * per_cut), tof_bin
            upper, ranges[1, node, 1] = cumulative((place_mm - timing.bin_mm / 2) * per_cut), tof_bin + 1
            store(edges, node * LANES, upper)
            store(weights, (tof_bin * n_nodes + node) * LANES, stretch * maximum(lower - upper, splat(0)))
        known = end


@inline
def _read(packed: np.ndarray, at: int, upper_share: Any) -> Any:
    lower = load(packed, at)
    return lower + (load(packed, at + LANES) - lower) * upper_share


@inline
def _add(packed: np.ndarray, at: int, upper_share: Any, values: Any) -> None:
    upper = values * upper_share
    store(packed, at, load(packed, at) + (values - upper))
    store(packed, at + LANES, load(packed, at + LANES) + upper)


@inline
def _node_range(lines: np.ndarray, volume: Volume) -> tuple[int, int]:
    first_node, end_node = volume.intervals, 0
    for lane in range(len(lines)):
        first_node, end_node = min(first_node, lines[lane].first_node), max(end_node, lines[lane].end_node)
    return first_node, end_node


@inline
def _transpose(packed: np.ndarray, nodes: tuple[int, int], depth: int) -> None:
    """Between 16 planes in a vector, and 16 lines."""
    for tile in range(nodes[0] * depth * LANES, nodes[1] * depth * LANES, LANES * LANES):
        transpose_tile(packed, tile)


@inline
def _exchange(
    adjoint: bool,
    image: np.ndarray,
    lines: np.ndarray,
    nodes: tuple[int, int],
    depth: int,
    packed: np.ndarray,
    whole: np.ndarray,
    shares: np.ndarray,
) -> None:
    """Set `packed` [node, z, line] from the image along some lines or, for the adjoint, add it to the image."""
    spacing = depth * 0 + LANES  # a literal would have its callees compiled a second time
    if depth > 1 and adjoint:
        _transpose(packed, nodes, depth)
    for lane in range(len(lines)):
        list_steps(lines[lane], whole, shares)
        if depth == 1:
            cross_plane(adjoint, image, lines[lane], whole, shares, packed, lane, spacing)
        elif adjoint:
            spread_sheet(image, lines[lane], whole, shares, depth, packed, lane * LANES, spacing)
        else:
            sample_sheet(image, lines[lane], whole, shares, depth, packed, lane * LANES, spacing, nodes)
    if depth > 1 and not adjoint:
        _transpose(packed, nodes, depth)


@kernel
def project_sinogram(
    adjoint: bool,
    image: np.ndarray,
    bins: np.ndarray,
    lines: np.ndarray,
    start: int,
    stop: int,
    pairs: Pairs,
    volume: Volume,
    timing: Timing,
) -> None:
    """Add the projection of `image` to `bins` or, for the adjoint, the reverse. There is one TOF bin, or none.

    `bins` is [view, plane, radial bin] and `lines` is [view, radial bin]. Blocks of 16 radial bins are numbered
    through the views; this call does ``start:stop``. A chunk of ring pairs visits one node before the next, so that
    their values and its column stay in the first-level cache.
    """
    n_radial, n_pairs, n_rises = lines.shape[1], len(pairs.plane), len(pairs.rises_mm)
    depth, (whole, shares) = volume.depth, room_for_steps(volume)
    packed = aligned_zeros((volume.intervals + 2) * depth * LANES)
    values, stretches = aligned_zeros(n_pairs * LANES), aligned_zeros(n_rises * LANES)
    spare, upper_share = aligned_zeros(2 * LANES), aligned_zeros(n_pairs + LANES)
    below = np.empty(n_pairs + LANES, np.int32)

    for block in range(start, stop):
        view, radial = divmod(block, -(-n_radial // LANES))
        radial *= LANES
        block_lines = lines[view, radial : radial + LANES]
        count, nodes = len(block_lines), _node_range(block_lines, volume)
        if nodes[1] == 0:
            continue
        if adjoint or depth == 1:
            clear(packed, nodes[0] * depth * LANES, (nodes[1] * depth + 1) * LANES)
        if not adjoint:
            _exchange(adjoint, image, block_lines, nodes, depth, packed, whole, shares)
        flat_mm, per_cut = _lengths(block_lines, volume, timing, spare)
        half_window = per_cut * (timing.bin_mm / 2)
        row = view * pairs.n_planes * n_radial + radial
        for chunk in range(len(pairs.chunks) - 1):
            first_rise, end_rise = pairs.chunks[chunk], pairs.chunks[chunk + 1]
            first = pairs.starts[first_rise]
            for rise in range(first_rise, end_rise):
                stretch = _stretch(pairs.rises_mm[rise], flat_mm)
                store(stretches, rise * LANES, stretch)
                for pair in range(pairs.starts[rise], pairs.starts[rise + 1]):
                    at = row + pairs.plane[pair] * n_radial
                    given = load_first(bins, at, count) if adjoint else splat(0)
                    store(values, (pair - first) * LANES, given * stretch * pairs.lines[pair])
                    prefetch(bins, at + 2 * LANES - 1)  # for the next block
            longest_mm = flat_mm * load(stretches, (end_rise - 1) * LANES)

            for node in range(nodes[0], nodes[1]):
                for pair in range(first, pairs.starts[end_rise], LANES):
                    index, share = locate_nodes(splat(node), load(pairs.a, pair), load(pairs.b, pair), volume)
                    store(below, pair - first, index * LANES)
                    store(upper_share, pair - first, share)
                # Only near the ends of the coincidence window does each rise need a weight of its own.
                place = node / volume.intervals - 0.5
                is_cut = (
                    timing.sigma_mm > 0 and greatest(longest_mm * abs(place) * per_cut - half_window) > -1
                )
                at_once = 1 if is_cut else end_rise - first_rise
                for rise in range(first_rise, end_rise, at_once):
                    weight = splat(1)
                    if is_cut:
                        weight = bin_share(
                            flat_mm * place * load(stretches, rise * LANES) * per_cut, half_window
                        )
                    for pair in range(pairs.starts[rise] - first, pairs.starts[rise + at_once] - first):
                        at, share = below[np.uintp(pair)], upper_share[np.uintp(pair)]
                        value = load(values, pair * LANES)
                        if adjoint:
                            _add(packed, at, share, value * weight)
                        else:
                            store(values, pair * LANES, value + _read(packed, at, share) * weight)

            for rise in range(first_rise, first_rise if adjoint else end_rise):
                for pair in range(pairs.starts[rise], pairs.starts[rise + 1]):
                    total = load(values, (pair - first) * LANES) * load(stretches, rise * LANES)
                    add_first(bins, row + pairs.plane[pair] * n_radial, count, total * pairs.lines[pair])
        if adjoint:
            _exchange(adjoint, image, block_lines, nodes, depth, packed, whole, shares)


@kernel
def project_tof_sinogram(
    adjoint: bool,
    image: np.ndarray,
    bins: np.ndarray,
    lines: np.ndarray,
    start: int,
    stop: int,
    pairs: Pairs,
    volume: Volume,
    timing: Timing,
) -> None:
    """The same for [TOF bin, view, plane, radial bin]. Four ring pairs of one rise share each weight."""
    n_bins, n_radial, n_nodes = timing.n_bins, lines.shape[1], _odd_nodes(volume)
    bin_stride, most, row = len(bins) // n_bins, max(n_bins, n_nodes), n_nodes + LANES
    depth, (whole, shares) = volume.depth, room_for_steps(volume)
    packed, weights = (
        aligned_zeros((volume.intervals + 2) * depth * LANES),
        aligned_zeros(n_bins * n_nodes * LANES),
    )
    given, found = aligned_zeros(4 * most * LANES), aligned_zeros(4 * most * LANES)
    spare, upper_share = aligned_zeros(2 * LANES), aligned_zeros(4 * row)
    below, ranges = np.empty(4 * row, np.int32), np.empty((2, most, 2), np.intp)

    for block in range(start, stop):
        view, radial = divmod(block, -(-n_radial // LANES))
        radial *= LANES
        block_lines = lines[view, radial : radial + LANES]
        count, nodes = len(block_lines), _node_range(block_lines, volume)
        low, high = nodes
        if high == 0:
            continue
        if adjoint or depth == 1:
            clear(packed, nodes[0] * depth * LANES, (nodes[1] * depth + 1) * LANES)
        if not adjoint:
            _exchange(adjoint, image, block_lines, nodes, depth, packed, whole, shares)
        flat_mm, per_cut = _lengths(block_lines, volume, timing, spare)
        for rise in range(len(pairs.rises_mm)):
            stretch = _stretch(pairs.rises_mm[rise], flat_mm)
            nodes_mm = flat_mm * stretch * (1 / volume.intervals)
            _weigh_nodes(stretch, nodes_mm, per_cut, low, high, volume, timing, ranges, weights, found)
            for group in range(pairs.starts[rise], pairs.starts[rise + 1], 4):
                size = min(4, pairs.starts[rise + 1] - group)
                for k in range(size):
                    for node in range(low, high, LANES):
                        place, share = locate_nodes(
                            lane_numbers() + node, pairs.a[group + k], pairs.b[group + k], volume
                        )
                        store(below, k * row + node, place * LANES)
                        store(upper_share, k * row + node, share)
                    out = (view * pairs.n_planes + pairs.plane[group + k]) * n_radial + radial
                    for tof_bin in range(n_bins if adjoint else 0):
                        store(
                            given,
                            (4 * tof_bin + k) * LANES,
                            load_first(bins, out + tof_bin * bin_stride, count),
                        )
                    for node in range(low, low if adjoint else high):
                        at = np.uintp(k * row + node)
                        store(given, (4 * node + k) * LANES, _read(packed, below[at], upper_share[at]))

                # From nodes to bins, or for the adjoint from bins to nodes.
                first, end, i_stride, j_stride = (
                    (low, high, 1, n_nodes) if adjoint else (0, n_bins, n_nodes, 1)
                )
                for i in range(first, end):
                    a = b = c = d = splat(0)
                    for j in range(ranges[np.intp(adjoint), i, 0], ranges[np.intp(adjoint), i, 1]):
                        weight = load(weights, (i * i_stride + j * j_stride) * LANES)
                        a += weight * load(given, 4 * j * LANES)
                        b += weight * load(given, (4 * j + 1) * LANES)
                        c += weight * load(given, (4 * j + 2) * LANES)
                        d += weight * load(given, (4 * j + 3) * LANES)
                    store(found, 4 * i * LANES, a)
                    store(found, (4 * i + 1) * LANES, b)
                    store(found, (4 * i + 2) * LANES, c)
                    store(found, (4 * i + 3) * LANES, d)

                for k in range(size):
                    out = (view * pairs.n_planes + pairs.plane[group + k]) * n_radial + radial
                    for i in range(first, end):
                        at, values = np.uintp(k * row + i), load(found, (4 * i + k) * LANES)
                        if adjoint:
                            _add(packed, below[at], upper_share[at], values)
                        else:
                            add_first(bins, out + i * bin_stride, count, values)
        if adjoint:
            _exchange(adjoint, image, block_lines, nodes, depth, packed, whole, shares)
