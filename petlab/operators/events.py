"""The projector for lists of events."""

import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from petlab.geometry import Events, Grid
from petlab.kernels.events import project_events
from petlab.operators.base import Operator, as_floats, every_nth
from petlab.operators.sheets import as_timing, scanner_space
from petlab.operators.sorting import line_runs

_OPERATIONS_PER_EVENT = 50
_EVENTS_PER_SHEET = 120  # making a sheet takes about as long as projecting this many events


class EventProjector(Operator):
    """The line integral for each event, in image units × mm, as float32.

    Each value is what `SinogramProjector` gives for that event's ring pair and TOF bin.

    Parameters
    ----------
    events : Events
        In any order. Values come and go in the same order.
    grid : Grid, optional
        In gantry coordinates. The default covers the field of view.
    tof : bool
        False ignores the events' TOF bins, as attenuation needs.

    Attributes
    ----------
    events : Events
    grid : Grid
    tof : TimeOfFlight or None
    views : ndarray
        The views for which the events stand: all of them, except in a subset.
    """

    def __init__(self, events: Events, grid: Grid | None = None, *, tof: bool = True) -> None:
        scanner = events.scanner
        self.grid = grid or scanner.grid()
        self.tof = scanner.tof if tof and events.tof_bin is not None else None
        self.image_shape = self.grid.shape
        self._space = scanner_space(scanner, self.grid)
        self._select(events, np.arange(scanner.n_views), *line_runs(events))

    def forward(self, image: ArrayLike) -> np.ndarray:
        """The projection of an image along each event."""
        values = np.empty(self.data_shape, np.float32)
        columns = self._sorted_columns()
        self._space.project(image, lambda *share: self._run(False, values, columns, *share), *self._effort)
        if self._order is not None:
            values[self._order] = values.copy()
        return values

    def adjoint(self, data: ArrayLike) -> np.ndarray:
        """The backprojection of one value for each event."""
        values = self._sorted(as_floats("list of values", data, self.data_shape, np.float32))
        columns = self._sorted_columns()
        return self._space.backproject(lambda *share: self._run(True, values, columns, *share), *self._effort)

    def subset(self, number: int, subsets: int) -> tuple["EventProjector", Any]:
        """The events in every `subsets`-th view, from view `number`."""
        views = self.views[every_nth(number, subsets, len(self.views), "views")]
        runs = np.flatnonzero(np.isin(self._line_numbers // self.events.scanner.n_radial, views))
        counts = np.diff(self._starts)[runs]
        groups = np.split(runs, np.flatnonzero(np.diff(runs) > 1) + 1) if len(runs) else []
        spans = [(self._starts[group[0]], self._starts[group[-1] + 1]) for group in groups] or [(0, 0)]
        index: Any = slice(*spans[0])  # which copies nothing
        if len(spans) > 1 or self._order is not None:
            index = np.concatenate([np.arange(*span) for span in spans])
            index = index if self._order is None else self._order[index]
        part = copy.copy(self)
        part._select(self.events[index], views, self._line_numbers[runs], counts, None)
        return part, index

    def _select(
        self,
        events: Events,
        views: np.ndarray,
        lines: np.ndarray,
        counts: np.ndarray,
        order: np.ndarray | None,
    ) -> None:
        self.events, self.views, self._line_numbers, self._order = events, views, lines, order
        self.data_shape = (len(events),)
        self._lines = self._space.lines.reshape(-1, self._space.lines.shape[-1])[lines]
        self._starts = np.concatenate([[0], np.cumsum(counts)])
        cost = self._starts + _EVENTS_PER_SHEET * np.arange(len(lines) + 1)
        self._effort = (cost, _OPERATIONS_PER_EVENT * float(cost[-1]))

    def _sorted(self, column: np.ndarray) -> np.ndarray:
        return column if self._order is None else column[self._order]

    def _sorted_columns(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        events = self.events
        ring_a, ring_b = self._sorted(events.ring_a), self._sorted(events.ring_b)
        has_tof = self.tof and events.tof_bin is not None
        return (ring_a, ring_b, self._sorted(np.asarray(events.tof_bin)) if has_tof else ring_a[:0])

    def _run(
        self,
        adjoint: bool,
        values: np.ndarray,
        columns: tuple[np.ndarray, np.ndarray, np.ndarray],
        image: np.ndarray,
        start: int,
        stop: int,
    ) -> None:
        space = self._space
        project_events(
            adjoint, image, values, self._lines[start:stop], self._starts[start : stop + 1], *columns,
            space.ring_planes, space.plane_mm, space.volume, as_timing(self.tof),
        )  # fmt: skip
