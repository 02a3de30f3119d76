"""Merged crystals: a coarse scanner on which attenuation can be found from the counts."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from petlab.corrections.scatter import Scatter
from petlab.data.crystals import PairFactors
from petlab.geometry import Events, Scanner, SinogramLayout
from petlab.kernels.joint import count_events
from petlab.kernels.threads import in_threads

_EVENTS_AT_ONCE = 2**20
_LEAST_CRYSTALS = 48
_BINS_PER_FWHM = 2.0


class Mashing:
    """Sums a scanner's events and corrections on lines about `spacing_mm` apart, radially and axially."""

    def __init__(self, scanner: Scanner, spacing_mm: float) -> None:
        merged = max(1, round(spacing_mm * scanner.n_crystals / (math.pi * scanner.radius_mm)))
        crystals = min(scanner.n_crystals, max(_LEAST_CRYSTALS, 2 * round(scanner.n_crystals / merged / 2)))
        rings = int(np.clip(scanner.length_mm / (2 * spacing_mm), min(2, scanner.n_rings), scanner.n_rings))
        self._fine = scanner
        self._crystal = np.arange(scanner.n_crystals) * crystals // scanner.n_crystals
        self._ring = (np.arange(scanner.n_rings) * rings // scanner.n_rings).astype(np.int16)
        tof, self._tof_merged = scanner.tof, 1
        if tof:
            most = max(1, tof.fwhm_ps / _BINS_PER_FWHM / tof.bin_ps)
            self._tof_merged = max(n for n in range(1, int(most) + 1) if tof.n_bins % n == 0)
        coarse = replace(
            scanner,
            crystal_angles_deg=_means(scanner.crystal_angles_deg, self._crystal),
            ring_z_mm=_means(scanner.ring_z_mm, self._ring),
            n_radial=min(
                2 * math.ceil(scanner.n_radial // 2 * crystals / scanner.n_crystals) + 3, crystals - 1
            ),
            max_ring_difference=rings - 1,
            tof=tof and tof.mashed(self._tof_merged),
            crystal_radii_mm=scanner.crystal_radii_mm and _means(scanner.crystal_radii_mm, self._crystal),
            table=None,
            gaps=(),
            span=1,
            tof_mashing=1,
        )
        self.layout = SinogramLayout(coarse)

    def counts(self, events: Events) -> np.ndarray:
        """The sinogram of some events."""
        coarse, n_planes = self.layout.scanner, self.layout.n_planes
        n_bins = coarse.tof.n_bins if coarse.tof else 1
        bins = np.arange(n_bins * self._tof_merged) // self._tof_merged
        planes = self.layout.plane_of_rings[np.ix_(self._ring, self._ring)]
        tables = (self._lines, np.array([planes, planes.T]), np.array([bins, n_bins - 1 - bins]))

        total = np.zeros((coarse.n_views * coarse.n_radial, n_planes, n_bins), np.float32)
        for start in range(0, len(events), _EVENTS_AT_ONCE):
            some = events[start : start + _EVENTS_AT_ONCE]
            tof_bin = some.ring_a[:0] if some.tof_bin is None else some.tof_bin
            counts = np.zeros(0, np.float32) if some.counts is None else some.counts
            count_events(total, some.view, some.radial, some.ring_a, some.ring_b, tof_bin, counts, *tables)
        by_view = total.reshape(coarse.n_views, coarse.n_radial, n_planes, n_bins)
        out = np.empty((n_bins, coarse.n_views, n_planes, coarse.n_radial), np.float32)
        in_threads(lambda i, j: np.copyto(out[:, i:j], by_view[i:j].transpose(3, 0, 2, 1)), coarse.n_views)
        return out.reshape(self.layout.shape)

    @cached_property
    def _lines(self) -> np.ndarray:
        """For each view and radial bin: its merged line, or -1 for the few that have none; and if it is reversed."""
        coarse = self.layout.scanner
        line_of = np.full((coarse.n_crystals, coarse.n_crystals, 2), -1, np.int32)
        a, b = coarse.line_crystals.reshape(-1, 2).T
        line_of[a, b, 0] = line_of[b, a, 0] = np.arange(len(a))
        line_of[a, b, 1], line_of[b, a, 1] = 0, 1
        return line_of[*np.moveaxis(self._crystal[self._fine.line_crystals], -1, 0)]

    def summed(self, factors: PairFactors) -> np.ndarray:
        """The sum of a quantity over the lines that each merged line holds."""
        from scipy import sparse  # slow to import

        fine, flat = SinogramLayout(self._fine, span=1, tof=False), self.layout.without_tof()
        ring_a, ring_b, plane = fine.ring_pairs
        ones, shape = np.ones(len(plane), np.float32), (flat.n_planes, fine.n_planes)
        ahead, behind = (
            sparse.csr_array((ones, (flat.plane_of_rings[self._ring[one], self._ring[other]], plane)), shape)
            for one, other in ((ring_a, ring_b), (ring_b, ring_a))
        )
        n_views, n_radial = flat.scanner.n_views, flat.scanner.n_radial

        def add_up(start: int, stop: int) -> np.ndarray:
            total = np.zeros((n_views * n_radial, flat.n_planes), np.float32)
            for view in range(start, stop):
                values, (lines, way) = factors.sinogram(fine, [view]), self._lines[view].T
                for is_reversed, to_planes in enumerate((ahead, behind)):
                    if (chosen := (lines >= 0) & (way == is_reversed)).any():
                        merged = to_planes @ values.reshape(fine.n_planes, -1)
                        np.add.at(total, lines[chosen], merged.T[chosen])
            return total

        total = np.sum(in_threads(add_up, self._fine.n_views, 4 * math.prod(flat.shape)), axis=0)
        return np.ascontiguousarray(total.reshape(n_views, n_radial, -1).swapaxes(1, 2)).reshape(flat.shape)

    def scatter(self, scatter: Scatter, efficiency: np.ndarray) -> np.ndarray:
        """The scatter's sinogram, given the `summed` efficiency."""
        coarse = self.layout.scanner
        slices = np.arange(2 * coarse.n_rings - 1)
        sums = np.add.outer(self._ring, self._ring).ravel()
        scales = scatter.scale[np.add.outer(*[np.arange(self._fine.n_rings)] * 2).ravel()]
        scale = np.array([scales[sums == number].mean() for number in slices])
        plain = replace(scatter, efficiency=PairFactors(coarse), scale=scale)
        first, out = plain.sinogram(self.layout, [0]), np.empty(self.layout.shape, np.float32)
        out[..., :1, :, :] = first * efficiency[:1]  # which also made the table that the threads share

        def fill(start: int, stop: int) -> None:
            views = np.s_[start + 1 : stop + 1]
            some = plain.sinogram(self.layout, np.arange(coarse.n_views)[views])
            np.multiply(some, efficiency[views], out=out[..., views, :, :])

        in_threads(fill, coarse.n_views - 1)
        return out


def _means(values: tuple[float, ...], groups: np.ndarray) -> tuple[float, ...]:
    return tuple(np.bincount(groups, values) / np.bincount(groups))
