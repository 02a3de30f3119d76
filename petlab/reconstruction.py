"""A whole reconstruction: from a scan or a sinogram to an image in patient coordinates."""

import math
import os
import time
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import petlab
from petlab import defaults
from petlab.algorithms import fbp, osem
from petlab.algorithms.filtered_backprojection import require_window
from petlab.errors import PetlabError, PetlabWarning
from petlab.gantry_maps import warn_of_activity_outside
from petlab.geometry import Grid, SinogramLayout
from petlab.image import Image
from petlab.io.discovery import open_scan
from petlab.io.ge.pifa import is_pifa
from petlab.memory import require_memory
from petlab.operators import EventProjector, GaussianBlur, Model, SinogramProjector
from petlab.progress import progress_bar
from petlab.scan import Scan
from petlab.scan_model import Corrections
from petlab.sinogram import Sinogram
from petlab.sinogram_model import SinogramCorrections, lines_of

ALGORITHMS = ("osem", "fbp")


def reconstruct(
    scan: Scan | Sinogram | str | os.PathLike[str],
    algorithm: str = "osem",
    *,
    iterations: int | None = None,
    subsets: int | None = None,
    voxel_mm: ArrayLike | None = None,
    tof: bool = True,
    filter_mm: ArrayLike | None = None,
    window: str = "hann",
    progress: bool = True,
    **corrections: Any,
) -> Image:
    """Reconstruct a scan with every correction that it has the inputs for.

    Parameters
    ----------
    scan : Scan, Sinogram, or a path for `open_scan`
    algorithm : {"osem", "fbp"}
        MLEM is OSEM with one subset.
    iterations, subsets : int, optional
        For OSEM. By default a subset has 8 views, or more where counts are few. There are 2 iterations
        with TOF and 3 without, or as many as make 24 updates.
    voxel_mm : float or three floats, optional
        One number gives cubes. The default is the scanner's usual grid.
    tof : bool
        False ignores time of flight. FBP always does.
    filter_mm : float or three floats, optional
        FWHM of a Gaussian filter on the result, in mm. By default there is none, unless the counts are
        too sparse for an image to be read without one. 0 never filters.
    window : str
        For FBP: see `fbp`.
    progress : bool
        Show progress bars for long work.
    **corrections
        The keywords of `Corrections`, such as ``attenuation="ct.nii.gz"`` or ``scatter=False``.

    Returns
    -------
    Image
        Its `record` has every setting, and says which corrections were and were not applied.
    """
    started = time.perf_counter()
    if algorithm not in ALGORITHMS:
        raise PetlabError(f"Unknown algorithm '{algorithm}'. Use one of {', '.join(ALGORITHMS)}.")
    data = scan if isinstance(scan, Scan | Sinogram) else _open(scan, corrections.get("attenuation", True))
    geometry = data.scanner if isinstance(data, Scan) else lines_of(data)
    grid = geometry.grid(voxel_mm)
    _check_settings(grid, geometry.n_views, iterations, subsets, filter_mm, window)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PetlabWarning)
        source: Corrections | SinogramCorrections
        if isinstance(data, Scan):
            source = Corrections(data, progress=progress, **corrections)
        else:
            source = SinogramCorrections(data, **corrections)
        if not source.prompts:
            warnings.warn("There are no counts, so the image is zero.", PetlabWarning, stacklevel=2)
        if algorithm == "fbp":
            result = _filtered_backprojection(source, grid, window)
        else:
            result = _ordered_subsets(source, grid, geometry.n_views, tof, iterations, subsets, progress)
        image = Image(result.array, grid, source.units)
        if filter_mm is None:
            filter_mm = defaults.filter_mm(image, source.prompts)
        image = image.smooth(filter_mm)
        if not np.isfinite(image.array).all():
            raise PetlabError(
                "The image overflowed. Check the scale of the normalisation, attenuation and calibration."
            )
        if source.mu is not None and "attenuation" in source.applied:
            warn_of_activity_outside(image, source.mu)
    for warning in caught:
        warnings.warn(warning.message, stacklevel=2)

    settings = {"algorithm": algorithm, **result.settings, "filter_mm": np.asarray(filter_mm, float).tolist()}
    record = {
        "petlab_version": petlab.__version__,
        "inputs": data.files,
        "settings": {
            **settings,
            "shape": list(grid.shape),
            "voxel_mm": list(grid.voxel_mm),
            **source.settings,
        },
        "applied": source.applied,
        "not_applied": source.not_applied,
        **source.summary(),
        "units": source.units,
        "warnings": [*data.warnings, *(str(w.message) for w in caught if w.category is PetlabWarning)],
        "seconds": round(time.perf_counter() - started, 2),
    }
    details = {key: value for key, value in data.details.items() if key == "frame_of_reference_uid"}
    image = replace(image, grid=source.patient.to_patient(grid), record=record, details=details)
    # A rotated grid stays as it is, since aligning it would blur the image.
    return image if any(source.patient.rotation_deg) else image.aligned()


