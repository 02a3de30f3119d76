"""The projector for lists of events, and the order of transaxial lines in which it wants them."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from petlab.base.errors import PetlabError, require_memory
from petlab.geometry import Events, Grid, Scanner
from petlab.geometry.events import MOST_HELD
from petlab.kernels.events import claim_places, project_events
from petlab.kernels.threads import in_threads
from petlab.operators.base import Operator, as_floats, every_nth
from petlab.operators.sinogram import as_timing, scanner_space

VIEWS_PER_SUBSET = 8
_AT_ONCE, _TRACED_AT_ONCE = 2**20, 2**15
_KEPT = ("ring_a", "ring_b", "tof_bin", "counts", "background")
_BYTES_IN_A_MODEL = 12
_OPERATIONS_PER_EVENT = 50
_EVENTS_PER_SHEET = 120  # making a sheet takes about as long as projecting this many events


class _Runs(Events):
    """Events that are sorted by line. To save memory, `view` and `radial` are made only when asked for."""

    lines: np.ndarray
    starts: np.ndarray  # of each line's events, and one past the last

    @staticmethod
    def of(
        scanner: Scanner, lines: np.ndarray, starts: np.ndarray, columns: dict[str, np.ndarray]
    ) -> "_Runs":
        runs, is_used = object.__new__(_Runs), starts[1:] > starts[:-1]
        starts = np.append(starts[:-1][is_used], starts[-1])
        vars(runs).update(columns, scanner=scanner, lines=lines[is_used], starts=starts)
        return runs

    def __getattr__(self, name: str) -> np.ndarray:
        if name not in ("view", "radial"):
            raise AttributeError(name)
        values = np.divmod(self.lines, self.scanner.n_radial)[name == "radial"]
        column = np.repeat(values.astype(np.int16), np.diff(self.starts))
        return vars(self).setdefault(name, column) if len(column) <= _AT_ONCE else column

    def __getitem__(self, index: Any) -> Events:
        # dataclasses.replace makes a list without runs.
        if "starts" not in vars(self) or not isinstance(index, slice) or (index.step or 1) < 0:
            return super().__getitem__(index)
        start, stop, step = index.indices(len(self))
        starts = -(-(self.starts.clip(start, max(start, stop)) - start) // step)
        return _Runs.of(self.scanner, self.lines, starts, _kept(self, index))


def _kept(events: Events, index: Any) -> dict[str, np.ndarray]:
    """Some events' columns, but for their lines."""
    names = [name for name in (*_KEPT, "time_s") if getattr(events, name) is not None]
    return {name: np.ascontiguousarray(getattr(events, name)[index]) for name in names}


def line_runs(events: Events) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Runs of events on one line: their lines, their lengths, and the order that makes them, or None."""
    if isinstance(events, _Runs) and "starts" in vars(events):
        return events.lines, np.diff(events.starts), None
    scanner, firsts = events.scanner, [np.zeros(min(len(events), 1), np.intp)]
    for start in range(0, len(events), _AT_ONCE):
        view, radial = (column[start : start + _AT_ONCE + 1] for column in (events.view, events.radial))
        firsts.append(np.flatnonzero((view[1:] != view[:-1]) | (radial[1:] != radial[:-1])) + start + 1)
        if sum(map(len, firsts)) > scanner.n_views * scanner.n_radial:
            break
    else:
        heads = events[np.concatenate(firsts)]
        lines = heads.view.astype(np.intp) * scanner.n_radial + heads.radial
        if np.bincount(lines, minlength=1).max() <= 1:
            return lines, np.diff(np.concatenate(firsts), append=len(events)), None
    counts, order = np.zeros(scanner.n_views * scanner.n_radial, np.intp), np.empty(len(events), np.intp)
    _places(events, counts)
    order[_places(events, np.cumsum(counts) - counts)] = np.arange(len(events))
    return np.flatnonzero(counts), counts[counts > 0], order


def sorted_events(stream: Callable[[], Iterable[Events]]) -> Events:
    """A stream's events without their times, line by line. Each of the usual subsets is then one slice."""
    held: list[Events] | None = []
    total, per_line = 0, np.zeros(0, np.intp)
    for piece in stream():
        scanner, total = piece.scanner, total + len(piece)
        per_line = per_line if len(per_line) else np.zeros(scanner.n_views * scanner.n_radial, np.intp)
        _places(piece, per_line)
        held = [*held, replace(piece, time_s=None)] if held is not None and total < MOST_HELD else None
    require_memory(
        total * _BYTES_IN_A_MODEL, f"{total:,} events", "Reconstruct shorter frames, or a fraction."
    )

    sequence, next_place = _line_sequence(scanner), np.empty_like(per_line)
    counts = per_line[sequence]
    next_place[sequence] = np.cumsum(counts) - counts
    ends = next_place + per_line
    names = [name for name in _KEPT if getattr(piece, name) is not None]
    columns = {name: np.empty(total, getattr(piece, name).dtype) for name in names}

    def put(piece: Events, places: np.ndarray, start: int, stop: int) -> None:
        for name, column in columns.items():
            column[places[start:stop]] = getattr(piece, name)[start:stop]

    for piece in stream() if held is None else held:
        places = _places(piece, next_place)
        if (next_place > ends).any():
            break
        in_threads(partial(put, piece, places), len(piece), operations=10 * len(piece))
    if (next_place != ends).any():
        raise PetlabError("The events changed while they were being read. Wait until the file is complete.")
    return _Runs.of(scanner, sequence, np.append(0, np.cumsum(counts)), columns)


def _places(events: Events, next_place: np.ndarray) -> np.ndarray:
    """Each event's place, from its line's next free one, which moves on. From zeros, that counts the lines' events."""
    places, scanner = np.empty(len(events), np.intp), events.scanner
    claim_places(events.view, events.radial, next_place.reshape(scanner.n_views, scanner.n_radial), places)
    return places


def _line_sequence(scanner: Scanner) -> np.ndarray:
    views = np.argsort(
        np.arange(scanner.n_views) % max(1, scanner.n_views // VIEWS_PER_SUBSET), kind="stable"
    )
    return (views[:, None] * scanner.n_radial + np.arange(scanner.n_radial)).ravel()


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

    lists_events = True  #: :meta private:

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
        lines, starts = self._line_numbers[runs], np.append(0, np.cumsum(counts))
        part._select(
            _Runs.of(self.events.scanner, lines, starts, _kept(self.events, index)),
            views,
            lines,
            counts,
            None,
        )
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
        self._lines = self._space.lines.ravel()[lines]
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
        if not self.events.scanner.in_rings:
            for first in range(self._starts[start], self._starts[stop], _TRACED_AT_ONCE):
                some = np.s_[first : min(first + _TRACED_AT_ONCE, self._starts[stop])]
                events = self.events[some if self._order is None else self._order[some]]
                space.trace(adjoint, image, values[some], events, self.tof)
            return
        project_events(
            adjoint, image, values, self._lines[start:stop], self._starts[start : stop + 1], *columns,
            space.ring_planes.astype(np.float32), space.plane_mm, space.volume, as_timing(self.tof),
        )  # fmt: skip
