"""Turning a wanted change of an image into a deformation of it: rigid, or by demons."""

import itertools
from collections.abc import Callable

import numpy as np

from petlab.geometry import Grid
from petlab.operators import GaussianBlur, Warp

_LEVELS = (2, 1)  # in voxels
_FLUID_VOXELS, _DIFFUSION_VOXELS = 2.5, 1.0  # FWHM
_LONGEST_STEP = 0.5  # in a level's voxels
_FAINTEST_EDGE = 0.1  # of the steepest: where the images already agree, fainter ones would wander
_LONGEST_RIGID_MM = 5.0
_DAMPING = 1e-3  # keeps a symmetric object from turning at random


class Registration:
    """The warp of a reference image, improved step by step. Rigid steps come first."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.warp = grid, Warp(grid, np.zeros(grid.ndim))
        self._voxel_mm = np.reshape(grid.voxel_mm, (-1, *[1] * grid.ndim)).astype(np.float32)
        self._stiffness: dict[int, float] = {}
        self._pose = np.eye(grid.ndim + 1)

    def rigid_step(
        self, reference: np.ndarray, gradient: np.ndarray, information: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        """A Gauss–Newton step up a likelihood with this `gradient`, in the shifts and turns.

        `information` gives the likelihood's curvature matrix for a stack of changes of the image.
        """
        from scipy.linalg import expm  # slow to import

        grid = self.grid
        offsets = (axis - at for axis, at in zip(grid.mesh_mm(), grid.centre_mm, strict=True))
        positions = np.array([*np.broadcast_arrays(*offsets), np.ones(grid.shape)], np.float32)
        slopes = _slopes(self.warp.forward(reference)) / self._voxel_mm
        modes = _rigid_modes(grid)
        effects = np.array([(np.tensordot(mode[:-1], positions, 1) * slopes).sum(axis=0) for mode in modes])
        normal = information(effects).astype(float)
        normal += np.eye(len(modes)) * (_DAMPING * normal.trace() / len(modes) or 1)
        step = np.linalg.solve(normal, np.tensordot(effects, gradient, grid.ndim))
        step /= max(1, np.linalg.norm(step) / _LONGEST_RIGID_MM)
        self._pose = self._pose @ expm(np.tensordot(step, modes, 1))
        self.warp = Warp(grid, np.tensordot(self._pose[:-1], positions, 1) - positions[:-1])

    def demons_step(
        self, reference: np.ndarray, change: np.ndarray, weight: np.ndarray, boost: float = 1.0
    ) -> None:
        """Move towards the present image plus `change`, at two resolutions. Momentum scaled it by `boost`."""
        target = self.warp.forward(reference) + change
        for level in _LEVELS:
            image = self.warp.forward(reference)
            image, wanted, weights = (
                self._smooth(a, 2 * (level - 1)) for a in (image, target - image, weight)
            )
            slopes = level * _slopes(image)
            # This makes the first step half a voxel at most. It is then kept, so that later steps shrink.
            if not self._stiffness.get(level):
                least = _FAINTEST_EDGE**2 * (weights * (slopes**2).sum(axis=0)).max()
                self._stiffness[level] = float(max((weights * wanted**2).max(), least))
            bottom = weights * (slopes**2).sum(axis=0) + (boost * self._stiffness[level] or 1)
            shift = slopes * (weights * wanted / bottom)
            shift /= np.maximum(1, np.linalg.norm(shift, axis=0) / _LONGEST_STEP)
            shift = np.stack([self._smooth(component, _FLUID_VOXELS * level) for component in shift])
            self.warp = self.warp.then(Warp(self.grid, shift * level * self._voxel_mm))
        self.warp = Warp(self.grid, [self._smooth(u, _DIFFUSION_VOXELS) for u in self.warp.displacement_mm])

    def _smooth(self, image: np.ndarray, fwhm_voxels: float) -> np.ndarray:
        return GaussianBlur(self.grid, np.multiply(self.grid.voxel_mm, fwhm_voxels)).forward(image)


def _rigid_modes(grid: Grid) -> np.ndarray:
    """The generators of the shifts and turns, each scaled to move a typical voxel by 1 mm."""
    modes = []
    for one, other in itertools.combinations(range(grid.ndim + 1), 2):
        mode = np.zeros((grid.ndim + 1,) * 2, np.float32)
        mode[one, other] = 1
        modes.append(mode if other == grid.ndim else (mode - mode.T) * 4 / max(grid.size_mm))
    return np.array(modes)


def _slopes(image: np.ndarray) -> np.ndarray:
    return np.stack(
        [np.gradient(image, axis=a) if n > 1 else np.zeros_like(image) for a, n in enumerate(image.shape)]
    )


def gram(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σ weights · a · b for every two of a stack of arrays."""
    flat = rows.reshape(len(rows), -1)
    return (flat * weights.ravel()) @ flat.T
