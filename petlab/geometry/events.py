"""Lists of coincidence events."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from petlab.base.errors import PetlabError
from petlab.geometry.layout import SinogramLayout, as_layout
from petlab.geometry.scanner import Scanner, require_same_lines

_AT_ONCE = 2**21
_COLUMNS = ("view", "radial", "ring_a", "ring_b", "tof_bin", "time_s", "counts", "background")

MOST_HELD = 30_000_000  # a longer list is read again, not kept for a second use


@dataclass(frozen=True, eq=False, repr=False)
class Events:
    """A list of coincidences on a scanner. Index it like an array to select some.

    Attributes
    ----------
    scanner : Scanner
    view, radial : int16 arrays
        The transaxial line of each event.
    ring_a, ring_b : int16 arrays
        The rings at ends A and B of that line.
    tof_bin : int16 array or None
        Index into the bins of ``scanner.tof``.
    time_s : float32 array or None
        Time since the start of the scan, in s.
    counts : float32 array or None
        How many coincidences each entry stands for, as when it is a bin of a sinogram. None means one.
    background : float32 array or None
        The expected randoms and scatter in each event's bin, where a file gives them ready-made.
    """

    scanner: Scanner
    view: np.ndarray
    radial: np.ndarray
    ring_a: np.ndarray
    ring_b: np.ndarray
    tof_bin: np.ndarray | None = None
    time_s: np.ndarray | None = None
    counts: np.ndarray | None = None
    background: np.ndarray | None = None

    def __post_init__(self) -> None:
        scanner = self.scanner
        limits = {
            "view": scanner.n_views,
            "radial": scanner.n_radial,
            "ring_a": scanner.n_rings,
            "ring_b": scanner.n_rings,
            "tof_bin": scanner.tof.n_bins if scanner.tof else 0,
        }
        for name, column in self._columns().items():
            if np.shape(column) != (np.size(self.view),):
                raise PetlabError(
                    f"Events need one {name} for each event, not an array of {np.shape(column)}."
                )
            if name in limits:
                column = _indices(name, column, limits[name], scanner)
            dtype = np.int16 if name in limits else np.float32
            object.__setattr__(self, name, np.ascontiguousarray(column, dtype))

    @classmethod
    def from_crystals(
        cls,
        scanner: Scanner,
        crystal_1: ArrayLike,
        ring_1: ArrayLike,
        crystal_2: ArrayLike,
        ring_2: ArrayLike,
        tof_bin: ArrayLike | None = None,
        time_s: ArrayLike | None = None,
    ) -> "Events":
        """Events from their two crystals, in either order.

        `tof_bin` grows from the first crystal towards the second; `time_s` is in s. Pairs outside the
        scanner's radial bins or ring differences are left out.
        """
        first = _indices("crystal", crystal_1, scanner.n_crystals, scanner)
        second = _indices("crystal", crystal_2, scanner.n_crystals, scanner)
        rings = [
            _indices("ring", ring, scanner.n_rings, scanner).astype(np.int16) for ring in (ring_1, ring_2)
        ]
        pair = first.astype(np.intp) * scanner.n_crystals + second
        view, radial, is_reversed = (table.take(pair) for table in _line_tables(scanner))
        columns = {
            "view": view,
            "radial": radial,
            "ring_a": np.where(is_reversed, rings[1], rings[0]),
            "ring_b": np.where(is_reversed, rings[0], rings[1]),
        }
        if tof_bin is not None:
            n_bins = scanner.tof.n_bins if scanner.tof else 0
            bins = _indices("tof_bin", tof_bin, n_bins, scanner).astype(np.int16)
            columns["tof_bin"] = np.where(is_reversed, n_bins - 1 - bins, bins)
        if time_s is not None:
            columns["time_s"] = np.asarray(time_s)
        kept = (view >= 0) & (abs(rings[0] - rings[1]) <= scanner.max_ring_difference)
        if not kept.all():
            columns = {name: column[kept] for name, column in columns.items()}
        return cls(scanner, **columns)

    @classmethod
    def from_numbers(
        cls,
        scanner: Scanner,
        first: ArrayLike,
        second: ArrayLike,
        tof_bin: ArrayLike | None = None,
        time_s: ArrayLike | None = None,
    ) -> "Events":
        """As `from_crystals`, with each crystal named by its row in `Scanner.from_crystals`, from 0."""
        if (table := scanner.table) is None:
            raise PetlabError(f"{scanner.name} has no table of crystals. Use Events.from_crystals.")
        a, b = (_indices("crystal number", one, len(table.ring), scanner) for one in (first, second))
        places = (column.take(one) for one in (a, b) for column in (table.position, table.ring))
        return cls.from_crystals(scanner, *places, tof_bin=tof_bin, time_s=time_s)  # type: ignore[misc]

    @classmethod
    def from_sinogram(cls, counts: ArrayLike, layout: Scanner | SinogramLayout) -> "Events":
        """One event for each count of a sinogram whose planes each hold one ring pair."""
        layout, counts = as_layout(layout), np.asarray(counts)
        if counts.shape != layout.shape:
            raise PetlabError(f"The sinogram has shape {counts.shape}, but its layout has {layout.shape}.")
        if layout.pairs_per_plane.max() > 1:
            raise PetlabError("This layout merges ring pairs, so the events' rings are lost. Use span=1.")
        bins = np.flatnonzero(counts)
        repeats = counts.ravel()[bins]
        if not (np.isfinite(repeats) & (repeats > 0) & (repeats == np.floor(repeats))).all():
            raise PetlabError("Only whole, non-negative counts can be listed as events.")
        scanner = layout.scanner
        full_shape = (
            layout.tof.n_bins if layout.tof else 1,
            scanner.n_views,
            layout.n_planes,
            scanner.n_radial,
        )
        tof_bin, view, plane, radial = np.unravel_index(np.repeat(bins, repeats.astype(int)), full_shape)
        ring_a, ring_b, plane_of_pair = layout.ring_pairs
        pair = np.argsort(plane_of_pair)[plane]
        scanner = replace(scanner, max_ring_difference=layout.max_ring_difference)
        if layout.tof:
            scanner = replace(scanner, tof=layout.tof, tof_mashing=1)
        return cls(scanner, view, radial, ring_a[pair], ring_b[pair], tof_bin if layout.tof else None)

    @classmethod
    def concatenate(cls, parts: Iterable["Events"]) -> "Events":
        """Join lists from one scanner."""
        parts = list(parts)
        kinds = {(part.scanner, tuple(part._columns())) for part in parts}
        if len(kinds) != 1:
            raise PetlabError("Give at least one list of events, all with the same scanner and columns.")
        scanner, names = kinds.pop()
        return cls(scanner, **{name: np.concatenate([getattr(p, name) for p in parts]) for name in names})

    def __len__(self) -> int:
        return len(self.ring_a)

    def __getitem__(self, index: Any) -> "Events":
        return Events(self.scanner, **{name: np.atleast_1d(c[index]) for name, c in self._columns().items()})

    def __repr__(self) -> str:
        timing = "without" if self.tof_bin is None else "with"
        return f"<{len(self):,} events {timing} TOF on {self.scanner.name}>"

    @property
    def total(self) -> float:
        """The number of coincidences."""
        return len(self) if self.counts is None else float(self.counts.sum(dtype=float))

    @property
    def crystals(self) -> tuple[np.ndarray, np.ndarray]:
        """The crystal within its ring at end A and at end B of each event."""
        line = self.view.astype(np.intp) * self.scanner.n_radial + self.radial
        ends = self.scanner.line_crystals.reshape(-1, 2).take(line, axis=0)
        return ends[:, 0], ends[:, 1]

    def ends_mm(self) -> tuple[np.ndarray, np.ndarray]:
        """x, y, z of end A and of end B of each event, in mm, each shaped (events, 3)."""
        places, (crystal_a, crystal_b) = self.scanner.crystal_mm, self.crystals
        return places[self.ring_a, crystal_a], places[self.ring_b, crystal_b]

    def mash_tof(self, factor: int) -> "Events":
        """The same events with every `factor` neighbouring TOF bins merged."""
        if self.tof_bin is None or self.scanner.tof is None:
            raise PetlabError("These events have no TOF bins to mash.")
        scanner = replace(self.scanner, tof=self.scanner.tof.mashed(factor), tof_mashing=1)
        return replace(self, scanner=scanner, tof_bin=self.tof_bin // factor)

    def lookup(self, sinogram: ArrayLike, layout: Scanner | SinogramLayout) -> np.ndarray:
        """The value of a sinogram at each event's bin; zero for events that the layout leaves out.

        A sinogram without the layout's TOF axis gives the same value in every TOF bin.
        """
        layout, sinogram = as_layout(layout), np.asarray(sinogram)
        if sinogram.shape == layout.without_tof().shape:
            layout = layout.without_tof()
        if sinogram.shape != layout.shape:
            raise PetlabError(f"The sinogram has shape {sinogram.shape}, but its layout has {layout.shape}.")
        bins, kept = self._bins(layout)
        return np.where(kept, sinogram[np.unravel_index(bins, sinogram.shape)], 0)

    def histogram(self, layout: Scanner | SinogramLayout) -> np.ndarray:
        """Count the events in each bin of a layout, as float32.

        The result is dense. At SIGNA size it takes 0.6 GB without TOF and 17 GB with it.
        """
        layout = as_layout(layout)
        counts = np.zeros(layout.shape, np.float32)
        for start in range(0, max(len(self), 1), _AT_ONCE):
            some = self[start : start + _AT_ONCE]
            bins, kept = some._bins(layout)
            np.add.at(counts.ravel(), bins[kept], np.float32(1) if some.counts is None else some.counts[kept])
        return counts

    def _bins(self, layout: SinogramLayout) -> tuple[np.ndarray, np.ndarray]:
        """Each event's index in the flattened sinogram, and whether the layout has a bin for it."""
        ours = self.scanner
        require_same_lines(ours, layout.scanner)
        plane = layout.plane_of_rings[self.ring_a, self.ring_b]
        bins = self.view.astype(np.intp)
        if layout.tof:
            if self.tof_bin is None or ours.tof is None or ours.tof.n_bins % layout.tof.n_bins:
                raise PetlabError("The events lack this layout's TOF bins. Use layout.without_tof().")
            bins += self.tof_bin.astype(np.intp) // (ours.tof.n_bins // layout.tof.n_bins) * ours.n_views
        return (bins * layout.n_planes + np.maximum(plane, 0)) * ours.n_radial + self.radial, plane >= 0

    def _columns(self) -> dict[str, np.ndarray]:
        return {name: column for name in _COLUMNS if (column := getattr(self, name)) is not None}


def _indices(name: str, values: ArrayLike, limit: int, scanner: Scanner) -> np.ndarray:
    """Check indices here, since the kernels do not."""
    array = np.asarray(values)
    if not array.size:
        return array.astype(np.int16)
    if array.dtype.kind not in "iu":
        raise PetlabError(f"Each event's {name} must be an integer, not {array.dtype}.")
    if array.min() < 0 or array.max() >= limit:
        raise PetlabError(
            f"Events have {name} from {array.min()} to {array.max()}; {scanner.name} has {limit}."
        )
    return array


@lru_cache(maxsize=4)
def _line_tables(scanner: Scanner) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each ordered pair of crystals: its view (or -1), its radial bin, and whether it runs B to A."""
    size = (scanner.n_crystals,) * 2
    view, radial, is_reversed = (np.full(size, -1, np.int16), np.zeros(size, np.int16), np.zeros(size, bool))
    a, b = np.moveaxis(scanner.line_crystals, -1, 0)
    for pair in ((a, b), (b, a)):
        view[pair], radial[pair] = np.indices(a.shape)
    is_reversed[b, a] = True
    return view, radial, is_reversed
