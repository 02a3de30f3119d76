"""The methods that use the counts alone."""

from typing import Any

from numpy.typing import ArrayLike

from petlab import algorithms, defaults, easypet
from petlab.algorithms.filtered_backprojection import require_window
from petlab.easypet_model import EasypetCorrections
from petlab.errors import PetlabError
from petlab.geometry import SinogramLayout
from petlab.operators import GaussianBlur, SinogramProjector
from petlab.reconstruction.job import Job, Result, last
from petlab.scan_model import Corrections


def osem(job: Job, *, smoothing_mm: ArrayLike | None = None) -> Result:
    """OSEM, with an optional Gaussian filter after every iteration."""
    smoothing = None if smoothing_mm is None else GaussianBlur(job.grid, smoothing_mm)
    schedule: dict[str, Any] = job.schedule()
    image = last(algorithms.osem(*job.problem, smoothing=smoothing, **schedule))
    return Result(image, schedule | ({"smoothing_mm": smoothing_mm} if smoothing else {}))


def fbp(job: Job, *, window: str = "hann") -> Result:
    """FBP of the corrected counts, after rebinning."""
    require_window(window)
    if job.psf_mm:
        raise PetlabError("FBP cannot model a PSF. Leave it out, or use an iterative method.")
    source = job.source
    settings: dict[str, Any] = {"window": window, "tof": False}
    if isinstance(source, EasypetCorrections):
        rows = source.settings["slices"]
        rebinned = easypet.sinogram(source.scan, *([] if rows is None else [rows]))
        return Result(algorithms.fbp(*rebinned, job.grid, window=window), settings)
    if isinstance(source, Corrections):
        scanner = source.scan.scanner
        most = settings["max_ring_difference"] = defaults.rebinned_ring_difference(scanner)
        layout = SinogramLayout(scanner, span=2 * most + 1, max_ring_difference=most, tof=False)
        model, counts = source.sinogram_model(layout, job.grid), source.events.histogram(layout)
    else:
        model, counts = source.problem(job.grid, tof=False, keep_negative=True)
    assert isinstance(model.projector, SinogramProjector)
    geometry = model.projector.geometry
    image = algorithms.fbp(
        counts, geometry, job.grid, window=window, factors=model.factors, background=model.background
    )
    return Result(image, settings)
