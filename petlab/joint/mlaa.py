"""Attenuation by maximum likelihood: from transmission (MLTR), and in turn with the activity (MLAA)."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from petlab.algorithms import priors
from petlab.algorithms.objective import Counts, Models, divide, first_image, split, steps
from petlab.algorithms.penalised import require_strength
from petlab.algorithms.priors import PairPrior
from petlab.base.errors import PetlabError, non_negative
from petlab.corrections.attenuation import WATER_PER_MM
from petlab.data.image import blurred
from petlab.joint.lines import Blank, Estimate, Lines, activity_step, lines_by_subset, summed, with_blanks
from petlab.joint.scales import (
    KnownFactors,
    KnownTotal,
    Scale,
    SoftTissue,
    blank_of,
    described,
    outline_from_counts,
)

_BED_SIGMA_VOXELS = 3.0
_BORROWED = 0.002  # by each plane, of the mean plane's
_KNEE = 0.05  # c in the background prior, as a share of tissue's μ
_SOFT_TISSUE = SoftTissue()


def mltr(
    model: Models,
    counts: Counts = None,
    *,
    activity: ArrayLike | None = None,
    prior: PairPrior | None = None,
    beta: float = 0.05,
    exact: bool = True,
    subsets: int = 1,
    iterations: int | None = None,
    initial: ArrayLike = 0.0,
) -> Iterator[np.ndarray]:
    """Yield maps of μ, in 1/mm, for counts ~ Poisson(blank · exp(-∫μ dl) + background) (Nuyts et al., 1998).

    Each step adds the likelihood's gradient over a separable curvature. It need not raise the likelihood.
    The other parameters are those of `osem`.

    Parameters
    ----------
    model : Model
        Without attenuation. For a transmission scan, its factors are the blank scan.
    activity : array, optional
        For an emission scan: the known activity, whose projection is the blank. Lines without it tell nothing,
        so give the model the body as its support.
    prior : Quadratic, RelativeDifference or Bowsher, optional
    beta : float
        The prior's curvature in soft tissue, as a share of the data's. It has no units, and no effect
        without a prior.
    exact : bool
        False sums the TOF bins first, which is the same where the background follows the trues.
    """
    parts, loop = lines_by_subset(model, counts, subsets), steps("MLTR", subsets, iterations)
    shape = parts[0][0].grid.shape
    known = None if activity is None else non_negative("activity", activity, shape, broadcast=True)
    ascent = Ascent(prior, beta)

    def iterates(mu: np.ndarray) -> Iterator[np.ndarray]:
        for step in loop:
            part = parts[step.subset]
            blanks = [transmitted(lines) if known is None else lines.blank(known) for lines in part]
            mu = ascent.step(mu, *derivatives(part, blanks, mu, exact), free=part[0].model.support)
            if step.ends_pass:
                yield mu.copy()

    return iterates(non_negative("initial map", initial, shape, broadcast=True).astype(np.float32))


def transmitted(lines: Lines) -> Blank:
    """The blank of a transmission scan: the model's factors."""
    bins = np.broadcast_to(lines.model.factors.astype(np.float32), lines.model.projector.data_shape)
    return Blank(bins, lines.line_sums(bins))


def derivatives(
    part: Sequence[Lines], blanks: Sequence[Blank], mu: np.ndarray, exact: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """One subset's gradient and curvature, over all measurements."""
    return summed(
        [lines.derivatives(b, lines.survival(mu), exact) for lines, b in zip(part, blanks, strict=True)]
    )


def newton_step(gradient: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """Their ratio, but no more than water's μ: where lines hold almost no trues it has no bound."""
    return divide(gradient, np.maximum(curvature, abs(gradient) / WATER_PER_MM), otherwise=0)


class Ascent:
    """MLTR's step, with a smoothing prior, and with a prior that clears the `air` around the body."""

    def __init__(
        self,
        prior: PairPrior | None = None,
        beta: float = 0.0,
        air: np.ndarray | None = None,
        air_weight: float = 0.0,
        bed: np.ndarray | None = None,
    ) -> None:
        if not isinstance(prior, PairPrior | None):
            raise PetlabError(
                f"A prior on μ is Quadratic, RelativeDifference or Bowsher, not {type(prior).__name__}."
            )
        require_strength(beta)
        require_strength(air_weight, "air_weight")
        self._prior, self._beta, self._air, self._air_weight = prior, beta, air, air_weight
        self._in_tissue: float | None = None
        self._bed = bed

    def step(
        self, mu: np.ndarray, gradient: np.ndarray, curvature: np.ndarray, free: np.ndarray
    ) -> np.ndarray:
        """The next map. Only `free` voxels change."""
        # Priors push the scale. Weighed plane by plane, they push all planes alike, and one factor undoes that.
        matter, from_data = mu + WATER_PER_MM / 1000, (gradient, curvature)
        sums = ((curvature * matter).sum(axis=(0, 1)), matter.sum(axis=(0, 1)))
        # An empty plane has no weight of its own, and without one its noise would grow into matter.
        typical = np.divide(*(each + _BORROWED * each.mean() for each in sums))
        if self._prior and self._beta:
            self._in_tissue = (
                self._in_tissue or priors.stiffness(self._prior, mu.shape, WATER_PER_MM) / WATER_PER_MM
            )
            slope, bend = priors.derivatives(self._prior, mu)
            weight = self._beta * typical / self._in_tissue
            gradient, curvature = gradient - weight * slope, curvature + weight * bend
        if self._air is not None:
            weight_map = self._air_weight * typical * self._air
            pull = _KNEE * abs(mu * (mu - WATER_PER_MM)) / (mu + _KNEE * WATER_PER_MM)
            gradient, curvature = gradient - weight_map * pull, curvature + weight_map
        step = newton_step(gradient, curvature)
        if self._bed is not None and self._bed.any():
            step = np.where(self._bed, newton_step(*map(self._pooled, from_data)), step)
        return np.maximum(mu + step * free, 0).astype(np.float32)

    def _pooled(self, values: np.ndarray) -> np.ndarray:
        """Few counts tell of the bed, and noise can only add to it. So all planes, and neighbours, share a step."""
        summed = (values * self._bed).sum(axis=tuple(range(2, values.ndim)), keepdims=True)
        return blurred(summed, np.eye(values.ndim)[0] * _BED_SIGMA_VOXELS)


def mlaa(
    model: Models,
    counts: Counts = None,
    *,
    scale: Scale = _SOFT_TISSUE,
    body: ArrayLike | None = None,
    hardware: ArrayLike = 0.0,
    bed: ArrayLike | None = None,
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
    bed : boolean image, optional
        Where a bed may be whose map is not known. There is no activity there, and μ is the same in every plane.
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
    bed = None if bed is None else non_negative("bed", bed, grid.shape) > 0
    ascent, turns = Ascent(prior, beta, ~inside, air_weight, bed), itertools.cycle(parts)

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
            for turn, blanks in with_blanks(itertools.islice(turns, mu_steps), activity):
                mu = ascent.step(mu, *derivatives(turn, blanks, mu, exact), free)
            if isinstance(scale, SoftTissue):
                mu = np.where(free, mu * scale._multiplier(mu, inside, grid), mu)
            if step.ends_pass:
                yield Estimate(activity.copy(), how, mu=mu.copy())

    first = first_image(split(model, counts, subsets), initial)
    return iterates(first if bed is None else first * ~bed, np.where(free, start, fixed).astype(np.float32))


def require_steps(steps: int) -> None:
    """Refuse a number of inner steps below 1."""
    if steps < 1:
        raise PetlabError(f"There must be 1 step or more for the attenuation, not {steps}.")
