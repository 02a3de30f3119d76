"""Corrections at events and bins: products of two crystals' values, and single scatter.

`geometric` is [view mod its length, plane, radial bin]; `geometric_plane` is its plane for [ring A, ring B].

Detectors are numbered [position around the ring, ring]. Images are centred on the origin.
"""

import math
from typing import Any

import numpy as np

from petlab.kernels.compiler import inline, kernel
from petlab.kernels.lanes import (
    LANES,
    greatest,
    lane_numbers,
    load,
    load_pairs,
    maximum,
    minimum,
    splat,
    store,
    whole_part,
)
from petlab.kernels.sheets import aligned_zeros

PROFILE_BINS = 2 * LANES
_SAMPLES_PER_BIN = 2


@kernel
def event_products(
    out: np.ndarray,
    view: np.ndarray,
    radial: np.ndarray,
    ring_a: np.ndarray,
    ring_b: np.ndarray,
    line_crystals: np.ndarray,
    per_crystal: np.ndarray,
    geometric: np.ndarray,
    geometric_plane: np.ndarray,
) -> None:
    """Set `out` for each event."""
    row = np.uintp(0)
    for event in range(len(out)):
        v, u = np.uintp(view[event]), np.uintp(radial[event])
        if event == 0 or view[event] != view[event - 1]:
            row = v % np.uintp(len(geometric))
        a, b = np.uintp(ring_a[event]), np.uintp(ring_b[event])
        product = (
            per_crystal[a, np.uintp(line_crystals[v, u, 0])]
            * per_crystal[b, np.uintp(line_crystals[v, u, 1])]
        )
        out[event] = product * geometric[row, np.uintp(geometric_plane[a, b]), u]


@kernel
def sinogram_products(
    out: np.ndarray,
    views: np.ndarray,
    plane_of_rings: np.ndarray,
    line_crystals: np.ndarray,
    per_crystal: np.ndarray,
    geometric: np.ndarray,
    geometric_plane: np.ndarray,
) -> None:
    """Add every ring pair to its plane of `out`, which is [view, plane, radial bin]."""
    n_rings, (n_views, n_planes, n_radial) = len(per_crystal), out.shape
    ends, whole = aligned_zeros(2 * n_rings * n_radial), n_radial - n_radial % LANES
    for index in range(n_views):
        view = views[index]
        for end in range(2):
            for ring in range(n_rings):
                for u in range(n_radial):
                    ends[(end * n_rings + ring) * n_radial + u] = per_crystal[
                        ring, line_crystals[view, u, end]
                    ]
        row = view % len(geometric)
        for a in range(n_rings):
            for b in range(n_rings):
                plane, stored = plane_of_rings[a, b], geometric_plane[a, b]
                if plane < 0:
                    continue
                at, at_a, at_b = (index * n_planes + plane) * n_radial, a * n_radial, (n_rings + b) * n_radial
                at_table = (row * geometric.shape[1] + stored) * n_radial
                for u in range(0, whole, LANES):
                    product = load(ends, at_a + u) * load(ends, at_b + u) * load(geometric, at_table + u)
                    store(out, at + u, load(out, at + u) + product)
                for u in range(whole, n_radial):
                    out[index, plane, u] += ends[at_a + u] * ends[at_b + u] * geometric[row, stored, u]


@inline
def _within(place: Any, size: int) -> tuple[Any, Any]:
    """The voxel before each place, and the share of the next. What lies outside falls on the border."""
    place = minimum(maximum(place + (size - 1) / 2, splat(0)), splat(size - 1))
    voxel = minimum(whole_part(place), splat(size - 2))
    return voxel, place - voxel


@kernel
def module_products(
    out: np.ndarray,
    ends_a: np.ndarray,
    ends_b: np.ndarray,
    planes: np.ndarray,
    per_crystal: np.ndarray,
    module: np.ndarray,
    row: np.ndarray,
    shares: np.ndarray,
    sizes: np.ndarray,
    starts: np.ndarray,
    values: np.ndarray,
    is_mask: bool,
) -> None:
    """Add products with `ModuleTables` to `out`, which is [plane, line]. Crystals are numbered ring by ring.

    A row of `planes` holds what to add to a line's two crystals, and the plane that this pair belongs to.
    """
    known_a, known_b, start, step_a, step_b, has_energies = -1, -1, -1, 0, 0, shares.shape[1] > 1
    for k in range(len(planes)):
        ring_a, ring_b, plane = planes[k, 0], planes[k, 1], np.uintp(planes[k, 2])
        for line in range(len(ends_a)):
            a, b = np.uintp(ends_a[line] + ring_a), np.uintp(ends_b[line] + ring_b)
            if module[a] != known_a or module[b] != known_b or known_a == known_b:
                known_a, known_b = module[a], module[b]
                ahead, behind = starts[known_a, known_b], starts[known_b, known_a]
                is_later = known_a > known_b or (known_a == known_b and row[a] > row[b])
                if behind < 0 or (is_later and ahead >= 0):
                    start, step_a, step_b = ahead, sizes[known_b, 0], 1
                else:
                    start, step_a, step_b = behind, 1, sizes[known_a, 0]
            if start < 0:
                continue
            first = start + row[a] * step_a + row[b] * step_b
            total = values[np.uintp(first)]
            if has_energies:
                total = np.float32(0)
                for i in range(sizes[known_a, 1]):
                    for j in range(sizes[known_b, 1]):
                        total += shares[a, i] * shares[b, j] * values[first + i * step_a + j * step_b]
            total = np.float32(total > 0) if is_mask else total
            out[plane, np.uintp(line)] += per_crystal[a] * per_crystal[b] * total


