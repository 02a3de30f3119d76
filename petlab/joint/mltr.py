"""Maximum-likelihood transmission reconstruction."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from petlab.algorithms.penalised import require_strength
from petlab.algorithms.subsets import Counts, Models, divide, steps
from petlab.corrections.mu_maps import WATER_PER_MM
from petlab.errors import PetlabError
from petlab.joint.lines import Blank, Lines, lines_by_subset, summed
from petlab.operators.model import non_negative
from petlab.priors import PairPrior

_KNEE = 0.05  # c in the background prior, as a share of tissue's μ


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
    ) -> None:
        if not isinstance(prior, PairPrior | None):
            raise PetlabError(
                f"A prior on μ is Quadratic, RelativeDifference or Bowsher, not {type(prior).__name__}."
            )
        require_strength(beta)
        require_strength(air_weight, "air_weight")
        self._prior, self._beta, self._air, self._air_weight = prior, beta, air, air_weight
        self._in_tissue: float | None = None

    def step(
        self, mu: np.ndarray, gradient: np.ndarray, curvature: np.ndarray, free: np.ndarray
    ) -> np.ndarray:
        """The next map. Only `free` voxels change."""
        # Priors push the scale. Weighed plane by plane, they push all planes alike, and one factor undoes that.
        matter = mu + WATER_PER_MM / 1000
        typical = (curvature * matter).sum(axis=(0, 1)) / matter.sum(axis=(0, 1))
        if self._prior and self._beta:
            self._in_tissue = self._in_tissue or self._prior.curvature_at(WATER_PER_MM)
            slope, bend = self._prior.derivatives(mu)
            weight = self._beta * typical / self._in_tissue
            gradient, curvature = gradient - weight * slope, curvature + weight * bend
        if self._air is not None:
            weight_map = self._air_weight * typical * self._air
            pull = _KNEE * abs(mu * (mu - WATER_PER_MM)) / (mu + _KNEE * WATER_PER_MM)
            gradient, curvature = gradient - weight_map * pull, curvature + weight_map
        return np.maximum(mu + newton_step(gradient, curvature) * free, 0).astype(np.float32)
