"""What a point source tells about the scanner."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from petlab.analysis import peak_widths, sphere
from petlab.easypet.analytic import line_coordinates
from petlab.easypet.scan import Scan
from petlab.errors import PetlabError
from petlab.image import Image

_SEARCH_MM, _SMOOTHING_MM = 8.0, 1.0
_REGION_FWHMS = 0.6  # the ellipse's semi-axes
_LEAST_COUNTS = 30


class SourceMeasurement(NamedTuple):
    """The image of a point, with a value for each axis where that applies.

    Attributes
    ----------
    centre_mm, fwhm_mm, fwtm_mm : ndarray
    roundness : float
        The FWTM along x over that along y.
    snr : float
        The mean over the standard deviation in `region`. It measures flatness, so blur raises it.
    region : ndarray
        An ellipse, 1.2 FWHM across.
    """

    centre_mm: np.ndarray
    fwhm_mm: np.ndarray
    fwtm_mm: np.ndarray
    roundness: float
    snr: float
    region: np.ndarray


def measure_source(
    image: Image, near_mm: tuple[float, ...] | None = None, *, method: str = "fitted"
) -> SourceMeasurement:
    """Find the brightest source, or the one within 4 mm of `near_mm`, and measure it.

    `method` is that of `petlab.analysis.peak_widths`. Sá (2017) fits Gaussians.
    """
    image = image.aligned()
    if near_mm is None:
        brightest = np.unravel_index(image.smooth(_SMOOTHING_MM).array.argmax(), image.grid.shape)
        near_mm = tuple(axis[at] for axis, at in zip(image.grid.coordinates_mm(), brightest, strict=True))
    fwhm_mm, fwtm_mm, centre_mm = peak_widths(image, sphere(image.grid, near_mm, _SEARCH_MM), method=method)
    if np.isnan(fwhm_mm[:2]).any():
        raise PetlabError("The peak never falls to half its height, so it is no point source.")
    semi_axes = np.maximum(np.nan_to_num(fwhm_mm * _REGION_FWHMS, nan=np.inf), image.grid.voxel_mm)
    terms = zip(image.grid.mesh_mm(), centre_mm, semi_axes, strict=True)
    region = np.asarray(sum(((axis - at) / semi) ** 2 for axis, at, semi in terms)) <= 1
    values = image.array[region]
    snr = float(values.mean() / values.std(ddof=1)) if np.ptp(values) else np.inf
    return SourceMeasurement(centre_mm, fwhm_mm, fwtm_mm, float(fwtm_mm[0] / fwtm_mm[1]), snr, region)


def find_top_offset(scan: Scan) -> float:
    """The `Device.top_offset_deg` with which the lines of one point source come nearest to meeting.

    That is the offset that makes its image narrowest. The fit shrugs off randoms, and needs a whole turn.
    """
    from scipy.optimize import least_squares  # slow to import

    counts = scan.accepted["counts"].astype(float)
    if counts.sum() < _LEAST_COUNTS:
        raise PetlabError(
            f"The offset needs {_LEAST_COUNTS} counts or more from a point source, not {counts.sum():g}."
        )
    events = scan.accepted.repeat(np.ceil(counts / max(1, counts.sum() / 50_000)).astype(int))

    def misses_mm(unknowns: np.ndarray) -> np.ndarray:
        trial = replace(scan, events=events, device=replace(scan.device, top_offset_deg=unknowns[2]))
        s_mm, phi = line_coordinates(*trial.lines_mm())
        return unknowns[0] * np.cos(phi) + unknowns[1] * np.sin(phi) - s_mm

    rough = least_squares(misses_mm, [0, 0, scan.device.top_offset_deg], loss="soft_l1").x
    return float(least_squares(misses_mm, rough, loss="cauchy", f_scale=scan.device.crystal_mm).x[2])
