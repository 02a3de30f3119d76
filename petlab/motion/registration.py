"""Non-rigid registration of two clear images, with SimpleITK's demons."""

from typing import Any

import numpy as np

from petlab.errors import PetlabError
from petlab.extras import require_extra
from petlab.geometry import Grid
from petlab.geometry.tof import FWHM_PER_SIGMA
from petlab.image import Image
from petlab.motion.fields import resample_field, unfolded
from petlab.operators import Warp

_LEVELS = ((16.0, 60), (8.0, 40), (4.0, 20))  # the voxel in mm, unless the image's is larger; and iterations
_LEAST_VOXELS = 8
_ELASTIC = 0.5  # the field's own smoothing, over that of each step
_LEAST_DIFFERENCE = 0.02  # of the typical value: smaller ones are noise, and exert no force


def register(reference: Image, image: Image, *, stiffness_mm: float = 20.0) -> Warp:
    """The warp that deforms `reference` into `image`, by symmetric demons (Vercauteren et al., 2009).

    Both must show the same tissues at the same brightness and with little noise, as gated MR does.
    For gated PET use `register_gates`.

    Parameters
    ----------
    reference, image : Image
    stiffness_mm : float
        The FWHM over which forces are spread, at the finest of three levels. A larger one gives a smoother field.

    Returns
    -------
    Warp
        On the grid of `reference`. It never folds.
    """
    itk = simple_itk()
    if not 0 < stiffness_mm < np.inf:
        raise PetlabError(f"stiffness_mm must be a positive number, not {stiffness_mm}.")
    moving = reference.aligned()
    fixed = image.resample(moving.grid)
    for name, one in (("reference", moving), ("image", fixed)):
        if not (np.isfinite(one.array).all() and np.ptp(one.array) and min(one.grid.shape) > 1):
            raise PetlabError(
                f"The {name} to register is flat, not finite, one voxel thin, or in another place. Give two images "
                "of the same body, in the same patient coordinates."
            )
    typical = np.average(abs(moving.array), weights=abs(moving.array))
    warp = None
    for voxel_mm, iterations in _LEVELS:
        grid = _coarser(moving.grid, voxel_mm)
        start = resample_field(warp, grid) if warp else Warp(grid, np.zeros(grid.ndim))
        demons = itk.FastSymmetricForcesDemonsRegistrationFilter()
        demons.SetNumberOfIterations(iterations)
        demons.SetMaximumRMSError(0.0)
        demons.SetIntensityDifferenceThreshold(float(_LEAST_DIFFERENCE * typical))
        demons.SmoothUpdateFieldOn()
        sigma_voxels = stiffness_mm * voxel_mm / _LEVELS[-1][0] / FWHM_PER_SIGMA / np.array(grid.voxel_mm)
        demons.SetUpdateFieldStandardDeviations(sigma_voxels.tolist())
        demons.SetStandardDeviations((sigma_voxels * _ELASTIC).tolist())
        arrays = [
            one.smooth(grid.voxel_mm).resample(grid).array.astype(np.float32) for one in (fixed, moving)
        ]
        inputs = [_to_itk(array, grid) for array in (*arrays, start.displacement_mm.astype(float))]
        warp = Warp(grid, itk.GetArrayFromImage(demons.Execute(*inputs)).T)
    assert warp
    return unfolded(resample_field(warp, reference.grid))


def simple_itk() -> Any:
    """The library, which is an extra."""
    return require_extra("SimpleITK", "motion", "Registering two images")


def _coarser(grid: Grid, voxel_mm: float) -> Grid:
    shape = np.minimum(np.maximum(np.round(np.divide(grid.size_mm, voxel_mm)), _LEAST_VOXELS), grid.shape)
    return Grid(shape.tolist(), np.divide(grid.size_mm, shape), grid.centre_mm)


def _to_itk(array: np.ndarray, grid: Grid) -> Any:
    image = simple_itk().GetImageFromArray(np.ascontiguousarray(array.T), isVector=array.ndim > grid.ndim)
    image.SetSpacing(grid.voxel_mm)
    return image
