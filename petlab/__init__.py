"""PET image reconstruction, for learning and for research. Not for diagnosis."""

from typing import TYPE_CHECKING, Any

from petlab import analysis, corrections, easypet, io, joint, motion, priors, simulation
from petlab.algorithms import bsrem, fbp, hkem, kem, mcir, mlem, osem, osl, rta
from petlab.batch import run_many
from petlab.calibration import calibrate, estimate_normalisation
from petlab.errors import PetlabError, PetlabWarning
from petlab.geometry import (
    Events,
    Grid,
    ParallelBeam,
    PatientFrame,
    Scanner,
    SinogramLayout,
    TimeOfFlight,
)
from petlab.image import Image
from petlab.io.discovery import open_scan
from petlab.io.images import read_image
from petlab.io.saving import save
from petlab.joint.gated import gated_mlacf
from petlab.joint.mlaa import mlaa
from petlab.joint.mlacf import mlacf
from petlab.joint.mlrr import mlrr
from petlab.joint.mltr import mltr
from petlab.operators import (
    EventProjector,
    GaussianBlur,
    KernelMatrix,
    LineProjector,
    Matrix,
    Model,
    Operator,
    SinogramProjector,
    Warp,
)
from petlab.reconstruction import reconstruct
from petlab.scan import Scan
from petlab.scan_model import Corrections
from petlab.sinogram import Sinogram

if TYPE_CHECKING:
    from petlab.notebook import check, explore, reader_study, show

__version__ = "0.1.0"

__all__ = [
    "Corrections",
    "EventProjector",
    "Events",
    "GaussianBlur",
    "Grid",
    "Image",
    "KernelMatrix",
    "LineProjector",
    "Matrix",
    "Model",
    "Operator",
    "ParallelBeam",
    "PatientFrame",
    "PetlabError",
    "PetlabWarning",
    "Scan",
    "Scanner",
    "Sinogram",
    "SinogramLayout",
    "SinogramProjector",
    "TimeOfFlight",
    "Warp",
    "analysis",
    "bsrem",
    "calibrate",
    "check",
    "corrections",
    "easypet",
    "estimate_normalisation",
    "explore",
    "fbp",
    "gated_mlacf",
    "hkem",
    "io",
    "joint",
    "kem",
    "mcir",
    "mlaa",
    "mlacf",
    "mlem",
    "mlrr",
    "mltr",
    "motion",
    "open_scan",
    "osem",
    "osl",
    "priors",
    "read_image",
    "reader_study",
    "reconstruct",
    "rta",
    "run_many",
    "save",
    "show",
    "simulation",
]


def __getattr__(name: str) -> Any:
    """Load the notebook tools, and with them matplotlib, only when they are used."""
    if name in ("check", "explore", "reader_study", "show"):
        from petlab import notebook

        return getattr(notebook, name)
    raise AttributeError(f"module 'petlab' has no attribute '{name}'")
