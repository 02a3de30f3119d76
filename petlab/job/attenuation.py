"""The stage that finds the attenuation from the counts: on coarse lines and voxels, in turn with the scatter."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from petlab.algorithms.objective import last
from petlab.algorithms.priors import RelativeDifference
from petlab.base.errors import PetlabError, holding_warnings, require_memory, warn
from petlab.corrections.attenuation import WATER_PER_MM
from petlab.corrections.mashing import Mashing
from petlab.data.image import Image, in_gantry, in_patient
from petlab.geometry import Grid
from petlab.job.corrections import Corrections
from petlab.job.maps import continued
from petlab.job.study import Study, for_bed
from petlab.joint import KnownTotal, SoftTissue, mu_from_factors
from petlab.joint.mlaa import mlaa
from petlab.joint.mlacf import mlacf
from petlab.joint.mlrr import FROM_THE_MAP, mlrr
from petlab.joint.scales import outline_from_counts
from petlab.motion.fields import resample_field
from petlab.operators import Model, SinogramProjector, Warp
from petlab.operators.images import Cut

COMPANIONS = {"mlaa": ("attenuation",), "mlacf": ("attenuation",), "mlrr": ("attenuation", "field")}
_VIEWS_PER_SUBSET, _MOST_SUBSETS = 4, 14
_ARRAYS = 6  # of a sinogram's size, at once
_UPDATES = 56  # of the activity, in each round
_BEYOND_MM = 40.0  # so far may a map slide: in from beyond the rings, or sideways in one round
_ROUNDS = 2
_DENSEST_PER_MM, _STRAY_SHARE = 0.04, 0.01  # noise takes a few voxels so high
_LEAST_BED = 0.035  # ∫μ dl from top to bottom. Where there is no bed, the search still leaves up to 0.03
_BED_WIDTH_MM, _BED_DEPTH_MM = 500.0, 48.0
_MARGIN_MM = 16.0  # around the outline, where there may still be activity and attenuation


def find_attenuation(study: Study) -> Study:
    """The study, with every bed corrected by the map that `attenuation_from` asks for."""
    method = study.settings.joint.attenuation_from
    if method == "map":
        return study
    if not study.uses_tof:
        raise PetlabError(
            f"{method.upper()} needs time of flight, and "
            f"{'these data have none' if study.settings.sampling.tof else 'it is switched off'}. Without it, a change "
            "of attenuation can be hidden by a change of activity, so the two cannot be told apart. Use a map."
        )
    if any(isinstance(bed.source, Corrections) and bed.source.is_ready_made for bed in study.beds):
        raise PetlabError(
            f"This scan's ready-made corrections already hold its attenuation, so {method.upper()} cannot run."
        )
    return _registered(study) if method == "mlrr" else _without_map(study, method)


class _Coarse:
    """All beds without attenuation, on lines and voxels that are few enough to be quick and to hold counts."""

    def __init__(self, study: Study, size_mm: Sequence[float]) -> None:
        self._study, spacing_mm = study, study.settings.joint.joint_mm
        shape = np.ceil(np.divide(size_mm, np.maximum(spacing_mm, study.grid.voxel_mm)) - 1e-6)
        grids = [Grid(shape.tolist(), size_mm / shape, bed.grid.centre_mm) for bed in study.beds]
        self.grid, self.hardware = grids[0], study.source.maps.hardware_on(grids[0])
        self._bare, self._mashings, self.counts = [], [], []
        for (source, _), grid in zip(study.beds, grids, strict=True):
            mashing = None
            if isinstance(source, Corrections):
                scanner = source.events.scanner
                mashing = Mashing(scanner, spacing_mm)
                needed = 4 * _ARRAYS * len(grids) * math.prod(mashing.layout.shape)
                require_memory(
                    needed, f"Sinograms at {spacing_mm:g} mm", "Sample the attenuation more coarsely."
                )
                randoms = mashing.summed(source.randoms) / mashing.layout.shape[0]
                projector, efficiency = (
                    SinogramProjector(mashing.layout, grid),
                    mashing.summed(source.efficiency),
                )
                model = Model(projector, efficiency, randoms, support=scanner.field_of_view(grid))
                counts = mashing.counts(source.events)
            else:
                model, counts = source.without_maps().term(grid, tof=True)
            self._bare.append(model)
            self._mashings.append(mashing)
            self.counts.append(counts)
        self.subsets = int(np.clip(self.counts[0].shape[1] // _VIEWS_PER_SUBSET, 1, _MOST_SUBSETS))
        self.passes = study.settings.joint.joint_iterations or math.ceil(_UPDATES / self.subsets)

    def models(self, body_mu: np.ndarray | None = None, is_guess: bool = False) -> list[Model]:
        """Each bed's, with the scatter that this map of the body gives."""
        if body_mu is None or not body_mu.any():
            return self._bare
        models, study = (
            [],
            _with_map(self._study, Image(body_mu, self.grid, "1/mm", frame="gantry"), "on trial"),
        )
        for (source, _), bare, mashing in zip(study.beds, self._bare, self._mashings, strict=True):
            with holding_warnings():  # only the last map's concern the user
                scatter = None
                if isinstance(source, Corrections):
                    scatter = source.rough_scatter() if is_guess else source.scatter
            if scatter and mashing:
                background = mashing.scatter(scatter, bare.factors)
                background += bare.background
                bare = bare.with_background(background)
            models.append(bare)
        return models

    def outline(self, models: list[Model]) -> np.ndarray:
        """The body, from an image without attenuation correction."""
        return outline_from_counts(models, self.counts, self.subsets, self.grid)

    def near(self, body: np.ndarray) -> np.ndarray:
        """Where there may be activity and attenuation."""
        from scipy.ndimage import distance_transform_edt  # slow to import

        return (distance_transform_edt(~body, self.grid.voxel_mm) <= _MARGIN_MM) | (self.hardware > 0)

    def under(self, body: np.ndarray) -> np.ndarray:
        """Where the bed may be, unless its map was given. In the gantry, y runs down."""
        x, y, *_ = self.grid.mesh_mm()
        is_body = np.atleast_3d(body).mean(axis=2) >= np.atleast_3d(body).mean(axis=2).max() / 2
        back_mm = y.ravel()[is_body.any(axis=0)].max() - self.grid.voxel_mm[1] / 2
        bed = (y > back_mm) & (y < back_mm + _BED_DEPTH_MM) & (abs(x) < _BED_WIDTH_MM / 2) & ~body
        return bed & ~self.hardware[bed].any()


