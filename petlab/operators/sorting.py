"""Putting events in the order of their transaxial lines, in which everything about them is faster."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from petlab.errors import PetlabError
from petlab.geometry import Events, Scanner
from petlab.kernels.events import claim_places
from petlab.kernels.threads import each_in_threads
from petlab.memory import require_memory

VIEWS_PER_SUBSET = 8
_AT_ONCE = 2**20
_MOST_HELD = 30_000_000  # longer lists are read twice, not held twice
_BYTES_IN_A_MODEL = 20


def line_runs(events: Events) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Runs of events on one line: their lines, their lengths, and the order that makes them, or None."""
    scanner, firsts = events.scanner, [np.zeros(min(len(events), 1), np.intp)]
    for start in range(0, len(events), _AT_ONCE):
        view, radial = (column[start : start + _AT_ONCE + 1] for column in (events.view, events.radial))
        firsts.append(np.flatnonzero((view[1:] != view[:-1]) | (radial[1:] != radial[:-1])) + start + 1)
        if sum(map(len, firsts)) > scanner.n_views * scanner.n_radial:
            break
    else:
        lines = _lines(events[np.concatenate(firsts)])
        if np.bincount(lines, minlength=1).max() <= 1:
            return lines, np.diff(np.concatenate(firsts), append=len(events)), None
    lines, order = _lines(events), np.empty(len(events), np.intp)
    counts = np.bincount(lines, minlength=scanner.n_views * scanner.n_radial)
    order[_places(lines, np.cumsum(counts) - counts)] = np.arange(len(events))
    return np.flatnonzero(counts), counts[counts > 0], order


def sorted_events(stream: Callable[[], Iterable[Events]]) -> Events:
    """A stream's events without their times, line by line. Each of the usual subsets is then one slice."""
    held: list[Events] | None = []
    total, per_line = 0, np.zeros((), np.intp)
    for piece in stream():
        scanner, total = piece.scanner, total + len(piece)
        per_line = per_line + np.bincount(_lines(piece), minlength=scanner.n_views * scanner.n_radial)
        held = [*held, replace(piece, time_s=None)] if held is not None and total < _MOST_HELD else None
    require_memory(
        total * _BYTES_IN_A_MODEL, f"{total:,} events", "Reconstruct shorter frames, or a fraction."
    )

    sequence, next_place = _line_sequence(scanner), np.empty_like(per_line)
    counts = per_line[sequence]
    next_place[sequence] = np.cumsum(counts) - counts
    ends = next_place + per_line
    names = [
        name
        for name in ("ring_a", "ring_b", "tof_bin", "counts", "background")
        if getattr(piece, name) is not None
    ]
    columns = {name: np.empty(total, getattr(piece, name).dtype) for name in names}

    def put(piece: Events, places: np.ndarray, name: str) -> None:
        columns[name][places] = getattr(piece, name)

    for piece in stream() if held is None else held:
        places = _places(_lines(piece), next_place)
        if (next_place > ends).any():
            break
        list(each_in_threads(partial(put, piece, places), names))
    if (next_place != ends).any():
        raise PetlabError("The events changed while they were being read. Wait until the file is complete.")
    view, radial = (
        np.repeat(part.astype(np.int16), counts) for part in np.divmod(sequence, scanner.n_radial)
    )
    return Events(scanner, view, radial, **columns)


def _lines(events: Events) -> np.ndarray:
    return events.view.astype(np.intp) * events.scanner.n_radial + events.radial


def _places(lines: np.ndarray, next_place: np.ndarray) -> np.ndarray:
    places = np.empty_like(lines)
    claim_places(lines, next_place, places)
    return places


def _line_sequence(scanner: Scanner) -> np.ndarray:
    views = np.argsort(
        np.arange(scanner.n_views) % max(1, scanner.n_views // VIEWS_PER_SUBSET), kind="stable"
    )
    return (views[:, None] * scanner.n_radial + np.arange(scanner.n_radial)).ravel()
