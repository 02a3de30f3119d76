"""Breathing: traces, gates, and the fields that move one gate onto another."""

from petlab.motion.fields import resample_field
from petlab.motion.files import read_field, read_trace
from petlab.motion.gated_pet import register_gates
from petlab.motion.gating import Gating, gate
from petlab.motion.model import MotionModel
from petlab.motion.registration import register
from petlab.motion.signal import find_breathing
from petlab.motion.trace import Trace

__all__ = [
    "Gating",
    "MotionModel",
    "Trace",
    "find_breathing",
    "gate",
    "read_field",
    "read_trace",
    "register",
    "register_gates",
    "resample_field",
]
