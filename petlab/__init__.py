"""PET image reconstruction, for learning and for research. Not for diagnosis."""

from typing import TYPE_CHECKING, Any

from petlab.algorithms import fbp, mlem, osem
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
from petlab.operators import (
    EventProjector,
    GaussianBlur,
    LineProjector,
    Matrix,
    Model,
    Operator,
    SinogramProjector,
)

if TYPE_CHECKING:
    from petlab.notebook import check, explore, show

__version__ = "0.1.0"

__all__ = [
    "EventProjector",
    "Events",
    "GaussianBlur",
    "Grid",
    "Image",
    "LineProjector",
    "Matrix",
    "Model",
    "Operator",
    "ParallelBeam",
    "PatientFrame",
    "PetlabError",
    "PetlabWarning",
    "Scanner",
    "SinogramLayout",
    "SinogramProjector",
    "TimeOfFlight",
    "check",
    "explore",
    "fbp",
    "mlem",
    "osem",
    "show",
]


def __getattr__(name: str) -> Any:
    """Load the notebook tools, and with them matplotlib, only when they are used."""
    if name in ("check", "explore", "show"):
        from petlab import notebook

        return getattr(notebook, name)
    raise AttributeError(f"module 'petlab' has no attribute '{name}'")
