"""List files that hold a table of decoded events, and the corrections.h5 published with one of them."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from petlab.errors import PetlabError
from petlab.geometry import Events, Scanner, SinogramLayout
from petlab.io.ge.container import open_rdf
from petlab.io.hdf5 import Hdf5, open_hdf5
from petlab.operators.model import non_negative
from petlab.progress import progress_bar

TABLE = "MiceList/TofCoinc"
BACKGROUND, _PAIRS = "correction_lists/contam", "all_xtals/"
_ROWS_AT_ONCE = 2**21


def require_same_events(rdf: Hdf5, corrections: Path) -> None:
    """Raise unless the corrections have a row for each of the table's."""
    size = len(rdf.dataset(TABLE, (None, 5)))
    with open_hdf5(corrections) as file:
        given = len(file.dataset(BACKGROUND, (None,)))
    if given != size:
        raise PetlabError(
            f"{corrections} has corrections for {given:,} events, but {rdf.path} holds {size:,}. It belongs to "
            "another scan: move it away."
        )


def stream_table(path: Path, scanner: Scanner, mashing: int, corrections: Path | None) -> Iterator[Events]:
    """The events, with their background if there are corrections. `scanner` has the mashed TOF bins."""
    with open_rdf(path) as rdf:
        table, tof = rdf.dataset(TABLE, (None, 5)), scanner.tof
        for rows in _pieces(rdf, len(table)):
            ring_a, crystal_a, ring_b, crystal_b, dt = table.astype(np.int32)[rows].T
            tof_bin = np.round(dt / mashing).astype(int) + tof.n_bins // 2 if tof else None
            events, kept = _lines(
                scanner, [crystal_b, ring_b, crystal_a, ring_a], tof_bin
            )  # dt grows towards a
            if corrections:
                with open_hdf5(corrections) as file:
                    events = replace(events, background=_column(file, BACKGROUND, len(table), rows)[kept])
            yield events


def read_line_factors(path: Path, scanner: Scanner) -> np.ndarray:
    """Sensitivity times attenuation for every line, as a sinogram of span 1."""
    layout = SinogramLayout(scanner, span=1, tof=False)
    factors = np.zeros(layout.shape, np.float32)
    with open_hdf5(path) as file:
        pairs = file.dataset(_PAIRS + "xtal_ids", (None, 4))
        for rows in _pieces(file, len(pairs)):
            lines, kept = _lines(scanner, list(pairs.astype(np.int32)[rows].T))
            sensitivity, survival = (
                _column(file, _PAIRS + name, len(pairs), rows) for name in ("sens", "atten")
            )
            plane = layout.plane_of_rings[lines.ring_a, lines.ring_b]
            factors[lines.view, plane, lines.radial] = (sensitivity * survival)[kept]
    return factors


def _pieces(file: Hdf5, size: int) -> Iterator[slice]:
    starts = range(0, max(size, 1), _ROWS_AT_ONCE)
    with progress_bar(f"Reading {file.path.name}", len(starts)) as bar:
        for start in starts:
            yield slice(start, start + _ROWS_AT_ONCE)
            bar.update()


def _lines(
    scanner: Scanner, ends: list[np.ndarray], tof_bin: np.ndarray | None = None
) -> tuple[Events, np.ndarray]:
    """Events, and the rows that they come from, whose numbers pass as times."""
    crystal_1, ring_1, crystal_2, ring_2 = ends
    events = Events.from_crystals(
        scanner, crystal_1, ring_1, crystal_2, ring_2, tof_bin, np.arange(len(ring_1))
    )
    return replace(events, time_s=None), np.asarray(events.time_s, int)


def _column(file: Hdf5, name: str, size: int, rows: slice) -> np.ndarray:
    values = file.dataset(name, (size,)).astype(np.float32)[rows]
    return non_negative(f"values of {name}", values, values.shape)
