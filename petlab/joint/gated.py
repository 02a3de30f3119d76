"""MLACF for gated data, with the motion between the gates found on the way."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from petlab.algorithms.mcir import require_gate
from petlab.algorithms.subsets import Counts, divide, first_image, multiplied, split, steps
from petlab.errors import PetlabError
from petlab.joint.demons import Registration, gram
from petlab.joint.estimate import Estimate
from petlab.joint.lines import Lines, lines_by_subset, summed
from petlab.joint.mlaa import require_steps
from petlab.joint.mlacf import factor_step, joined
from petlab.joint.scales import KnownTotal, described
from petlab.operators import Model

_DIMMEST = 0.01  # of the mean activity: darker voxels would otherwise outweigh the body


def gated_mlacf(
    models: Sequence[Model],
    counts: Counts = None,
    *,
    reference_gate: int | None = None,
    scale: KnownTotal | None = None,
    rigid_iterations: int = 1,
    factor_steps: int = 3,
    subsets: int = 1,
    iterations: int | None = None,
    initial: ArrayLike | None = None,
) -> Iterator[Estimate]:
    """Yield one activity for all gates, with each gate's warp and attenuation factors (Rezaei, 2016).

    It needs neither a map nor motion fields. The factors take up the gates' durations. Gate g's image is
    ``estimate.warp[g].forward(estimate.activity)``. The other parameters are those of `mlacf` and `mlrr`.

    Parameters
    ----------
    models : list of Models
        One for each gate, with TOF and without attenuation.
    counts : list of arrays, optional
    reference_gate : int, optional
        The gate whose position the activity has. By default it has a virtual one between the gates, which
        treats them alike.
    scale : KnownTotal, optional
    """
    parts, loop = lines_by_subset(models, counts, subsets), steps("Gated MLACF", subsets, iterations)
    how, gates = described(scale), range(len(parts[0]))
    require_steps(factor_steps)
    if reference_gate is not None:
        require_gate(reference_gate, len(gates))
    if not isinstance(scale, KnownTotal | None):
        raise PetlabError("Only a KnownTotal can fix the scale of gated MLACF.")
    registrations = [Registration(parts[0][0].grid) for _ in gates]
    factors = [[np.ones(lines.shape, np.float32) for lines in part] for part in parts]

    def gate_terms(
        lines: Lines, image: np.ndarray, found: list[np.ndarray], gate: int
    ) -> tuple[np.ndarray, np.ndarray]:
        blank = lines.blank(image)
        for _ in range(factor_steps):
            found[gate] = factor_step(lines, blank, found[gate])
        return lines.em_terms(blank, found[gate])

    def iterates(activity: np.ndarray) -> Iterator[Estimate]:
        for step in loop:
            warps = [registration.warp for registration in registrations]
            images = [warp.forward(activity) for warp in warps]
            terms = [gate_terms(parts[step.subset][g], images[g], factors[step.subset], g) for g in gates]
            top, bottom = summed(
                [(w.adjoint(t * (s > 0)), w.adjoint(s)) for w, (t, s) in zip(warps, terms, strict=True)]
            )
            common = divide(top, bottom, otherwise=1)
            for gate in (gate for gate in gates if gate != reference_gate):
                # What a gate wants beyond the common update must come from its motion.
                change = images[gate] * (divide(*terms[gate], otherwise=1) - warps[gate].forward(common))
                weight = divide(terms[gate][1], images[gate] + _DIMMEST * activity.mean(), otherwise=0)
                if step.iteration < rigid_iterations:
                    registrations[gate].rigid_step(activity, weight * change, partial(gram, weights=weight))
                else:
                    registrations[gate].demons_step(activity, change, weight)
            activity = multiplied(activity, top, bottom)
            if step.ends_pass:
                alpha = scale._factor(activity) if scale else 1.0
                whole = [joined(each) / alpha for each in zip(*factors, strict=True)]
                yield Estimate(activity * alpha, how, factors=whole, warp=[r.warp for r in registrations])

    return iterates(first_image(split(models, counts, subsets), initial))
