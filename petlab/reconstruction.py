"""A whole reconstruction: from a scan or a sinogram to an image in patient coordinates."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from petlab.base.display import showing_progress
from petlab.base.errors import PetlabError, holding_warnings, warn
from petlab.data.image import Image
from petlab.job import defaults
from petlab.job.corrections import Corrections
from petlab.job.first_run import compiling_ahead
from petlab.job.frames import Whole, dynamic
from petlab.job.head import for_frames
from petlab.job.maps import warn_of_activity_outside
from petlab.job.settings import Settings, listed
from petlab.job.solvers import read_guides, solve, work_ahead
from petlab.job.sources import EasypetSource
from petlab.job.stages import prepared
from petlab.job.study import Data, Given, Study, correct, open_beds
from petlab.kernels.threads import meanwhile


def reconstruct(
    scan: Given | Sequence[Given],
    algorithm: str | Callable[..., Any] = "osem",
    *,
    iterations: int | None = None,
    subsets: int | None = None,
    voxel_mm: ArrayLike | None = None,
    tof: bool = True,
    filter_mm: ArrayLike | None = None,
    psf_mm: ArrayLike | None = None,
    bed_positions_mm: Sequence[float] | None = None,
    progress: bool = True,
    **options: Any,
) -> Any:
    """Reconstruct a scan with every correction that it has the inputs for.

    Parameters
    ----------
    scan : Scan, Sinogram, easypet.Scan, or a path for `open_scan`
        A list of them are bed positions, and are reconstructed together into one volume.
    algorithm : str or function
        One of those in :doc:`methods`; MLEM is "osem" with one subset. Or a solver of your own, which takes
        a `Problem` and yields images.
    iterations, subsets : int, optional
        By default a subset has 8 views, or more where counts are few. There are 2 iterations
        with TOF and 3 without, or as many as make 24 updates.
    voxel_mm : float or three floats, optional
        One number gives cubes. The default is the scanner's usual grid.
    tof : bool
        False ignores time of flight. FBP always does.
    filter_mm : float or three floats, optional
        FWHM of a Gaussian filter on the result, in mm. By default there is none, unless the counts are
        too sparse for an image to be read without one. 0 never filters.
    psf_mm : one or two floats, optional
        Models the resolution as a Gaussian of this FWHM in mm: transaxial, then axial.
    bed_positions_mm : sequence of floats, optional
        For each bed, the patient's z at the middle of the detector, in place of what its files say.
    progress : bool
        Show progress bars for long work.
    **options
        ``preset``, ``attenuation_from``, ``motion``, ``frames``, ``kinetics``, ``report``,
        and the methods' own settings, which :doc:`methods`
        lists. And the keywords of `Corrections`, such as ``attenuation="ct.nii.gz"`` or ``scatter=False``.
        A setting that would not be used is refused.

    Returns
    -------
    Image, or a list of them for ``frames`` without ``kinetics``
        Its `record` has every setting, and says which corrections were and were not applied.
    """
    settings = Settings.of(
        algorithm=algorithm, iterations=iterations, subsets=subsets, voxel_mm=voxel_mm, tof=tof, psf_mm=psf_mm,
        filter_mm=filter_mm, bed_positions_mm=bed_positions_mm, progress=progress, **options,
    )  # fmt: skip
    beds = open_beds(scan, settings)
    if settings.output.report is not None:
        from petlab.job import report  # which loads matplotlib

        report.check_report(settings, beds)
    beds, settings = for_frames(beds, settings)
    with showing_progress(progress):
        with holding_warnings() as warned:
            result = (
                _image(beds, settings) if settings.output.frames is None else dynamic(beds, settings, _image)
            )
        told = {text for bed in beds for text in bed.warnings}
        messages = dict.fromkeys([*warned, *(t for one in listed(result) for t in one.record["warnings"])])
        for message in messages:
            if message not in told:
                warn(message)
    if settings.output.report is not None:
        page = report.write_report(listed(result), beds, messages, settings.output.report)
        images = [replace(one, report=page) for one in listed(result)]
        return images if isinstance(result, list) else images[0]
    return result


def _image(beds: Sequence[Data], settings: Settings, whole: Whole | None = None) -> Image:
    """The stages of a job. Whatever cannot be done is refused before the slow ones start."""
    with holding_warnings() as warned:
        study = given = correct(beds, settings)
        guides = read_guides(study)
        is_map_likely = whole is None and settings.joint.attenuation_from == "map"
        with compiling_ahead(isinstance(study.source, Corrections) and "scatter" in study.source.applied):
            with meanwhile(work_ahead(study) if is_map_likely else ()):
                study = prepared(study, whole.mended if whole else None)
            with meanwhile(work_ahead(study)):
                study, unfiltered = solve(study, guides)
        study, array = _finish(study, unfiltered)
        if settings.output.report is None:
            return study.image(array, warned)
        from petlab.job import report

        panels = report.panels(given, study, unfiltered, array)
        return replace(study.image(array, warned), report=panels)


def _finish(study: Study, array: np.ndarray) -> tuple[Study, np.ndarray]:
    """Filter the image, and check it."""
    source, filter_mm = study.source, study.settings.output.filter_mm
    if not np.isfinite(array).all():
        raise PetlabError(
            "The image overflowed. Check the scale of the normalisation, attenuation and calibration."
        )
    if not (prompts := sum(bed.source.prompts for bed in study.beds)):
        warn("There are no counts, so the image is zero.")
    image = Image(array, study.grid, frame="gantry")
    if filter_mm is None:  # the other solvers hold noise down themselves
        solving = study.settings.solving
        is_raw = solving.algorithm in ("osem", "fbp") and not isinstance(source, EasypetSource)
        filter_mm = (
            defaults.filter_mm(image, prompts, bool(solving.preset), study.found.get("damped_planes", 0))
            if is_raw
            else 0.0
        )
    image = image.smooth(filter_mm)
    if source.maps.body and source.mu and len(study.beds) == 1:
        warn_of_activity_outside(image, source.mu)
    return study.noting(filter_mm=np.asarray(filter_mm, float)), image.array
