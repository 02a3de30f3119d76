"""The first and last stages of a job: opening and correcting its beds, and making an `Image` of the result."""

import math
import os
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from petlab import easypet
from petlab.algorithms.objective import Term
from petlab.base import VERSION
from petlab.base.errors import PetlabError, holding_warnings, require_memory, warn
from petlab.corrections import PairFactors, Scatter
from petlab.data.image import Image, in_gantry, in_patient, sigma_voxels
from petlab.data.scan import Scan, Sinogram
from petlab.geometry import Grid, PatientFrame, Scanner
from petlab.geometry.scanner import require_rings
from petlab.io.discovery import open_scan
from petlab.io.ge.companions import is_pifa
from petlab.io.images import read_image
from petlab.io.petric import PetricData
from petlab.job import defaults
from petlab.job.corrections import Corrections
from petlab.job.settings import JOINT, Correcting, Easypet, ImageSource, Settings, is_off, names_in, plain
from petlab.job.sources import EasypetSource, PetricSource, SinogramSource, Source
from petlab.motion import Poses
from petlab.operators import GaussianBlur, Operator, RadialBlur, Warp
from petlab.operators.images import Cut
from petlab.operators.kernel_matrix import guide_on
from petlab.operators.model import of_patient

Data = Scan | Sinogram | easypet.Scan
Given = Data | str | os.PathLike[str]

SOURCES: dict[type, type[Source]] = {
    Scan: Corrections,
    PetricData: PetricSource,
    Sinogram: SinogramSource,
    easypet.Scan: EasypetSource,
}


class Bed(NamedTuple):
    """A bed position, and the job's voxels in its own gantry."""

    source: Source
    grid: Grid


class Gate(NamedTuple):
    """A part of the scan's time, and the warp from the image to the body as it then lay."""

    source: Source
    warp: Warp
    share: float


@dataclass(frozen=True, eq=False)
class Study:
    """What each stage hands to the next. Grids and images are in the first bed's gantry."""

    settings: Settings
    beds: tuple[Bed, ...]
    psf: Operator | None = None
    gates: tuple[Gate, ...] = ()
    cut: Cut | None = None  # to the box around a body, on which its gates and the PSF then lie
    found: Mapping[str, Any] = field(default_factory=dict)  # what the stages chose, for the record's settings
    companions: Mapping[str, Image | Warp | Poses] = field(default_factory=dict)
    started: float = field(default_factory=time.perf_counter)

    @property
    def source(self) -> Source:
        """The first bed's."""
        return self.beds[0].source

    @property
    def grid(self) -> Grid:
        """The first bed's."""
        return self.beds[0].grid

    @property
    def uses_tof(self) -> bool:
        """Whether TOF is both wanted and there."""
        return bool(self.settings.sampling.tof) and all(bed.source.has_tof for bed in self.beds)

    def noting(self, **found: Any) -> "Study":
        """The study with more for its record."""
        return replace(self, found={**self.found, **found})

    def with_sources(self, sources: Sequence[Source]) -> "Study":
        """The study with other corrections for its beds."""
        return replace(
            self, beds=tuple(Bed(one, bed.grid) for one, bed in zip(sources, self.beds, strict=True))
        )

    def terms(self) -> list[Term]:
        """A term for each bed, or for each gate. The body moves, and is then blurred and projected."""
        terms = []
        parts: list[Any] = [(gate.source, gate.warp.grid, gate.warp) for gate in self.gates] or [
            (*bed, None) for bed in self.beds
        ]
        for source, grid, warp in parts:
            model, counts = source.term(grid, bool(self.settings.sampling.tof))
            model = of_patient(model, source.patient)
            for operator in (self.psf, warp if warp and warp.displacement_mm.any() else None, self.cut):
                model = model.through(operator) if operator else model
            terms.append(Term(model, counts))
        return terms

    def in_patient(self, array: np.ndarray, units: str = "a.u.") -> Image:
        """Values on the grid, as an image of the patient."""
        image = in_patient(Image(array, self.grid, units, frame="gantry"), self.source.patient)
        # A rotated grid stays as it is, since aligning it would blur the image.
        return image if any(self.source.patient.rotation_deg) else image.aligned()

    def image(self, array: np.ndarray, warnings: Sequence[str]) -> Image:
        """The result, with its record."""
        source, sources = self.source, [bed.source for bed in self.beds]
        geometry = {"shape": self.grid.shape, "voxel_mm": self.grid.voxel_mm, "tof": self.uses_tof}
        record = {
            "petlab_version": VERSION,
            "inputs": source.data.files,
            "settings": self.settings.record() | source.settings | plain(geometry | dict(self.found)),
            **_facts(source),
            **({"beds": [_facts(one) | _place(one) for one in sources]} if sources[1:] else {}),
            "units": source.units,
            "warnings": [*(text for one in sources for text in one.data.warnings), *warnings],
            "seconds": round(time.perf_counter() - self.started, 2),
        }
        image = self.in_patient(array, source.units)
        return replace(
            image, record=record, details=dict(source.data.details), companions=dict(self.companions)
        )


