"""The chance that both photons of a pair leave the body."""

import numpy as np

from petlab.geometry import Events, Grid, ParallelBeam, SinogramLayout
from petlab.image import Image
from petlab.operators import EventProjector, SinogramProjector


def event_survival(mu: Image, events: Events) -> np.ndarray:
    """exp(-∫μ dl) along the whole line of each event, whatever its TOF. μ is in 1/mm, in the gantry."""
    return _negative_exp(EventProjector(events, mu.grid, tof=False).forward(mu.array))


def sinogram_survival(
    mu: Image, geometry: SinogramLayout | ParallelBeam, views: np.ndarray | None = None
) -> np.ndarray:
    """The same for each bin of a sinogram, without a TOF axis. Merged ring pairs take their mean integral."""
    integrals = SinogramProjector(geometry, mu.grid, tof=False, views=views).forward(mu.array)
    if isinstance(geometry, SinogramLayout) and geometry.pairs_per_plane.max() > 1:
        integrals /= geometry.pairs_per_plane[:, None].astype(np.float32)
    return _negative_exp(integrals)


def cropped(image: Image) -> Image:
    """An aligned image without the empty rows and columns around it, which only slow a projector."""
    filled = np.asarray(np.atleast_3d(image.array).any(axis=2))
    box = tuple(
        slice(along[0], along[-1] + 1) for along in (np.flatnonzero(filled.any(axis=a)) for a in (1, 0))
    )
    array = image.array[box]
    centre = [axis[part].mean() for axis, part in zip(image.grid.coordinates_mm(), box, strict=False)]
    return Image(
        array, Grid(array.shape, image.grid.voxel_mm, [*centre, *image.grid.centre_mm[2:]]), image.units
    )


def _negative_exp(integrals: np.ndarray) -> np.ndarray:
    return np.exp(np.negative(integrals, out=integrals), out=integrals)
