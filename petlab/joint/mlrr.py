"""Maximum-likelihood reconstruction of the activity with registration of the attenuation."""

import itertools
import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from petlab.algorithms.subsets import Counts, Models, first_image, split, steps
from petlab.joint.demons import Registration, gram
from petlab.joint.estimate import Estimate
from petlab.joint.lines import Blank, Lines, activity_step, lines_by_subset
from petlab.joint.mlaa import require_steps
from petlab.joint.mltr import derivatives, newton_step
from petlab.operators.model import non_negative

FROM_THE_MAP = "from the values of the given map"
_RIGID_SHARE = 0.5  # of a Newton step, so that the pose averages several subsets
_MOST_MOMENTUM = 0.85  # nearer 1, the disagreement between subsets builds up until the map tears


def mlrr(
    model: Models,
    counts: Counts = None,
    *,
    mu: ArrayLike,
    hardware: ArrayLike = 0.0,
    rigid_iterations: int = 1,
    momentum: bool = True,
    mu_steps: int = 3,
    exact: bool = True,
    subsets: int = 1,
    iterations: int | None = None,
    initial: ArrayLike | None = None,
) -> Iterator[Estimate]:
    """Yield the activity, and a given map deformed to fit the emission data (Rezaei et al., 2016).

    It is `mlaa`, except that each change of μ is made by moving the map, at two resolutions. The map's
    values never change, so they fix the scale. The other parameters are those of `mlaa`.

    Parameters
    ----------
    mu : array
        The body's map on the model's grid, in 1/mm, at about the PET's resolution.
    hardware : array
        A further map, of the bed and coils, that stays where it is.
    rigid_iterations : int
        The first so many passes only shift and turn the map. Later ones deform it, within the
        model's support.
    momentum : bool
        Nesterov's acceleration of the non-rigid passes.
    """
    parts, loop = lines_by_subset(model, counts, subsets), steps("MLRR", subsets, iterations)
    grid, support = parts[0][0].grid, parts[0][0].model.support
    require_steps(mu_steps)
    given, fixed = (
        non_negative(name, values, grid.shape, broadcast=True).astype(np.float32)
        for name, values in (("map", mu), ("hardware", hardware))
    )
    registration, turns = Registration(grid), itertools.cycle(parts)

    def iterates(activity: np.ndarray) -> Iterator[Estimate]:
        current, h, boost, change = given + fixed, 1.0, 0.0, np.zeros_like(given)
        for step in loop:
            part = parts[step.subset]
            blanks, survivals = (
                [lines.blank(activity) for lines in part],
                [lines.survival(current) for lines in part],
            )
            activity = activity_step(activity, part, blanks, survivals)
            for turn in itertools.islice(turns, mu_steps):
                blanks = [lines.blank(activity) for lines in turn]
                if step.iteration < rigid_iterations:
                    gradient, _ = derivatives(turn, blanks, current, exact)
                    registration.rigid_step(given, gradient, partial(_information, turn, blanks, current))
                else:
                    last_h, h = h, (1 + math.sqrt(1 + 4 * h**2)) / 2
                    carried = min((last_h - 1) / h, _MOST_MOMENTUM) if momentum else 0.0
                    ahead = np.maximum(current + carried * change, 0)
                    gradient, curvature = derivatives(turn, blanks, ahead, exact)
                    # A wish for negative μ in the air would build up, and draw the skin inwards.
                    change = np.maximum(ahead + newton_step(gradient, curvature) * support, 0) - current
                    boost = 1 + carried * boost
                    registration.demons_step(given, change, curvature, boost)
                current = registration.warp.forward(given) + fixed
            if step.ends_pass:
                yield Estimate(activity.copy(), FROM_THE_MAP, mu=current.copy(), warp=registration.warp)

    return iterates(first_image(split(model, counts, subsets), initial))


def _information(part: list[Lines], blanks: list[Blank], mu: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """The curvature of the likelihood along a few changes of μ. The separable one is far too cautious for these."""
    each = [
        gram(np.array([lines.integrals(change) for change in changes]), blank.lines * lines.survival(mu))
        for lines, blank in zip(part, blanks, strict=True)
    ]
    return np.sum(each, axis=0) / _RIGID_SHARE
