"""Uptake, contrast and noise in regions. A region's mean and maximum are ``image.array[region].mean()`` and so on."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from petlab.analysis.regions import values_in
from petlab.errors import PetlabError
from petlab.image import Image

_PEAK_RADIUS_MM = (3 * 1000 / (4 * math.pi)) ** (1 / 3)
_SAMPLES = 9  # along each side of a voxel


def suv(image: Image, dose_bq: float, weight_kg: float) -> Image:
    """The standardised uptake value by body weight, in g/mL, of an image in Bq/mL.

    `dose_bq` is the injected activity, decayed to the time to which the image is corrected. For DICOM,
    `read_image` works that out from the headers.
    """
    if image.units != "Bq/mL":
        raise PetlabError(f"SUV needs an image in Bq/mL, not {image.units}. Reconstruct with a calibration.")
    if not (0 < dose_bq < math.inf and 0 < weight_kg < math.inf):
        raise PetlabError(f"The dose and the weight must be positive, not {dose_bq} Bq and {weight_kg} kg.")
    facts = {"units": "SUV", "suv": {"dose_bq": dose_bq, "weight_kg": weight_kg}}
    array = image.array * (1000 * weight_kg / dose_bq)
    return replace(image, array=array, units="SUV", record=image.record and image.record | facts)


def peak(image: Image, region: ArrayLike) -> float:
    """The highest mean in a sphere of 1 mL centred on a voxel of the region: SUV peak, for an image in SUV.

    Voxels on the sphere's surface count in part. In 2D it is a disc of the same diameter, 12.4 mm.
    """
    from scipy.ndimage import correlate  # slow to import

    values_in(image, region)
    reach = [math.ceil(_PEAK_RADIUS_MM / side - 0.5) for side in image.grid.voxel_mm]
    sizes = [2 * n + 1 for n in reach]
    axes = [
        (np.arange(n * _SAMPLES) - (n * _SAMPLES - 1) / 2) * side / _SAMPLES
        for n, side in zip(sizes, image.grid.voxel_mm, strict=True)
    ]
    inside = np.asarray(sum(axis**2 for axis in np.ix_(*axes))) <= _PEAK_RADIUS_MM**2
    shares = inside.reshape([n for size in sizes for n in (size, _SAMPLES)]).sum(
        tuple(range(1, 2 * len(sizes), 2))
    )
    box = tuple(
        slice(max(at.min() - n, 0), at.max() + n + 1)
        for at, n in zip(np.asarray(region).nonzero(), reach, strict=True)
    )
    means = correlate(image.array[box].astype(float), shares / shares.sum(), mode="nearest")
    return float(values_in(means, np.asarray(region)[box]).max())


def suvr(image: ArrayLike, target: ArrayLike, reference: ArrayLike) -> float:
    """The mean in the region `target` over that in `reference`. Dose, weight and calibration cancel."""
    return float(values_in(image, target).mean() / _positive_mean(values_in(image, reference)))


def cov(image: ArrayLike, region: ArrayLike) -> float:
    """The coefficient of variation: standard deviation over mean, across the voxels of a uniform region."""
    values = values_in(image, region)
    if len(values) < 2:
        raise PetlabError("A coefficient of variation needs a region of two voxels or more.")
    return float(values.std(ddof=1) / _positive_mean(values))


def contrast_recovery(image: ArrayLike, target: ArrayLike, background: ArrayLike, true_ratio: float) -> float:
    """(measured ratio - 1) / (true ratio - 1), so 1 is perfect. A cold region has a `true_ratio` of 0."""
    if true_ratio == 1 or not 0 <= true_ratio < math.inf:
        raise PetlabError(f"The true ratio must be 0 or more, and not 1, but is {true_ratio}.")
    return (suvr(image, target, background) - 1) / (true_ratio - 1)


def _positive_mean(values: np.ndarray) -> float:
    if not values.mean() > 0:
        raise PetlabError(
            f"The region's mean is {values.mean():g}, so nothing can be divided by it. Choose another."
        )
    return float(values.mean())
