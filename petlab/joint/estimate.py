"""What the joint methods yield."""

from dataclasses import dataclass

import numpy as np

from petlab.operators import Warp


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """Activity, and what a joint method has found of the attenuation.

    Attributes
    ----------
    activity : ndarray
    scale : str
        How the common factor of activity and attenuation was fixed, if it was.
    mu : ndarray or None
        In 1/mm. `mlacf` has one only when soft tissue fixes its scale.
    factors : ndarray, list of them, or None
        From `mlacf`: each line's attenuation factor, without a TOF axis. A list of models gives a list.
        For events the layout is ``SinogramLayout(scanner, span=1, tof=False)``.
    warp : Warp, list of them, or None
        From `mlrr`, what takes the given map to `mu`. From `gated_mlacf`, what takes `activity` to each gate.
    """

    activity: np.ndarray
    scale: str
    mu: np.ndarray | None = None
    factors: np.ndarray | list[np.ndarray] | None = None
    warp: Warp | list[Warp] | None = None

    def __repr__(self) -> str:
        found = [name for name in ("activity", "mu", "factors", "warp") if getattr(self, name) is not None]
        return f"<Estimate of {', '.join(found)}; scale {self.scale}>"
