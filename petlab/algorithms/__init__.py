"""Reconstruction methods, one to a file. The iterative ones yield their iterates."""

from petlab.algorithms.em import mlem, osem
from petlab.algorithms.filtered_backprojection import fbp

__all__ = ["fbp", "mlem", "osem"]
