"""How well an attenuation map fits the emission data: how far it is shifted, and what of the body it lacks.

Both compare the map with an image made *without* attenuation correction. That shows the skin and the lungs where they
really are, whereas a corrected image takes on the edges of its map.
"""

from dataclasses import replace

import numpy as np

from petlab.corrections.attenuation import WATER_PER_MM
from petlab.data.image import Image
from petlab.geometry import Grid

_SMOOTHING_MM = 14.0
_FURTHEST_MM = 80.0
_LEAST_EDGE, _LEAST_EDGES = 0.15, 30  # a step, as a share of water, and the voxels that must have one
_LEAST_LIKENESS = 0.5  # the correlation of two images' edges, below which they say nothing of a shift
_LEAST_GAIN = 1.25  # of that correlation along an axis, over the one without a shift
_SKIN, _AROUND_MM = (
    0.45,
    20.0,
)  # the skin is where the image falls to this share of the most that lies so near
_FAINTEST = 0.3  # of the typical value in the map's tissue
_MARGIN_MM, _THINNEST_MM = 6.0, 12.0
_AMPLE_PROMPTS = 5e5
_LEAST_MISSING = 0.005  # of the map's tissue
_LEAST_CONTRAST = 3.0  # of a missing part over the air around it: a haze of scatter has no edge


