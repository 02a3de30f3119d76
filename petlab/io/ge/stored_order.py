"""GE's order of sinogram bins. Views, planes and TOF bins run as petlab's do; radial bins run backwards."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from petlab.errors import PetlabError
from petlab.geometry import Scanner, SinogramLayout


def to_stored_order(sinogram: ArrayLike) -> np.ndarray:
    """A sinogram of span 2 as an RDF stores it, so that ``result[v]`` is the dataset of view v.

    Parameters
    ----------
    sinogram : array
        Indexed ``[view, plane, radial bin]``, or ``[TOF bin, view, plane, radial bin]``. It may hold only
        some of the views.

    Returns
    -------
    ndarray
        Indexed ``[view, plane, radial bin]`` without TOF. With TOF it has the shape that GE declares,
        (views, planes, TOF bins, radial bins), but each view's values lie in the order (radial bin, TOF bin,
        plane).
    """
    array = _checked(sinogram)[..., ::-1]
    if array.ndim == 3:
        return array.copy()
    n_bins, n_views, n_planes, n_radial = array.shape
    return array.transpose(1, 3, 0, 2).copy().reshape(n_views, n_planes, n_bins, n_radial)


def from_stored_order(views: ArrayLike) -> np.ndarray:
    """The inverse of `to_stored_order`.

    Parameters
    ----------
    views : array
        The datasets of some views as h5py reads them, stacked: (views, planes, radial bins), or (views,
        planes, TOF bins, radial bins).

    Returns
    -------
    ndarray
        Indexed ``[view, plane, radial bin]``, or ``[TOF bin, view, plane, radial bin]``.
    """
    array = _checked(views)
    if array.ndim == 4:
        n_views, n_planes, n_bins, n_radial = array.shape
        array = array.reshape(n_views, n_radial, n_bins, n_planes).transpose(2, 0, 3, 1)
    return array[..., ::-1].copy()


def stored_layout(scanner: Scanner) -> SinogramLayout:
    """The planes of a file: every ring difference, even where the scanner records fewer."""
    return SinogramLayout(replace(scanner, max_ring_difference=scanner.n_rings - 1), span=2, tof=False)


def _checked(values: ArrayLike) -> np.ndarray:
    array = np.asarray(values)
    if array.ndim not in (3, 4):
        raise PetlabError(f"A GE sinogram has three axes, or four with TOF, not the shape {array.shape}.")
    return array