@inline
def _bins_within(box_mm: np.ndarray, point: Any, ray: Any, bin_mm: float) -> int:
    """How many bins of a ray can meet an image that is zero outside a box, [x or y, least or greatest]."""
    length = ray[3]
    for axis in range(2):
        if ray[axis] != 0:
            length = min(length, (box_mm[axis, np.intp(ray[axis] > 0)] - point[axis]) / ray[axis])
    return min(PROFILE_BINS, int(max(length, 0.0) / bin_mm) + 1)


@inline
def _trace(
    image: np.ndarray,
    voxel_mm: np.ndarray,
    point: Any,
    ray: Any,
    bin_mm: float,
    first: int,
    indices: np.ndarray,
) -> Any:
    """Integrals of an image with a border of zeros along `ray` (x, y, z, length), in 16 bins from the `first`."""
    step_mm, (nx, ny, nz), total = bin_mm / _SAMPLES_PER_BIN, image.shape, splat(0)
    for sample in range(_SAMPLES_PER_BIN):
        step = (lane_numbers() + first) * _SAMPLES_PER_BIN + sample
        distance = (step + 0.5) * step_mm
        i, x = _within(distance * (ray[0] / voxel_mm[0]) + point[0] / voxel_mm[0], nx)
        j, y = _within(distance * (ray[1] / voxel_mm[1]) + point[1] / voxel_mm[1], ny)
        k, z = _within(distance * (ray[2] / voxel_mm[2]) + point[2] / voxel_mm[2], nz)
        is_before_end = minimum(maximum(int(ray[3] / step_mm) - step, splat(0)), splat(1))
        for corner in range(4):
            store(indices, corner * LANES, ((i + corner // 2) * ny + j + corner % 2) * nz + k)
        for corner in range(4):
            low, high = load_pairs(image, indices, corner * LANES)
            share = (x if corner // 2 else 1 - x) * (y if corner % 2 else 1 - y)
            total += (low + z * (high - low)) * share * is_before_end
    return total * step_mm


@kernel
def trace_rays(
    rays: np.ndarray,
    points: np.ndarray,
    detectors: np.ndarray,
    mu: np.ndarray,
    box_mm: np.ndarray,
    voxel_mm: np.ndarray,
    bin_mm: float,
) -> None:
    """Fill `rays` [point, 6, detector]: the unit vector, the length, ∫μ dl, and survival × cosine / length²."""
    profile, indices = aligned_zeros(LANES), np.empty(4 * LANES, np.int32)
    for p in range(len(points)):
        point = (points[p, 0], points[p, 1], points[p, 2])
        for d in range(len(detectors)):
            x, y = detectors[d, 0], detectors[d, 1]
            dx, dy, dz = x - point[0], y - point[1], detectors[d, 2] - point[2]
            length = math.sqrt(dx * dx + dy * dy + dz * dz)
            ray, integral = (dx / length, dy / length, dz / length, length), 0.0
            for first in range(0, _bins_within(box_mm, point, ray, bin_mm), LANES):
                store(profile, 0, _trace(mu, voxel_mm, point, ray, bin_mm, first, indices))
                for lane in range(LANES):
                    integral += profile[lane]
            rays[p, 0, d], rays[p, 1, d], rays[p, 2, d], rays[p, 3, d] = ray
            rays[p, 4, d] = integral
            rays[p, 5, d] = (
                math.exp(-integral) * (ray[0] * x + ray[1] * y) / math.sqrt(x * x + y * y) / length**2
            )


@kernel
def add_single_scatter(
    table: np.ndarray,
    start: int,
    stop: int,
    rays: np.ndarray,
    points: np.ndarray,
    weights: np.ndarray,
    activity: np.ndarray,
    box_mm: np.ndarray,
    voxel_mm: np.ndarray,
    bin_mm: float,
    by_angle: np.ndarray,
    least_cosine: float,
) -> None:
    """Add to `table` [A, B, position] the pairs whose photon to A is unscattered, for A in ``start:stop``.

    Position is the apparent distance from the line's middle towards A, in bins from the table's middle. `by_angle`
    lists the chance and the extra μ, evenly in the angle's cosine from `least_cosine` to 1. Detectors come in 16s.
    """
    n_detectors, n_positions = table.shape[1], table.shape[2]
    per_cosine, middle = (len(by_angle) - 1) / (1 - least_cosine), (n_positions - 1) / 2 + 1
    shares, indices = aligned_zeros(n_detectors), np.empty(4 * LANES, np.int32)
    angles, places = np.empty(n_detectors, np.int32), np.empty(n_detectors, np.int32)
    firsts = np.empty(n_detectors, np.int32)
    for a in range(start, stop):
        for p in range(len(points)):
            point = (points[p, 0], points[p, 1], points[p, 2])
            ray = (
                np.float64(rays[p, 0, a]),
                np.float64(rays[p, 1, a]),
                np.float64(rays[p, 2, a]),
                np.float64(rays[p, 3, a]),
            )
            near, far, reach = splat(0), splat(0), rays[p, 5, a] * weights[p]
            for first in range(0, _bins_within(box_mm, point, ray, bin_mm), LANES):
                far = _trace(activity, voxel_mm, point, ray, bin_mm, first, indices) * reach
                near, far = (near, far) if first else (far, splat(0))
            has_far = greatest(far) > 0
            if not (has_far or greatest(near) > 0):
                continue
            # One step at a time for all the detectors in reach, so that none waits for the one before.
            count, own = 0, p * 6 * n_detectors
            for at in range(own, own + n_detectors, LANES):
                x, y, z = load(rays, at), load(rays, at + n_detectors), load(rays, at + 2 * n_detectors)
                beyond = maximum((0 - least_cosine) - x * ray[0] - y * ray[1] - z * ray[2], splat(0))
                store(shares, count, minimum(beyond * 1e30, splat(1)))
                store(angles, count, whole_part(beyond * per_cosine + 0.5) * 2)
                # A decay e from the point towards A appears at (r_B - r_A) / 2 + e.
                position = whole_part((load(rays, at + 3 * n_detectors) - ray[3]) * (0.5 / bin_mm) + middle)
                store(places, count, (lane_numbers() + (at - own)) * n_positions + position)
                firsts[np.uintp(count)] = at
                count += LANES * (greatest(beyond) > 0)
            for b in range(0, count, LANES):
                chance, extra_mu = load_pairs(by_angle, angles, b)
                at = firsts[np.uintp(b)]
                survival = load(rays, at + 5 * n_detectors) / _small_exp(
                    extra_mu * load(rays, at + 4 * n_detectors)
                )
                store(shares, b, load(shares, b) * chance * survival)
            for b in range(count):
                place, share = a * n_detectors * n_positions + places[np.uintp(b)], shares[np.uintp(b)]
                store(table, place, load(table, place) + near * share)
                if has_far:
                    store(table, place + LANES, load(table, place + LANES) + far * share)


@inline
def _small_exp(x: Any) -> Any:
    """exp(x), to 2% for 0 ≤ x ≤ 1."""
    return 1 + x * (1 + x * (1 / 2 + x * (1 / 6)))


@kernel
def interpolate_events(
    out: np.ndarray,
    view: np.ndarray,
    radial: np.ndarray,
    ring_a: np.ndarray,
    ring_b: np.ndarray,
    position: np.ndarray,
    table: np.ndarray,
    shape: tuple[int, int, int],
    line_detectors: np.ndarray,
    ring_detectors: np.ndarray,
) -> None:
    """Interpolate `table` [around A, around B, ring A, ring B, position] linearly along every axis.

    `line_detectors` [view, radial bin, end], `ring_detectors` and `position` are fractional indices into it.
    It is flat, with a spare vector at its end; `shape` has its detectors around, its rings and its positions.
    """
    n_around, n_rings, n_positions = shape
    row_size = n_rings * n_rings * n_positions
    on_line = aligned_zeros(row_size + LANES)
    next_b, next_a, after = np.uintp(n_positions), np.uintp(n_rings * n_positions), np.uintp(1)
    for event in range(len(out)):
        # Sorted events share their line, and so its interpolation around the ring.
        if event == 0 or radial[event] != radial[event - 1] or view[event] != view[event - 1]:
            around_a, around_b = (
                line_detectors[view[event], radial[event], 0],
                line_detectors[view[event], radial[event], 1],
            )
            i, j = int(around_a), int(around_b)
            for corner in range(4):
                di, dj = corner // 2, corner % 2
                row = ((i + di) % n_around * n_around + (j + dj) % n_around) * row_size
                share = (1 - abs(around_a - i - di)) * (1 - abs(around_b - j - dj))
                for n in range(0, row_size, LANES):
                    store(
                        on_line, n, load(table, row + n) * share + (load(on_line, n) if corner else splat(0))
                    )
        along_a, along_b = ring_detectors[np.uintp(ring_a[event])], ring_detectors[np.uintp(ring_b[event])]
        k, m, t = min(int(along_a), n_rings - 2), min(int(along_b), n_rings - 2), int(position[event])
        a, b, c = along_a - np.float32(k), along_b - np.float32(m), position[event] - np.float32(t)
        at = np.uintp((k * n_rings + m) * n_positions + t)
        near = _between(on_line, at, next_b, b, after, c)
        out[event] = near + a * (_between(on_line, at + next_a, next_b, b, after, c) - near)


@inline
def _between(values: np.ndarray, at: Any, step: Any, share: Any, other_step: Any, other_share: Any) -> Any:
    low = values[at] + share * (values[at + step] - values[at])
    high = values[at + other_step] + share * (values[at + other_step + step] - values[at + other_step])
    return low + other_share * (high - low)