def map_shift_mm(uncorrected: Image, mu: Image) -> np.ndarray:
    """How far the map lies from the body, along each axis. It is zero along an axis in which no edges tell."""
    grid, tissue = uncorrected.grid, np.minimum(mu.resample(uncorrected.grid).array / WATER_PER_MM, 1) ** 2
    image, none = uncorrected.smooth(_SMOOTHING_MM).array, np.zeros(uncorrected.grid.ndim)
    if not (level := _typical(image, tissue > 0.5)):
        return none
    tissue = _without_false_ends(tissue, image > level / 2)
    reach = np.minimum(np.ceil(np.divide(_FURTHEST_MM, grid.voxel_mm)).astype(int), np.array(grid.shape) // 3)
    # Hot organs are compressed, and the noisy end planes left out.
    inner = (slice(None), slice(None), slice(1, -1))[: grid.ndim]
    ours = np.gradient((image / (image + level))[inner], *grid.voxel_mm)
    tissue = replace(uncorrected, array=tissue).smooth(_SMOOTHING_MM).array[inner]
    theirs = np.gradient(np.pad(tissue, reach[:, None], "edge"), *grid.voxel_mm)
    scores = np.array([_correlation(a, b) for a, b in zip(theirs, ours, strict=True)])
    total = scores.sum(axis=0)
    best = np.array(np.unravel_index(total.argmax(), total.shape))
    shift = none.copy()
    for axis, score in enumerate(scores):
        window = tuple(slice(start, start + size) for start, size in zip(best, ours[0].shape, strict=True))
        # Only where the map has edges, since organs have many that it lacks.
        edges = theirs[axis][window] * (abs(theirs[axis][window]) > _LEAST_EDGE / _SMOOTHING_MM)
        edges, seen = edges[edges != 0], ours[axis][edges != 0]
        size = np.sqrt(np.sum(seen**2) * np.sum(edges**2))
        is_alike = len(edges) > _LEAST_EDGES and np.sum(edges * seen) > _LEAST_LIKENESS * size
        line = total[(*best[:axis], slice(None), *best[axis + 1 :])]
        unshifted = score[(*best[:axis], reach[axis], *best[axis + 1 :])]
        if is_alike and score[tuple(best)] > _LEAST_GAIN * unshifted:
            shift[axis] = _peak(line, best[axis]) - reach[axis]
    return shift * grid.voxel_mm


def missing_body(uncorrected: Image, mu: Image, grid: Grid, tof: bool, prompts: float) -> np.ndarray | None:
    """The voxels of `grid` in which there is body and the map has none. None if no such part is large and plain.

    Only planes in which the map has a body are searched, since blur and scatter go on past a phantom's ends.
    """
    from scipy import ndimage  # slow to import

    coarse, ndim = uncorrected.grid, grid.ndim
    along_mm = (
        2 * _SMOOTHING_MM * np.clip(_AMPLE_PROMPTS / prompts, 1, 4)
    )  # arms change slowly along the axis
    image = np.atleast_3d(
        uncorrected.smooth([0.6 * _SMOOTHING_MM, 0.6 * _SMOOTHING_MM, along_mm][:ndim]).array
    )
    if (
        planes := image.shape[2]
    ) > 8:  # the end planes are too noisy to show the skin, the more so without TOF
        noisy = 2 if tof else planes // 5
        image = image[..., np.arange(planes).clip(noisy, planes - 1 - noisy)]
    matter, in_plane = (
        np.atleast_3d(mu.resample(coarse).array),
        ndimage.generate_binary_structure(2, 1)[..., None],
    )

    def within(mask: np.ndarray, distance_mm: float) -> np.ndarray:
        return ndimage.binary_dilation(mask, in_plane, max(1, round(distance_mm / coarse.voxel_mm[0])))

    tissue, box = matter > WATER_PER_MM / 2, 2 * max(1, round(_AROUND_MM / coarse.voxel_mm[0])) + 1
    level = _typical(image, tissue)
    excess = image - np.maximum(_SKIN * ndimage.maximum_filter(image, (box, box, 1)), _FAINTEST * level)
    body = ndimage.binary_fill_holes(excess > 0, in_plane) & tissue.any(axis=(0, 1))
    mapped = ndimage.binary_fill_holes(matter > WATER_PER_MM / 10, in_plane)
    # Without TOF an uncorrected image fills the hollows of the outline, as between an arm and the trunk.
    explained = within(mapped, _MARGIN_MM) if tof else within(_convex(mapped), 2 * _MARGIN_MM)
    explained = ndimage.maximum_filter1d(explained, 2 * round(along_mm / coarse.voxel_mm[-1]) + 1, axis=2)
    core = within(~within(~body | explained, _THINNEST_MM / 2), _THINNEST_MM / 2)
    if not level or core.sum() <= _LEAST_MISSING * mapped.sum():
        return None
    air = within(core, 3 * _THINNEST_MM) & ~within(body | mapped, _THINNEST_MM)
    if _typical(image, core) < _LEAST_CONTRAST * _typical(image, air):
        return None
    near = within(core, 2 * _THINNEST_MM) & within(~mapped, _MARGIN_MM)
    skin = np.where(near, np.where(body, abs(excess), excess), -abs(excess))
    return Image(skin.reshape(coarse.shape), coarse).resample(grid).array > 0


def _convex(mask: np.ndarray) -> np.ndarray:
    """Each plane's convex hull, as a polygon of 32 sides."""
    hull, x, y = (
        np.ones_like(mask),
        np.arange(mask.shape[0])[:, None, None],
        np.arange(mask.shape[1])[:, None],
    )
    for angle in np.arange(32) * np.pi / 16:
        reach = x * np.cos(angle) + y * np.sin(angle)
        hull &= reach <= np.where(mask, reach, -np.inf).max(axis=(0, 1))
    return hull


def _typical(image: np.ndarray, where: np.ndarray) -> float:
    return float(np.median(image[where])) if where.any() else 0.0


def _without_false_ends(tissue: np.ndarray, body: np.ndarray) -> np.ndarray:
    """Where the body leaves the scanner and its map stops short, the map goes on: that edge is not the body's."""
    filled = np.flatnonzero(tissue.any(axis=(0, 1)))
    if tissue.ndim == 2 or len(filled) < 6:
        return tissue
    low, high = (
        inner
        if body[..., end][tissue[..., inner] > 0.5].sum() > (tissue[..., inner] > 0.5).sum() / 2
        else None
        for end, inner in ((1, filled[1]), (-2, filled[-2]))
    )
    return tissue[..., np.arange(tissue.shape[2]).clip(low or 0, high)]


def _correlation(large: np.ndarray, small: np.ndarray) -> np.ndarray:
    """Σ large[r + t] small[r], for every t at which the small array lies inside the large."""
    from scipy import fft  # slow to import

    shape = [fft.next_fast_len(n, real=True) for n in large.shape]
    whole = fft.irfftn(fft.rfftn(large, shape) * fft.rfftn(small, shape).conj(), shape)
    return whole[tuple(slice(n - m + 1) for n, m in zip(large.shape, small.shape, strict=True))]


def _peak(values: np.ndarray, index: int) -> float:
    """The top of the parabola through a maximum and its neighbours."""
    if not 0 < index < len(values) - 1:
        return index
    before, top, after = values[index - 1 : index + 2]
    return index + (after - before) / 2 / ((2 * top - before - after) or 1)
