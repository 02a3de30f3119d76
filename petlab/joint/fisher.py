"""How much the emission data can tell about attenuation."""

import numpy as np
from numpy.typing import ArrayLike

from petlab.algorithms.subsets import divide
from petlab.errors import PetlabError
from petlab.joint.lines import Lines
from petlab.memory import require_memory
from petlab.operators import Model, SinogramProjector
from petlab.operators.model import non_negative


def attenuation_information(
    model: Model, activity: ArrayLike, mu: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    """The Fisher information on μ, in mm², when the activity is known and when it is not.

    The second is F_μμ - F_λμᵀ F_λλ⁻¹ F_λμ. Its near-null space is the cross-talk: changes of μ that a change
    of activity can hide. Both are dense, so keep the image small.

    Parameters
    ----------
    model : Model
        Of a sinogram, without attenuation.
    activity, mu : arrays
        The object, with μ in 1/mm. The matrices' rows are the voxels of ``activity > 0``, in order.
    """
    if not isinstance(model.projector, SinogramProjector):
        raise PetlabError("The Fisher information needs the model of a sinogram.")
    activity, mu = (
        non_negative(n, a, model.image_shape, broadcast=True)
        for n, a in (("activity", activity), ("map", mu))
    )
    voxels, lines = np.flatnonzero(activity), Lines(model, np.zeros(()))
    size = 16 * len(voxels) * (np.prod(model.projector.data_shape, dtype=float) + 3 * len(voxels))
    require_memory(size, f"The information on {len(voxels):,} voxels", "Use a coarser image and sinogram.")
    survival = lines.survival(mu)
    trues = model.trues(activity) * survival.astype(float)
    weights = np.sqrt(divide(np.ones_like(trues), trues + model.background, otherwise=0))
    by_activity, by_mu = np.empty((2, len(voxels), trues.size))
    for row, voxel in enumerate(voxels):
        unit = np.zeros(model.image_shape, np.float32)
        unit.flat[voxel] = 1
        by_activity[row] = (model.trues(unit) * survival * weights).ravel()
        by_mu[row] = (-lines.integrals(unit) * trues * weights).ravel()
    alone, mixed = by_mu @ by_mu.T, by_activity @ by_mu.T
    return alone, alone - mixed.T @ np.linalg.lstsq(by_activity @ by_activity.T, mixed)[0]
