"""The body's outline, from an image without attenuation correction."""

import numpy as np

from petlab.algorithms.em import osem
from petlab.algorithms.subsets import Counts, Models
from petlab.geometry import Grid
from petlab.image import Image

_SMOOTHING_MM = 12.0
_EDGE = 0.4  # of the body's median; the skin is bright without correction, so this errs outwards
_SMALLEST_PART = 0.01  # of the largest: an arm or a vial stays, and noise goes
_UPDATES = 16


def body_outline(uncorrected: Image) -> np.ndarray:
    """The voxels of the body, holes included, in an image that was reconstructed without attenuation correction.

    It needs uptake in the skin and muscle, as FDG has.
    """
    from scipy import ndimage  # slow to import

    smooth = uncorrected.smooth(_SMOOTHING_MM).array
    if not smooth.max() > 0:
        return np.zeros(smooth.shape, bool)
    # Capping keeps a bladder or a brain from setting the level.
    capped = np.minimum(smooth, np.percentile(smooth[smooth >= smooth.mean() / 2], 75))
    labels, _ = ndimage.label(smooth > _EDGE * np.median(smooth[capped >= capped.mean()]))
    sizes = np.bincount(labels.ravel())
    sizes[0] = 0
    in_plane = ndimage.generate_binary_structure(2, 1).reshape(3, 3, *[1] * (smooth.ndim - 2))
    return ndimage.binary_fill_holes((sizes > _SMALLEST_PART * sizes.max())[labels], in_plane)


def outline_from_counts(model: Models, counts: Counts, subsets: int, grid: Grid) -> np.ndarray:
    """The outline in a quick image from a model that lacks attenuation."""
    *_, image = osem(model, counts, subsets=subsets, iterations=-(-_UPDATES // subsets))
    return body_outline(Image(image, grid))
