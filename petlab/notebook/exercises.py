"""Self-checks for exercises."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike


class Verdict:
    """What a check found. It is true for a right answer, and shows as its message."""

    def __init__(self, passed: bool, message: str) -> None:
        self.passed, self.message = passed, message

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return self.message


def check(
    answer: Any,
    expected: ArrayLike,
    *,
    tolerance: float = 1e-3,
    hint: str = "",
    mistakes: Mapping[str, ArrayLike] | None = None,
) -> Verdict:
    """Compare a reader's answer with the right one, and say what may be wrong. It never raises.

    Parameters
    ----------
    answer : number, array, or a function of no arguments that gives one
        ``...`` or None means that the exercise has not been tried. Pass a function, such as
        ``lambda: their_function(data)``, to have its errors reported as hints.
    expected : number or array
    tolerance : float
        The largest error accepted, as a fraction of the largest expected magnitude.
    hint : str
        Added when the answer is wrong in no way that is recognised.
    mistakes : dict
        Typical wrong answers, each under the hint that it earns.

    Examples
    --------
    >>> check(0.5, 0.25, mistakes={"Both photons must get out.": 0.5})
    ✗ Not yet. Both photons must get out.
    """
    try:
        answer = answer() if callable(answer) else answer
        if any(
            part is None or part is ... for part in (answer if isinstance(answer, tuple | list) else [answer])
        ):
            return Verdict(
                False, "○ Not tried yet. Replace the ... with your answer, and run this cell again."
            )
        given = np.asarray(answer, float)
    except Exception as error:
        return Verdict(
            False, f"✗ Not yet. Your answer raised {type(error).__name__}: {error}. {hint}".strip()
        )
    right = np.asarray(expected, float)

    def matches(values: np.ndarray, target: ArrayLike) -> bool:
        target = np.asarray(target, float)
        return values.shape == target.shape and bool(
            (abs(values - target) <= tolerance * abs(target).max()).all()
        )

    if matches(given, right):
        return Verdict(True, "✓ Correct.")
    for advice, wrong in (mistakes or {}).items():
        if matches(given, wrong):
            return Verdict(False, f"✗ Not yet. {advice}")
    if not np.isfinite(given).all():
        finding = "Your answer holds NaN or infinity: look for a division by zero, or the logarithm of zero."
    elif matches(given.T, right):
        finding = "Your answer is the transpose of the right one."
    elif given.shape != right.shape:
        finding = f"Your answer has shape {given.shape}, and should have shape {right.shape}."
    elif matches(-given, right):
        finding = "The sign is wrong."
    elif given.size == 1:
        finding = f"{given.item():.4g} is too {'large' if given > right else 'small'}."
    elif (overlap := np.vdot(given, right)) and matches(given * np.vdot(right, right) / overlap, right):
        finding = f"The pattern is right, but every value is {overlap / np.vdot(right, right):.4g} times the right one."
    else:
        finding = (
            f"The largest error is {abs(given - right).max():.3g}, where values reach {abs(right).max():.3g}."
        )
    return Verdict(False, f"✗ Not yet. {finding} {hint}".strip())