def _open(path: str | os.PathLike[str], attenuation: Any) -> Scan | Sinogram:
    return open_scan(
        path, pifa=None if attenuation is True else attenuation if is_pifa(attenuation) else False
    )


class _Result(NamedTuple):
    array: np.ndarray
    settings: dict[str, Any]


def _check_settings(
    grid: Grid,
    n_views: int,
    iterations: int | None,
    subsets: int | None,
    filter_mm: ArrayLike | None,
    window: str,
) -> None:
    """Refuse now what would otherwise fail after the corrections."""
    if iterations is not None and iterations < 1:
        raise PetlabError(f"iterations must be 1 or more, not {iterations}.")
    if subsets is not None and not 1 <= subsets <= n_views:
        raise PetlabError(
            f"There are {n_views} views, so subsets must be from 1 to {n_views}, not {subsets}."
        )
    GaussianBlur(grid, 0.0 if filter_mm is None else filter_mm)
    require_window(window)
    needed = 4 * math.prod(grid.shape) * ((subsets or defaults.subsets(n_views, math.inf)) + 10)
    require_memory(
        needed, f"Images of {' × '.join(map(str, grid.shape))} voxels", "Use larger voxels or fewer subsets."
    )


def _ordered_subsets(
    source: Corrections | SinogramCorrections,
    grid: Grid,
    n_views: int,
    tof: bool,
    iterations: int | None,
    subsets: int | None,
    progress: bool,
) -> _Result:
    model: Model
    model, counts = (
        (source.model(grid, tof=tof), None) if isinstance(source, Corrections) else source.problem(grid, tof)
    )
    assert isinstance(model.projector, EventProjector | SinogramProjector)
    uses_tof = model.projector.tof is not None
    subsets = subsets or defaults.subsets(n_views, source.prompts)
    iterations = iterations or defaults.iterations(subsets, uses_tof)
    if 0 < source.prompts / subsets < defaults.PROMPTS_PER_SUBSET / 5 and subsets > 1:
        message = f"With {source.prompts / subsets:,.0f} prompts in a subset, OSEM may leave holes. Use fewer subsets."
        warnings.warn(message, PetlabWarning, stacklevel=2)
    with progress_bar("Sensitivity", subsets, progress) as bar:
        for part, _ in model.subsets(subsets):
            part.sensitivity  # noqa: B018
            bar.update()
    with progress_bar("OSEM", iterations * subsets, progress) as bar:
        for image in osem(model, counts, subsets=subsets, iterations=iterations, each_subset=True):  # noqa: B007
            bar.update()
    return _Result(image, {"iterations": iterations, "subsets": subsets, "tof": uses_tof})


def _filtered_backprojection(source: Corrections | SinogramCorrections, grid: Grid, window: str) -> _Result:
    settings: dict[str, Any] = {"window": window, "tof": False}
    if isinstance(source, Corrections):
        scanner = source.scan.scanner
        most = settings["max_ring_difference"] = defaults.rebinned_ring_difference(scanner)
        layout = SinogramLayout(scanner, span=2 * most + 1, max_ring_difference=most, tof=False)
        model, counts = source.sinogram_model(layout, grid), source.events.histogram(layout)
    else:
        model, counts = source.problem(grid, tof=False, keep_negative=True)
    assert isinstance(model.projector, SinogramProjector)
    image = fbp(
        counts,
        model.projector.geometry,
        grid,
        window=window,
        factors=model.factors,
        background=model.background,
    )
    return _Result(image, settings)
