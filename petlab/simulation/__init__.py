"""Simulated data: phantoms, sinograms from line integrals, and scans made photon by photon."""

from petlab.simulation.analytic import Acquisition, acquire, crystal_efficiencies
from petlab.simulation.phantoms import Lesion, Phantom, phantom
from petlab.simulation.photon_scan import Simulation, monte_carlo
from petlab.simulation.physics import Physics
from petlab.simulation.tracing import Photons, trace_photons

__all__ = [
    "Acquisition",
    "Lesion",
    "Phantom",
    "Photons",
    "Physics",
    "Simulation",
    "acquire",
    "crystal_efficiencies",
    "monte_carlo",
    "phantom",
    "trace_photons",
]
