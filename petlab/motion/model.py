"""Motion as a function of the breathing signal."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from petlab.errors import PetlabError
from petlab.geometry import Grid
from petlab.operators import Warp


@dataclass(frozen=True, eq=False, repr=False)
class MotionModel:
    """u(r, s) = a₀(r) + a₁(r) s + a₂(r) s², at the amplitude s (Polycarpou, 2014).

    With hysteresis, breathing out and breathing in each have their own coefficients.

    Attributes
    ----------
    grid : Grid
    coefficients : array shaped (directions, powers, ndim, \\*grid.shape)
        In mm for each power of s. There is one direction, or two: out, then in.
    """

    grid: Grid
    coefficients: np.ndarray

    def __post_init__(self) -> None:
        object.__setattr__(self, "coefficients", np.asarray(self.coefficients, np.float32))
        shape, field = self.coefficients.shape, (self.grid.ndim, *self.grid.shape)
        if shape[2:] != field or shape[0] not in (1, 2):
            raise PetlabError(f"The coefficients are shaped {shape}, but need (1 or 2, powers) + {field}.")

    @classmethod
    def fit(
        cls,
        warps: Sequence[Warp],
        amplitudes: ArrayLike,
        inhaling: ArrayLike | None = None,
        *,
        degree: int = 2,
    ) -> "MotionModel":
        """The model that is closest to some fields, by least squares at each voxel.

        Parameters
        ----------
        warps : sequence of Warp
            From one reference image to each position, all on one grid.
        amplitudes : array
            The signal at each position.
        inhaling : boolean array, optional
            The direction at each position. Giving it models hysteresis.
        degree : int
            The highest power of the amplitude.
        """
        amplitudes = np.asarray(amplitudes, float)
        directions = np.zeros(amplitudes.shape, bool) if inhaling is None else np.asarray(inhaling, bool)
        if not amplitudes.shape == directions.shape == (len(warps),) or len({w.grid for w in warps}) != 1:
            raise PetlabError("Give warps on one grid, with an amplitude and any direction for each.")
        fields, coefficients = np.stack([warp.displacement_mm for warp in warps]), []
        for direction in [False] if inhaling is None else [False, True]:
            chosen = directions == direction
            if not (np.isfinite(amplitudes).all() and 0 <= degree < len(np.unique(amplitudes[chosen]))):
                raise PetlabError(
                    f"A model of degree {degree} needs fields at {degree + 1} different amplitudes in each "
                    "direction. Give more, or lower the degree."
                )
            powers = amplitudes[chosen, None] ** np.arange(degree + 1)
            sizes = np.linalg.norm(powers, axis=0)
            solver = np.linalg.pinv(powers / sizes) / sizes[:, None]
            coefficients.append(np.tensordot(solver, fields[chosen], 1))
        return cls(warps[0].grid, np.stack(coefficients))

    def warp(self, amplitude: ArrayLike, inhaling: ArrayLike = False) -> Warp:
        """The warp from the reference to this position. For arrays, the mean field over those positions."""
        amplitude, inhaling = np.broadcast_arrays(np.ravel(np.asarray(amplitude, float)), np.ravel(inhaling))
        n_directions, n_powers = self.coefficients.shape[:2]
        shares = np.eye(n_directions)[inhaling.astype(bool) * (n_directions - 1)] / len(amplitude)
        weights = shares.T @ amplitude[:, None] ** np.arange(n_powers)
        return Warp(self.grid, np.tensordot(weights.astype(np.float32), self.coefficients, 2))

    def __repr__(self) -> str:
        n_directions, n_powers = self.coefficients.shape[:2]
        hysteresis = "with" if n_directions == 2 else "without"
        return f"<MotionModel of degree {n_powers - 1} {hysteresis} hysteresis, on {self.grid}>"
