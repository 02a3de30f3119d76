"""Ideal 2D geometry: evenly spaced parallel lines."""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np

from petlab.errors import PetlabError
from petlab.geometry.grid import Grid
from petlab.geometry.tof import TimeOfFlight


@dataclass(frozen=True)
class ParallelBeam:
    """The lines x cos φ + y sin φ = s, evenly spaced in s, and in φ over 180°.

    This is the textbook Radon transform, and the geometry of an arc-corrected sinogram.
    Sinograms are indexed ``[view, radial bin]``, or ``[TOF bin, view, radial bin]``.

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
    """

    n_views: int
    n_radial: int
    bin_mm: float
    _: KW_ONLY
    first_angle_deg: float = 0.0
    centre_bin: float | None = None
    tof: TimeOfFlight | None = None

    def __post_init__(self) -> None:
        if self.n_views < 1 or self.n_radial < 1 or not 0 < self.bin_mm < math.inf:
            raise PetlabError(f"{self} is not usable: views, radial bins and bin_mm must be positive.")

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a sinogram."""
        return (*((self.tof.n_bins,) if self.tof else ()), self.n_views, self.n_radial)

    @property
    def angles_deg(self) -> np.ndarray:
        """φ of each view, in degrees."""
        return self.first_angle_deg + np.arange(self.n_views) * 180 / self.n_views

    @property
    def radial_mm(self) -> np.ndarray:
        """s of each radial bin, in mm."""
        centre = (self.n_radial - 1) / 2 if self.centre_bin is None else self.centre_bin
        return (np.arange(self.n_radial) - centre) * self.bin_mm

    def grid(self, voxel_mm: float | None = None) -> Grid:
        """A square grid as wide as the sinogram, with pixels of `voxel_mm` or of one bin."""
        pixel = Grid((1, 1), self.bin_mm if voxel_mm is None else voxel_mm).voxel_mm
        return Grid([max(1, round(self.n_radial * self.bin_mm / size)) for size in pixel], pixel)
