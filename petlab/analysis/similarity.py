"""How alike two images are."""

import numpy as np
from numpy.typing import ArrayLike

from petlab.analysis.regions import values_in
from petlab.errors import PetlabError


def ssim(
    image: ArrayLike, reference: ArrayLike, region: ArrayLike | None = None, window: int | None = 7
) -> float:
    """The structural similarity index (Wang et al., 2004): 1 for identical images.

    Its constants are (0.01 L)² and (0.03 L)², where L is the range of the reference.

    Parameters
    ----------
    image, reference : Images or arrays of one shape
    region : boolean array, optional
        Where to average. Empty space makes any two images look alike.
    window : int or None
        The width in voxels of the box that slides over the images. None takes the region as one window.
    """
    from scipy.ndimage import uniform_filter  # slow to import

    x, y = np.asarray(image, float), np.asarray(reference, float)
    mask = np.ones(y.shape, bool) if region is None else np.asarray(region)
    if x.shape != y.shape:
        raise PetlabError(
            f"The images have shapes {x.shape} and {y.shape}. Resample one on the other's grid."
        )
    count = len(values_in(x + y, mask)) if window is None else window**y.ndim
    if count < 2 or not np.ptp(y) > 0:
        raise PetlabError(
            "SSIM needs a window of two voxels or more, and a reference that is finite and not flat."
        )
    mean_x, mean_y, xx, yy, xy = (
        a[mask].mean() if window is None else values_in(uniform_filter(a, window), mask)
        for a in (x, y, x * x, y * y, x * y)
    )
    unbiased, c1, c2 = count / (count - 1), (0.01 * np.ptp(y)) ** 2, (0.03 * np.ptp(y)) ** 2
    squares = mean_x**2 + mean_y**2
    top = (2 * mean_x * mean_y + c1) * (2 * unbiased * (xy - mean_x * mean_y) + c2)
    return float(np.mean(top / ((squares + c1) * (unbiased * (xx + yy - squares) + c2))))
