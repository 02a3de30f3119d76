"""Filtered backprojection."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from petlab.algorithms.rebinning import arc_correction, fill_gaps, single_slice
from petlab.algorithms.subsets import divide
from petlab.errors import PetlabError
from petlab.geometry import Grid, ParallelBeam, Scanner, SinogramLayout
from petlab.geometry.layout import as_layout
from petlab.kernels.threads import in_threads
from petlab.kernels.voxel_driven import backproject_views
from petlab.operators.model import non_negative

# Each takes the frequency as a fraction of the cutoff.
WINDOWS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "ramp": np.ones_like,
    "shepp-logan": lambda f: np.sinc(f / 2),
    "cosine": lambda f: np.cos(np.pi * f / 2),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(np.pi * f),
}


def fbp(
    sinogram: ArrayLike,
    geometry: ParallelBeam | Scanner | SinogramLayout,
    grid: Grid | None = None,
    *,
    window: str = "ramp",
    cutoff: float = 1.0,
    factors: ArrayLike = 1.0,
    background: ArrayLike = 0.0,
) -> np.ndarray:
    """Invert the line integrals ``(sinogram - background) / factors`` by filtered backprojection.

    TOF bins are summed. A scanner's lines are first interpolated to even spacing, across gaps and bins
    whose factor is zero. 3D data are rebinned to single slices, which blurs axially away from the axis:
    a layout with a small `max_ring_difference` limits that.

    Parameters
    ----------
    sinogram : array
        In image units × mm, or counts. It may have negative values.
    geometry : ParallelBeam, Scanner or SinogramLayout
    grid : Grid, optional
        The default covers the field of view.
    window : {"ramp", "shepp-logan", "cosine", "hamming", "hann"}
        What multiplies the ramp filter.
    cutoff : float
        Where the window ends, as a fraction of the Nyquist frequency of the radial bins.
    factors, background : float or array
        As in `Model`. The factors have no TOF axis.

    Returns
    -------
    ndarray
        The image, as float32. It is zero outside the circle that every view covers.
    """
    require_window(window)
    if not 0 < cutoff <= 1:
        raise PetlabError(
            f"cutoff is a fraction of the Nyquist frequency, above 0 and up to 1, not {cutoff}."
        )
    layout = geometry if isinstance(geometry, ParallelBeam) else as_layout(geometry)
    sinogram = np.asarray(sinogram, np.float32)
    if sinogram.shape != layout.shape:
        raise PetlabError(f"The sinogram has shape {sinogram.shape}, but its geometry has {layout.shape}.")
    if not np.isfinite(sinogram).all():
        raise PetlabError("The sinogram holds NaN or infinity. Zero those bins, and give them a factor of 0.")
    trues = sinogram - non_negative("background", background, layout.shape).astype(np.float32)
    trues = trues.sum(axis=0) if layout.tof else trues
    stack_shape = (trues.shape[0], -1, trues.shape[-1])
    factors = non_negative("factors", factors, trues.shape, broadcast=True).reshape(stack_shape)
    trues = trues.reshape(stack_shape)

    if isinstance(layout, ParallelBeam):
        grid, beam, slice_z_mm = grid or layout.grid(), layout, layout.plane_z_mm
        views = fill_gaps(divide(trues, factors.astype(np.float32), 0), factors > 0).transpose(0, 2, 1)
    else:
        scanner = layout.scanner
        grid, (beam, to_even_lines) = grid or scanner.grid(), arc_correction(scanner)
        trues, factors, slice_z_mm = single_slice(trues, factors, layout)
        has_crystals = scanner.line_has_crystals[:, None]
        views = fill_gaps(divide(trues, factors, 0), (factors > 0) & has_crystals).transpose(0, 2, 1)
        views = (to_even_lines @ views.reshape(-1, len(slice_z_mm))).reshape(beam.n_views, beam.n_radial, -1)
    if (grid.ndim == 2) != (len(slice_z_mm) == 1):
        raise PetlabError(f"A sinogram of {len(slice_z_mm)} slice(s) does not fit a {grid.ndim}D grid.")
    slices = _backproject(_filter(views, beam.bin_mm, window, cutoff), beam, grid)
    return slices[..., 0] if grid.ndim == 2 else slices @ _axial_weights(slice_z_mm, grid)


def require_window(window: str) -> None:
    """Refuse an unknown window."""
    if window not in WINDOWS:
        raise PetlabError(f"Unknown window '{window}'. Use one of {', '.join(WINDOWS)}.")


def _filter(views: np.ndarray, bin_mm: float, window: str, cutoff: float) -> np.ndarray:
    """Filter axis 1. The ramp comes from its sampled impulse response, which gets the mean right."""
    size = 2 ** (2 * views.shape[1] - 1).bit_length()
    lag = np.fft.fftfreq(size, 1 / size)
    impulse = np.zeros(size)
    impulse[0], impulse[1::2] = 1 / 4, -1 / (np.pi * lag[1::2]) ** 2
    frequency = np.fft.rfftfreq(size) / (cutoff / 2)
    response = np.fft.rfft(impulse).real / bin_mm * WINDOWS[window](frequency) * (frequency <= 1)
    spectrum = np.fft.rfft(views, size, axis=1) * response[:, None].astype(np.float32)
    return np.fft.irfft(spectrum, size, axis=1)[:, : views.shape[1]]


def _backproject(views: np.ndarray, beam: ParallelBeam, grid: Grid) -> np.ndarray:
    views = np.ascontiguousarray(views, np.float32)
    x, y = (axis / beam.bin_mm for axis in grid.coordinates_mm()[:2])
    phi, centre = np.radians(beam.angles_deg), float(-beam.radial_mm[0] / beam.bin_mm)
    image = np.zeros((len(x), len(y), views.shape[2]), np.float32)
    in_threads(
        lambda start, stop: backproject_views(image[start:stop], views, x[start:stop], y, phi, centre), len(x)
    )
    image[np.hypot(x[:, None], y) >= min(centre, beam.n_radial - 1 - centre)] = 0
    return image * np.float32(np.pi / beam.n_views)


def _axial_weights(slice_z_mm: np.ndarray, grid: Grid) -> np.ndarray:
    """[slice, plane]: the mean over each plane of the slices interpolated linearly; zero beyond them."""
    spacing_mm, plane_mm = np.diff(slice_z_mm).mean(), grid.voxel_mm[2]
    samples = max(1, round(plane_mm / spacing_mm))
    z_mm = grid.coordinates_mm()[2][:, None] + ((np.arange(samples) + 0.5) / samples - 0.5) * plane_mm
    inside = (z_mm >= slice_z_mm[0] - spacing_mm / 2) & (z_mm <= slice_z_mm[-1] + spacing_mm / 2)
    hats = [np.interp(z_mm, slice_z_mm, unit) * inside for unit in np.eye(len(slice_z_mm))]
    return np.array(hats, np.float32).mean(axis=-1)
