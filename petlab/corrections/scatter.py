"""A scatter estimate: a coarse table, read out on a scanner's lines."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from petlab.data.crystals import PairFactors
from petlab.geometry import Events, Scanner, SinogramLayout, TimeOfFlight
from petlab.geometry.layout import sum_over_lines
from petlab.kernels.corrections import interpolate_events
from petlab.kernels.lanes import LANES
from petlab.kernels.threads import in_threads


@dataclass(frozen=True, eq=False, repr=False)
class Scatter:
    """Expected scattered coincidences, from `single_scatter` or `Corrections.scatter`.

    Attributes
    ----------
    efficiency : PairFactors
        What turns a line integral into counts.
    scale : ndarray
        A factor for each slice, that is for each sum of the two rings.
    """

    efficiency: PairFactors
    scale: np.ndarray
    # [around A, around B, ring A, ring B, position towards B], in activity × mm, before timing blurs it.
    _table: np.ndarray
    _position_mm: float

    def at(self, events: Events, tof: bool = True) -> np.ndarray:
        """The scatter in each event's bin: its TOF bin, or with `tof` False its whole line."""
        return self.before_efficiency(events, tof) * self.efficiency.at(events)

    def before_efficiency(self, events: Events, tof: bool = True) -> np.ndarray:
        """The same, for a caller that has the events' efficiencies already.

        :meta private:
        """
        bins = events.scanner.tof if tof and events.tof_bin is not None else None
        (table, shape), out = self._table_for(bins), np.empty(len(events), np.float32)
        position = np.zeros(len(events), np.float32)
        if bins and events.tof_bin is not None:
            position = np.linspace(0, shape[-1] - 1, bins.n_bins, dtype=np.float32)[events.tof_bin]
        columns = (out, events.view, events.radial, events.ring_a, events.ring_b, position)
        tables = (table, shape[::2], self._line_detectors, self._ring_detectors)
        in_threads(lambda i, j: interpolate_events(*[*(c[i:j] for c in columns), *tables]), len(events))  # type: ignore[arg-type]
        out *= self.scale.astype(np.float32)[events.ring_a + events.ring_b]
        return out

    def sinogram(self, layout: SinogramLayout, views: ArrayLike | None = None) -> np.ndarray:
        """The scatter in each bin of a layout, for all `views` or some."""
        scanner = layout.scanner
        chosen = np.arange(scanner.n_views)[slice(None) if views is None else np.asarray(views)]
        flat, shape = self._table_for(layout.tof)
        table = flat[:-LANES].reshape(shape)
        n_bins = layout.tof.n_bins if layout.tof else 1
        if table.shape[-1] != n_bins:
            table = table @ _hats(np.linspace(0, table.shape[-1] - 1, n_bins), table.shape[-1]).T
        ring_a, ring_b, plane = layout.ring_pairs
        along = _hats(self._ring_detectors, table.shape[2])
        pair_weights = (
            along[ring_a, :, None] * along[ring_b, None, :] * self.scale[ring_a + ring_b, None, None]
        )
        to_planes = np.zeros((layout.n_planes, *table.shape[2:4]), np.float32)
        np.add.at(to_planes, plane, pair_weights / layout.pairs_per_plane[plane, None, None])
        out = np.empty((n_bins, len(chosen), layout.n_planes, scanner.n_radial), np.float32)
        to_planes = to_planes.reshape(layout.n_planes, -1)
        for index, view in enumerate(chosen):
            (i, j), (u, v) = (array.T[..., None] for array in np.divmod(self._line_detectors[view], 1))
            lines = np.zeros((scanner.n_radial, *table.shape[2:]), np.float32)
            for di, dj in np.ndindex(2, 2):
                a, b = ((k + step).astype(int).ravel() % len(table) for k, step in ((i, di), (j, dj)))
                lines += table[a, b] * ((1 - abs(u - di)) * (1 - abs(v - dj)))[..., None, None]
            out[:, index] = to_planes @ np.ascontiguousarray(lines.reshape(len(lines), -1, n_bins).T)
        out *= self.efficiency.sinogram(layout, chosen)
        return out if layout.tof else out[0]

    @cached_property
    def total(self) -> float:
        """The scattered coincidences on all lines."""
        return sum_over_lines(self.efficiency.scanner, self.sinogram)

    def _table_for(self, tof: TimeOfFlight | None) -> tuple[np.ndarray, tuple[int, ...]]:
        """The table in TOF bins, flat and with a spare vector for the kernel to read; and its shape."""
        if tof not in self._tables:
            # Many small products, since a large one wakes BLAS's threads, which then spin beside ours.
            shares, rows = self._shares(tof), self._table.reshape(-1, *self._table.shape[-2:])
            flat = np.zeros(rows[..., 0].size * shares.shape[1] + LANES, np.float32)
            out = flat[:-LANES].reshape(*rows.shape[:2], -1)
            in_threads(
                lambda i, j: np.matmul(rows[i:j], shares, out=out[i:j]), len(rows), operations=rows.size
            )
            self._tables[tof] = flat, (*self._table.shape[:-1], shares.shape[1])
        return self._tables[tof]

    @cached_property
    def _tables(self) -> dict[TimeOfFlight | None, tuple[np.ndarray, tuple[int, ...]]]:
        return {}

    def _shares(self, tof: TimeOfFlight | None) -> np.ndarray:
        """[position, bin]: the share that one TOF bin counts, at even steps from the first to the last; or all."""
        from scipy.special import ndtr  # slow to import

        n_positions = self._table.shape[-1]
        if tof is None:
            return np.ones((n_positions, 1), np.float32)
        ends_mm = tof.centres_mm[[0, -1]]
        positions_mm = (np.arange(n_positions) - (n_positions - 1) / 2) * self._position_mm
        steps = min(tof.n_bins, int(np.ptp(ends_mm) / self._position_mm * 1.5) + 2)
        # Binning the positions has already added their width²/6 to the variance.
        sigma_mm = np.sqrt(max(tof.sigma_mm**2 - self._position_mm**2 / 6, self._position_mm**2 / 4))
        distance = np.linspace(ends_mm[0], ends_mm[1], steps) - positions_mm[:, None]
        shares = ndtr((distance + tof.bin_mm / 2) / sigma_mm) - ndtr((distance - tof.bin_mm / 2) / sigma_mm)
        return shares.astype(np.float32)

    @property
    def _line_detectors(self) -> np.ndarray:
        return _crossings(self.efficiency.scanner, len(self._table))

    @cached_property
    def _ring_detectors(self) -> np.ndarray:
        z_mm = np.array(self.efficiency.scanner.ring_z_mm)
        return ((z_mm - z_mm[0]) / np.ptp(z_mm) * (self._table.shape[2] - 1)).astype(np.float32)


