"""How far the kernel method can lower the dose, which Wadhwa (2020) conjectured to be tenfold.

The torso is 3D here, seven planes deep. Noise is the standard deviation across realisations, over the
mean, in the liver's three middle planes.
"""

from functools import cache

import numpy as np

import petlab
from petlab.analysis import Ensemble
from studies.claims import Finding, claim
from studies.torso import SUBSETS, torso

_PLANES, _REALISATIONS = 7, 30
_DOSES = (1.0, 0.3, 0.1, 0.03)
_FILTER_MM = 6.0


@cache
def _curves() -> dict[str, np.ndarray]:
    """For each method and dose: noise, the lesion's contrast recovery and its contrast-to-noise ratio."""
    case, rng = torso(_PLANES), np.random.default_rng(27)
    blur = petlab.GaussianBlur(case.grid, _FILTER_MM)
    schedule: dict = {"subsets": SUBSETS, "iterations": 2}
    liver = case.liver & (abs(case.grid.mesh_mm()[2]) < 5)
    # The lesion's own shape, moved to a place in the same tissue, tells how much a lesion's mean scatters.
    empty = np.roll(case.lesion, 12, axis=1)
    true_excess = case.phantom.activity.array[case.lesion].mean() - case.phantom.activity.array[empty].mean()
    curves: dict[str, list[tuple[float, float, float]]] = {}
    for dose in _DOSES:
        model, runs = case.model(dose), []
        for _ in range(_REALISATIONS):
            counts = case.counts(rng, dose)
            *_, plain = petlab.osem(model, counts, **schedule)
            *_, kem = petlab.kem(model, counts, kernel=case.kernel, **schedule)
            *_, hkem = petlab.hkem(model, counts, kernel=case.kernel, **schedule)
            runs.append([plain, blur.forward(plain), kem, hkem])
        for name, images in zip(("OSEM", "filtered", "KEM", "HKEM"), np.swapaxes(runs, 0, 1), strict=True):
            ensemble = Ensemble(images, case.phantom.activity)
            excess = ensemble.mean[case.lesion].mean() - ensemble.mean[empty].mean()
            noise = ensemble.noise[liver].mean() / ensemble.mean[liver].mean()
            scatter = images[:, empty].mean(axis=1).std(ddof=1)
            curves.setdefault(name, []).append((noise, excess / true_excess, excess / scatter))
    return {name: np.array(rows) for name, rows in curves.items()}


def _at_equal_noise(name: str) -> Finding:
    noise, recovery, visibility = _curves()[name].T
    target = _curves()["OSEM"][0, 0]
    if noise[-1] < target:
        return Finding(f"Below {_DOSES[-1]:.0%} of the dose", None)
    dose, recovered, seen = (
        np.exp(np.interp(np.log(target), np.log(noise), np.log(values)))
        for values in (_DOSES, recovery, visibility)
    )
    return Finding(
        f"{dose:.0%} of the dose; lesion contrast {recovered:.0%}; contrast-to-noise {seen:.0f}", None
    )


@claim("a", "Unfiltered TOF-OSEM at full dose: the reference", "")
def reference() -> Finding:
    """Its noise, and its view of the lesion."""
    noise, recovery, visibility = _curves()["OSEM"][0]
    return Finding(
        f"Noise {noise:.1%}; lesion contrast {recovery:.0%}; contrast-to-noise {visibility:.0f}", None
    )


@claim("b", "MR-guided KEM, at the dose that gives the same noise", "10% of the dose, conjectured")
def kem_dose() -> Finding:
    """Interpolated between the doses."""
    return _at_equal_noise("KEM")


@claim("c", "HKEM, likewise", "")
def hkem_dose() -> Finding:
    """Interpolated between the doses."""
    return _at_equal_noise("HKEM")


@claim("d", f"TOF-OSEM with a {_FILTER_MM:g} mm filter, likewise", "")
def filter_dose() -> Finding:
    """A filter, too, buys noise with contrast."""
    return _at_equal_noise("filtered")
