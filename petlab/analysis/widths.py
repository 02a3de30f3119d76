"""The width of a peak."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from petlab.analysis.regions import values_in
from petlab.errors import PetlabError
from petlab.image import Image


class Widths(NamedTuple):
    """A peak, with one value for each of x, y and z.

    Attributes
    ----------
    fwhm_mm, fwtm_mm : ndarray
        The full widths at a half and at a tenth of the maximum. NaN where the profile never falls so far.
    centre_mm : ndarray
    """

    fwhm_mm: np.ndarray
    fwtm_mm: np.ndarray
    centre_mm: np.ndarray


def peak_widths(
    image: Image, region: ArrayLike | None = None, *, method: str = "interpolated", background: float = 0.0
) -> Widths:
    """Measure the profiles along each axis through the middle of the highest peak.

    Parameters
    ----------
    image : Image
    region : boolean array, optional
        Where to look for the peak.
    method : {"interpolated", "fitted"}
        The first is NEMA's: a parabola through the top three samples gives the height, and straight lines
        between samples the crossings. The second fits a Gaussian, so its FWTM is always 1.823 FWHM.
    background : float
        The level on which the peak stands.

    Examples
    --------
    >>> from petlab import Grid
    >>> grid = Grid((41, 41), 0.5)
    >>> x, y = grid.mesh_mm()
    >>> peak_widths(Image(0.5 ** (x**2 / 4 + y**2 / 9), grid)).fwhm_mm.round(1)
    array([4., 6.])
    """
    from scipy.ndimage import center_of_mass, label  # slow to import

    if method not in ("interpolated", "fitted"):
        raise PetlabError(f"The method is 'interpolated' or 'fitted', not '{method}'.")
    mask = np.ones(image.grid.shape, bool) if region is None else np.asarray(region)
    height = values_in(image, mask).max() - background
    if not height > 0:
        raise PetlabError(
            f"There is no peak: nothing in the region is above the background of {background:g}."
        )
    image, mask = image.aligned(), Image(mask, image.grid).aligned().array > 0.5
    values = image.array.astype(float) - background
    highest = np.unravel_index(np.where(mask, values, -np.inf).argmax(), values.shape)
    labels, _ = label(mask & (values >= values[highest] / 2))
    # The highest voxel of a wide source may lie on its rim.
    middle = tuple(round(at) for at in center_of_mass(values, labels, labels[highest]))
    middle = middle if labels[middle] == labels[highest] else highest
    measure = _interpolated if method == "interpolated" else _fitted
    profiles = [values[(*middle[:axis], slice(None), *middle[axis + 1 :])] for axis in range(values.ndim)]
    fwhm, fwtm, centre = np.array(list(map(measure, profiles, middle))).T
    voxel_mm = np.array(image.grid.voxel_mm)
    return Widths(fwhm * voxel_mm, fwtm * voxel_mm, image.grid.affine[:-1, -1] + centre * voxel_mm)


def _interpolated(profile: np.ndarray, start: int) -> tuple[float, float, float]:
    top, height = _summit(profile, start)
    left, right = _crossings(profile, top, height / 2)
    far_left, far_right = _crossings(profile, top, height / 10)
    return right - left, far_right - far_left, (left + right) / 2 if right > left else top


def _fitted(profile: np.ndarray, start: int) -> tuple[float, float, float]:
    from scipy.optimize import least_squares  # slow to import

    fwhm, _, centre = _interpolated(profile, start)
    if math.isnan(fwhm):
        return fwhm, fwhm, centre
    near = np.flatnonzero(abs(np.arange(len(profile)) - centre) <= max(1.5 * fwhm, 2))
    scaled = profile[near] / profile[start]
    fit = least_squares(lambda p: p[0] * 0.5 ** (2 * (near - p[1]) / p[2]) ** 2 - scaled, [1, centre, fwhm]).x
    return abs(fit[2]), abs(fit[2]) * math.sqrt(math.log2(10)), fit[1]


def _summit(profile: np.ndarray, start: int) -> tuple[int, float]:
    """The highest sample of the hill that holds `start`, and the top of a parabola through it."""
    left, right = _crossings(profile, start, profile[start] / 2)
    first = 0 if math.isnan(left) else math.ceil(left)
    top = first + int(profile[first : None if math.isnan(right) else math.floor(right) + 1].argmax())
    if 0 < top < len(profile) - 1 and (bend := 2 * profile[top] - profile[top - 1] - profile[top + 1]) > 0:
        return top, profile[top] + (profile[top + 1] - profile[top - 1]) ** 2 / (8 * bend)
    return top, profile[top]


def _crossings(profile: np.ndarray, top: int, level: float) -> tuple[float, float]:
    def distance(side: np.ndarray) -> float:
        below = np.flatnonzero(side < level)
        return (
            below[0] - (level - side[below[0]]) / (side[below[0] - 1] - side[below[0]])
            if len(below)
            else math.nan
        )

    return top - distance(profile[top::-1]), top + distance(profile[top:])