def _facts(source: Source) -> dict[str, Any]:
    return {"applied": dict(source.applied), "not_applied": dict(source.not_applied), **source.summary()}


def _place(source: Source) -> dict[str, Any]:
    return {"inputs": source.data.files, "centre_mm": list(source.patient.centre_mm)}


def open_beds(given: Given | Sequence[Given], settings: Settings) -> list[Data]:
    """The data of each bed position. Files that a setting replaces are not looked for."""
    beds: list[Any] = list(given) if isinstance(given, Sequence) and not isinstance(given, str) else [given]
    asked = settings.correcting
    if not beds or (beds[1:] and (settings.solving.algorithm == "fbp" or settings.motion.motion)):
        raise PetlabError(
            f"{settings.motion.motion or settings.name} cannot take {len(beds)} bed positions. Give one."
        )
    norm: Any = None if asked.normalisation is True else asked.normalisation
    norm = norm if isinstance(norm, str | os.PathLike | None) and not is_off(asked.normalisation) else False
    pifa: Any = (
        None if asked.attenuation is True else asked.attenuation if is_pifa(asked.attenuation) else False
    )
    reading = {
        name: value
        for name, value in vars(settings.reading).items()
        if value is not None and value is not False
    }
    for bed in beds:
        if not isinstance(bed, (*SOURCES, str, os.PathLike)):
            raise PetlabError(
                f"A job takes a scan, a sinogram or a path, not {type(bed).__name__}. "
                "For bare events or arrays, make a Model and call petlab.osem."
            )
        if reading and not isinstance(bed, str | os.PathLike):
            raise PetlabError(f"This scan is already open, so give {min(reading)} to open_scan instead.")
    return [
        open_scan(bed, norm=norm, pifa=pifa, **reading) if isinstance(bed, str | os.PathLike) else bed
        for bed in beds
    ]


def correct(data: Sequence[Data], settings: Settings) -> Study:
    """Place the beds in one volume, and give each its corrections. What can be refused is refused here."""
    asked, positions_mm = settings.correcting, settings.sampling.bed_positions_mm
    if data[1:] and (isinstance(asked.randoms, PairFactors) or isinstance(asked.scatter, Scatter)):
        raise PetlabError(
            "Ready-made randoms or scatter belong to one bed, and there are several. Leave them out."
        )
    if positions_mm is not None:
        if np.shape(positions_mm) != (len(data),) or not np.isfinite(positions_mm).all():
            raise PetlabError(
                f"There are {len(data)} beds, so give as many positions in mm, not {positions_mm}."
            )
        data = [_moved_to(bed, z_mm) for bed, z_mm in zip(data, positions_mm, strict=True)]
    if settings.motion.motion:  # each gate goes through the list
        data = [bed.holding() if isinstance(bed, Scan) else bed for bed in data]
    sources = [_source(bed, settings, data[0].patient) for bed in data]
    grids = _grids(sources, sources[0].grid(settings.sampling.voxel_mm), positions_mm is not None)
    _require_room(grids[0], sources[0].lines, settings)
    settings = replace(settings, solving=sources[0].solving(settings))
    for method in (settings.solving.algorithm, settings.joint.attenuation_from):
        if method in ("fbp", *JOINT) and isinstance(sources[0].lines, Scanner):
            require_rings(sources[0].lines, str(method).upper())
    study = Study(settings, tuple(map(Bed, sources, grids)))
    psf_mm = settings.sampling.psf_mm
    if settings.solving.preset and isinstance(study.source, EasypetSource):
        raise PetlabError("The clinical preset is for a clinic's scanner, not an easyPET. Leave it out.")
    if settings.solving.preset and psf_mm is None and settings.solving.algorithm != "fbp":
        psf_mm = defaults.clinical_psf_mm(study.source.lines)
    widths = np.ravel(0.0 if psf_mm is None else psf_mm).astype(float)
    if len(widths) not in (1, 2) or not (np.isfinite(widths) & (widths >= 0)).all():
        raise PetlabError(
            f"A PSF is one FWHM of 0 mm or more, or a transaxial and an axial one, not {widths.tolist()}."
        )
    radial_mm = settings.sampling.radial_psf_mm
    if radial_mm is not None and not (np.ndim(radial_mm) == 0 and 0 < widths[0] <= radial_mm < np.inf):
        raise PetlabError(
            f"radial_psf_mm widens the PSF away from the axis, so give a psf_mm above 0 and at most {radial_mm} too."
        )
    if not widths.any():
        return study.noting(psf_mm=None)
    widths = widths[[0, 0, -1]][: study.grid.ndim]
    return replace(study, psf=blur_on(study.grid, widths, radial_mm)).noting(psf_mm=widths)


def blur_on(grid: Grid, widths_mm: np.ndarray, radial_mm: float | None) -> Operator:
    """A job's PSF."""
    return GaussianBlur(grid, widths_mm) if radial_mm is None else RadialBlur(grid, widths_mm[1:], radial_mm)


