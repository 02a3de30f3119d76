"""Ideal geometry: evenly spaced parallel lines."""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

from petlab.errors import PetlabError
from petlab.geometry.grid import Grid, grid_covering
from petlab.geometry.tof import TimeOfFlight


@dataclass(frozen=True)
class ParallelBeam:
    """The lines x cos φ + y sin φ = s, evenly spaced in s, and in φ over 180°.

    This is the textbook Radon transform, and the geometry of an arc-corrected sinogram.
    Sinograms are indexed ``[TOF bin, view, plane, radial bin]``, without the axes that do not apply.

    Parameters
    ----------
    n_views, n_radial : int
    bin_mm : float
        Distance between neighbouring lines.
    first_angle_deg : float
        φ of view 0.
    centre_bin : float, optional
        The radial bin that passes through the axis. The default is the middle, ``(n_radial - 1) / 2``.
    tof : TimeOfFlight, optional
        TOF bins, whose index grows along (-sin φ, cos φ).
    n_planes, plane_mm : int, float
        A stack of independent transaxial planes, so far apart and centred on z = 0.
    """

    n_views: int
    n_radial: int
    bin_mm: float
    _: KW_ONLY
    first_angle_deg: float = 0.0
    centre_bin: float | None = None
    tof: TimeOfFlight | None = None
    n_planes: int = 1
    plane_mm: float = 1.0

    def __post_init__(self) -> None:
        sizes = (self.n_views, self.n_radial, self.n_planes, self.bin_mm, self.plane_mm)
        if not all(0 < size < math.inf for size in sizes):
            raise PetlabError(f"{self} is not usable: its numbers of bins and their sizes must be positive.")

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a sinogram."""
        planes = (self.n_planes,) if self.n_planes > 1 else ()
        return (*((self.tof.n_bins,) if self.tof else ()), self.n_views, *planes, self.n_radial)

    @property
    def angles_deg(self) -> np.ndarray:
        """φ of each view, in degrees."""
        return self.first_angle_deg + np.arange(self.n_views) * 180 / self.n_views

    @property
    def radial_mm(self) -> np.ndarray:
        """s of each radial bin, in mm."""
        centre = (self.n_radial - 1) / 2 if self.centre_bin is None else self.centre_bin
        return (np.arange(self.n_radial) - centre) * self.bin_mm

    @property
    def plane_z_mm(self) -> np.ndarray:
        """z of each plane, in mm."""
        return (np.arange(self.n_planes) - (self.n_planes - 1) / 2) * self.plane_mm

    def grid(self, voxel_mm: ArrayLike | None = None) -> Grid:
        """A grid as wide and long as the sinogram, with voxels of `voxel_mm` or of one bin and one plane."""
        ndim = 2 if self.n_planes == 1 else 3
        bins = np.array([self.bin_mm, self.bin_mm, self.plane_mm])
        size_mm = bins * (self.n_radial, self.n_radial, self.n_planes)
        return grid_covering(size_mm[:ndim], bins[:ndim] if voxel_mm is None else voxel_mm)
