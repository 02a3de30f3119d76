"""Polycarpou's (2014) comparison of RTA with MCIR, scaled down to coronal slices.

A window of 192 mm holds the right lung, the liver and six lesions, in 2 mm voxels with 35 counts each, as
the thesis's voxels in the body have. Ten equal gates span 24 mm, with no motion inside a gate, and no blur
or scatter. There are 184 views in 23 subsets. Realisations are stacked as planes, and reconstructed together.
"""

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np

import petlab
from petlab import Grid, Model, Warp, analysis, simulation
from petlab.motion import Trace
from petlab.simulation import Lesion

GATES, SUBSETS, VOXEL_MM = 10, 23, 2.0
LUNG, LIVER = slice(0, 3), slice(3, 6)
_VIEWS, _RADIAL, _COUNTS_PER_VOXEL, _TRAVEL_MM = 184, 137, 35, 24.0
_WINDOW = Grid((96, 96), VOXEL_MM, (-66, 0))
_LESIONS = (
    *(Lesion((x, 0, z), *size) for x, z, *size in ((-98, 30, 10, 9), (-72, 42, 16, 9), (-42, 40, 16, 15))),
    *(
        Lesion((x, 0, z), *size)
        for x, z, *size in ((-94, -24, 10, 2.6), (-64, -10, 16, 2.6), (-36, -22, 16, 3.8))
    ),
)


class GatedThorax:
    """Some coronal slices, repeated for each realisation. Images come out as [realisation, x, z, slice]."""

    def __init__(self, realisations: int, slices_mm: Sequence[float] = (0.0,)) -> None:
        phantoms = [
            simulation.phantom(
                "thorax", _WINDOW, plane="coronal", slice_mm=y, lesions=_LESIONS, activity_bq_ml=1
            )
            for y in slices_mm
        ]
        self.truth, mu = (
            np.stack([getattr(p, name).array for p in phantoms], -1) for name in ("activity", "mu")
        )
        self.lesions = [np.stack([p.regions[f"lesion_{n}"] > 0 for p in phantoms], -1) for n in range(1, 7)]
        self._backgrounds = []
        for x, _, z in (lesion.centre_mm for lesion in _LESIONS):
            disc = analysis.sphere(_WINDOW, (x, -z - 26 * np.sign(z)), 10) > 0.5
            self._backgrounds.append(np.broadcast_to(disc[..., None], self.truth.shape))

        self._realisations, n_planes = realisations, realisations * len(slices_mm)
        ndim = 2 if n_planes == 1 else 3
        self.grid = Grid((*_WINDOW.shape, n_planes)[:ndim], VOXEL_MM)
        beam = petlab.ParallelBeam(_VIEWS, _RADIAL, VOXEL_MM, n_planes=n_planes, plane_mm=VOXEL_MM)
        self._projector = petlab.SinogramProjector(beam, self.grid)
        self._activity, self._mu = (
            np.tile(a, realisations).reshape(self.grid.shape) for a in (self.truth, mu)
        )
        motion = simulation.breathe(
            phantoms[len(phantoms) // 2], Trace(np.arange(2), np.arange(2) * _TRAVEL_MM)
        ).motion
        self._moving = []
        for amplitude in np.linspace(-_TRAVEL_MM / 2, _TRAVEL_MM / 2, GATES):
            field = np.zeros((3, *_WINDOW.shape, n_planes), np.float32)
            field[:2] = motion.warp(amplitude).displacement_mm[..., None]
            self._moving.append(Warp(self.grid, field[:ndim].reshape(ndim, *self.grid.shape)))
        self._still = [Warp(self.grid, np.zeros(ndim))] * GATES

    def gates(
        self, moving: bool, rng: np.random.Generator
    ) -> tuple[list[Model], list[np.ndarray], list[Warp]]:
        """The models, counts and warps of the gates."""
        warps, project = self._moving if moving else self._still, self._projector.forward
        survivals = [np.exp(-project(warp.forward(self._mu))) for warp in warps]
        means = [a * project(warp.forward(self._activity)) for a, warp in zip(survivals, warps, strict=True)]
        scale = float(_COUNTS_PER_VOXEL * self._activity.size / np.sum(means, dtype=float))
        counts = [rng.poisson(scale * mean).astype(np.float32) for mean in means]
        return [Model(self._projector, scale * survival) for survival in survivals], counts, warps

    def kept(self, iterates: Iterator[np.ndarray]) -> np.ndarray:
        """All the iterates, as [realisation, iteration, x, z, slice]."""
        images = np.array(list(iterates))
        return np.moveaxis(images.reshape(len(images), *_WINDOW.shape, self._realisations, -1), 3, 0)

    def figures(self, images: np.ndarray) -> dict[str, np.ndarray]:
        """Bias and contrast recovery in %, and noise and MSE in SUV and SUV², each as [lesion, iteration]."""
        ensemble, rows = analysis.Ensemble(images, self.truth), []
        for lesion, background in zip(self.lesions, self._backgrounds, strict=True):
            ratio = self.truth[lesion].mean() / self.truth[background].mean()
            recovery = [
                100 * analysis.contrast_recovery(mean, lesion, background, ratio) for mean in ensemble.mean
            ]
            noise, mse = (values[:, lesion].mean(axis=1) for values in (ensemble.noise, ensemble.mse))
            rows.append((ensemble.bias_noise(lesion)[0], recovery, noise, mse))
        return dict(zip(("bias", "recovery", "noise", "mse"), np.array(rows).swapaxes(0, 1), strict=True))


@cache
def arm(name: str, moving: bool) -> dict[str, np.ndarray]:
    """The figures of "rta", "mcir" or "summed" over 20 iterations of 20 realisations."""
    case = GatedThorax(20)
    models, counts, warps = case.gates(moving, np.random.default_rng(4))
    if name == "summed":  # with the mean attenuation; without motion, this is MCIR
        summed = Model(models[0].projector, sum(model.factors for model in models))
        return case.figures(case.kept(petlab.osem(summed, sum(counts), subsets=SUBSETS, iterations=20)))
    method = getattr(petlab, name)
    return case.figures(case.kept(method(models, counts, warps, subsets=SUBSETS, iterations=20)))