@lru_cache(maxsize=2)
def _crossings(scanner: Scanner, n_around: int) -> np.ndarray:
    """The table's detectors lie on a cylinder, so each line goes by where it crosses that."""
    ends = scanner.line_ends_mm[..., 0] * 1j - scanner.line_ends_mm[..., 1]
    way = np.diff(ends) / abs(np.diff(ends))
    across = (ends[..., :1] / way).imag.clip(-scanner.radius_mm, scanner.radius_mm)
    crossings = way * (np.sqrt(scanner.radius_mm**2 - across**2) * [-1, 1] + 1j * across)
    return (np.angle(crossings) / (2 * np.pi) % 1 * n_around).astype(np.float32)


def share_of(scatter: Scatter, efficiency: PairFactors) -> Scatter:
    """The scatter in a share of a scan's time, which has this efficiency. The two keep one set of binned tables."""
    part = replace(scatter, efficiency=efficiency)
    vars(part)["_tables"] = scatter._tables
    return part


def spread_by_counts(scatter: ArrayLike, counts: ArrayLike) -> np.ndarray:
    """Share a non-TOF scatter sinogram among TOF bins in proportion to the `counts` in them.

    This is the stopgap of Wadhwa (2020), kept for comparison. It is biased: it puts scatter where the
    trues are, and so takes contrast from hot regions. Lines without counts get an even share.
    """
    counts = np.asarray(counts, np.float32)
    totals = counts.sum(axis=0)
    shares = np.divide(counts, totals, out=np.full_like(counts, 1 / len(counts)), where=totals > 0)
    return np.asarray(shares * np.asarray(scatter, np.float32))


def _hats(positions: np.ndarray, size: int) -> np.ndarray:
    """[position, index]: the weights of linear interpolation."""
    return np.maximum(1 - abs(positions[:, None] - np.arange(size)), 0).astype(np.float32)
