"""Reconstruction methods, one to a file. The iterative ones yield their iterates."""

from petlab.algorithms.em import mlem, osem
from petlab.algorithms.filtered_backprojection import fbp
from petlab.algorithms.kernel_method import hkem, kem
from petlab.algorithms.mcir import mcir
from petlab.algorithms.penalised import bsrem, osl
from petlab.algorithms.rta import rta

__all__ = ["bsrem", "fbp", "hkem", "kem", "mcir", "mlem", "osem", "osl", "rta"]
