"""Moving motion fields between grids, frames and reference positions."""

from collections.abc import Sequence

import numpy as np

from petlab.errors import PetlabError
from petlab.geometry import Grid, PatientFrame
from petlab.operators import GaussianBlur, Warp

_LEAST_JACOBIAN, _MOST_SMOOTHINGS = 0.1, 100


def resample_field(warp: Warp, grid: Grid) -> Warp:
    """The same motion on another grid, by position. Beyond the field's own grid, its edge values go on."""
    from scipy.ndimage import affine_transform  # slow to import

    if grid.ndim != warp.grid.ndim:
        raise PetlabError(f"A {warp.grid.ndim}D field cannot be resampled to a {grid.ndim}D grid.")
    if grid == warp.grid:
        return warp
    to_index = np.linalg.solve(warp.grid.affine, grid.affine)
    steps, origin = to_index[:-1, :-1], to_index[:-1, -1]
    if np.array_equal(steps, np.diag(steps.diagonal())):  # one axis at a time is faster
        values = warp.displacement_mm
        for step, first, size, old in zip(steps.diagonal(), origin, grid.shape, warp.grid.shape, strict=True):
            places = np.clip(first + step * np.arange(size), 0, old - 1)
            weights = np.maximum(1 - abs(places - np.arange(old)[:, None]), 0).astype(np.float32)
            values = np.tensordot(values, weights, (1, 0))
        return Warp(grid, np.ascontiguousarray(values))
    field = [
        affine_transform(u, steps, origin, grid.shape, order=1, mode="nearest") for u in warp.displacement_mm
    ]
    return Warp(grid, field)


def in_gantry(warp: Warp, patient: PatientFrame) -> Warp:
    """A field in patient coordinates, with its grid and its vectors turned into the gantry's."""
    ndim = warp.grid.ndim
    to_gantry = patient.affine[:ndim, :ndim].T
    return Warp(patient.to_gantry(warp.grid), np.tensordot(to_gantry, warp.displacement_mm, 1))


def from_gate(warps: Sequence[Warp], reference: int) -> list[Warp]:
    """Warps from any one position to each gate, as warps from the gate `reference`."""
    back = warps[reference].inverse()
    still = Warp(back.grid, np.zeros(back.grid.ndim))
    return [still if number == reference else back.then(warp) for number, warp in enumerate(warps)]


def unfolded(warp: Warp) -> Warp:
    """An estimated field, smoothed around any place where it folds or nearly does."""
    blur = GaussianBlur(warp.grid, 4 * max(warp.grid.voxel_mm))
    for _ in range(_MOST_SMOOTHINGS):
        if not (is_tight := warp.jacobian() < _LEAST_JACOBIAN).any():
            return warp
        near = np.minimum(blur.forward(is_tight.astype(np.float32)) * 100, 1)
        warp = Warp(warp.grid, [u + near * (blur.forward(u) - u) for u in warp.displacement_mm])
    raise PetlabError(
        "The registration found only a field that folds. Check that the gates show the same body."
    )
