import numpy as np
import pytest

from petlab import Grid, PatientFrame, PetlabError


def test_affine_and_coordinates_agree():
    grid = Grid((4, 3, 2), (1, 2, 3), centre_mm=(10, 20, 30))
    np.testing.assert_allclose(grid.affine @ [0, 0, 0, 1], [8.5, 18, 28.5, 1])
    np.testing.assert_allclose([axis[-1] for axis in grid.coordinates_mm()], [11.5, 22, 31.5])
    assert Grid.from_affine(grid.shape, grid.affine) == grid


def test_a_rotated_grid_places_its_voxels():
    x, y = Grid((3, 1), 2.0, axes=[[0, 1], [-1, 0]]).mesh_mm()
    np.testing.assert_allclose(np.c_[x, y], [[0, -2], [0, 0], [0, 2]])


@pytest.mark.parametrize(
    "arguments", [((4,), 1), ((4, 0), 1), ((4, 4), 0), ((4, 4), np.nan), ((4, 4), (1, 2, 3))]
)
def test_impossible_grids_are_refused(arguments):
    with pytest.raises(PetlabError):
        Grid(*arguments)


@pytest.mark.parametrize("entry", ["HF", "FF"])
@pytest.mark.parametrize(
    ("lying", "down"), [("S", (0, 1, 0)), ("P", (0, -1, 0)), ("DL", (1, 0, 0)), ("DR", (-1, 0, 0))]
)
def test_positions_follow_from_what_lies_lowest_and_what_enters_first(entry, lying, down):
    rotation = PatientFrame(entry + lying).affine[:3, :3]
    np.testing.assert_array_equal(rotation @ [0, 1, 0], down)
    np.testing.assert_array_equal(rotation @ [0, 0, 1], [0, 0, 1 if entry == "HF" else -1])
    assert np.linalg.det(rotation) == pytest.approx(1)


def test_an_offset_rotates_about_the_centre_and_then_shifts():
    frame = PatientFrame(centre_mm=(0, 0, 100)).moved([1, 2, 3, 0, 0, 90])
    np.testing.assert_allclose(frame.affine @ [10, 0, 0, 1], [1, 12, 103, 1], atol=1e-12)
    with pytest.raises(PetlabError, match="three shifts"):
        frame.moved([1, 2])
