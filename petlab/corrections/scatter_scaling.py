"""Scaling a simulated scatter distribution to the measured counts."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from petlab.errors import PetlabError

METHODS = ("tail", "ml", "total")
_ML_STEPS = 8


class Terms(NamedTuple):
    """The model's terms at some bins, with each bin's slice and whether it is in the tails."""

    trues: np.ndarray
    scatter: np.ndarray
    randoms: np.ndarray
    slice: np.ndarray
    is_tail: np.ndarray


def scatter_scale(
    counts: ArrayLike,
    scatter: ArrayLike,
    *,
    method: str = "tail",
    trues: ArrayLike = 0.0,
    randoms: ArrayLike = 0.0,
    tails: ArrayLike = True,
    slices: ArrayLike = 0,
    initial: ArrayLike = 1.0,
) -> np.ndarray:
    """The factor α of each slice for which ``counts ≈ trues + α scatter + randoms``, on a sinogram.

    Parameters
    ----------
    counts, scatter, trues, randoms : arrays that broadcast together
        Measured prompts, the unscaled scatter, the present image's trues, and the randoms.
    method : {"tail", "ml", "total"}
        "tail" matches the sum in the `tails`, and needs no image. "ml" raises the Poisson likelihood
        of all bins (Rezaei, 2016). "total" matches the sum of all bins, with one α for all slices.
    tails : boolean array
        The bins whose lines miss the body.
    slices : array of ints
        The slice of each bin.
    initial : float or one for each slice
        Where "ml" starts.
    """
    counts, *arrays = (a.ravel() for a in np.broadcast_arrays(counts, trues, scatter, randoms, slices, tails))
    terms = Terms(*arrays)
    start = np.broadcast_to(np.asarray(initial, float), terms.slice.max() + 1)
    return fit_scale(method, counts, terms, terms, start, np.eye(len(start)))


def fit_scale(
    method: str,
    counts: np.ndarray,
    measured: Terms,
    everywhere: Terms,
    scale: np.ndarray,
    pooling: np.ndarray,
) -> np.ndarray:
    """As `scatter_scale`, for events too.

    `measured` holds the terms where the `counts` are. `everywhere` holds terms that sum to those of all
    bins. Row k of `pooling` weighs the slices whose sums decide slice k.
    """

    def by_slice(terms: Terms, values: np.ndarray) -> np.ndarray:
        return pooling @ np.bincount(terms.slice, values, len(scale))

    def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
        return np.divide(np.maximum(top, 0), bottom, out=np.ones(len(scale)), where=bottom > 0)

    if method == "tail":
        randoms = by_slice(everywhere, everywhere.randoms * everywhere.is_tail)
        net = by_slice(measured, counts * measured.is_tail) - randoms
        return ratio(net, by_slice(everywhere, everywhere.scatter * everywhere.is_tail))
    if method == "total":
        net = (
            counts.sum(dtype=float) - everywhere.trues.sum(dtype=float) - everywhere.randoms.sum(dtype=float)
        )
        return ratio(net, everywhere.scatter.sum(dtype=float))
    require_method(method)
    total, others = by_slice(everywhere, everywhere.scatter), measured.trues + measured.randoms
    for _ in range(_ML_STEPS):
        scatter = measured.scatter * scale.astype(np.float32)[measured.slice]
        share = np.divide(scatter, others + scatter, out=np.zeros_like(scatter), where=scatter > 0)
        scale = ratio(by_slice(measured, counts * share), total)
    return scale


def require_method(method: str) -> None:
    """Refuse an unknown way of scaling."""
    if method not in METHODS:
        raise PetlabError(f"Unknown scatter scaling '{method}'. Use one of {', '.join(METHODS)}.")
