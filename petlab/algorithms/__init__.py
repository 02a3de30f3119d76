"""Reconstruction methods, one to a file. The iterative ones yield their iterates."""

from petlab.algorithms.em import mlem, osem
from petlab.algorithms.filtered_backprojection import fbp
from petlab.algorithms.kernel_method import hkem, kem
from petlab.algorithms.penalised import bsrem, osl

__all__ = ["bsrem", "fbp", "hkem", "kem", "mlem", "osem", "osl"]
