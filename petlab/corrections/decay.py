"""Radioactive decay during a scan."""

import math


def mean_decay(half_life_s: float, start_s: float, duration_s: float) -> float:
    """The mean activity from `start_s` over `duration_s`, as a fraction of the activity at time 0."""
    per_s = math.log(2) / half_life_s
    return math.exp(-per_s * start_s) * -math.expm1(-per_s * duration_s) / (per_s * duration_s)
