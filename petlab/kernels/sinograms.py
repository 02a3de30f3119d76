"""Projection of sinograms, 16 neighbouring transaxial lines at a time.

Their sheets are transposed so that each line is one vector lane. A ring pair has the same z at each node
in every lane, so its true ring positions cost nothing, and the result is 16 neighbouring radial bins.
"""

from typing import Any, NamedTuple

import numpy as np

from petlab.kernels.compiler import inline, kernel
from petlab.kernels.lanes import (
    LANES,
    greatest,
    lane_numbers,
    load,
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
def _read_bins(sinogram: np.ndarray, at: int, count: int, spare: np.ndarray) -> Any:
    if count == LANES:
        return load(sinogram, at)
    store(spare, 0, splat(0))
    for lane in range(count):
        spare[lane] = sinogram[at + lane]
    return load(spare, 0)


@inline
def _add_to_bins(sinogram: np.ndarray, at: int, count: int, spare: np.ndarray, values: Any) -> None:
    if count == LANES:
        store(sinogram, at, load(sinogram, at) + values)
        return
    store(spare, 0, values)
    for lane in range(count):
        sinogram[at + lane] += spare[lane]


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
    """List, bin after bin, the weights of the nodes in each TOF bin's range, for lines of one rise."""
    shortest, longest = -greatest(0 - nodes_mm), greatest(nodes_mm)
    middle, reach_mm, at = (volume.intervals / 2, cut_mm(timing, 0.0) + timing.bin_mm / 2, 0)
    known = 0
    for tof_bin in range(timing.n_bins):
        centre_mm = (tof_bin - (timing.n_bins - 1) / 2) * timing.bin_mm
        low, high = centre_mm - reach_mm, centre_mm + reach_mm
        first = max(first_node, int(middle + min(low / shortest, low / longest) + 1))
        end = min(end_node, int(middle + max(high / shortest, high / longest) + 1))
        ranges[tof_bin, 0], ranges[tof_bin, 1] = first, end
        for node in range(first, end):
            place_mm = nodes_mm * (node - middle) - centre_mm
            # One bin's upper edge is the next one's lower.
            lower = (
                load(edges, node * LANES)
                if node < known
                else cumulative((place_mm + timing.bin_mm / 2) * per_cut)
            )
            upper = cumulative((place_mm - timing.bin_mm / 2) * per_cut)
            store(edges, node * LANES, upper)
            store(weights, at, stretch * maximum(lower - upper, splat(0)))
            at += LANES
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
        first_node, end_node = min(first_node, np.intp(lines[lane].first_node)), max(end_node, np.intp(lines[lane].end_node))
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
    spacing = np.intp(LANES)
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
            for rise in range(first_rise, end_rise):
                stretch = _stretch(pairs.rises_mm[rise], flat_mm)
                store(stretches, rise * LANES, stretch)
                for pair in range(pairs.starts[rise], pairs.starts[rise + 1]):
                    at = row + pairs.plane[pair] * n_radial
                    given = _read_bins(bins, at, count, spare) if adjoint else splat(0)
                    store(values, (pair - pairs.starts[first_rise]) * LANES, given * stretch * pairs.lines[pair])
                    prefetch(bins, at + 2 * LANES - 1)  # for the next block
            first = pairs.starts[first_rise]
            longest_mm = flat_mm * load(stretches, (end_rise - 1) * LANES)

            for node in range(nodes[0], nodes[1]):
                for pair in range(first, pairs.starts[end_rise], LANES):
                    index, share = locate_nodes(splat(node), load(pairs.a, pair), load(pairs.b, pair), volume)
                    store(below, pair - first, index * LANES)
                    store(upper_share, pair - first, share)
                # Only near the ends of the coincidence window does each rise need a weight of its own.
                place = node / volume.intervals - 0.5
                is_cut = timing.sigma_mm > 0 and greatest(longest_mm * abs(place) * per_cut - half_window) > -1
                at_once = 1 if is_cut else end_rise - first_rise
                for rise in range(first_rise, end_rise, at_once):
                    weight = splat(1)
                    if is_cut:
                        weight = bin_share(flat_mm * place * load(stretches, rise * LANES) * per_cut, half_window)
                    for pair in range(pairs.starts[rise] - first, pairs.starts[rise + at_once] - first):
                        at, share = below[np.uintp(pair)], upper_share[np.uintp(pair)]
                        value = load(values, pair * LANES)
                        if adjoint:
                            _add(packed, at, share, value * weight)
                        else:
                            store(values, pair * LANES, value + _read(packed, at, share) * weight)

            for rise in range(first_rise, first_rise if adjoint else end_rise):
                for pair in range(pairs.starts[rise], pairs.starts[rise + 1]):
                    total = load(values, (pair - first) * LANES) * load(stretches, rise * LANES) * pairs.lines[pair]
                    _add_to_bins(bins, row + pairs.plane[pair] * n_radial, count, spare, total)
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
    """The same for [TOF bin, view, plane, radial bin]. Here each ring pair's nodes serve all its bins."""
    n_bins, n_radial, n_nodes = timing.n_bins, lines.shape[1], volume.intervals + 1
    bin_stride = len(bins) // n_bins
    depth, (whole, shares) = volume.depth, room_for_steps(volume)
    packed = aligned_zeros((volume.intervals + 2) * depth * LANES)
    weights, samples = (aligned_zeros(n_bins * n_nodes * LANES), aligned_zeros(n_nodes * LANES))
    spare, upper_share = aligned_zeros(2 * LANES), aligned_zeros(n_nodes + LANES)
    below, ranges = np.empty(n_nodes + LANES, np.int32), np.empty((n_bins, 2), np.intp)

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
            _weigh_nodes(stretch, nodes_mm, per_cut, low, high, volume, timing, ranges, weights, samples)
            for pair in range(pairs.starts[rise], pairs.starts[rise + 1]):
                for node in range(low, high, LANES):
                    position, share = locate_nodes(
                        lane_numbers() + node, pairs.a[pair], pairs.b[pair], volume
                    )
                    store(below, node, position * LANES)
                    store(upper_share, node, share)

                out, at = (view * pairs.n_planes + pairs.plane[pair]) * n_radial + radial, 0
                for tof_bin in range(n_bins):  # these lie far apart, and arrive while we work
                    prefetch(bins, out + tof_bin * bin_stride)
                    prefetch(bins, out + tof_bin * bin_stride + LANES - 1)
                if adjoint:
                    clear(samples, low * LANES, high * LANES)
                    for tof_bin in range(n_bins):
                        values = _read_bins(bins, out + tof_bin * bin_stride, count, spare)
                        for sample in range(ranges[tof_bin, 0] * LANES, ranges[tof_bin, 1] * LANES, LANES):
                            store(samples, sample, load(samples, sample) + values * load(weights, at))
                            at += LANES
                    for node in range(low, high):
                        _add(
                            packed,
                            below[np.uintp(node)],
                            upper_share[np.uintp(node)],
                            load(samples, node * LANES),
                        )
                else:
                    for node in range(low, high):
                        store(
                            samples,
                            node * LANES,
                            _read(packed, below[np.uintp(node)], upper_share[np.uintp(node)]),
                        )
                    for tof_bin in range(n_bins):
                        values, others = splat(0), splat(0)  # two sums, so that neither waits for itself
                        for sample in range(ranges[tof_bin, 0] * LANES, ranges[tof_bin, 1] * LANES, LANES):
                            values, others = others + load(samples, sample) * load(weights, at), values
                            at += LANES
                        _add_to_bins(bins, out + tof_bin * bin_stride, count, spare, values + others)
        if adjoint:
            _exchange(adjoint, image, block_lines, nodes, depth, packed, whole, shares)
