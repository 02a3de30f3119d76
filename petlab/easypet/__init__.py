"""The easyPET classroom scanner (Sá, 2017). `petlab.open_scan` and `petlab.reconstruct` take its scans too."""

from petlab.easypet.analytic import backprojection, fan_fbp, sinogram
from petlab.easypet.geometry import Device, Plan
from petlab.easypet.interface import app
from petlab.easypet.matrix import SystemMatrix
from petlab.easypet.measures import SourceMeasurement, find_top_offset, measure_source
from petlab.easypet.models import model
from petlab.easypet.readers import read
from petlab.easypet.scan import Scan
from petlab.easypet.simulator import Source, simulate

__all__ = [
    "Device",
    "Plan",
    "Scan",
    "Source",
    "SourceMeasurement",
    "SystemMatrix",
    "app",
    "backprojection",
    "fan_fbp",
    "find_top_offset",
    "measure_source",
    "model",
    "read",
    "simulate",
    "sinogram",
]
