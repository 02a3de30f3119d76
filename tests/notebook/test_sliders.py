import re

import matplotlib.pyplot as plt
import numpy as np
import pytest

from petlab import PetlabError, explore


@pytest.fixture
def displayed(monkeypatch):
    shown = []
    monkeypatch.setattr("IPython.display.display", shown.append)
    monkeypatch.delenv("PETLAB_STATIC", raising=False)
    return shown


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
    assert [(n, text) for n, (text, style) in enumerate(frames) if "hidden" not in style] == [(3, "a 2, b x")]
    with pytest.raises(PetlabError, match="121 frames"):
        explore(plt.plot, a=range(11), b=range(11))


def test_a_slider_takes_a_label_and_starts_at_a_rounded_value(displayed):
    explore(
        lambda beta: plt.plot([beta]),
        beta=np.linspace(0, 1, 11),
        start={"beta": 0.3},
        labels={"beta": "Prior β"},
    )
    slider = displayed[0].children[0]
    assert (slider.description, slider.index, slider.label) == ("Prior β", 3, "0.3")


def test_a_fault_at_the_far_end_fails_the_cell(displayed):
    with pytest.raises(ZeroDivisionError):
        explore(lambda n: plt.plot([1 / n]), n=[2, 1, 0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "at least one slider"),
        ({"n": 3}, "list of values"),
        ({"n": "ramp"}, "list of values"),
        ({"n": []}, "list of values"),
        ({"n": [1, 2], "start": {"n": 3}}, "cannot start at 3"),
        ({"n": [1, 2], "labels": {"m": "M"}}, "no slider 'm'"),
        ({"n": [1, 2]}, "one new figure"),
    ],
)
def test_misuse_is_explained(displayed, arguments, message):
    with pytest.raises(PetlabError, match=message):
        explore(lambda n: None, **arguments)
