"""The simulated torso on which the claims about TOF and the kernel method are measured."""

from dataclasses import replace
from functools import cache

import numpy as np

import petlab
from petlab.simulation import Acquisition, Phantom, acquire, phantom

SUBSETS = 28
TRUES_PER_SLICE = 1e6
TRUE_SUVR = 20.0
_SCATTER_FRACTION = 0.33


class Torso:
    """Liver : body : lung = 20 : 4 : 1, with a 13 mm lesion that the MR lacks, on 4 mm voxels.

    It is projected from 2 mm voxels, with the SIGNA's timing. One plane makes it 2D.
    """

    def __init__(self, planes: int) -> None:
        tof = replace(petlab.Scanner.signa().tof.mashed(13), n_bins=17)  # type: ignore[union-attr]
        beam = petlab.ParallelBeam(4 * SUBSETS, 85, 4.0, tof=tof, n_planes=planes, plane_mm=4.0)
        depth = [planes] if planes > 1 else []
        self.grid = petlab.Grid([84, 60, *depth], 4.0)
        fine = petlab.Grid([168, 120, *depth], [2.0, 2.0, 4.0][: self.grid.ndim])
        self.phantom: Phantom = phantom("torso", self.grid, lesions=True, activity_bq_ml=4.0)
        counts = planes * TRUES_PER_SLICE / (1 - _SCATTER_FRACTION)
        self.data: Acquisition = acquire(
            self.phantom.on(fine), beam, counts=counts, scatter_fraction=_SCATTER_FRACTION
        )
        self.liver, self.lung = (self.phantom.mask(name, margin_mm=12) for name in ("liver", "lung"))
        self.lesion = self.phantom.mask("lesion_1")
        self.kernel = petlab.KernelMatrix(self.phantom.mr, self.grid)

    def model(self, dose: float = 1.0) -> petlab.Model:
        """The exact model at a fraction of the counts."""
        projector = petlab.SinogramProjector(self.data.geometry, self.grid)
        return petlab.Model(projector, self.data.factors * dose, self.data.background * dose)

    def counts(self, rng: np.random.Generator, dose: float = 1.0) -> np.ndarray:
        """One noise realisation."""
        return rng.poisson(self.data.expected * dose).astype(np.float32)


@cache
def torso(planes: int = 1) -> Torso:
    """The torso, made once."""
    return Torso(planes)
