"""The projector for lists of events."""

import copy

import numpy as np
from numpy.typing import ArrayLike

from petlab.geometry import Events, Grid
from petlab.kernels.events import project_events, sort_by_line
from petlab.operators.base import Operator, as_floats, every_nth
from petlab.operators.sheets import SheetSpace, as_timing

_EVENTS_PER_SHEET = 60  # making a sheet takes about as long as projecting this many events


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
        self._space = SheetSpace(self.grid, scanner.line_ends_mm, scanner.ring_z_mm, scanner.tof)
        self._select(events, np.arange(scanner.n_views), *_line_order(events))

    def forward(self, image: ArrayLike) -> np.ndarray:
        """The projection of an image along each event."""
        values = np.empty(self.data_shape, np.float32)
        columns = self._sorted_columns()
        self._space.project(image, lambda *share: self._run(False, values, columns, *share), self._cost)
        if self._order is not None:
            values[self._order] = values.copy()
        return values

    def adjoint(self, data: ArrayLike) -> np.ndarray:
        """The backprojection of one value for each event."""
        values = self._sorted(as_floats("list of values", data, self.data_shape, np.float32))
        columns = self._sorted_columns()
        return self._space.backproject(lambda *share: self._run(True, values, columns, *share), self._cost)

    def subset(self, number: int, subsets: int) -> tuple["EventProjector", np.ndarray]:
        """The events in every `subsets`-th view, from view `number`."""
        views = every_nth(number, subsets, len(self.views), "views")
        n_radial = self.events.scanner.n_radial
        edges = self._starts[::n_radial]
        index = np.concatenate(
            [np.arange(*run) for run in zip(edges[:-1][views], edges[1:][views], strict=True)]
        )
        if self._order is not None:
            index = self._order[index]
        part = copy.copy(self)
        per_line = np.diff(self._starts).reshape(-1, n_radial)[views].ravel()
        part._select(self.events[index], self.views[views], per_line, None)
        return part, index

    def _select(
        self, events: Events, views: np.ndarray, per_line: np.ndarray, order: np.ndarray | None
    ) -> None:
        self.events, self.views, self._order = events, views, order
        self.data_shape = (len(events),)
        self._lines = self._space.lines[views].reshape(len(per_line), -1)
        self._starts = np.concatenate([[0], np.cumsum(per_line)])
        self._cost = self._starts + _EVENTS_PER_SHEET * np.concatenate([[0], np.cumsum(per_line > 0)])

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


def sort_events(events: Events) -> Events:
    """The events in the order of their transaxial lines, in which everything about them is faster."""
    order = _line_order(events)[1]
    return events if order is None else events[order]


def _line_order(events: Events) -> tuple[np.ndarray, np.ndarray | None]:
    """The number of events on each line, and the order that sorts them: None if they are sorted."""
    scanner = events.scanner
    starts = np.zeros(scanner.n_views * scanner.n_radial + 1, np.intp)
    order = np.empty(len(events), np.intp)
    sort_by_line(events.view, events.radial, scanner.n_radial, starts, order)
    return np.diff(starts), None if (order[1:] > order[:-1]).all() else order