def _confined(models: list[Model], support: np.ndarray, margin_mm: float) -> tuple[list[Model], Cut]:
    """The models of the box around a support, which is all that a search need project; and the cut to it."""
    confined = []
    for one in models:
        projector = cast(SinogramProjector, one.projector)
        cut = Cut.around(projector.grid, support, margin_mm)
        boxed = SinogramProjector(projector.geometry, cut.box, views=projector.views)
        confined.append(
            (Model(boxed, one.factors, one.background, support=cut.forward(one.support & support)), cut)
        )
    return [model for model, _ in confined], confined[0][1]


def _extended(warp: Warp, cut: Cut, grid: Grid) -> Warp:
    """A box's field on the whole grid. It goes on at its mean slope, so that a rigid one stays rigid."""
    field = warp.displacement_mm
    for axis, (part, size) in enumerate(zip(cut.index, grid.shape, strict=False), 1):
        places = np.arange(size) - part.start
        inside = places.clip(0, field.shape[axis] - 1)
        slope = (field.take([-1], axis) - field.take([0], axis)) / max(field.shape[axis] - 1, 1)
        field = field.take(inside, axis) + slope * (places - inside).reshape(-1, *[1] * (grid.ndim - axis))
    return Warp(grid, field)


def _with_map(study: Study, mu: Image, how: str) -> Study:
    return study.with_sources([source.with_map(for_bed(mu, study, source), how) for source, _ in study.beds])


def _finished(study: Study, mu: Image, how: str, **companions: Warp) -> Study:
    mu = mu.resample(study.grid)
    matter = mu.array[~(mu.array < WATER_PER_MM / 10)]
    if (absurd := np.mean(~(matter < _DENSEST_PER_MM)) if matter.size else 0) > _STRAY_SHARE:
        message = (
            f"The search for the attenuation failed: {absurd:.0%} of its map is denser than any tissue, so the image "
            "would be wrong. The counts may be too few, or scatter uncorrected. Try another method, or give a map."
        )
        if absurd > 10 * _STRAY_SHARE:
            raise PetlabError(message)
        warn(message)
    shown = study.in_patient(mu.array, "1/mm")
    return replace(_with_map(study, mu, how), companions={"attenuation": shown, **companions})


