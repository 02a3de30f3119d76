"""A sinogram that knows its geometry, and what corrects it."""

import os
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from petlab.errors import PetlabError
from petlab.geometry import ParallelBeam, PatientFrame, Scanner, SinogramLayout
from petlab.summary import as_html


@dataclass(frozen=True, eq=False, repr=False)
class Sinogram:
    """Projection data, as `open_scan` reads it from Interfile or from petlab's own files.

    Attributes
    ----------
    array : ndarray
        The counts, shaped like `geometry`. It may be mapped from a file.
    geometry : SinogramLayout or ParallelBeam
    factors, background : ndarray or None
        As in `Model`: ``expected = factors * projection + background``.
    patient : PatientFrame
    files : dict
        The path of each input, by its role.
    details : dict
        Further facts from the headers, as text or numbers.
    warnings : tuple of str
        What was odd about the files.
    """

    array: np.ndarray
    geometry: SinogramLayout | ParallelBeam
    _: KW_ONLY
    factors: np.ndarray | None = None
    background: np.ndarray | None = None
    patient: PatientFrame = field(default_factory=PatientFrame)
    files: dict[str, str] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if np.shape(self.array) != self.geometry.shape:
            raise PetlabError(
                f"The sinogram has shape {np.shape(self.array)}, but its geometry has {self.geometry.shape}."
            )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the sinogram with its factors and background, as .h5 or .hs: see `petlab.save`."""
        from petlab.io.saving import save

        save(self, path)

    @property
    def lines(self) -> Scanner | ParallelBeam:
        """What knows its views and its field of view.

        :meta private:
        """
        return self.geometry.scanner if isinstance(self.geometry, SinogramLayout) else self.geometry

    def info(self) -> dict[str, Any]:
        """Its main facts, ready for JSON."""
        name = self.geometry.scanner.name if isinstance(self.geometry, SinogramLayout) else "parallel beam"
        with np.errstate(all="ignore"):
            total = float(self.array.sum(dtype=float))
        return {
            "scanner": name,
            "prompts": total if np.isfinite(total) else None,
            "duration_s": None,
            "shape": list(self.geometry.shape),
            **self.details,
            "has": [name for name in ("factors", "background") if getattr(self, name) is not None],
            "files": self.files,
            "warnings": list(self.warnings),
        }

    def _repr_html_(self) -> str:
        return as_html("Sinogram", self.info())

    def __repr__(self) -> str:
        return f"<Sinogram of shape {self.geometry.shape}>"
