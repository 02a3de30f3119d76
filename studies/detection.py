"""Polycarpou (2014): what breathing costs a model observer, and what correction gives back.

The liver is a uniform cylinder with 21 lesion sites, at the thesis's voxels and counts per voxel, and it slides
rigidly along z. Each class has 126 images. Each half is tested by an observer trained on the other.
"""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

import petlab
from petlab.analysis import Observer, Roc, octave_channels, sphere
from petlab.simulation import breathing_trace
from studies.claims import Finding, claim

_BEAM = petlab.ParallelBeam(92, 124, 2.0, n_planes=29, plane_mm=2.0)
_GRID, _PATCH = _BEAM.grid(), petlab.Grid((19, 19, 29), 2.0)
_SITES = [(i, j) for i in range(24, 101, 19) for j in range(24, 101, 19) if np.hypot(i - 62, j - 62) < 50]
_TRUES_PER_PLANE, _SCATTER_PER_TRUE = 830_000, 0.493
_SCANS, _GATES, _TARGET_AUC = 6, 8, 0.97
_SIZES_MM = (6, 8, 10, 12)
_BREATHS = ("A", "B", "C")


class _Slide(petlab.Operator):
    """The mean of an image's shifts along z."""

    image_shape = data_shape = _GRID.shape

    def __init__(self, shifts_mm: ArrayLike) -> None:
        planes = np.arange(_GRID.shape[2])
        sources = (planes - np.reshape(shifts_mm, (-1, 1)) / _GRID.voxel_mm[2]).clip(0, planes[-1])
        self._matrix = (
            np.maximum(1 - abs(sources[:, None] - planes[:, None]), 0).mean(axis=0).astype(np.float32)
        )

    def forward(self, image: ArrayLike) -> np.ndarray:
        return (np.reshape(image, (-1, len(self._matrix))) @ self._matrix).reshape(self.data_shape)

    def adjoint(self, data: ArrayLike) -> np.ndarray:
        return (np.reshape(data, (-1, len(self._matrix))) @ self._matrix.T).reshape(self.data_shape)


@cache
def _liver() -> tuple[np.ndarray, petlab.Model]:
    x, y, _ = np.broadcast_arrays(*_GRID.mesh_mm())
    body, projector = (np.hypot(x, y) < 120).astype(np.float32), petlab.SinogramProjector(_BEAM)
    chords = projector.forward(body)
    factors = np.exp(-0.0096 * chords)
    factors *= _TRUES_PER_PLANE * _BEAM.n_planes / (factors * chords).sum()
    return body, petlab.Model(projector, factors, _SCATTER_PER_TRUE * float((factors * chords).mean()))


@cache
def _shifts_mm(breath: str, depth_mm: float) -> np.ndarray:
    trace = breathing_trace(breath, 180.0, 20.0, rng=np.random.default_rng(_BREATHS.index(breath))).amplitude
    return (trace - np.median(trace)) * depth_mm / np.ptp(trace)


@cache
def _patches(
    size_mm: float, excess: float, fwhm_mm: float, breath: str, depth_mm: float, corrected: bool
) -> np.ndarray:
    """Each site of each scan, after 2 × 23 updates of OSEM or MCIR."""
    (body, model), fine = _liver(), petlab.Grid((76, 76, 116), 0.5)
    lesion = petlab.Image(1.0 * sphere(fine, (0, 0, 0), size_mm), fine).smooth(fwhm_mm).resample(_PATCH).array
    activity, boxes = body.copy(), [np.s_[i - 9 : i + 10, j - 9 : j + 10] for i, j in _SITES]
    for box in boxes:
        activity[box] += excess * lesion
    shifts, gates, models, means = _shifts_mm(breath, depth_mm), _GATES if corrected else 1, [], []
    edges = np.linspace(shifts.min(), shifts.max(), gates + 1)[1:-1]
    for gate in np.unique(np.digitize(shifts, edges)):
        own = shifts[np.digitize(shifts, edges) == gate]
        timed = petlab.Model(
            model.projector, model.factors * (share := len(own) / len(shifts)), model.background * share
        )
        means.append(timed.expected(_Slide(own).forward(activity)))
        models.append(timed.through(_Slide(own.mean())) if corrected else timed)
    rng, patches = (
        np.random.default_rng([int(100 * n) for n in (size_mm, excess, fwhm_mm, depth_mm, ord(breath))]),
        [],
    )
    for _ in range(_SCANS):
        *_, image = petlab.osem(
            models, [rng.poisson(mean).astype(np.float32) for mean in means], subsets=23, iterations=2
        )
        patches += [image[box] for box in boxes]
    return np.array(patches)


