"""A whole scan, photon by photon."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from petlab.corrections.singles import Singles
from petlab.errors import PetlabError
from petlab.geometry import Events, Grid, Scanner
from petlab.image import Image
from petlab.kernels.threads import in_threads
from petlab.memory import require_memory
from petlab.progress import progress_bar
from petlab.scan import Scan
from petlab.simulation.detector import normalisation
from petlab.simulation.experiment import DECAYS_AT_ONCE, RANDOM, Experiment, Stretch
from petlab.simulation.matter import in_bore
from petlab.simulation.objects import require_positive
from petlab.simulation.phantoms import Phantom, activity_and_mu
from petlab.simulation.physics import Physics

_STRETCHES_AT_ONCE = 32
_MOST_SAMPLES = 7200
_PILOT_COINCIDENCES, _MOST_PILOTS = 20_000, 32
_BYTES_PER_EVENT = 32  # as it is kept, and once more while it is joined or saved
_DECAYS_WITHOUT_PILOT = 1e8


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """A simulated scan, and the truth about it. Make one with `monte_carlo`.

    Attributes
    ----------
    scan : Scan
        Prompts, delayeds, singles, the attenuation map and this detector's exact normalisation.
    labels : int8 array
        For each of the `events`: 0 for a true, -1 for a random, or how often its two photons scattered.
    singles : Singles
        The singles that passed the energy window and the dead time.
    activity : Image
        The concentration at the start of the scan, in Bq/mL.
    calibration : float
        ``reconstruct(scan, calibration=calibration)`` is in Bq/mL.
    """

    scan: Scan
    labels: np.ndarray
    singles: Singles
    activity: Image
    calibration: float

    @cached_property
    def events(self) -> Events:
        """The prompts, in time order. ``events[labels == 0]`` are the trues."""
        return self.scan.events()

    @property
    def counts(self) -> dict[str, int]:
        """The numbers of prompts, trues, scattered, randoms, delayeds and singles."""
        delayed_stream = self.scan.delayed_stream
        return {
            "prompts": len(self.labels),
            "trues": int(np.count_nonzero(self.labels == 0)),
            "scattered": int(np.count_nonzero(self.labels > 0)),
            "randoms": int(np.count_nonzero(self.labels == RANDOM)),
            "delayeds": sum(map(len, delayed_stream())) if delayed_stream else 0,
            "singles": int(self.singles.counts.sum(dtype=np.int64)),
        }

    def __repr__(self) -> str:
        counts = ", ".join(f"{count:,} {name}" for name, count in self.counts.items())
        return f"<Simulation of {self.scan.duration_s:g} s on {self.scan.scanner.name}: {counts}>"


def monte_carlo(
    source: Phantom | Image,
    scanner: Scanner,
    duration_s: float,
    *,
    rng: np.random.Generator,
    mu: Image | None = None,
    prompts: float | None = None,
    physics: Physics | None = None,
    efficiencies: ArrayLike = 1.0,
    progress: bool = True,
) -> Simulation:
    """Simulate a scan by following every photon from its decay to the coincidence sorter.

    Crystals are thin patches on the scanner's cylinder. The sorter keeps every pair of singles within
    the window. The result depends on `rng`, but not on the number of threads.

    Parameters
    ----------
    source : Phantom or Image
        The activity at time 0, in Bq/mL. The patient lies head first and supine, with the origin at the
        scanner's centre. A 2D image stands for a slab as long as the scanner.
    scanner : Scanner
    duration_s : float
    rng : numpy.random.Generator
    mu : Image, optional
        μ at 511 keV in 1/mm, on any grid. The default is the phantom's, or none.
    prompts : float, optional
        Scales the activity to give about so many prompts, before any losses to dead time.
    physics : Physics, optional
        The default is F-18 with every effect but dead time.
    efficiencies : array shaped (rings, crystals)
        Relative efficiencies: see `crystal_efficiencies`.
    progress : bool
        Show a progress bar for long work.
    """
    physics = physics or Physics()
    require_positive(duration_s=duration_s, prompts=1.0 if prompts is None else prompts)
    activity, mu = activity_and_mu(source, mu)
    setting = (in_bore(activity, scanner), in_bore(mu, scanner), scanner)
    experiment = Experiment(*setting, physics, efficiencies)
    per_s = experiment.positrons_per_s
    if prompts or per_s * duration_s > _DECAYS_WITHOUT_PILOT:
        pilot = Experiment(*setting, replace(physics, dead_time=None), efficiencies)
        per_s = _plan_rate(pilot, duration_s, prompts, rng)
    experiment.require_feasible(per_s)

    sample_s = math.ceil(duration_s / _MOST_SAMPLES)
    edges_s = np.append(np.arange(0, duration_s, sample_s, dtype=float), duration_s)
    pieces, labels, delayeds, counts = _record(experiment, per_s, edges_s, rng, progress)
    singles = Singles(counts.reshape(-1, scanner.n_rings, scanner.n_crystals), edges_s, experiment.window_ps)
    factors, calibration = normalisation(scanner, experiment.detector)
    scan = Scan(
        scanner=scanner,
        duration_s=float(duration_s),
        stream=lambda: iter(pieces),
        delayed_stream=(lambda: iter(delayeds)) if physics.randoms else None,
        singles=singles if physics.randoms else None,
        normalisation=factors,
        attenuation=_attenuation_map(setting[1], scanner) if physics.attenuation and mu.array.any() else None,
        nuclide=physics.nuclide,
        half_life_s=experiment.nuclide.half_life_s if physics.decay else None,
        branching_ratio=experiment.nuclide.branching_ratio,
    )
    truth = Image(activity.array * (per_s / experiment.positrons_per_s), activity.grid, "Bq/mL")
    return Simulation(scan, np.concatenate(labels), singles, truth, calibration)


def _attenuation_map(mu: Image, scanner: Scanner) -> Image:
    """The map in as many dimensions as the scanner's images have."""
    if scanner.n_rings > 1:
        return Image(mu.array, mu.grid, "1/mm")
    plane = Grid(mu.grid.shape[:2], mu.grid.voxel_mm[:2], mu.grid.centre_mm[:2])
    slab = in_bore(Image(np.zeros(plane.shape), plane), scanner).grid
    return Image(mu.resample(slab).array[..., 0], plane, "1/mm")


