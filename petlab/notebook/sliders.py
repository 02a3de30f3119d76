"""Sliders that redraw a figure: live in JupyterLab, and pre-rendered in the static site."""

import base64
import html
import io
import itertools
import json
import math
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import matplotlib.pyplot as plt

from petlab.errors import PetlabError

_MOST_FRAMES = 100
_DOTS_PER_INCH = 90
_UNITS = ("mm", "deg", "ps", "ns", "kev", "s", "mbq")
_UNIT_NAMES = {"deg": "degrees", "kev": "keV", "mbq": "MBq"}
# Frames are listed with the last slider changing fastest.
_ON_INPUT = """
let frame = 0;
for (const slider of this.querySelectorAll('input')) {
  const labels = JSON.parse(slider.dataset.labels);
  frame = frame * labels.length + Number(slider.value);
  slider.nextElementSibling.textContent = slider.ariaValueText = labels[slider.value];
}
this.querySelectorAll('img').forEach((image, n) => { image.style.display = n === frame ? '' : 'none'; });
"""


def explore(
    draw: Callable[..., Any], start: Mapping[str, Any] | None = None, /, **sliders: Iterable[Any]
) -> None:
    """Show a figure with a slider for each of its parameters.

    Parameters
    ----------
    draw : function
        Takes the sliders' values by name, and draws one matplotlib figure.
    start : dict, optional
        Where some sliders start. The others start at their first value.
    **sliders : sequences
        The values of each slider. Its label is its name: ``fwhm_mm`` reads "fwhm (mm)".

    Examples
    --------
    >>> def draw(fwhm_mm):
    ...     petlab.show(image.smooth(fwhm_mm))
    >>> petlab.explore(draw, {"fwhm_mm": 4}, fwhm_mm=[0, 4, 8, 16])  # doctest: +SKIP
    """
    values, start = {name: list(choices) for name, choices in sliders.items()}, start or {}
    if not values or not all(values.values()):
        raise PetlabError("explore needs at least one slider with values, such as iterations=[1, 10, 100].")
    for name, value in start.items():
        if value not in values.get(name, ()):
            raise PetlabError(f"There is no slider '{name}' with the value {value!r} to start from.")
    first = tuple(choices.index(start[name]) if name in start else 0 for name, choices in values.items())

    def render(position: tuple[int, ...]) -> bytes:
        return _render(
            draw, {name: values[name][index] for name, index in zip(values, position, strict=True)}
        )

    try:
        from IPython.display import HTML, display

        display(
            HTML(_static(render, values, first))
            if os.environ.get("PETLAB_STATIC")
            else _live(render, values, first)
        )
    except ModuleNotFoundError as error:
        if error.name not in ("IPython", "ipywidgets"):
            raise
        raise PetlabError('Sliders need Jupyter. In petlab\'s folder, run: pip install ".[lab]"') from None


def _render(draw: Callable[..., Any], arguments: dict[str, Any]) -> bytes:
    before = set(plt.get_fignums())
    try:
        draw(**arguments)
        if len(set(plt.get_fignums()) - before) != 1:
            raise PetlabError(
                "The function given to explore must draw one new figure, and not call plt.show()."
            )
        picture = io.BytesIO()
        plt.savefig(
            picture,
            format="webp",
            dpi=_DOTS_PER_INCH,
            facecolor="white",
            pil_kwargs={"quality": 85, "method": 2},
        )
        return picture.getvalue()
    finally:
        for number in set(plt.get_fignums()) - before:
            plt.close(number)


def _live(
    render: Callable[[tuple[int, ...]], bytes], values: dict[str, list[Any]], first: tuple[int, ...]
) -> Any:
    import ipywidgets

    # Drawing both ends now makes a fault there fail the cell, and so the book's tests.
    ends = (tuple(0 for _ in values), tuple(len(choices) - 1 for choices in values.values()))
    frames = {position: render(position) for position in dict.fromkeys((*ends, first))}
    picture = ipywidgets.Image(
        value=frames[first], format="webp", layout={"max_width": "100%", "align_self": "flex-start"}
    )
    errors = ipywidgets.Output()
    controls = [
        ipywidgets.SelectionSlider(
            options=[(_text(value), number) for number, value in enumerate(choices)],
            value=index,
            description=_label(name),
            continuous_update=False,
            style={"description_width": "11em"},
            layout={"width": "36em"},
        )
        for (name, choices), index in zip(values.items(), first, strict=True)
    ]

    @errors.capture(clear_output=True)
    def redraw(_change: Any) -> None:
        position = tuple(control.value for control in controls)
        if position not in frames:
            frames[position] = render(position)
        picture.value = frames[position]

    for control in controls:
        control.observe(redraw, "value")
    return ipywidgets.VBox([*controls, picture, errors])


def _static(
    render: Callable[[tuple[int, ...]], bytes], values: dict[str, list[Any]], first: tuple[int, ...]
) -> str:
    if (count := math.prod(map(len, values.values()))) > _MOST_FRAMES:
        raise PetlabError(
            f"These sliders make {count} frames, and a page takes {_MOST_FRAMES}. Give fewer values."
        )
    parts = [f'<form class="petlab-explore" autocomplete="off" oninput="{html.escape(_ON_INPUT)}">']
    for (name, choices), index in zip(values.items(), first, strict=True):
        labels = [_text(value) for value in choices]
        parts.append(
            '<label style="display:flex;gap:0.8em;align-items:center">'
            f'<span style="width:11em;text-align:right">{html.escape(_label(name))}</span>'
            f'<input type="range" style="width:16em;max-width:40%" min="0" max="{len(labels) - 1}" value="{index}" '
            f'data-labels="{html.escape(json.dumps(labels))}"><output>{html.escape(labels[index])}</output></label>'
        )
    for position in itertools.product(*(range(len(choices)) for choices in values.values())):
        text = ", ".join(
            f"{_label(name)} {_text(values[name][n])}" for name, n in zip(values, position, strict=True)
        )
        hidden, data = (
            "" if position == first else "display:none",
            base64.b64encode(render(position)).decode(),
        )
        parts.append(
            f'<img alt="The figure for {html.escape(text)}" style="{hidden}" src="data:image/webp;base64,{data}">'
        )
    return "".join(parts) + "</form>"


def _label(name: str) -> str:
    words, _, unit = name.rpartition("_")
    return (
        f"{words.replace('_', ' ')} ({_UNIT_NAMES.get(unit, unit)})"
        if words and unit in _UNITS
        else name.replace("_", " ")
    )


def _text(value: Any) -> str:
    return f"{value:,.10g}" if isinstance(value, int | float) and not isinstance(value, bool) else str(value)
