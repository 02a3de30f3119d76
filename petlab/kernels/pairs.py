"""Products of two crystals' values, for events and for sinograms.

`geometric` is [view mod its length, plane, radial bin]; `geometric_plane` is its plane for [ring A, ring B].
"""

import numpy as np

from petlab.kernels.compiler import kernel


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
    rows = np.arange(len(line_crystals)).astype(np.uintp) % np.uintp(len(geometric))
    for event in range(len(out)):
        v, u = np.uintp(view[event]), np.uintp(radial[event])
        a, b = np.uintp(ring_a[event]), np.uintp(ring_b[event])
        product = (
            per_crystal[a, np.uintp(line_crystals[v, u, 0])]
            * per_crystal[b, np.uintp(line_crystals[v, u, 1])]
        )
        out[event] = product * geometric[rows[v], np.uintp(geometric_plane[a, b]), u]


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
    n_rings, n_radial = len(per_crystal), out.shape[2]
    ends = np.empty((2, n_rings, n_radial), np.float32)
    for index, view in enumerate(views):
        for end in range(2):
            for ring in range(n_rings):
                for u in range(n_radial):
                    ends[end, ring, u] = per_crystal[ring, line_crystals[view, u, end]]
        for a in range(n_rings):
            for b in range(n_rings):
                if plane_of_rings[a, b] >= 0:
                    row, table = out[index, plane_of_rings[a, b]], geometric[view % len(geometric)]
                    at_a, at_b, factors = ends[0, a], ends[1, b], table[geometric_plane[a, b]]
                    for u in range(n_radial):
                        row[u] += at_a[u] * at_b[u] * factors[u]
