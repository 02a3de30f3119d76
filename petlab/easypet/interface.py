"""The interface of Sá (2017), as widgets."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from petlab.algorithms.filtered_backprojection import WINDOWS
from petlab.easypet.panels import MOST_ITERATIONS, Panels
from petlab.easypet.readers import open_files
from petlab.easypet.scan import Scan
from petlab.easypet.simulator import Source, simulate
from petlab.errors import PetlabError
from petlab.extras import require_extra
from petlab.io.atomic import staged

_COLOUR_MAPS = ("gray", "gray_r", "inferno", "viridis")


def app(scan: Scan | None = None, *, rng: np.random.Generator | None = None) -> Any:
    """Widgets to load or simulate a scan, compare its reconstructions, watch it build up, and export.

    Put it last in a cell. The static site shows sliders through ready-made frames instead.

    Parameters
    ----------
    scan : Scan, optional
        The first to show. By default a point source is simulated.
    rng : numpy.random.Generator, optional
        For the simulations.
    """
    rng = rng or np.random.default_rng()
    scan = scan or simulate([Source((10, 0))], rng=rng)
    if os.environ.get("PETLAB_STATIC"):
        from petlab.notebook import explore

        sliders: dict[str, Any] = {"percent": [5, 25, 100], "iteration": [1, 3, 10]}
        return explore(
            Panels(scan).draw,
            {"percent": 100, "iteration": 10},
            labels={"percent": "scan done (%)"},
            **sliders,
        )
    return _App(scan, rng).box


class _App:
    def __init__(self, scan: Scan, rng: np.random.Generator) -> None:
        w = require_extra("ipywidgets", "lab", "The app")
        self._panels, self._rng = Panels(scan), rng
        slider = {"continuous_update": False, "style": {"description_width": "7em"}}
        self._path = w.Text(description="File or folder", style={"description_width": "7em"})
        self._place = [
            w.BoundedFloatText(at, min=-28, max=28, description=f"{n} (mm)", layout={"width": "12em"})
            for n, at in (("x", 10), ("y", 0))
        ]
        self._view = {
            "iteration": w.IntSlider(10, min=1, max=MOST_ITERATIONS, description="Iteration", **slider),
            "percent": w.IntSlider(100, min=10, max=100, step=10, description="Scan done (%)", **slider),
            "window": w.Dropdown(options=list(WINDOWS), description="FBP filter"),
            "cmap": w.Dropdown(options=_COLOUR_MAPS, description="Colours"),
        }
        self._name = w.Text("easypet", description="Export as", style={"description_width": "7em"})
        self._picture, self._message = (
            w.Image(format="webp", layout={"max_width": "100%", "width": "810px"}),
            w.Label(),
        )
        buttons = {}
        for label, action in {
            "Load": self._load,
            "Simulate": self._simulate,
            "Replay": self._replay,
            "PNG": self._png,
            "TIFF": self._tiff,
        }.items():
            buttons[label] = w.Button(description=label, layout={"width": "7em"})
            buttons[label].on_click(self._reporting(action))
        for control in self._view.values():
            control.observe(self._reporting(self._redraw), "value")
        rows = [
            [self._path, buttons["Load"]],
            [*self._place, buttons["Simulate"]],
            [self._view["iteration"], self._view["percent"], buttons["Replay"]],
            [self._view["window"], self._view["cmap"]],
            [self._picture],
            [self._name, buttons["PNG"], buttons["TIFF"]],
            [self._message],
        ]
        self.box = w.VBox([w.HBox(row) for row in rows])
        self._redraw()

    def _reporting(self, action: Callable[[], str | None]) -> Callable[[Any], None]:
        """An error in a callback would otherwise go to a log that nobody sees."""

        def respond(_event: Any) -> None:
            self._message.value = "Working…"
            try:
                self._message.value = action() or ""
            except (PetlabError, OSError) as error:
                self._message.value = str(error)

        return respond

    def _settings(self) -> dict[str, Any]:
        return {name: control.value for name, control in self._view.items()}

    def _redraw(self) -> None:
        from petlab.notebook.sliders import rendered

        self._picture.value = rendered(self._panels.draw, self._settings())

    def _show(self, scan: Scan) -> str:
        self._panels = Panels(scan)
        self._redraw()
        return " ".join(scan.warnings)

    def _load(self) -> str:
        if not self._path.value.strip():
            raise PetlabError("Type the name of a file or a folder first.")
        return self._show(open_files(Path(self._path.value.strip()).expanduser()))

    def _simulate(self) -> str:
        return self._show(simulate([Source([box.value for box in self._place])], rng=self._rng))

    def _replay(self) -> None:
        for percent in range(10, 101, 10):
            self._view["percent"].value = percent

    def _png(self) -> str:
        from petlab.notebook.sliders import rendered

        path = Path(f"{self._name.value}.png")
        with staged(path) as scratch:
            scratch.write_bytes(rendered(self._panels.draw, self._settings(), "png"))
        return f"Wrote {path.resolve()}."

    def _tiff(self) -> str:
        settings = self._settings()
        images = self._panels.images(settings["iteration"], settings["window"], settings["percent"])
        for name, image in images.items():
            image.save(f"{self._name.value}_{name.lower()}.tif")
        return f"Wrote {Path(self._name.value).resolve()}_mlem.tif, and the same for the other two."