def warn_of_corrections(study: Study) -> None:
    """Once they are final. The record speaks for the first bed, so a difference is worth a warning."""
    sources = [bed.source for bed in study.beds]
    somewhere = {name for source in sources for name in source.applied}
    for number, source in enumerate(sources, 1):
        for doubt in source.doubts():
            warn(doubt)
        for name in sorted(somewhere & source.not_applied.keys()):
            warn(f"Unlike another, bed {number} has no {name} correction: {source.not_applied[name]}.")


def placed(source: ImageSource, grid: Grid, patient: PatientFrame, name: str = "The guide") -> np.ndarray:
    """The values of an image or a file on a grid in the patient."""
    if not isinstance(source, Image | str | os.PathLike):
        raise PetlabError(f"{name} must know where it is. Give a file, or petlab.Image(array, grid).")
    if isinstance(source, Image):
        return guide_on(in_patient(source, patient), grid, name)
    return guide_on(read_image(source), grid, f"{name} {plain(source)}")


def for_bed(image: Image, study: Study, source: Source) -> Image:
    """An image in the first bed's gantry, in another's."""
    return in_gantry(in_patient(image, study.source.patient), source.patient)


def _source(data: Data, settings: Settings, first: PatientFrame) -> Source:
    kind = next(source for known, source in SOURCES.items() if isinstance(data, known))
    for name in (*names_in(Correcting), *names_in(Easypet)):
        value = settings.given.get(name)
        # What is switched off is not there to begin with.
        if name not in kind.takes and not (is_off(value) or (isinstance(value, list | tuple) and not value)):
            remedy = "It is only for easyPET scans." if name in names_in(Easypet) else "Leave it out."
            remedy = (
                "Put that in its factors or background."
                if issubclass(kind, SinogramSource) and "Leave" in remedy
                else remedy
            )
            raise PetlabError(f"{kind.title} takes no {name} setting. {remedy}")
    asked = settings.correcting
    if asked.offset is not None and any(
        np.ravel(asked.offset)[3:]
    ):  # all beds turn about the first one's centre
        turn = first.moved(asked.offset).affine[:3, :3] @ first.affine[:3, :3].T - np.eye(3)
        shift = np.pad(turn @ np.subtract(data.patient.centre_mm, first.centre_mm), (0, 3))
        asked = replace(asked, offset=(shift + asked.offset).tolist())
    if settings.joint.attenuation_from in ("mlaa", "mlacf") and not getattr(data, "given_factors", None):
        asked = replace(asked, attenuation=False)
    with holding_warnings() as held:
        source = kind.of(data, replace(settings, correcting=asked))
    for message in held:
        if message not in source.doubts():  # those wait until the attenuation is final
            warn(message)
    return source


def _moved_to(bed: Data, z_mm: float) -> Data:
    """A scan's own attenuation map moves with it."""
    patient = bed.patient.moved((0, 0, z_mm - bed.patient.centre_mm[2]))
    if isinstance(bed, Scan) and bed.attenuation:
        return replace(bed, patient=patient, attenuation=in_gantry(bed.attenuation, bed.patient))
    return replace(bed, patient=patient)


def _grids(sources: Sequence[Source], grid: Grid, are_placed: bool) -> list[Grid]:
    """The volume that covers all the beds, as a grid in each one's gantry."""
    first = sources[0]
    if len(sources) == 1:
        return [grid]
    if grid.ndim != 3 or any(
        type(bed) is not type(first) or bed.lines.grid() != first.lines.grid()
        or not np.allclose(bed.patient.affine[:3, :3], first.patient.affine[:3, :3])
        for bed in sources
    ):  # fmt: skip
        raise PetlabError(
            "Beds must be 3D data of one kind, from one scanner, with the patient lying the same way."
        )
    centres = np.array(
        [np.linalg.solve(first.patient.affine, (*bed.patient.centre_mm, 1))[:3] for bed in sources]
    )
    z_mm = centres[:, 2]
    if np.diff(np.sort(z_mm)).min() < grid.voxel_mm[2] / 2 and not are_placed:
        warn(
            "Two beds are at the same place, as far as their files tell. If they are not, give bed positions."
        )
    planes = grid.shape[2] + math.ceil(np.ptp(z_mm) / grid.voxel_mm[2] - 1e-3)
    middle = np.array([0, 0, (z_mm.min() + z_mm.max()) / 2])
    return [Grid((*grid.shape[:2], planes), grid.voxel_mm, middle - centre) for centre in centres]


def _require_room(grid: Grid, lines: Any, settings: Settings) -> None:
    subsets, n_views = settings.solving.subsets, lines.n_views
    if subsets is not None and not 1 <= subsets <= n_views:
        raise PetlabError(
            f"There are {n_views} views, so subsets must be from 1 to {n_views}, not {subsets}."
        )
    for widths in (settings.output.filter_mm, settings.solving.smoothing_mm):
        sigma_voxels(grid, 0.0 if widths is None else widths)
    needed = 4 * math.prod(grid.shape) * ((subsets or defaults.subsets(lines, math.inf)) + 10)
    require_memory(
        needed, f"Images of {' × '.join(map(str, grid.shape))} voxels", "Use larger voxels or fewer subsets."
    )
