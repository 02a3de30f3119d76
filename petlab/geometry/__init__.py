"""Where things are: scanners, sinogram layouts, events, image grids and the patient's frame."""

from petlab.geometry.events import Events
from petlab.geometry.frames import PatientFrame
from petlab.geometry.grid import Grid
from petlab.geometry.layout import SinogramLayout
from petlab.geometry.parallel import ParallelBeam
from petlab.geometry.scanner import Scanner
from petlab.geometry.tof import TimeOfFlight

__all__ = ["Events", "Grid", "ParallelBeam", "PatientFrame", "Scanner", "SinogramLayout", "TimeOfFlight"]
