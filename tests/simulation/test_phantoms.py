import math

import numpy as np
import pytest

from petlab import Grid, PetlabError
from petlab.simulation import Lesion, phantom

NAMES = ["nema", "thorax", "torso", "brain", "rods", "points", "cylinder"]


def volume(fractions, grid):
    return fractions.sum(dtype=float) * math.prod(grid.voxel_mm)


def centre(fractions, grid):
    return np.array([np.sum(fractions * axis) for axis in grid.mesh_mm()]) / fractions.sum()


@pytest.mark.parametrize("name", NAMES)
def test_a_coarse_grid_shows_the_mean_of_a_fine_one(name):
    coarse = phantom(name, Grid((60, 60), 6.0))
    fine = coarse.on(Grid((240, 240), 1.5))
    for image in ("activity", "mu", "mr"):
        averaged = getattr(fine, image).array.reshape(60, 4, 60, 4).mean(axis=(1, 3))
        # Ten samples across a coarse voxel place an edge to a twentieth of it, and a voxel has few edges.
        np.testing.assert_allclose(getattr(coarse, image).array, averaged, atol=0.1 * averaged.max())
        assert getattr(coarse, image).array.sum() == pytest.approx(averaged.sum(), rel=0.02)
    assert sum(fine.regions.values()).max() <= 1 + 1e-6


def test_nema_spheres_have_their_volumes_and_places_on_coarse_voxels():
    grid = Grid((40, 40, 9), (4.0, 4.0, 5.0))
    nema = phantom("nema", grid, contrast=8, cold_spheres=2, activity_bq_ml=100)
    for diameter in (37, 28, 22, 17, 13, 10):
        sphere = nema.regions[f"sphere_{diameter}"]
        assert volume(sphere, grid) == pytest.approx(math.pi * diameter**3 / 6, rel=0.02)
        assert np.linalg.norm(centre(sphere, grid)) == pytest.approx(57.2, abs=0.2)
    assert nema.activity.array[nema.mask("sphere_28", 6)].max() == 0
    np.testing.assert_allclose(nema.activity.array[nema.mask("sphere_22", 6)], 800)
    np.testing.assert_allclose(nema.mu.array[nema.mask("background", 6)], 0.0096, rtol=1e-6)


def test_a_point_much_smaller_than_a_voxel_keeps_its_activity():
    grid = Grid((9, 9, 9), 8.0)
    points = phantom("points", grid, positions_mm=[(3, -12, 20)], diameter_mm=1, activity_bq_ml=1)
    assert volume(points.activity.array, grid) == pytest.approx(math.pi / 6, rel=0.05)


def test_the_thorax_is_the_right_way_round():
    grid = Grid((45, 32, 50), 8.0)
    regions = phantom("thorax", grid).regions
    liver, heart, lung, cord = (
        centre(regions[name], grid) for name in ("liver", "myocardium", "lung", "spinal_cord")
    )
    assert liver[0] < -30 < 30 < heart[0]
    assert heart[1] < 0 < cord[1]
    assert liver[2] < heart[2] < lung[2]


def test_the_torso_has_the_stated_ratios():
    torso = phantom("torso", Grid((80, 60), 4.0), activity_bq_ml=4)
    means = [torso.activity.array[torso.mask(name, 8)].mean() for name in ("liver", "background", "lung")]
    np.testing.assert_allclose(means, [20, 4, 1], rtol=1e-5)


def test_slices_agree_with_the_volume():
    whole = phantom("thorax", Grid((80, 1, 80), (4, 0.01, 4), (0, 30, 0)))
    coronal = phantom("thorax", Grid((80, 80), 4.0), plane="coronal", slice_mm=30)
    difference = coronal.activity.array[:, ::-1] - whole.activity.array[:, 0]
    assert abs(difference).mean() < 0.01 * whole.activity.array.mean()


def test_a_flipped_grid_shows_the_same_object():
    usual = phantom("nema", Grid((80, 60), 4.0))
    flipped = usual.on(Grid((60, 80), 4.0, axes=[[0, 1], [-1, 0]]))
    np.testing.assert_allclose(flipped.activity.aligned().array, usual.activity.array, atol=1e-2)


def test_a_lesion_can_be_absent_from_the_mr():
    grid = Grid((100, 100), 2.0)
    plain = phantom("cylinder", grid)
    ill = phantom("cylinder", grid, lesions=[Lesion((30, 0), 20, 3), Lesion((-30, 0), 20, 5, in_mr=False)])
    seen, unseen = ill.mask("lesion_1", 3), ill.mask("lesion_2", 3)
    np.testing.assert_allclose(ill.activity.array[unseen], 5 * plain.activity.array[unseen])
    np.testing.assert_allclose(ill.mr.array[unseen], plain.mr.array[unseen])
    assert (ill.mr.array[seen] != plain.mr.array[seen]).all()
    np.testing.assert_allclose(ill.mu.array, plain.mu.array, rtol=1e-6)


def test_the_usual_brain_lesions_lie_in_white_matter():
    brain = phantom("brain", Grid((50, 50), 2.0), lesions=True, activity_bq_ml=1)
    for lesion in ("lesion_1", "lesion_2"):
        assert brain.activity.array[brain.mask(lesion)].max() == pytest.approx(6)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("knee", {}, "no phantom 'knee'"),
        ("brain", {"contrast": 2}, "no option 'contrast'"),
        ("cylinder", {"diameter_mm": -1}, "diameter_mm must be a positive"),
        ("nema", {"lesions": True}, "no usual lesions"),
        ("nema", {"lesions": [Lesion((400, 0), 10)]}, "no activity"),
        ("nema", {"plane": "sagittal"}, "transaxial or coronal"),
        ("points", {"positions_mm": (1, 2)}, "A position is"),
    ],
)
def test_bad_options_are_named(name, options, message):
    with pytest.raises(PetlabError, match=message):
        phantom(name, Grid((8, 8), 4.0), **options)
