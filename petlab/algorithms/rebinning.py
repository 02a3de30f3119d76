"""From a cylindrical scanner's sinogram to a stack of parallel-beam ones."""

from functools import lru_cache
from typing import Any

import numpy as np

from petlab.geometry import ParallelBeam, Scanner, SinogramLayout


def single_slice(
    trues: np.ndarray, factors: np.ndarray, layout: SinogramLayout
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Single-slice rebinning (Daube-Witherspoon and Muehllehner, 1987) of [view, plane, radial] arrays.

    Returns the summed trues, the summed factors, and each slice's z in mm. The factors also count the
    ring pairs and their extra length, so trues over factors is a transaxial line integral.
    """
    scanner = layout.scanner
    ring_a, ring_b, plane = layout.ring_pairs
    z_a, z_b = np.take(scanner.ring_z_mm, ring_a), np.take(scanner.ring_z_mm, ring_b)
    sums, slice_of_pair = np.unique(ring_a + ring_b, return_inverse=True)
    slice_of_plane = np.empty(layout.n_planes, int)
    slice_of_plane[plane] = slice_of_pair
    length_mm = 2 * np.sqrt(scanner.radius_mm**2 - scanner.radial_mm**2)
    stretch = np.zeros((layout.n_planes, scanner.n_radial), np.float32)
    np.add.at(stretch, plane, np.hypot(1, (z_a - z_b)[:, None] / length_mm))
    summed = np.zeros((2, scanner.n_views, len(sums), scanner.n_radial), np.float32)
    for source, target in enumerate(slice_of_plane):
        summed[0, :, target] += np.where(factors[:, source] > 0, trues[:, source], 0)
        summed[1, :, target] += factors[:, source] * stretch[source]
    return (summed[0], summed[1], np.bincount(slice_of_pair, (z_a + z_b) / 2) / np.bincount(slice_of_pair))


def fill_gaps(sinogram: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Interpolate along the last axis across unmeasured bins. Those at either end become zero."""
    if measured.all():
        return sinogram
    size = sinogram.shape[-1]
    bins = np.arange(size, dtype=np.int16)
    before = np.maximum.accumulate(np.where(measured, bins, -1), axis=-1)
    after = np.minimum.accumulate(np.where(measured, bins, size)[..., ::-1], axis=-1)[..., ::-1]
    left, right = (np.take_along_axis(sinogram, side.clip(0, size - 1), -1) for side in (before, after))
    share = (bins - before) / np.maximum(after - before, 1, dtype=np.float32)
    return np.where((before >= 0) & (after < size), left + share * (right - left), 0)


@lru_cache(maxsize=4)
def arc_correction(scanner: Scanner) -> tuple[ParallelBeam, Any]:
    """Evenly spaced lines, and the sparse matrix that interpolates to them from the scanner's true lines."""
    from scipy import sparse, spatial  # slow to import

    view_deg, bin_mm = (180 / scanner.n_views, np.pi * scanner.radius_mm / scanner.n_crystals)
    n_radial = 2 * int(abs(scanner.radial_mm).max() / bin_mm) + 1
    beam = ParallelBeam(scanner.n_views, n_radial, bin_mm, first_angle_deg=float(scanner.angles_deg[0]))

    # Each true line as a point (φ, s), in units of the even sampling.
    a, b = np.moveaxis(scanner.line_ends_mm, -2, 0)
    phi = np.arctan2(a[..., 0] - b[..., 0], b[..., 1] - a[..., 1])
    s = (a[..., 0] * np.cos(phi) + a[..., 1] * np.sin(phi)).ravel() / bin_mm
    view = (((np.degrees(phi) - beam.first_angle_deg + 90) % 360 - 90) / view_deg).ravel()
    # A line at φ ± 180° is the same line with s reversed.
    points = np.concatenate(
        [np.column_stack([view + turn * beam.n_views, s * (-1) ** turn]) for turn in (0, -1, 1)]
    )
    near = np.flatnonzero(abs(points[:, 0] - beam.n_views / 2) < beam.n_views / 2 + 4)
    mesh = spatial.Delaunay(points[near])

    targets = np.stack(
        np.meshgrid(np.arange(beam.n_views), beam.radial_mm / bin_mm, indexing="ij"), -1
    ).reshape(-1, 2)
    triangle = mesh.find_simplex(targets)
    rows = np.flatnonzero(triangle >= 0)
    corners = mesh.simplices[triangle[rows]]
    to_corner = mesh.points[corners] - targets[rows, None]
    following, last = np.roll(to_corner, -1, axis=1), np.roll(to_corner, -2, axis=1)
    areas = following[..., 0] * last[..., 1] - following[..., 1] * last[..., 0]
    weights = (areas / areas.sum(axis=1, keepdims=True)).astype(np.float32)
    indices = (np.repeat(rows, 3), near[corners].ravel() % len(s))
    return beam, sparse.csr_array((weights.ravel(), indices), shape=(len(targets), len(s)))
