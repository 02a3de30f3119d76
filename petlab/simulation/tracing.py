"""The life of single photons, to look at."""

from dataclasses import dataclass

import numpy as np

from petlab.errors import PetlabError
from petlab.geometry import Scanner
from petlab.image import Image
from petlab.kernels.draws import seeded_state
from petlab.kernels.photons import follow_photons
from petlab.memory import require_memory
from petlab.simulation.detector import cutoff_kev, make_detector
from petlab.simulation.matter import in_bore, make_body, make_source
from petlab.simulation.phantoms import Phantom, activity_and_mu
from petlab.simulation.physics import Physics

_TRACKS, _VERTICES = 10_000, 32


@dataclass(frozen=True, eq=False, repr=False)
class Photons:
    """What became of both photons of some annihilations. Make it with `trace_photons`.

    Attributes
    ----------
    decay_mm, annihilation_mm : arrays shaped (annihilations, 3)
        Where each positron started and ended.
    scatter_order : array shaped (annihilations, 2)
        How often each photon scattered.
    energy_kev : array shaped (annihilations, 2)
        Its energy on leaving the body, or 0 if it was absorbed.
    measured_kev : array shaped (annihilations, 2)
        The energy that a crystal reported, before any window. NaN if no crystal stopped it.
    tracks_mm : array shaped (up to 10,000 annihilations, 2, 32, 3)
        The corners of the first paths, padded with NaN, which plots skip. A path ends where the photon
        is absorbed, meets the cylinder of the crystals, or has flown that cylinder's diameter.
    """

    decay_mm: np.ndarray
    annihilation_mm: np.ndarray
    scatter_order: np.ndarray
    energy_kev: np.ndarray
    measured_kev: np.ndarray
    tracks_mm: np.ndarray

    def __repr__(self) -> str:
        detected = np.isfinite(self.measured_kev).sum()
        return f"<Photons of {len(self.decay_mm):,} annihilations, {detected:,} of them detected>"


def trace_photons(
    source: Phantom | Image,
    scanner: Scanner,
    annihilations: int,
    *,
    rng: np.random.Generator,
    mu: Image | None = None,
    physics: Physics | None = None,
) -> Photons:
    """Follow photons to their end, whatever their energy, with the transport that `monte_carlo` uses.

    Parameters
    ----------
    source, scanner, rng, mu, physics
        As for `monte_carlo`.
    annihilations : int
        How many pairs to follow.
    """
    if not (1 <= annihilations < np.inf and annihilations == int(annihilations)):
        raise PetlabError(f"annihilations must be a whole number of 1 or more, not {annihilations}.")
    count, physics = int(annihilations), physics or Physics()
    require_memory(60 * count, f"Records of {count:,} annihilations", "Follow fewer.")
    activity, mu = (in_bore(image, scanner) for image in activity_and_mu(source, mu))
    emitter, _ = make_source(activity, mu, physics)
    body, detector = make_body(mu, physics, cutoff_kev(None)), make_detector(scanner, physics, 1.0)
    voxels = np.searchsorted(emitter.cumulative, rng.random(count))
    places, energies, tracks = (
        np.full(shape, np.nan, np.float32)
        for shape in ((2, count, 3), (2, count, 2), (min(count, _TRACKS), 2, _VERTICES, 3))
    )
    orders = np.zeros((count, 2), np.int16)
    follow_photons(seeded_state(rng), emitter, body, detector, voxels, places, energies, orders, tracks)
    return Photons(places[0], places[1], orders, energies[0], energies[1], tracks)
