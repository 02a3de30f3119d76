import re
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

from petlab import Grid, Image, PetlabError, Scanner, check, explore, show


@pytest.fixture(autouse=True)
def figures():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture
def displayed(monkeypatch):
    shown = []
    monkeypatch.setattr("IPython.display.display", shown.append)
    monkeypatch.delenv("PETLAB_STATIC", raising=False)
    return shown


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


def test_an_array_without_geometry_is_refused():
    with pytest.raises(PetlabError, match="grid"):
        show(np.ones((4, 4)))


def test_a_live_slider_changes_the_picture_and_both_ends_are_drawn(displayed):
    drawn = []
    explore(
        lambda fwhm_mm: (drawn.append(fwhm_mm), plt.plot([0, fwhm_mm])), {"fwhm_mm": 2}, fwhm_mm=[1, 2, 3, 4]
    )
    slider, picture, _ = displayed[0].children
    assert (sorted(drawn), slider.description, slider.label) == ([1, 2, 4], "fwhm (mm)", "2")
    before, slider.label = bytes(picture.value), "3"
    assert bytes(picture.value) != before
    assert not plt.get_fignums()


def test_the_static_site_gets_every_frame_and_shows_the_first(displayed, monkeypatch):
    monkeypatch.setenv("PETLAB_STATIC", "1")
    explore(lambda a, b: plt.plot([a]), {"a": 2}, a=[1, 2], b=["x", "y", "z"])
    frames = re.findall(r'alt="The figure for (.*?)" style="(.*?)"', displayed[0].data)
    assert len(frames) == 6
    assert [(n, text) for n, (text, style) in enumerate(frames) if not style] == [(3, "a 2, b x")]
    with pytest.raises(PetlabError, match="121 frames"):
        explore(plt.plot, a=range(11), b=range(11))


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (..., "Not tried"),
        (lambda: None, "Not tried"),
        (lambda: 1 / 0, "ZeroDivisionError"),
        ("text", "ValueError"),
        ([[1, 3], [2, 4]], "transpose"),
        ([1, 2], r"shape \(2,\)"),
        ([[-1, -2], [-3, -4]], "sign"),
        ([[2, 4], [6, 8]], "2 times"),
        ([[1, np.nan], [3, 4]], "NaN"),
        ([[0, 0], [0, 0]], "Start from ones"),
        ([[1, 2], [3, 5]], "largest error is 1.*Look again"),
    ],
)
def test_a_wrong_or_missing_answer_gets_a_hint_and_no_exception(answer, message):
    verdict = check(
        answer, [[1, 2], [3, 4]], hint="Look again.", mistakes={"Start from ones.": np.zeros((2, 2))}
    )
    assert not verdict
    assert re.search(message, repr(verdict))


def test_a_right_answer_passes():
    assert check(lambda: [1.0001, 2], [1, 2])


def test_importing_petlab_loads_no_plotting_or_jupyter():
    code = "import sys, petlab; sys.exit(bool({'matplotlib', 'IPython', 'ipywidgets', 'dask'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
