import numpy as np
import pytest

from petlab import Grid, Image, PetlabError


def ramp(grid):
    x, y, z = grid.mesh_mm()
    return Image(x + 2 * y + 3 * z, grid)


def test_an_array_must_fit_its_grid():
    with pytest.raises(PetlabError, match="does not fit"):
        Image(np.ones((2, 3)), Grid((3, 2), 1.0))


@pytest.mark.parametrize(
    "axes", [None, [[0, -1, 0], [0, 0, 1], [1, 0, 0]], [[0.8, 0.6, 0], [-0.6, 0.8, 0], [0, 0, 1]]]
)
def test_resampling_goes_by_position(axes):
    target = Grid((4, 5, 3), (1.5, 5, 2), (3, -2, 1))
    resampled = ramp(Grid((30, 30, 30), 2.0, (1, 1, 1), axes)).resample(target)
    np.testing.assert_allclose(resampled.array, ramp(target).array, atol=1e-9)


def test_outside_is_zero_and_large_voxels_take_the_mean():
    stripes = Image(np.tile([[1.0], [0], [0], [0]], (2, 4)), Grid((8, 4), 1.0))
    np.testing.assert_allclose(stripes.resample(Grid((4, 1), 4.0)).array[:, 0], [0, 0.25, 0.25, 0])


def test_aligning_a_flipped_image_only_reorders_it():
    image = ramp(Grid((4, 3, 2), (1, 2, 3), (5, 6, 7), [[0, -1, 0], [0, 0, 1], [-1, 0, 0]])).aligned()
    assert image.grid == Grid((2, 4, 3), (3, 1, 2), (5, 6, 7))
    np.testing.assert_array_equal(image.array, ramp(image.grid).array)


def test_the_notebook_summary_shows_facts_as_text():
    html = Image(np.ones((2, 2)), Grid((2, 2), 1.5), "SUV", details={"description": "<b>"})._repr_html_()
    assert all(fact in html for fact in ("1.5, 1.5", "SUV", "&lt;b&gt;"))
