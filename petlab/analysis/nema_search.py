"""Finding the body and the spheres in an image of the NEMA phantom."""

import itertools

import numpy as np

from petlab.analysis.regions import sphere
from petlab.errors import PetlabError
from petlab.image import Image

DIAMETERS_MM = (37.0, 28.0, 22.0, 17.0, 13.0, 10.0)
_HEXAGON_MM = 57.2 * np.exp(1j * np.radians(60 * np.arange(6)))
_SMOOTHING_MM = 10.0
_TOLERANCE_MM = 9.0
_VISIBLE = 1.3  # times the background
_MOST_PEAKS = 12
_NOT_FOUND = (
    "No ring of spheres was found. It needs the NEMA body phantom, along z, with three or more hot spheres."
)


def find_body(image: Image) -> tuple[np.ndarray, float]:
    """The voxels of the phantom, its lung insert included, and the level of its background."""
    from scipy import ndimage  # slow to import

    smooth = image.smooth(_SMOOTHING_MM).array
    above = smooth[smooth > max(smooth.mean() / 2, 0)]
    if not len(above):
        raise PetlabError(_NOT_FOUND)
    level = float(np.median(above))
    in_plane = ndimage.generate_binary_structure(2, 1)[..., None]
    return ndimage.binary_fill_holes(smooth > level / 2, in_plane), level


def find_spheres(image: Image, body: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The centres in mm from the largest sphere to the smallest, and which are hot."""
    corners = _hexagon(_peaks(image, body, level))
    excess = image.smooth(_SMOOTHING_MM / 2).array / level - 1
    around = [excess[sphere(image.grid, corner, DIAMETERS_MM[0] + 6)] for corner in corners]
    middles = np.array([excess[sphere(image.grid, corner, _SMOOTHING_MM)].mean() for corner in corners])
    is_hot = middles > 0
    volumes = np.array([values.sum() for values in around]) / np.where(is_hot, middles.max(), -1)
    orders = [(first + way * np.arange(6)) % 6 for first in range(6) for way in (1, -1)]
    order = max(orders, key=lambda order: volumes[order] @ np.power(DIAMETERS_MM, 3))
    centres = [
        _centre_of_mass(Image(excess * np.sign(middles[n]), image.grid), corners[n], diameter)
        for n, diameter in zip(order, DIAMETERS_MM, strict=True)
    ]
    return np.array(centres), is_hot[order]


def _peaks(image: Image, body: np.ndarray, level: float) -> np.ndarray:
    """The middles of the hottest blobs, in mm."""
    from scipy import ndimage  # slow to import

    smooth = image.smooth(_SMOOTHING_MM).array * body
    labels, count = ndimage.label(smooth > _VISIBLE * level)
    numbers = np.arange(1, count + 1)
    hottest = numbers[np.argsort(ndimage.sum_labels(smooth - level, labels, numbers))[::-1][:_MOST_PEAKS]]
    indices = np.reshape(ndimage.center_of_mass(smooth - level, labels, hottest), (-1, 3))
    return indices * image.grid.voxel_mm + image.grid.affine[:3, 3]


def _hexagon(peaks: np.ndarray) -> np.ndarray:
    """The corners of the hexagon that meets most peaks, and among those the hottest."""
    places, best, score = peaks[:, 0] + 1j * peaks[:, 1], None, 3.0
    worth = 1 + 0.5 ** np.arange(2, len(peaks) + 2)
    for (one, other), corner in itertools.product(itertools.combinations(range(len(peaks)), 2), range(1, 6)):
        turn = np.exp(1j * np.angle((places[other] - places[one]) / (_HEXAGON_MM[corner] - _HEXAGON_MM[0])))
        ring = (places[one] + places[other]) / 2 + turn * (_HEXAGON_MM - _HEXAGON_MM[[0, corner]].mean())
        corners = np.column_stack([ring.real, ring.imag, np.full(6, peaks[one, 2])])
        meets = np.linalg.norm(corners[:, None] - peaks, axis=2) < _TOLERANCE_MM
        if (total := meets.any(axis=0) @ worth) > score:
            best, score = np.where(meets.any(axis=1)[:, None], peaks[meets.argmax(axis=1)], corners), total
    if best is None:
        raise PetlabError(_NOT_FOUND)
    return best


def _centre_of_mass(excess: Image, centre_mm: np.ndarray, diameter_mm: float) -> np.ndarray:
    grid = excess.grid
    for _ in range(3):
        near = sphere(grid, centre_mm, diameter_mm + _SMOOTHING_MM)
        weights = np.maximum(excess.array[near] - excess.array[near].max() / 3, 0)
        if weights.any():
            centre_mm = np.average(np.argwhere(near), 0, weights) * grid.voxel_mm + grid.affine[:3, 3]
    return centre_mm
