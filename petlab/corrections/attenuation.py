"""Attenuation: from the images that users have to μ at 511 keV, and on to the factor of each line."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from petlab.base.errors import PetlabError, warn
from petlab.data.crystals import PairFactors
from petlab.data.image import Image
from petlab.geometry import Events, Grid, ParallelBeam, SinogramLayout
from petlab.geometry.layout import has_too_many_lines
from petlab.operators import EventProjector, SinogramProjector

UNITS = ("1/mm", "1/cm", "HU", "classes", "1e-4/cm")  # the last is how consoles export their maps
WATER_PER_MM = 0.0096

# Air, lung, fat, soft tissue and bone, in 1/mm.
_CLASS_MU = (0.0, 0.0027, 0.0090, WATER_PER_MM, 0.0118)
# Tube voltage in kV: slope and intercept of the bone line, μ = a (HU + 1000) + b in 1/mm (Carney et al., 2006).
_BONE_LINES = {
    80: (3.64e-6, 6.26e-3),
    100: (4.43e-6, 5.44e-3),
    110: (4.92e-6, 4.88e-3),
    120: (5.10e-6, 4.71e-3),
    130: (5.51e-6, 4.24e-3),
    140: (5.64e-6, 4.08e-3),
}
_FOAM_PER_MM, _BONE_PER_MM, _METAL_PER_MM = 0.001, 0.018, 0.025
_BINS_IN_CACHE = 2**20
_DENSE_PER_MM = (0.004, 0.03)  # where the densest tenth of a body, a phantom or a bed lies


def mu_from_ct(ct: Image, kvp: float = 120.0) -> Image:
    """μ in 1/mm from Hounsfield units, by bilinear scaling for a tube voltage of 80 to 140 kV."""
    if ct.details.get("kvp", kvp) != kvp:
        warn(f"The CT was taken at {ct.details['kvp']:g} kV, but is scaled for {kvp:g} kV. Give its own kvp.")
    if not min(_BONE_LINES) <= kvp <= max(_BONE_LINES):
        raise PetlabError(f"CT scaling is known from 80 to 140 kV, not at {kvp:g} kV. Give a μ-map instead.")
    slope, intercept = (
        np.interp(kvp, list(_BONE_LINES), line) for line in zip(*_BONE_LINES.values(), strict=True)
    )
    above_air = np.maximum(ct.array.astype(np.float32) + 1000, 0)
    mu = np.minimum(above_air * (WATER_PER_MM / 1000), above_air * float(slope) + float(intercept))
    return Image(mu, ct.grid, "1/mm")


def mu_from_classes(classes: Image, mu_per_mm: Sequence[float] = _CLASS_MU) -> Image:
    """μ in 1/mm from tissue classes: by default 0 air, 1 lung, 2 fat, 3 soft tissue and 4 bone."""
    if not np.isin(classes.array, np.arange(len(mu_per_mm))).all():
        raise PetlabError(f"Tissue classes must be whole numbers from 0 to {len(mu_per_mm) - 1}.")
    return Image(np.array(mu_per_mm, np.float32)[classes.array.astype(np.intp)], classes.grid, "1/mm")


def dixon_classes(in_phase: Image, opposed_phase: Image) -> Image:
    """Classes 0 air, 1 lung, 2 fat and 3 soft tissue from Dixon MR, by thresholds.

    The opposed-phase image must be signed: water minus fat. Whatever is dark and enclosed by tissue
    within a slice counts as lung, and that includes bone and gas. It is for teaching, not a vendor's method.
    """
    from scipy import ndimage  # slow to import

    signal = in_phase.aligned()
    water_minus_fat = opposed_phase.resample(signal.grid).array
    tissue = signal.array > 0.25 * np.median(signal.array[signal.array >= signal.array.mean()])
    in_slice = ndimage.generate_binary_structure(2, 1).reshape((3, 3, 1)[: signal.grid.ndim])
    body = ndimage.binary_fill_holes(tissue, in_slice)
    return Image(
        np.where(tissue, np.where(water_minus_fat < 0, 2, 3), body).astype(np.uint8), signal.grid, "classes"
    )


def as_mu(
    image: Image, units: str | None = None, name: str = "The attenuation map", is_hardware: bool = False
) -> Image:
    """Any attenuation image as μ in 1/mm. Units that nobody states are inferred only where that is safe."""
    values = image.array
    if not np.isfinite(values).all():
        bad = values.size - np.isfinite(values).sum()
        raise PetlabError(
            f"{name} has NaN or infinity in {bad:,} voxels. Replace them, with air outside the body."
        )
    if units is not None and units not in UNITS:
        raise PetlabError(f"Unknown attenuation units '{units}'. Use one of {', '.join(UNITS)}.")
    if (image.units.endswith("Bq/mL") or image.units.startswith("SUV")) and not units:
        raise PetlabError(f"{name} is a PET image in {image.units}. Give a μ-map or a CT.")
    if values.min() == values.max() <= 0:
        raise PetlabError(
            f"{name} is empty: every voxel is {values.max():g}. To go without, use attenuation 'none'."
        )
    stated = units or (image.units if image.units in UNITS else None)
    if is_hardware and not stated and values.min() >= -500:
        stated = _hardware_units(values, name)
    for candidate in [stated] if stated else ["HU"] if values.min() < -500 else ["1/mm", "1/cm"]:
        mu = _convert(image, candidate)
        matter = mu.array[mu.array > min(mu.array.max() / 20, WATER_PER_MM / 10)]
        dense = np.percentile(matter, 90) if matter.size else 0.0
        # Stated units are doubted only when they would make the object denser than any body.
        if (0 if stated else _DENSE_PER_MM[0]) <= dense <= _DENSE_PER_MM[1]:
            if doubt := _doubt(image, candidate, dense, is_guess=not stated):
                warn(f"{name} {doubt}")
            return mu
    problem = f"cannot be in {stated}" if stated else "are not plausible in 1/mm, 1/cm or Hounsfield units"
    raise PetlabError(
        f"{name} has values from {values.min():.3g} to {values.max():.3g}, which {problem}: water is "
        f"0.0096/mm, 0.096/cm or 0 HU. State the right units (--attenuation-units {'|'.join(UNITS)}), or rescale it."
    )


def _hardware_units(values: np.ndarray, name: str) -> str | None:
    """A bed may be a third as dense as water, and a coil twice as dense, so the readings overlap."""
    dense = np.percentile(values[values > values.max() / 20], 90)
    units = "1/mm" if dense < _METAL_PER_MM else "1/cm"
    if _BONE_PER_MM < dense < 10 * _DENSE_PER_MM[0]:
        warn(
            f"{name} states no units, and {dense:.3g} may be a light bed in 1/cm or metal in 1/mm. It is taken "
            f"as {units}. State them with --attenuation-units."
        )
    return units if _FOAM_PER_MM <= dense <= 10 * _DENSE_PER_MM[1] else None


def _doubt(image: Image, units: str, dense_per_mm: float, is_guess: bool) -> str | None:
    """Why an image that can be read in these units may yet give the wrong μ."""
    values = image.array
    if units not in (image.units, "classes") and image.units in UNITS:
        return f"is in {image.units} by its own account, but is read in {units}, as asked."
    if units == "HU" and values.min() > -500:
        return "has no air, at -1000 HU, so all of it attenuates. It may be cropped, or lack its offset of -1024."
    if units == "HU" and is_guess and image.details.get("modality") in ("MR", "PT"):
        return (
            f"is {image.details['modality']}, but is taken for a CT by its negative values. State its units."
        )
    if units == "HU" and min(values.shape[:2]) > 3:
        corners = values[np.ix_(*([0, -1],) * values.ndim)]
        if np.count_nonzero(corners == 0) > 1:
            return (
                "is exactly 0 HU, which is water, in its corners. If that is padding, as resampling leaves, set it "
                "to -1000, or the image will be too high."
            )
    if units == "1/cm" and dense_per_mm < WATER_PER_MM / 7:
        return (
            "is nowhere denser than foam if it is in 1/cm. It may be in 1/mm: water is 0.0096/mm or 0.096/cm."
        )
    if units == "1/mm" and is_guess and dense_per_mm > 2 * WATER_PER_MM:
        return "is taken to be in 1/mm, which makes it denser than bone. If it is in 1/cm, state its units."
    if units == "classes" and values.max() == 1:
        return "has only the classes 0 and 1, which are air and lung. Soft tissue is class 3."
    return None


def _convert(image: Image, units: str) -> Image:
    if units == "HU":
        return mu_from_ct(image, image.details.get("kvp", 120.0))
    if units == "classes":
        return mu_from_classes(image)
    per_mm = np.float32({"1/cm": 0.1, "1e-4/cm": 1e-5}.get(units, 1))
    return Image(np.maximum(image.array.astype(np.float32), 0) * per_mm, image.grid, "1/mm")


def event_survival(mu: Image, events: Events) -> np.ndarray:
    """exp(-∫μ dl) along the whole line of each event, whatever its TOF. μ is in 1/mm, in the gantry."""
    return _negative_exp(EventProjector(events, mu.grid, tof=False).forward(mu.array))


def sinogram_survival(
    mu: Image, geometry: SinogramLayout | ParallelBeam, views: np.ndarray | None = None
) -> np.ndarray:
    """The same for each bin of a sinogram, without a TOF axis. Merged ring pairs take their mean integral."""
    integrals = SinogramProjector(geometry, mu.grid, tof=False, views=views).forward(mu.array)
    if isinstance(geometry, SinogramLayout) and geometry.pairs_per_plane.max() > 1:
        integrals /= geometry.pairs_per_plane[:, None].astype(np.float32)
    return _negative_exp(integrals)


def cropped(image: Image) -> Image:
    """An aligned image without the empty rows and columns around it, which only slow a projector."""
    filled = np.asarray(np.atleast_3d(image.array).any(axis=2))
    box = tuple(
        slice(along[0], along[-1] + 1) for along in (np.flatnonzero(filled.any(axis=a)) for a in (1, 0))
    )
    array = np.ascontiguousarray(image.array[box])  # or every projection would copy it
    centre = [axis[part].mean() for axis, part in zip(image.grid.coordinates_mm(), box, strict=False)]
    return replace(
        image, array=array, grid=Grid(array.shape, image.grid.voxel_mm, [*centre, *image.grid.centre_mm[2:]])
    )


def _negative_exp(integrals: np.ndarray) -> np.ndarray:
    return np.exp(np.negative(integrals, out=integrals), out=integrals)


@dataclass(frozen=True)
class LineFactors:
    """Efficiency times survival. The efficiency includes time and decay; μ is in the gantry, in 1/mm."""

    efficiency: PairFactors
    mu: Image | None
    given: np.ndarray | None = None  # further factors from a file, as a sinogram of span 1
    is_rough: bool = False  # for an image that is only a step on the way

    def at(self, events: Events, efficiency: np.ndarray | None = None) -> np.ndarray:
        """The factor of each event. Their `efficiency` is slow to look up, so it may be given."""
        factors = self.efficiency.at(events) if efficiency is None else efficiency.copy()
        if self.mu is not None:
            factors *= event_survival(self.mu, events)
        if self.given is not None:
            factors *= events.lookup(self.given, self._every_line)
        return factors

    def sinogram(self, layout: SinogramLayout, views: np.ndarray | None = None) -> np.ndarray:
        """The factor of each bin: the mean over its ring pairs."""
        factors = self.efficiency.sinogram(layout, views)
        if layout.pairs_per_plane.max() > 1:
            factors /= layout.pairs_per_plane[:, None].astype(np.float32)
        if self.mu is not None:
            factors *= sinogram_survival(self.mu, layout, views)
        return factors

    def __call__(self, views: np.ndarray) -> np.ndarray:
        """The factor of every line in some views, as `Model` wants for events."""
        layout = self._every_line
        factors = np.empty((len(views), *layout.shape[1:]), np.float32)
        step = max(1, _BINS_IN_CACHE // math.prod(layout.shape[1:]))
        for some in (np.s_[start : start + step] for start in range(0, len(views), step)):
            factors[some] = self.sinogram(layout, views[some])
        return factors if self.given is None else factors * self.given[views]

    @property
    def of_bundles(self) -> Callable[[SinogramLayout, np.ndarray], np.ndarray] | None:
        """What gives the factors of some views of `Bundles`, where a sensitivity should use those."""
        is_wanted = self.given is None and has_too_many_lines(self.efficiency.scanner, self.is_rough)
        return self.sinogram if is_wanted else None

    @property
    def _every_line(self) -> SinogramLayout:
        return SinogramLayout(self.efficiency.scanner, span=1, tof=False)
