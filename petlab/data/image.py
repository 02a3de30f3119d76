"""An array that knows where it is."""

import itertools
import os
from dataclasses import dataclass, field, replace
from functools import partial, singledispatch
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from petlab.base.display import as_html
from petlab.base.errors import PetlabError
from petlab.geometry import Grid, PatientFrame
from petlab.geometry.scanner import FWHM_PER_SIGMA
from petlab.kernels.threads import in_threads

AIR_HU = -1000.0
_CLASSES = ("classes", "labels")  # units whose values are names, with nothing between them


@dataclass(frozen=True, eq=False, repr=False)
class Image:
    """Voxel values on a grid in patient coordinates (LPS, mm).

    Attributes
    ----------
    array : ndarray
        Values indexed ``[x, y]`` or ``[x, y, z]``. ``np.asarray(image)`` gives it too.
    grid : Grid
    units : str
        For instance "Bq/mL", "1/mm", or "a.u." for arbitrary units.
    record : dict or None
        For a reconstruction, its settings and the corrections that were and were not applied.
    details : dict
        Further facts from the file, such as DICOM's frame of reference, or a frame's ``start_s`` and
        ``duration_s``.
    companions : dict
        What a reconstruction found besides, to be saved beside the image: "attenuation" as an `Image`,
        "field" as a `Warp`, and "poses" as `motion.Poses`.
    frame : {"patient", "gantry"}
        Whose coordinates the grid is in. Projectors work in the gantry's: see `PatientFrame`.
    report : str or None
        The HTML of a job that was asked for a ``report``. A notebook shows it for the image.
    """

    array: np.ndarray
    grid: Grid
    units: str = "a.u."
    record: dict[str, Any] | None = None
    details: dict[str, Any] = field(default_factory=dict)
    companions: dict[str, Any] = field(default_factory=dict)
    frame: str = "patient"
    report: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "array", np.asarray(self.array))
        if self.array.shape != self.grid.shape:
            raise PetlabError(f"An array of shape {self.array.shape} does not fit {self.grid}.")
        if self.frame not in ("patient", "gantry"):
            raise PetlabError(f"An image's frame is 'patient' or 'gantry', not {self.frame!r}.")

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.array, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        low, high = (float(end.reduce(self.array, axis=None)) for end in (np.fmin, np.fmax))  # which skip NaN
        return f"<Image from {low:.4g} to {high:.4g} {self.units} on {self.grid}>"

    def resample(self, grid: Grid) -> "Image":
        """The image on another grid, by position, with linear interpolation. Zero lies outside, or air for a CT.

        Voxels much larger than the image's own take the mean of the values that they cover. In the units
        "classes" or "labels", each takes the nearest value. A voxel that draws on a NaN is NaN.
        """
        if grid.ndim != self.grid.ndim:
            raise PetlabError(f"A {self.grid.ndim}D image cannot be resampled to a {grid.ndim}D grid.")
        to_index = np.linalg.solve(self.grid.affine, grid.affine)
        if grid.shape == self.grid.shape and np.allclose(to_index, np.eye(grid.ndim + 1), atol=1e-5):
            return replace(self, grid=grid)
        if self.units in _CLASSES:
            return replace(self, array=_nearest(self.array, to_index, grid.shape), grid=grid)
        values, is_missing, outside = self.array, np.isnan(self.array), np.float32(AIR_HU * self._is_ct())
        if outside or is_missing.any():
            values = np.where(is_missing, 0, values - outside)
        array = _interpolate(values, to_index, grid.shape)
        if is_missing.any():
            array[_interpolate(is_missing, to_index, grid.shape) > 1e-4] = np.nan
        return replace(self, array=array + outside if outside else array, grid=grid)

    def _is_ct(self) -> bool:
        """Most NIfTI files have no units, but a CT shows by its air: much of it, and all near -1000."""
        if self.units != "a.u." or self.array.dtype.kind not in "if":
            return self.units == "HU"
        air = np.count_nonzero((self.array > AIR_HU - 50) & (self.array < AIR_HU + 50))
        thin = air and np.count_nonzero((self.array > AIR_HU + 300) & (self.array < AIR_HU + 700))
        return bool(air > 0.05 * self.array.size and air > thin)

    def aligned(self) -> "Image":
        """The image with its indices along +x, +y and +z. Only an oblique image is interpolated."""
        if self.grid.is_aligned:
            return self
        axes = np.array(self.grid.axes)
        order = list(max(itertools.permutations(range(len(axes))), key=lambda p: abs(axes[list(p)]).trace()))
        voxel_mm = np.take(self.grid.voxel_mm, order)
        signs = np.sign(axes[order].diagonal())
        if np.allclose(axes[order], np.diag(signs), atol=1e-6):
            array = np.flip(self.array.transpose(order), tuple(np.flatnonzero(signs < 0)))
            return replace(self, array=array, grid=Grid(array.shape, voxel_mm, self.grid.centre_mm))
        shape = np.ceil(self.grid.size_mm @ abs(axes) / voxel_mm - 1e-6).astype(int)
        return self.resample(Grid(shape.tolist(), voxel_mm, self.grid.centre_mm))

    def smooth(self, fwhm_mm: ArrayLike) -> "Image":
        """The image after a Gaussian filter of `fwhm_mm`: one width in mm, or one for each axis.

        NaN stays where it is, and does not spread.
        """
        sigmas, is_known = sigma_voxels(self.grid, fwhm_mm), ~np.isnan(self.array)
        units = "a.u." if self.units in _CLASSES and sigmas.any() else self.units
        if is_known.all():
            return replace(self, array=blurred(self.array, sigmas), units=units)
        array = blurred(np.where(is_known, self.array, 0), sigmas)
        array /= np.where(is_known, blurred(is_known, sigmas), np.nan)
        return replace(self, array=array, units=units)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the image, with any `record` beside it: see `petlab.save`."""
        write(self, path)

    def info(self) -> dict[str, Any]:
        """Its main facts, ready for JSON."""
        finite = self.array[np.isfinite(self.array)]
        return {
            "shape": list(self.grid.shape),
            "voxel_mm": np.round(self.grid.voxel_mm, 5).tolist(),
            "centre_mm": (np.round(self.grid.centre_mm, 3) + 0.0).tolist(),
            **({} if self.grid.is_aligned else {"axes": np.round(self.grid.axes, 4).tolist()}),
            "units": self.units,
            "range": [float(finite.min()), float(finite.max())] if finite.size else None,
            **{key: value for key, value in self.details.items() if not key.startswith(("dicom", "sidecar"))},
        }

    def _repr_html_(self) -> str:
        lists = {name: list((self.record or {}).get(name, ())) for name in ("applied", "not_applied")}
        return self.report or as_html("Image", self.info() | lists)


def in_gantry(image: Image, patient: PatientFrame) -> Image:
    """The same voxels, in the gantry's coordinates."""
    return (
        image
        if image.frame == "gantry"
        else replace(image, grid=patient.to_gantry(image.grid), frame="gantry")
    )


