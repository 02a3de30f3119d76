"""Linear operators, each with a `forward` and its exact `adjoint`."""

from petlab.operators.base import Operator
from petlab.operators.blur import GaussianBlur
from petlab.operators.events import EventProjector
from petlab.operators.kernel_matrix import KernelMatrix
from petlab.operators.lines import LineProjector
from petlab.operators.matrix import Matrix
from petlab.operators.model import Model
from petlab.operators.sinogram import SinogramProjector
from petlab.operators.warp import Warp

__all__ = [
    "EventProjector",
    "GaussianBlur",
    "KernelMatrix",
    "LineProjector",
    "Matrix",
    "Model",
    "Operator",
    "SinogramProjector",
    "Warp",
]
