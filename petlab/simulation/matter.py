"""The activity and the attenuation map, as the photon kernels want them."""

import math
from dataclasses import replace

import numpy as np

from petlab.errors import PetlabError
from petlab.geometry import Grid, Scanner
from petlab.geometry.tof import FWHM_PER_SIGMA
from petlab.image import Image
from petlab.kernels.photons import Body, Source, Vector
from petlab.simulation.objects import LUNG_MU, WATER_MU
from petlab.simulation.physics import ACOLLINEARITY_FWHM_DEG, NUCLIDES, Physics, interaction_tables


def in_bore(image: Image, scanner: Scanner) -> Image:
    """A 3D image that is zero beyond the crystals' radius. A 2D one becomes a slab as long as the scanner."""
    grid, array = image.grid, image.array
    if grid.ndim == 2:
        middle_mm = (scanner.ring_z_mm[0] + scanner.ring_z_mm[-1]) / 2
        grid = Grid((*grid.shape, 1), (*grid.voxel_mm, scanner.length_mm), (*grid.centre_mm, middle_mm))
    x, y, _ = grid.mesh_mm()
    return replace(image, array=array.reshape(grid.shape) * (np.hypot(x, y) < scanner.radius_mm), grid=grid)


def make_source(activity: Image, mu: Image, physics: Physics) -> tuple[Source, float]:
    """The source, and its activity in Bq."""
    grid, indices = activity.grid, np.nonzero(activity.array)
    if not len(indices[0]):
        raise PetlabError("All the activity lies outside the ring. Centre its grid on x = y = 0.")
    voxels = np.zeros((len(indices[0]), 4), np.float32)
    for axis, centres in enumerate(grid.coordinates_mm()):
        voxels[:, axis] = centres[indices[axis]] - grid.voxel_mm[axis] / 2
    if physics.positron_range:
        local = mu.resample(grid).array[indices]
        # A source in air has a holder, which stops its positrons as water would.
        density = np.where(local > LUNG_MU / 2, local / WATER_MU, 1)
        voxels[:, 3] = NUCLIDES[physics.nuclide].range_mm / density
    cumulative = np.cumsum(activity.array[indices], dtype=float)
    sigma = physics.non_collinearity * math.radians(ACOLLINEARITY_FWHM_DEG) / FWHM_PER_SIGMA
    source = Source(cumulative / cumulative[-1], voxels, _vector(np.array(grid.voxel_mm)), sigma**2)
    return source, float(cumulative[-1]) * math.prod(grid.voxel_mm) / 1000


def make_body(mu: Image, physics: Physics, cutoff_kev: float) -> Body:
    """The smallest box around the matter, all of which is taken to be water of some density."""
    relative_mu, survival = interaction_tables(cutoff_kev)
    density, free_path_mm = np.zeros((1, 1, 1)), np.full_like(relative_mu, np.inf)
    low_mm, voxel_mm = np.zeros(3), np.array(mu.grid.voxel_mm)
    if physics.attenuation and mu.array.any():
        filled = [np.flatnonzero(mu.array.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
        greatest = float(mu.array.max())
        density = mu.array[tuple(slice(index[0], index[-1] + 1) for index in filled)] / greatest
        free_path_mm = 1 / (greatest * relative_mu)
        low_mm = mu.grid.affine[:3, 3] + (np.array([index[0] for index in filled]) - 0.5) * voxel_mm
    return Body(
        density=np.ascontiguousarray(density, np.float32),
        low_mm=_vector(low_mm),
        high_mm=_vector(low_mm + voxel_mm * density.shape),
        voxels_per_mm=_vector(1 / voxel_mm),
        free_path_mm=free_path_mm,
        survival=survival * physics.scatter,
        cutoff_kev=cutoff_kev,
    )


def _vector(values: np.ndarray) -> Vector:
    x, y, z = values.tolist()
    return x, y, z