def _plan_rate(
    pilot: Experiment, duration_s: float, prompts: float | None, rng: np.random.Generator
) -> float:
    """The positrons per second to simulate, from a short trial. It refuses a scan too large for memory."""
    trial_per_s = 0.5e12 / pilot.window_ps  # so high that randoms are counted as well as trues are
    trial_s = DECAYS_AT_ONCE / trial_per_s
    paired = delayed = trials = 0
    while paired < _PILOT_COINCIDENCES and trials < _MOST_PILOTS:
        stretch = pilot.run(rng, trial_per_s, 0.0, trial_s)
        paired += int(np.count_nonzero(stretch.labels != RANDOM))
        delayed, trials = delayed + len(stretch.delayeds), trials + 1
    linear = paired / (trials * DECAYS_AT_ONCE) * pilot.exposure_s(0, duration_s)
    square = delayed / (trials * DECAYS_AT_ONCE * trial_per_s) * pilot.exposure_s(0, duration_s, power=2)
    per_s = pilot.positrons_per_s
    if prompts:
        if not paired:
            raise PetlabError("The scanner sees no pairs from this activity. Move it into the field of view.")
        per_s = 2 * prompts / (linear + math.sqrt(linear**2 + 4 * square * prompts))
    events = linear * per_s + 2 * square * per_s**2
    require_memory(
        _BYTES_PER_EVENT * events, f"About {events:,.0f} events", "Simulate less activity or a shorter scan."
    )
    return per_s


def _record(
    experiment: Experiment, per_s: float, edges_s: np.ndarray, rng: np.random.Generator, progress: bool
) -> tuple[list[Events], list[np.ndarray], list[Events], np.ndarray]:
    """Pieces of the prompts, of their labels and of the delayeds; and the singles between the edges."""
    plan = []
    for sample, (start_s, stop_s) in enumerate(itertools.pairwise(edges_s.tolist())):
        decays = per_s * experiment.exposure_s(start_s, stop_s - start_s)
        times = np.linspace(start_s, stop_s, 2 + int(decays / DECAYS_AT_ONCE)).tolist()
        plan += [(sample, *interval) for interval in itertools.pairwise(times)]
    entropy = rng.integers(2**63, size=2).tolist()

    def run(number: int) -> Stretch:
        # A generator for each stretch, so that it does not matter which thread takes it.
        seed = np.random.SeedSequence(entropy, spawn_key=(number,))
        return experiment.run(np.random.default_rng(seed), per_s, *plan[number][1:])

    def run_all(numbers: range) -> list[Stretch]:
        shares = in_threads(lambda start, stop: [run(n) for n in numbers[start:stop]], len(numbers))
        return [stretch for share in shares for stretch in share]

    prompts, labels, delayeds = [], [], []
    singles = np.zeros((len(edges_s) - 1, experiment.detector.efficiency.size), np.int32)
    with progress_bar("Photons", len(plan), progress) as bar:
        for first in range(0, len(plan), _STRETCHES_AT_ONCE):
            numbers = range(len(plan))[first : first + _STRETCHES_AT_ONCE]
            stretches = run_all(numbers)
            prompts.append(Events.concatenate(stretch.prompts for stretch in stretches))
            delayeds.append(Events.concatenate(stretch.delayeds for stretch in stretches))
            for number, stretch in zip(numbers, stretches, strict=True):
                labels.append(stretch.labels)
                singles[plan[number][0]] += stretch.singles
            bar.update(len(numbers))
    return prompts, labels, delayeds, singles
