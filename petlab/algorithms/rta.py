"""Reconstruct, transform, average: an image for each gate, moved back to one position."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from petlab.algorithms.mcir import median_root_em, require_warps
from petlab.algorithms.subsets import measurements, split, total_sensitivity
from petlab.errors import PetlabError
from petlab.operators import Model, Warp
from petlab.operators.model import non_negative


def rta(
    models: Sequence[Model],
    counts: Sequence[ArrayLike | None] | None,
    warps: Sequence[Warp],
    *,
    subsets: int = 1,
    iterations: int | None = None,
    beta: float = 0.0,
    form: str | None = None,
    weights: ArrayLike | None = None,
    initial: ArrayLike | None = None,
) -> Iterator[np.ndarray]:
    """Yield Σ_g w_g V_g x_g, where x_g is gate g's own OSEM image and V_g is the inverse of its warp.

    With few counts in a gate, small hot regions come out too low (Polycarpou, 2014). `mcir` avoids that.

    Parameters
    ----------
    models, counts, warps, subsets, iterations, beta, form, initial
        As for `mcir`. The prior acts on each gate's image.
    weights : array, optional
        They are scaled to add up to 1. By default they follow the gates' sensitivities, and so their durations.
    """
    require_warps(models, warps)
    measurements(list(models), counts)  # refuses counts that do not fit
    gates = list(zip(models, [None] * len(models) if counts is None else counts, strict=True))
    if weights is None:
        weights = [total_sensitivity(split(*gate, subsets)).sum(dtype=float) for gate in gates]
    shares = non_negative("weights", weights, (len(gates),), broadcast=True)
    if not shares.any():
        raise PetlabError(
            "Every gate has a weight of zero. Give some a weight, or a model that sees the image."
        )
    backs = [(float(share / shares.sum()), warp.inverse()) for share, warp in zip(shares, warps, strict=True)]
    runs = [
        median_root_em(*gate, beta, form, subsets=subsets, iterations=iterations, initial=initial)
        for gate in gates
    ]
    return (
        np.asarray(
            sum(share * back.forward(image) for (share, back), image in zip(backs, images, strict=True))
        )
        for images in zip(*runs, strict=True)
    )
