"""Figures of merit: for regions, peaks and phantoms in one image, and for ensembles of images."""

from petlab.analysis.ensembles import Ensemble, wilcoxon
from petlab.analysis.nema import ImageQuality, nema_image_quality
from petlab.analysis.observers import Observer, octave_channels
from petlab.analysis.regions import contour, cylinder, sphere
from petlab.analysis.roc import Binormal, Roc
from petlab.analysis.similarity import ssim
from petlab.analysis.uptake import contrast_recovery, cov, peak, suv, suvr
from petlab.analysis.widths import Widths, peak_widths

__all__ = [
    "Binormal",
    "Ensemble",
    "ImageQuality",
    "Observer",
    "Roc",
    "Widths",
    "contour",
    "contrast_recovery",
    "cov",
    "cylinder",
    "nema_image_quality",
    "octave_channels",
    "peak",
    "peak_widths",
    "sphere",
    "ssim",
    "suv",
    "suvr",
    "wilcoxon",
]
