"""Breathing: traces, gates, and the fields that move one gate onto another."""

from petlab.motion.gating import Gating, gate
from petlab.motion.model import MotionModel
from petlab.motion.trace import Trace

__all__ = ["Gating", "MotionModel", "Trace", "gate"]
