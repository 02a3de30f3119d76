"""Linear operators, each with a `forward` and its exact `adjoint`."""

from petlab.operators.base import Operator
from petlab.operators.blur import GaussianBlur
from petlab.operators.events import EventProjector
from petlab.operators.lines import LineProjector
from petlab.operators.matrix import Matrix
from petlab.operators.model import Model
from petlab.operators.sinogram import SinogramProjector

__all__ = [
    "EventProjector",
    "GaussianBlur",
    "LineProjector",
    "Matrix",
    "Model",
    "Operator",
    "SinogramProjector",
]
