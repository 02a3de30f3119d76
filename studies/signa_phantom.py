"""Whole jobs on `signa-phantom`, which independent code simulated. Each takes a minute or two."""

import json
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

import petlab
from petlab.analysis import cov, cylinder, sphere
from studies.claims import Finding, claim
from studies.shared import data_set

_SLAB_MM = 150.0
_LIMITS = "Centre over edge 1 ± 0.1; sphere 4 ± 0.6; within 3 mm"


class Score(NamedTuple):
    """The 50 mm sphere and the centre over the edge, as ratios; the background's CoV; the worst position; the level."""

    sphere: float
    flatness: float
    noise: float
    position_mm: float
    level: float

    def __str__(self) -> str:
        level = self.level / _plain().level
        return f"{self.flatness:.2f}; {self.sphere:.2f}; {self.position_mm:.1f} mm; level {level:.2f}"

    @property
    def is_good(self) -> bool:
        """Whether it is within the limits for an image with estimated attenuation."""
        return abs(self.flatness - 1) < 0.1 and abs(self.sphere - 4) < 0.6 and self.position_mm < 3


def _parts() -> dict[str, Any]:
    return json.loads((data_set("signa-phantom") / "truth.json").read_text(encoding="utf-8"))["parts"]


def _region(grid: petlab.Grid, name: str, margin_mm: float) -> np.ndarray:
    centre, diameter = _parts()[name]["centre_lps_mm"], 2 * (_parts()[name]["radius_mm"] + margin_mm)
    return (
        cylinder(grid, centre, diameter, _SLAB_MM) if name.endswith("rod") else sphere(grid, centre, diameter)
    )


def _water(grid: petlab.Grid) -> tuple[np.ndarray, np.ndarray]:
    """The background, and the elliptic radius as a share of the body's."""
    x, y, z = grid.mesh_mm()
    radius = np.hypot(x / 150, y / 105)
    parts = np.any([_region(grid, name, 10) for name in _parts()], axis=0)
    return (radius < 0.88) & (abs(z) < _SLAB_MM / 2) & ~parts, radius


def score(image: petlab.Image) -> Score:
    """The figures of merit of one image."""
    values, grid, (water, radius), errors = image.array, image.grid, _water(image.grid), []
    level = values[water].mean()
    for name in ("hot_50", "hot_28", "hot_22"):
        excess = np.maximum(values / level - 1, 0) * _region(grid, name, 8)
        centre = [(excess * axis).sum() / excess.sum() for axis in grid.mesh_mm()]
        errors.append(float(np.linalg.norm(np.subtract(centre, _parts()[name]["centre_lps_mm"]))))
    flatness = values[water & (radius < 0.5)].mean() / values[water & (radius > 0.7)].mean()
    return Score(
        float(values[_region(grid, "hot_50", -8)].mean() / level),
        float(flatness),
        cov(values, water),
        max(errors),
        float(level),
    )


@cache
def _scan() -> Any:
    return petlab.open_scan(data_set("signa-phantom") / "scan")


@cache
def _plain() -> Score:
    return score(petlab.reconstruct(_scan()))


def _guided(algorithm: str, least_gain: float) -> Finding:
    found = score(petlab.reconstruct(_scan(), algorithm, guide=data_set("signa-phantom") / "mr_guide.nii.gz"))
    gain = 1 - found.noise / _plain().noise
    return Finding(f"{gain:.0%} less; {found.sphere:.2f}", gain >= least_gain and abs(found.sphere - 4) < 0.4)


@claim("a", "MR-guided KEM: the background's noise against TOF-OSEM's; the 50 mm sphere", "45% less; 4 ± 0.4")
def kem() -> Finding:
    """At the same iterations."""
    return _guided("kem", 0.45)


@claim("b", "HKEM, likewise", "30% less; 4 ± 0.4")
def hkem() -> Finding:
    """At the same iterations."""
    return _guided("hkem", 0.30)


def _without_map(algorithm: str) -> Finding:
    image = petlab.reconstruct(replace(_scan(), attenuation=None), algorithm)
    found, mu = score(image), image.companions["attenuation"]
    water, lung = (
        mu.array[region].mean() for region in (_water(mu.grid)[0], _region(mu.grid, "lung_rod", -12))
    )
    holds = found.is_good and abs(water / 0.0096 - 1) < 0.1 and lung < water / 2
    return Finding(f"{found}; {water:.4f} and {lung:.4f}", bool(holds))


@claim(
    "c", "MLAA without the map; μ of water and of the lung rod, per mm", f"{_LIMITS}; 0.0096 ± 10% and 0.003"
)
def mlaa() -> Finding:
    """With the scale from soft tissue."""
    return _without_map("mlaa")


@claim("d", "MLACF, likewise", "The same")
def mlacf() -> Finding:
    """With the scale from soft tissue."""
    return _without_map("mlacf")


def _shifted(shift_mm: tuple[float, float, float]) -> Finding:
    mu = _scan().attenuation
    grid = petlab.Grid(mu.grid.shape, mu.grid.voxel_mm, np.add(mu.grid.centre_mm, shift_mm), mu.grid.axes)
    image = petlab.reconstruct(replace(_scan(), attenuation=replace(mu, grid=grid)), "mlrr")
    found, error = (
        score(image),
        np.linalg.norm(np.add((image.record or {})["settings"]["mean_shift_mm"], shift_mm)),
    )
    return Finding(f"{found}; within {error:.1f} mm", bool(found.is_good and error < 3))


@claim("e", "MLRR with the map shifted 20 mm to the left; the shift that it finds", f"{_LIMITS}; within 3 mm")
def mlrr_sideways() -> Finding:
    """Rigid, then non-rigid."""
    return _shifted((20, 0, 0))


@claim("f", "MLRR with the map shifted 12 mm back and 16 mm towards the head", "The same")
def mlrr_along() -> Finding:
    """Rigid, then non-rigid."""
    return _shifted((0, 12, 16))
