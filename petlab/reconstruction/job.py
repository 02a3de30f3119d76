"""What every method is given, and what it gives back."""

import warnings
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from petlab import defaults
from petlab.errors import PetlabWarning
from petlab.geometry import Grid, ParallelBeam, Scanner
from petlab.image import Image
from petlab.operators import GaussianBlur, Model
from petlab.scan import Scan
from petlab.scan_model import Corrections
from petlab.sinogram import Sinogram
from petlab.sinogram_model import SinogramCorrections, lines_of

Iterate = TypeVar("Iterate")


@dataclass
class Job:
    """One scan with the settings that all methods share. Nothing slow happens until `problem` is used."""

    data: Scan | Sinogram
    corrections: dict[str, Any]
    grid: Grid  # in the gantry
    tof: bool
    psf_mm: tuple[float, ...] | None
    iterations: int | None
    subsets: int | None

    @cached_property
    def source(self) -> Corrections | SinogramCorrections:
        """The corrections. A method that finds its own attenuation may replace them."""
        kind: Any = Corrections if isinstance(self.data, Scan) else SinogramCorrections
        return kind(self.data, **self.corrections)

    @property
    def lines(self) -> Scanner | ParallelBeam:
        """What knows the views and the field of view."""
        return lines_of(self.data)

    @cached_property
    def problem(self) -> tuple[Model, np.ndarray | None]:
        """The model, with the resolution, and its counts."""
        source, counts = self.source, None
        if isinstance(source, Corrections):
            model = source.model(self.grid, tof=self.tof)
        else:
            model, counts = source.problem(self.grid, self.tof)
        return self.with_resolution(model), counts

    def with_resolution(self, model: Model) -> Model:
        """A model that also blurs, if a PSF was asked for."""
        return model.through(GaussianBlur(self.grid, self.psf_mm)) if self.psf_mm else model

    def schedule(self, least_iterations: int = 1) -> dict[str, int]:
        """The iterations and subsets that were asked for, or the usual ones."""
        prompts = self.source.prompts
        subsets = self.subsets or defaults.subsets(self.lines.n_views, prompts)
        if 0 < prompts / subsets < defaults.PROMPTS_PER_SUBSET / 5 and subsets > 1:
            message = (
                f"With {prompts / subsets:,.0f} prompts in a subset, OSEM may leave holes. Use fewer subsets."
            )
            warnings.warn(message, PetlabWarning, stacklevel=2)
        usual = max(self.usual_iterations(subsets), least_iterations)
        return {"iterations": self.iterations or usual, "subsets": subsets}

    def usual_iterations(self, subsets: int) -> int:
        """OSEM's default."""
        return defaults.iterations(subsets, self.uses_tof)

    @cached_property
    def uses_tof(self) -> bool:
        """Whether TOF is both wanted and there."""
        if isinstance(self.data, Sinogram):
            return self.tof and self.data.geometry.tof is not None
        timing = next(iter(self.data.stream())).tof_bin
        return self.tof and timing is not None

    def in_patient(self, image: Image) -> Image:
        """An image in the gantry, moved to patient coordinates."""
        patient = self.source.patient
        image = replace(image, grid=patient.to_patient(image.grid))
        # A rotated grid stays as it is, since aligning it would blur the image.
        return image if any(patient.rotation_deg) else image.aligned()


@dataclass
class Result:
    """The image on the job's grid, the method's settings for the record, and any further images it found."""

    array: np.ndarray
    settings: dict[str, Any]
    companions: dict[str, Image] = field(default_factory=dict)


def last(iterates: Iterator[Iterate]) -> Iterate:
    """Run an algorithm to its end."""
    return deque(iterates, maxlen=1)[0]
