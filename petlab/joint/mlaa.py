"""Maximum-likelihood activity and attenuation."""

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from petlab.algorithms.subsets import Counts, Models, first_image, split, steps
from petlab.corrections.mu_maps import WATER_PER_MM
from petlab.errors import PetlabError
from petlab.joint.estimate import Estimate
from petlab.joint.lines import activity_step, lines_by_subset
from petlab.joint.mltr import Ascent, derivatives
from petlab.joint.outline import outline_from_counts
from petlab.joint.scales import KnownFactors, KnownTotal, Scale, SoftTissue, blank_of, described
from petlab.operators.model import non_negative
from petlab.priors import PairPrior

_SOFT_TISSUE = SoftTissue()


def mlaa(
    model: Models,
    counts: Counts = None,
    *,
    scale: Scale = _SOFT_TISSUE,
    body: ArrayLike | None = None,
    hardware: ArrayLike = 0.0,
    air_weight: float = 0.3,
    prior: PairPrior | None = None,
    beta: float = 0.05,
    mu_steps: int = 3,
    exact: bool = True,
    subsets: int = 1,
    iterations: int | None = None,
    initial: ArrayLike | None = None,
    initial_mu: ArrayLike | None = None,
) -> Iterator[Estimate]:
    """Yield joint estimates of activity and μ (Rezaei et al., 2012): a step of `osem`, then some of `mltr`.

    Without TOF the two cannot be told apart, though this function still runs. The other parameters are
    those of `osem` and `mltr`; the prior smooths μ.

    Parameters
    ----------
    model : Model or list of them
        Without attenuation.
    scale : SoftTissue, KnownTotal, KnownFactors, ExternalSource or None
    body : boolean image, optional
        The outline. By default `body_outline` finds it.
    hardware : array
        A known map of the bed and coils, in 1/mm. Its voxels stay as they are.
    air_weight : float
        The strength of the prior that draws μ to zero outside the body, as a share of the data's curvature.
    mu_steps : int
        Steps of MLTR after each of OSEM. They go through the subsets on their own count.
    initial_mu : array, optional
        In 1/mm. The default fills the body with water.
    """
    parts, loop = lines_by_subset(model, counts, subsets, blank_of(scale)), steps("MLAA", subsets, iterations)
    how, grid = described(scale), parts[0][0].grid
    require_steps(mu_steps)
    fixed = non_negative("hardware", hardware, grid.shape, broadcast=True).astype(np.float32)
    free = (fixed == 0) & parts[0][0].model.support
    outline = outline_from_counts(model, counts, subsets, grid) if body is None else body
    inside = (non_negative("body", outline, grid.shape) > 0) & free
    start = (
        WATER_PER_MM * inside if initial_mu is None else non_negative("initial map", initial_mu, grid.shape)
    )
    ascent, turns = Ascent(prior, beta, ~inside, air_weight), itertools.cycle(parts)

    def iterates(activity: np.ndarray, mu: np.ndarray) -> Iterator[Estimate]:
        for step in loop:
            part = parts[step.subset]
            blanks, survivals = (
                [lines.blank(activity) for lines in part],
                [lines.survival(mu) for lines in part],
            )
            activity = activity_step(activity, part, blanks, survivals)
            if isinstance(scale, KnownTotal):
                activity = activity * scale._factor(activity)
            elif isinstance(scale, KnownFactors):
                activity = activity * scale._factor(
                    [blanks[0].lines], survivals[:1], [np.s_[step.subset :: subsets]]
                )
            for turn in itertools.islice(turns, mu_steps):
                blanks = [lines.blank(activity) for lines in turn]
                mu = ascent.step(mu, *derivatives(turn, blanks, mu, exact), free)
            if isinstance(scale, SoftTissue):
                mu = np.where(free, mu * scale._multiplier(mu, inside, grid), mu)
            if step.ends_pass:
                yield Estimate(activity.copy(), how, mu=mu.copy())

    first = first_image(split(model, counts, subsets), initial)
    return iterates(first, np.where(free, start, fixed).astype(np.float32))


def require_steps(steps: int) -> None:
    """Refuse a number of inner steps below 1."""
    if steps < 1:
        raise PetlabError(f"There must be 1 step or more for the attenuation, not {steps}.")