def in_patient(image: Image, patient: PatientFrame) -> Image:
    """The same voxels, in the patient's coordinates."""
    return (
        image
        if image.frame == "patient"
        else replace(image, grid=patient.to_patient(image.grid), frame="patient")
    )


@singledispatch
def write(data: Any, path: str | os.PathLike[str]) -> None:
    """What the `save` methods call. `petlab.io` registers its writer here, so that data need know no formats."""
    raise NotImplementedError


def sigma_voxels(grid: Grid, fwhm_mm: ArrayLike) -> np.ndarray:
    """A Gaussian's σ along each axis, in voxels."""
    widths = np.asarray(fwhm_mm, float)
    if widths.shape not in ((), (grid.ndim,)) or not (np.isfinite(widths) & (widths >= 0)).all():
        raise PetlabError(f"A filter's FWHM is one width of 0 mm or more, or {grid.ndim}, not {fwhm_mm}.")
    return widths / FWHM_PER_SIGMA / grid.voxel_mm


def blurred(array: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    """A Gaussian filter that mirrors the array at its faces."""
    from scipy.ndimage import gaussian_filter  # slow to import

    out = np.array(array, np.float32 if array.dtype == np.float32 else float, order="C")

    def blur(slabs: np.ndarray, widths: np.ndarray, start: int, stop: int) -> None:
        gaussian_filter(slabs[start:stop], np.append(0, widths), mode="reflect", output=slabs[start:stop])

    # The first axis, in slabs across the second; then the others, in slabs across the first.
    for slabs, widths in (
        (out.reshape(len(out), -1).T, sigmas[:1]),
        (out, sigmas[1:]),
    ):
        if np.any(widths):
            in_threads(partial(blur, slabs, widths), len(slabs), operations=10 * out.size)
    return out


def _nearest(array: np.ndarray, to_index: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    from scipy import ndimage  # slow to import

    return ndimage.affine_transform(array, to_index, output_shape=shape, order=0, mode="grid-constant")


def _interpolate(array: np.ndarray, to_index: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    values = np.asarray(array, np.result_type(array.dtype, np.float32))
    steps, origin = to_index[:-1, :-1], to_index[:-1, -1]
    samples = np.maximum(np.round(np.linalg.norm(steps, axis=0)), 1).astype(int)
    if np.allclose(steps, np.diag(steps.diagonal()), atol=1e-9):
        for size, step, start, count in zip(shape, steps.diagonal(), origin, samples, strict=True):
            values = _along_first_axis(values, start + step * np.arange(size), step * _spread(count))
        return np.ascontiguousarray(values)
    from scipy import ndimage  # slow to import

    total = np.zeros(shape, values.dtype)
    for sample in np.ndindex(*samples):
        offset = origin + steps @ ((np.array(sample) + 0.5) / samples - 0.5)
        # Edge voxels keep their value out to their outer faces, and no further.
        inside = ndimage.affine_transform(
            np.ones_like(values, bool), steps, offset, shape, order=0, mode="grid-constant"
        )
        total += inside * ndimage.affine_transform(values, steps, offset, shape, order=1, mode="nearest")
    return total / values.dtype.type(samples.prod())


def _spread(count: int) -> np.ndarray:
    return (np.arange(count) + 0.5) / count - 0.5


def _along_first_axis(values: np.ndarray, centres: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The mean of linear samples around each centre. The axis then becomes the last."""
    total, last = np.zeros((len(centres), *values.shape[1:]), values.dtype), len(values) - 1
    for places in centres + offsets[:, None]:
        inside = np.flatnonzero((places >= -0.5) & (places < last + 0.5))
        low, share = np.divmod(places[inside].clip(0, last), 1)
        share = share.astype(values.dtype).reshape(-1, *[1] * (values.ndim - 1))
        lower = values[low.astype(int)]
        total[inside] += lower + share * (values[np.minimum(low + 1, last).astype(int)] - lower)
    return np.moveaxis(total / len(offsets), 0, -1)
