"""Self-checks for exercises."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

_NOT_TRIED = "○ Not tried yet. Replace the ... with your answer, and run this cell again."


@dataclass(frozen=True)
class Verdict:
    """What a check found. It is true for a right answer."""

    passed: bool
    message: str

    def __bool__(self) -> bool:
        return self.passed

    def _ipython_display_(self) -> None:
        """Show nothing at the end of a cell: `check` has printed the message."""


def check(
    answer: Any,
    expected: ArrayLike,
    *,
    args: Sequence[Any] = (),
    tolerance: float = 1e-3,
    hint: str = "",
    mistakes: Mapping[str, ArrayLike] | None = None,
) -> Verdict:
    """Compare a reader's answer with the right one, and print what may be wrong. No answer makes it raise.

    Parameters
    ----------
    answer : number, array, tuple of them, or a function that gives one
        ``...``, None or NotImplementedError means that the exercise has not been tried.
        A function's other errors are reported as hints.
    expected : number, array, or tuple of them
        The parts of a tuple are compared one by one, so they may differ in shape and units.
    args : tuple
        What a function is called with. It gets copies of arrays, which it may change.
    tolerance : float
        The largest error accepted, as a fraction of the largest expected magnitude (of 1, if that is 0).
    hint : str
        Added when the answer is wrong, and is none of `mistakes`.
    mistakes : dict
        Typical wrong answers, each under the hint that it earns.

    Returns
    -------
    Verdict
        True for a right answer, so that a solution can ``assert`` it. Its ``message`` is what was printed.

    Examples
    --------
    >>> bool(check(0.5, 0.25, mistakes={"Both photons must get out.": 0.5}))
    ✗ Not yet. Both photons must get out.
    False
    """
    verdict = _judge(answer, expected, args, tolerance, hint, mistakes or {})
    print(verdict.message)
    return verdict


def _judge(
    answer: Any,
    expected: Any,
    args: Sequence[Any],
    tolerance: float,
    hint: str,
    mistakes: Mapping[str, ArrayLike],
) -> Verdict:
    if callable(answer):
        try:
            answer = answer(*(copy.copy(a) if isinstance(a, np.ndarray | list) else a for a in args))
        except Exception as error:
            # Arithmetic on a blank that is still there raises a TypeError that names its type.
            if isinstance(error, NotImplementedError) or "'ellipsis'" in str(error):
                return Verdict(False, _NOT_TRIED)
            return _wrong(f"Your function raised {type(error).__name__}: {str(error).rstrip('. ')}.", hint)
    if _is_blank(answer):
        return Verdict(False, _NOT_TRIED)
    if not (fault := _fault(answer, expected, tolerance)):
        return Verdict(True, "✓ Correct.")
    for advice, mistake in mistakes.items():
        if not _fault(answer, mistake, tolerance):
            return _wrong(advice)
    return _wrong(fault, hint)


def _wrong(*sentences: str) -> Verdict:
    return Verdict(False, " ".join(("✗ Not yet.", *sentences)).strip())


def _is_blank(answer: Any) -> bool:
    if isinstance(answer, np.ndarray) and answer.dtype == object:
        answer = answer.tolist()
    return (
        any(map(_is_blank, answer)) if isinstance(answer, tuple | list) else answer is None or answer is ...
    )


def _fault(answer: Any, expected: Any, tolerance: float) -> str:
    """What is wrong with an answer, or nothing."""
    if isinstance(expected, tuple):
        parts = list(answer) if isinstance(answer, tuple | list) or np.ndim(answer) else [answer]
        if len(parts) != len(expected):
            return f"Your answer should have {len(expected)} parts, and has {len(parts)}."
        faults = (_fault(*pair, tolerance) for pair in zip(parts, expected, strict=True))
        return next((f"Part {n}: {fault}" for n, fault in enumerate(faults, 1) if fault), "")
    try:
        if np.iscomplexobj(answer):
            return "Your answer is complex: take its real part, or its magnitude."
        given = np.asarray(answer, float)
    except (TypeError, ValueError):
        return f"Your answer should be a number or an array of numbers, not this {type(answer).__name__}."
    return _array_fault(given, np.asarray(expected, float), tolerance)


def _array_fault(given: np.ndarray, right: np.ndarray, tolerance: float) -> str:
    largest = abs(right[np.isfinite(right)]).max(initial=0)

    def is_right(values: np.ndarray) -> bool:
        return values.shape == right.shape and np.allclose(
            values, right, rtol=0, atol=tolerance * (largest or 1), equal_nan=True
        )

    if is_right(given):
        return ""
    if not np.isfinite(given).all():
        return "Your answer holds NaN or infinity: look for a division by zero, or the logarithm of zero."
    if is_right(given.T):
        return "Your answer is the transpose of the right one."
    if given.shape != right.shape:
        return f"Your answer has shape {given.shape}, and should have shape {right.shape}."
    if is_right(-given):
        return "The sign is wrong."
    if given.size == 1:
        return f"{given.item():.4g} is too {'large' if given > right else 'small'}."
    if 0 < abs(overlap := np.vdot(given, right)) < np.inf:
        factor = overlap / np.vdot(right, right)
        if is_right(given / factor):
            return f"The pattern is right, but every value is {factor:.4g} times the right one."
    return f"The largest error is {abs(given - right).max():.3g}, where values reach {largest:.3g}."
