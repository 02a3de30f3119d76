"""What the counts leave open: the body's outline, and the one factor between activity and attenuation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from petlab.algorithms.em import osem
from petlab.algorithms.objective import Counts, Models
from petlab.base.errors import PetlabError, non_negative
from petlab.corrections.attenuation import WATER_PER_MM
from petlab.data.image import Image
from petlab.geometry import Grid
from petlab.kernels.threads import each_in_threads
from petlab.operators import GaussianBlur

_OUTLINE_FWHM_MM = 12.0
_EDGE = 0.4  # of the body's median; the skin is bright without correction, so this errs outwards
_SMALLEST_PART = 0.01  # of the largest: an arm or a vial stays, and noise goes
_UPDATES = 16
_SMOOTHING_MM = 16.0


def body_outline(uncorrected: Image) -> np.ndarray:
    """The voxels of the body, holes included, in an image that was reconstructed without attenuation correction.

    It needs uptake in the skin and muscle, as FDG has.
    """
    from scipy import ndimage  # slow to import

    smooth = uncorrected.smooth(_OUTLINE_FWHM_MM).array
    if not smooth.max() > 0:
        return np.zeros(smooth.shape, bool)
    # Capping keeps a bladder or a brain from setting the level.
    capped = np.minimum(smooth, np.percentile(smooth[smooth >= smooth.mean() / 2], 75))
    labels, _ = ndimage.label(smooth > _EDGE * np.median(smooth[capped >= capped.mean()]))
    sizes = np.bincount(labels.ravel())
    sizes[0] = 0
    in_plane = ndimage.generate_binary_structure(2, 1).reshape(3, 3, *[1] * (smooth.ndim - 2))
    return ndimage.binary_fill_holes((sizes > _SMALLEST_PART * sizes.max())[labels], in_plane)


def outline_from_counts(model: Models, counts: Counts, subsets: int, grid: Grid) -> np.ndarray:
    """The outline in a quick image from a model that lacks attenuation."""
    *_, image = osem(model, counts, subsets=subsets, iterations=-(-_UPDATES // subsets))
    return body_outline(Image(image, grid))


@dataclass(frozen=True)
class SoftTissue:
    """Makes a percentile of μ inside the body that of soft tissue. μ is smoothed by 16 mm first, against noise.

    Parameters
    ----------
    mu_per_mm : float
    percentile : float
        75 lies in soft tissue while lung is under three quarters of the body, and bone under one.
    """

    mu_per_mm: float = WATER_PER_MM
    percentile: float = 75.0

    def __post_init__(self) -> None:
        if not (0 < self.mu_per_mm < 0.05 and 0 < self.percentile < 100):
            raise PetlabError(f"{self!r} is not usable: give μ in 1/mm, and a percentile between 0 and 100.")

    def __str__(self) -> str:
        return f"from soft tissue: percentile {self.percentile:g} of μ in the body is {self.mu_per_mm:g}/mm"

    def _multiplier(self, mu: np.ndarray, body: np.ndarray, grid: Grid) -> float:
        blur = GaussianBlur(grid, _SMOOTHING_MM)
        # Dividing by the blurred outline keeps the air from darkening the skin.
        matter, outline = each_in_threads(blur.forward, [mu * body, body.astype(mu.dtype)])
        smooth = matter[body] / outline[body]
        level = float(np.percentile(smooth, self.percentile)) if body.any() else 0.0
        return self.mu_per_mm / level if level > 0 else 1.0


@dataclass(frozen=True, eq=False)
class KnownTotal:
    """Makes the activity sum to a known value. For a whole patient that is an oracle, which no clinic has.

    Parameters
    ----------
    total : float
        The sum of the voxels' values.
    region : boolean image, optional
        Where they are summed, such as a vial. The default is everywhere.
    """

    total: float
    region: ArrayLike | None = None

    def __post_init__(self) -> None:
        if not 0 < self.total < np.inf:
            raise PetlabError(f"The known total must be positive, not {self.total}.")

    def __str__(self) -> str:
        return (
            "from the known total activity, an oracle"
            if self.region is None
            else "from a region of known activity"
        )

    def _factor(self, activity: np.ndarray) -> float:
        region = non_negative("region", True if self.region is None else self.region, activity.shape)
        total = float((activity * region).sum(dtype=float))
        return self.total / total if total > 0 else 1.0


@dataclass(frozen=True, eq=False)
class KnownFactors:
    """Matches the attenuation on lines where it is known, as from a CT that covers part of the body.

    Parameters
    ----------
    survival : array
        exp(-∫μ dl) on each line, without a TOF axis, and NaN where it is not known.
    """

    survival: ArrayLike

    def __str__(self) -> str:
        return "from lines of known attenuation"

    def _factor(
        self, blanks: Sequence[np.ndarray], survivals: Sequence[np.ndarray], subsets: Sequence[slice]
    ) -> float:
        found = known = 0.0
        for blank, survival, views in zip(blanks, survivals, subsets, strict=True):
            given = np.asarray(self.survival, float)[views]
            if given.shape != blank.shape:
                raise PetlabError(
                    f"The known factors need one value for each line, not {np.shape(self.survival)}."
                )
            found, known = (
                found + (blank * survival)[given > 0].sum(),
                known + (blank * given)[given > 0].sum(),
            )
        if not np.any(np.asarray(self.survival) > 0):
            raise PetlabError("None of the known factors is a positive number.")
        return float(found / known) if found > 0 else 1.0


@dataclass(frozen=True, eq=False)
class ExternalSource:
    """A transmission source of known strength, whose counts are among the prompts.

    Parameters
    ----------
    blank : array
        What it gives in each bin of the sinogram without the body.
    """

    blank: ArrayLike

    def __str__(self) -> str:
        return "from an external source"


Scale = SoftTissue | KnownTotal | KnownFactors | ExternalSource | None


def described(scale: Scale) -> str:
    """A scale's description for the result."""
    if not isinstance(scale, Scale):
        raise PetlabError(
            f"The scale is SoftTissue, KnownTotal, KnownFactors, ExternalSource or None, not {scale!r}."
        )
    return "not fixed" if scale is None else str(scale)


def blank_of(scale: Scale) -> np.ndarray | None:
    """The blank of an external source, if that is the scale."""
    if not isinstance(scale, ExternalSource):
        return None
    return non_negative("blank", scale.blank, np.shape(scale.blank)).astype(np.float32)
