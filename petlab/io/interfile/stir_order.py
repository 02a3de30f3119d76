"""Between petlab's order of bins and STIR's.

STIR's order is [timing position, plane, view, tangential position], with segments from most negative to
most positive. Its z runs against the gantry's, so its rings are petlab's reversed. For GE scanners it
keeps GE's ring order and mirrors the crystals instead, which is why its GE images come out flipped.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from petlab.errors import PetlabError
from petlab.geometry import SinogramLayout


class _Places(NamedTuple):
    view: np.ndarray  # STIR's, for each of petlab's [view, radial bin]
    radial: np.ndarray
    a_is_first: np.ndarray
    plane: np.ndarray  # STIR's, for [a_is_first, petlab's plane]


def to_stir(sinogram: ArrayLike, layout: SinogramLayout, *, mirrored: bool | None = None) -> np.ndarray:
    """A petlab sinogram in STIR's order: [timing position, plane, view, tangential position].

    The axes that petlab leaves out, TOF or planes, have length 1. Segments run from most negative to most
    positive.

    Parameters
    ----------
    sinogram : array shaped like `layout`
    layout : SinogramLayout
    mirrored : bool, optional
        True gives the bins that STIR gets from a GE scanner's own files, whose images are flipped in x and
        z. False keeps each line in its place in STIR's frame. The default is True for GE scanners only.
    """
    if np.shape(sinogram) != layout.shape:
        raise PetlabError(f"The sinogram has shape {np.shape(sinogram)}, but its layout has {layout.shape}.")
    ours = np.reshape(sinogram, (-1, layout.scanner.n_views, layout.n_planes, layout.scanner.n_radial))
    theirs, places = np.zeros(stir_shape(layout), ours.dtype), _places(layout, mirrored)
    for view in range(layout.scanner.n_views):
        theirs[_index(places, view, len(ours))] = ours[:, view]
    return theirs


def from_stir(sinogram: ArrayLike, layout: SinogramLayout, *, mirrored: bool | None = None) -> np.ndarray:
    """The inverse of `to_stir`, as float32."""
    theirs = np.asarray(sinogram)
    if theirs.shape != stir_shape(layout):
        raise PetlabError(
            f"STIR's sinogram for this layout has shape {stir_shape(layout)}, not {theirs.shape}."
        )
    ours, places = np.empty(np.take(theirs.shape, [0, 2, 1, 3]), np.float32), _places(layout, mirrored)
    for view in range(layout.scanner.n_views):
        ours[:, view] = theirs[_index(places, view, len(ours))]
    return ours.reshape(layout.shape)


def stir_shape(layout: SinogramLayout) -> tuple[int, int, int, int]:
    """The shape of a layout's sinogram in STIR's order."""
    return (
        layout.tof.n_bins if layout.tof else 1,
        layout.n_planes,
        layout.scanner.n_views,
        layout.scanner.n_radial,
    )


def is_mirrored(scanner_name: str) -> bool:
    """Whether STIR numbers this scanner's crystals the other way round."""
    return scanner_name.upper().startswith("GE ")


def _index(places: _Places, view: int, n_bins: int) -> tuple[np.ndarray, ...]:
    # STIR's timing positions grow towards its first detector; petlab's bins grow from A to B.
    bins, a_is_first = np.arange(n_bins)[:, None, None], places.a_is_first[view]
    timing = np.where(a_is_first, n_bins - 1 - bins, bins)
    return timing, places.plane[a_is_first.astype(int)].T, places.view[view], places.radial[view]


def _places(layout: SinogramLayout, mirrored: bool | None) -> _Places:
    scanner = layout.scanner
    n, mirrored = scanner.n_crystals, is_mirrored(scanner.name) if mirrored is None else mirrored
    view, t = np.meshgrid(
        np.arange(n // 2), np.arange(scanner.n_radial) - scanner.n_radial // 2, indexing="ij"
    )
    first, second = (view + t // 2) % n, (view - (t + 1) // 2 + n // 2) % n
    table = np.zeros((n, n, 3), int)
    for pair, is_in_order in (((first, second), 1), ((second, first), 0)):
        table[pair] = np.stack([view, t + scanner.n_radial // 2, np.full_like(t, is_in_order)], axis=-1)
    a, b = np.moveaxis(n - 1 - scanner.line_crystals if mirrored else scanner.line_crystals, -1, 0)

    # STIR's ring difference is second minus first, which makes its Michelogram petlab's with A second.
    ring_a, ring_b, plane = layout.ring_pairs
    if not mirrored:
        ring_a, ring_b = scanner.n_rings - 1 - ring_a, scanner.n_rings - 1 - ring_b
    stored_at = np.argsort(np.argsort(layout.segment_of_plane, kind="stable"))
    planes = np.empty((2, layout.n_planes), int)
    planes[:, plane] = stored_at[layout.plane_of_rings[[ring_a, ring_b], [ring_b, ring_a]]]
    return _Places(table[a, b, 0], table[a, b, 1], table[a, b, 2].astype(bool), planes)
