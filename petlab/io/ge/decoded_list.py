"""List files that hold a table of decoded events, and the corrections.h5 published with one of them."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from petlab.geometry import Events, Scanner, SinogramLayout
from petlab.io.files import HDF5_MAGIC, head
from petlab.io.ge.container import open_rdf
from petlab.io.hdf5 import open_hdf5
from petlab.progress import progress_bar

TABLE = "MiceList/TofCoinc"
_BACKGROUND, _PAIRS = "correction_lists/contam", "all_xtals/"
_ROWS_AT_ONCE = 2**21


def is_corrections(path: Path) -> bool:
    """Whether this is a file of ready-made corrections."""
    if not head(path).startswith(HDF5_MAGIC):
        return False
    with open_hdf5(path) as file:
        return file.find(_BACKGROUND) is not None


def stream_table(path: Path, scanner: Scanner, mashing: int, corrections: Path | None) -> Iterator[Events]:
    """The events, with their background if there are corrections. `scanner` has the mashed TOF bins."""
    with ExitStack() as files:
        table = files.enter_context(open_rdf(path)).dataset(TABLE, (None, 5))
        background = corrections and files.enter_context(open_hdf5(corrections)).dataset(
            _BACKGROUND, (len(table),)
        )
        for start in range(0, max(len(table), 1), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            ring_a, crystal_a, ring_b, crystal_b, dt = table[rows].astype(np.int64).T
            tof_bin = np.round(dt / mashing).astype(int) + scanner.tof.n_bins // 2 if scanner.tof else None
            # A positive dt is nearer crystal a. Row numbers pass as times, to show which rows are kept.
            events = Events.from_crystals(
                scanner, crystal_b, ring_b, crystal_a, ring_a, tof_bin, np.arange(len(dt))
            )
            kept = np.asarray(events.time_s, int)
            yield replace(events, time_s=None, background=background[rows][kept] if background else None)


def read_line_factors(path: Path, scanner: Scanner) -> np.ndarray:
    """Sensitivity times attenuation for every line, as a sinogram of span 1."""
    layout = SinogramLayout(scanner, span=1, tof=False)
    factors = np.zeros(layout.shape, np.float32)
    with open_hdf5(path) as file:
        pairs = file.dataset(_PAIRS + "xtal_ids", (None, 4))
        sensitivity, survival = (file.dataset(_PAIRS + name, (len(pairs),)) for name in ("sens", "atten"))
        starts = range(0, len(pairs), _ROWS_AT_ONCE)
        with progress_bar(f"Reading {path.name}", len(starts)) as bar:
            for start in starts:
                rows = slice(start, start + _ROWS_AT_ONCE)
                crystal_1, ring_1, crystal_2, ring_2 = pairs[rows].astype(np.int64).T
                lines = Events.from_crystals(
                    scanner, crystal_1, ring_1, crystal_2, ring_2, time_s=np.arange(len(ring_1))
                )
                values = (sensitivity[rows] * survival[rows])[np.asarray(lines.time_s, int)]
                factors[lines.view, layout.plane_of_rings[lines.ring_a, lines.ring_b], lines.radial] = values
                bar.update()
    return factors
