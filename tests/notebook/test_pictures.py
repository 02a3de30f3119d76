import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

from petlab import Grid, Image, PetlabError, Scanner, show


def bright_corner(ax):
    """Where the white pixels of the drawn panel lie: (right, top)."""
    ax.figure.canvas.draw()
    pixels, box = np.asarray(ax.figure.canvas.buffer_rgba())[::-1], ax.get_window_extent()
    panel = pixels[int(box.y0) + 3 : int(box.y1) - 3, int(box.x0) + 3 : int(box.x1) - 3, :3]
    up, across = np.argwhere(panel.min(axis=-1) > 200).mean(axis=0) / panel.shape[:2]
    return across > 0.5, up > 0.5


@pytest.mark.parametrize("sign", [1, -1], ids=["aligned", "flipped"])
def test_left_anterior_superior_is_drawn_the_radiological_way(sign):
    grid = Grid((20, 20, 20), 4.0, axes=np.diag([sign, 1, sign]))
    x, y, z = grid.mesh_mm()
    show(Image((x > 20) * (y < -20) * (z > 20) * 1.0, grid, "SUV"))
    *planes, bar = plt.gcf().axes
    assert [bright_corner(ax) for ax in planes] == [(True, True), (True, True), (False, True)]
    assert [ax.get_xlabel() for ax in planes] == ["x (mm)", "x (mm)", "y (mm)"]
    assert bar.get_ylabel() == "SUV"


def test_a_sinogram_has_s_across_and_the_angle_downwards():
    scanner = Scanner.cylinder(64)
    show((scanner.angles_deg[:, None] < 45) * (scanner.radial_mm > 100) * 1.0, scanner)
    assert bright_corner(plt.gcf().axes[0]) == (True, True)


def test_images_side_by_side_share_one_scale():
    show({"low": np.ones((4, 4)), "high": np.full((4, 4), 3.0)}, Grid((4, 4), 2.0))
    assert [ax.images[0].get_clim() for ax in plt.gcf().axes[:2]] == [(0, 3), (0, 3)]


def test_an_overlay_is_placed_by_position():
    spot = Image(np.ones((1, 1)), Grid((1, 1), 4.0, centre_mm=(6, -2)))
    show(np.zeros((4, 4)), Grid((4, 4), 4.0), overlay=spot, contour=spot)
    assert np.argwhere(plt.gcf().axes[0].images[1].get_array().T).tolist() == [[3, 1]]


def test_a_difference_gets_a_scale_symmetric_about_zero():
    show(np.array([[-2.0, -2], [1, 1]]), Grid((2, 2), 1.0))
    drawn = plt.gcf().axes[0].images[0]
    assert (drawn.get_clim(), drawn.get_cmap().name) == ((-2, 2), "RdBu_r")


@pytest.mark.parametrize(("body", "top"), [(1.0, 8), (0.001, 60)], ids=["patient", "source"])
def test_a_hot_organ_saturates_but_a_lone_source_does_not(body, top):
    array = np.zeros((30, 30, 30))
    array[5:25, 5:25, 5:25] = body
    array[14:17, 14:17, 14:17] = 60
    show(array, Grid(array.shape, 4.0))
    assert plt.gcf().axes[0].images[0].get_clim() == (0, top)


@pytest.mark.parametrize("value", [0.0, np.nan])
def test_an_empty_image_is_drawn(value):
    show(np.full((4, 4, 4), value), Grid((4, 4, 4), 1.0))
    assert plt.gcf().axes[0].images[0].get_clim() == (0, 1)


def test_three_planes_share_one_scale_in_mm():
    show(np.ones((60, 40, 20)), Grid((60, 40, 20), 5.0))
    plt.gcf().canvas.draw()
    pixels_per_mm = [ax.get_window_extent().width / np.ptp(ax.get_xlim()) for ax in plt.gcf().axes[:3]]
    assert pixels_per_mm == pytest.approx([pixels_per_mm[0]] * 3, rel=0.03)


def test_an_array_without_geometry_is_refused():
    with pytest.raises(PetlabError, match="grid"):
        show(np.ones((4, 4)))


def test_importing_petlab_loads_no_plotting_or_jupyter():
    code = "import sys, petlab; sys.exit(bool({'matplotlib', 'IPython', 'ipywidgets', 'dask'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
