"""Simulated data: phantoms, and acquisitions of them."""

from petlab.simulation.analytic import Acquisition, acquire, crystal_efficiencies
from petlab.simulation.phantoms import Lesion, Phantom, phantom

__all__ = ["Acquisition", "Lesion", "Phantom", "acquire", "crystal_efficiencies", "phantom"]