def _rocs(
    size_mm: float,
    excess: float,
    fwhm_mm: float,
    breath: str = "C",
    depth_mm: float = 0.0,
    corrected: bool = False,
) -> list[Roc]:
    # Without a lesion the object is alike in all planes, so only the correction changes its images.
    absent = _patches(8, 0.0, 6.0, "C", depth_mm * corrected, corrected)
    present = _patches(size_mm, excess, fwhm_mm, breath, depth_mm, corrected)
    channels, halves = (
        octave_channels(_PATCH, (0, 0, 0)),
        list(zip(np.split(present, 2), np.split(absent, 2), strict=True)),
    )
    return [Observer.hotelling(*train, channels).test(*test) for train, test in (halves, halves[::-1])]


def _auc(*case: float | str | bool) -> float:
    return float(np.mean([roc.auc for roc in _rocs(*case)]))  # type: ignore[arg-type]


def _tuned_excess(fwhm_mm: float) -> float:
    """The contrast, less 1, at which a still 8 mm lesion has the target AUC. d′ grows in proportion."""
    return round(
        float(
            np.sqrt(2) * ndtri(_TARGET_AUC) / np.mean([roc.detectability for roc in _rocs(8, 1.0, fwhm_mm)])
        ),
        2,
    )


@claim(
    11,
    "The share of an 8 mm lesion's AUC that 20 mm of breathing costs, for types A, B and C. It grows with the depth",
    "16, 28 and 30%, ± 12 points; A least",
)
def breathing_types() -> Finding:
    """At 6 mm FWHM."""
    excess = _tuned_excess(6.0)
    still = _auc(8, excess, 6.0)
    shallow, deep = (
        100 * np.array([1 - _auc(8, excess, 6.0, b, depth) / still for b in _BREATHS])
        for depth in (8.0, 20.0)
    )
    near = ", ".join(f"{np.mean(abs(_shifts_mm(breath, 20.0)) < 4):.0%}" for breath in _BREATHS)
    holds = (abs(deep - [16, 28, 30]) <= 12).all() and deep.argmin() == 0 and (deep > shallow).all()
    losses = [", ".join(f"{loss:.0f}" for loss in each) for each in (deep, shallow)]
    value = f"{losses[0]}%; at 8 mm {losses[1]}%. Still: {still:.2f} at {1 + excess:.1f} : 1."
    value += f" Time within 4 mm of the median: {near}"
    return Finding(value, bool(holds))


@claim(
    12,
    "The AUC that MCIR adds at 3 mm FWHM, for 20 mm of type C; and what 3 mm adds over 6 mm, with MCIR and without",
    "0.32, at least 0.15; 0.43 and 0.12",
)
def correction_and_resolution() -> Finding:
    """An 8 mm lesion."""
    excess = _tuned_excess(3.0)
    (fine, fine_mcir), (coarse, coarse_mcir) = (
        [_auc(8, excess, fwhm, "C", 20.0, on) for on in (False, True)] for fwhm in (3.0, 6.0)
    )
    gain, with_mcir, without = fine_mcir - fine, fine_mcir - coarse_mcir, fine - coarse
    return Finding(
        f"{gain:.2f}; {with_mcir:.2f} and {without:.2f}, at {1 + excess:.1f} : 1",
        gain >= 0.15 and with_mcir > without,
    )


@claim(
    13,
    "The AUC of five channels of pure noise with 60 + 60 images: held out, and tested on its own training set",
    "0.50 and 0.61, ± 0.02",
    quick=True,
)
def training_bias() -> Finding:
    """Means over 500 repeats."""
    rng, areas = np.random.default_rng(13), []
    for _ in range(500):
        training, fresh = rng.normal(size=(2, 2, 60, 5))
        forgetful = Observer(Observer.hotelling(*training).template)
        areas.append([forgetful.test(*images).auc for images in (fresh, training)])
    held_out, own = np.mean(areas, axis=0)
    return Finding(
        f"{held_out:.3f} and {own:.3f}", bool(abs(held_out - 0.5) < 0.02 and abs(own - 0.61) < 0.02)
    )


def _row(contrast: float, fwhm_mm: float) -> Finding:
    pairs = ([_auc(size, contrast - 1, fwhm_mm, "C", 20.0, on) for on in (False, True)] for size in _SIZES_MM)
    return Finding(", ".join(f"{plain:.2f} → {mcir:.2f}" for plain, mcir in pairs), None)


@claim(
    "a",
    "AUC uncorrected → with MCIR, for lesions of 6, 8, 10 and 12 mm at 3 : 1 and 6 mm FWHM, under 20 mm of type C",
    "0.50 → 0.50, 0.51 → 0.52, 0.66 → 0.94, 0.85 → 0.96",
)
def table_as_published() -> Finding:
    """One row of the thesis's table."""
    return _row(3.0, 6.0)


@claim("b", "The same at 1.5 : 1, where our observer has room to fail", "")
def table_coarse() -> Finding:
    """At 6 mm FWHM."""
    return _row(1.5, 6.0)


@claim("c", "The same at 1.5 : 1 and 3 mm FWHM", "At 3 : 1, 0.50 → 0.50, 0.63 → 0.95, 0.82 → 1, 0.91 → 1")
def table_fine() -> Finding:
    """With finer resolution."""
    return _row(1.5, 3.0)