def _without_map(study: Study, method: str) -> Study:
    """Start from water inside the outline, and estimate scatter and attenuation in turn."""
    asked = study.settings.joint
    tissue = SoftTissue(WATER_PER_MM if asked.tissue_per_mm is None else asked.tissue_per_mm)
    if (
        asked.total_mbq is not None
        and KnownTotal(asked.total_mbq)
        and (study.source.units == "a.u." or study.grid.ndim != 3)
    ):
        raise PetlabError("A total in MBq needs a 3D scan and a calibration.")
    coarse = _Coarse(study, study.grid.size_mm)
    scale = KnownTotal(asked.total_mbq * 1e9 / math.prod(coarse.grid.voxel_mm)) if asked.total_mbq else tissue
    body = coarse.outline(coarse.models())
    if not body.any():
        raise PetlabError(
            f"{method.upper()} finds no body in this scan: it has no counts above the background."
        )
    mu, activity, may_have_bed = np.float32(tissue.mu_per_mm) * body, None, method == "mlaa"
    for round_ in range(_ROUNDS):
        models = coarse.models(mu, is_guess=round_ == 0)
        if round_ == 0:  # scatter had widened it
            body = coarse.outline(models)
        bed = coarse.under(body) if may_have_bed else np.zeros_like(body)
        (models, cut), counts = _confined(models, coarse.near(body) | bed, _MARGIN_MM), coarse.counts
        boxed = cut.forward
        known: dict[str, Any] = {
            "body": boxed(body),
            "hardware": boxed(coarse.hardware),
            "subsets": coarse.subsets,
        }
        start: dict[str, Any] = {
            "iterations": coarse.passes,
            "initial": None if activity is None else boxed(activity),
        }
        if method == "mlaa":
            start |= {"prior": RelativeDifference(cut.box), "initial_mu": boxed(mu), "bed": boxed(bed)}
            found = last(mlaa(models, counts, scale=scale, **known, **start))
            mu = np.asarray(found.mu)
        else:  # soft tissue needs only the last map
            found = last(mlacf(models, counts, scale=None if scale is tissue else scale, **known, **start))
            mu = mu_from_factors(models, found, scale=tissue if scale is tissue else None, **known)
        activity, mu = cut.adjoint(found.activity), cut.adjoint(mu)
        if bed.any() and mu[bed].mean() * _BED_DEPTH_MM < _LEAST_BED:
            mu, may_have_bed = mu * ~bed, False
        mu = mu * (coarse.hardware == 0)
    study = study.noting(
        joint_iterations=coarse.passes, scale=str(scale), attenuation=study.settings.correcting.attenuation
    )
    return _finished(
        study,
        Image(mu, coarse.grid, "1/mm", frame="gantry"),
        f"found by {method.upper()}, with the scale {scale}",
    )


def _registered(study: Study) -> Study:
    """MLRR: a rigid round to mend the scatter, then a rigid and a non-rigid one."""
    given = _given_map(study)
    coarse = _Coarse(study, given.grid.size_mm)
    body = coarse.outline(coarse.models())

    def on_coarse(warp: Warp) -> np.ndarray:
        return Image(warp.forward(given.array), given.grid).resample(coarse.grid).array

    def improved(warp: Warp, models: list[Model], rigid: int) -> Warp:
        mu = on_coarse(warp)
        models, cut = _confined(models, coarse.near(body) | (mu > 0), _BEYOND_MM)
        found = last(mlrr(
            models, coarse.counts, mu=cut.forward(mu), hardware=cut.forward(coarse.hardware),
            subsets=coarse.subsets, iterations=coarse.passes, rigid_iterations=rigid,
        ))  # fmt: skip
        return warp.then(resample_field(_extended(cast(Warp, found.warp), cut, coarse.grid), given.grid))

    # A misplaced map spoils the scatter's tails, and the outline does not.
    warp = improved(
        Warp(given.grid, np.zeros(given.grid.ndim)),
        coarse.models(np.float32(WATER_PER_MM) * body, is_guess=True),
        coarse.passes,
    )
    warp = improved(
        warp, coarse.models(on_coarse(warp)), coarse.passes // (1 if study.settings.joint.rigid else 2)
    )
    moved = replace(given, array=warp.forward(given.array)).resample(study.grid)
    ndim, displacement_mm = study.grid.ndim, resample_field(warp, study.grid).displacement_mm
    parts = [
        study.in_patient(u)
        for u in np.tensordot(study.source.patient.affine[:ndim, :ndim], displacement_mm, 1)
    ]
    weights = study.in_patient(moved.array).array
    shift_mm = [-np.average(u.array, weights=weights) if weights.any() else 0.0 for u in parts]
    study = study.noting(
        joint_iterations=coarse.passes, scale=FROM_THE_MAP, mean_shift_mm=np.round(shift_mm, 2)
    )
    how = study.source.applied["attenuation"] + ", moved by MLRR"
    return _finished(study, moved, how, field=Warp(parts[0].grid, [u.array for u in parts]))


def _given_map(study: Study) -> Image:
    """The body's map from all beds, on the job's voxels and some way beyond its ends."""
    maps = [in_patient(source.maps.body, source.patient) for source, _ in study.beds if source.maps.body]
    if len(maps) < len(study.beds):
        raise PetlabError("MLRR moves an attenuation map, and there is none. Give one, or use mlaa.")
    grid = study.grid
    if grid.ndim == 3:
        planes = grid.shape[2] + 2 * math.ceil(_BEYOND_MM / grid.voxel_mm[2])
        grid = Grid((*grid.shape[:2], planes), grid.voxel_mm, grid.centre_mm)
    return continued([in_gantry(one, study.source.patient) for one in maps], grid)
