"""Quantities that are a product over a line's two crystals: efficiencies, live time and randoms."""

import numpy as np
from numpy.typing import ArrayLike

from petlab.errors import PetlabError
from petlab.geometry import Events, Scanner, SinogramLayout
from petlab.geometry.scanner import require_same_lines
from petlab.kernels.pairs import event_products, sinogram_products
from petlab.kernels.threads import in_threads
from petlab.operators.model import non_negative


class PairFactors:
    """A value for every pair of crystals: ``per_crystal[A] * per_crystal[B] * geometric[bin]``.

    As a normalisation it holds *efficiencies*, which multiply the model. Gaps are always zero.

    Parameters
    ----------
    scanner : Scanner
    per_crystal : float or array shaped (rings, crystals)
    geometric : array shaped (period, planes, radial bins), optional
        A factor for each ring pair in a bin of the scanner's usual layout. View v takes row
        ``v % period``. One plane stands for all.
    """

    def __init__(
        self, scanner: Scanner, per_crystal: ArrayLike = 1.0, geometric: ArrayLike | None = None
    ) -> None:
        shape, usual = (scanner.n_rings, scanner.n_crystals), SinogramLayout(scanner, tof=False)
        self.scanner = scanner
        values = non_negative("crystal values", per_crystal, shape, broadcast=True) * scanner.is_crystal
        self.per_crystal = np.ascontiguousarray(values, np.float32)
        table = np.ones((1, 1, scanner.n_radial)) if geometric is None else np.asarray(geometric)
        if table.shape[1:] not in ((1, scanner.n_radial), (usual.n_planes, scanner.n_radial)) or not len(
            table
        ):
            raise PetlabError(
                f"Geometric factors for {scanner.name} are shaped (period, {usual.n_planes} or 1, "
                f"{scanner.n_radial}), not {table.shape}."
            )
        self.geometric = np.require(
            non_negative("geometric factors", table, table.shape), np.float32, ["C", "W"]
        )
        self._geometric_plane = usual.plane_of_rings.clip(0, table.shape[1] - 1)

    def at(self, events: Events) -> np.ndarray:
        """The value for each event's pair of crystals."""
        require_same_lines(self.scanner, events.scanner)
        out = np.empty(len(events), np.float32)
        columns = (out, events.view, events.radial, events.ring_a, events.ring_b)
        in_threads(lambda i, j: event_products(*[*(c[i:j] for c in columns), *self._tables()]), len(events))
        return out

    def sinogram(self, layout: SinogramLayout | None = None, views: ArrayLike | None = None) -> np.ndarray:
        """The sum over each bin's ring pairs, without a TOF axis, for all `views` or some.

        A projector sums ring pairs too, so divide by ``layout.pairs_per_plane[:, None]`` to get a
        model's factors where planes merge pairs.
        """
        layout = layout or SinogramLayout(self.scanner)
        require_same_lines(self.scanner, layout.scanner)
        chosen = np.arange(self.scanner.n_views)[slice(None) if views is None else np.asarray(views)]
        out = np.zeros((len(chosen), layout.n_planes, self.scanner.n_radial), np.float32)
        in_threads(
            lambda i, j: sinogram_products(out[i:j], chosen[i:j], layout.plane_of_rings, *self._tables()),
            len(chosen),
        )
        return out if self.scanner.n_rings > 1 else out[:, 0]

    def total(self) -> float:
        """The sum over all the scanner's lines."""
        merged = SinogramLayout(self.scanner, span=2 * self.scanner.n_rings, tof=False)
        return float(self.sinogram(merged).sum(dtype=float))

    def scaled(self, per_pair: float = 1.0, per_crystal: ArrayLike = 1.0) -> "PairFactors":
        """These values times a constant, and times a further factor for each crystal."""
        return PairFactors(self.scanner, self.per_crystal * np.sqrt(per_pair) * per_crystal, self.geometric)

    def _tables(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        return self.scanner.line_crystals, self.per_crystal, self.geometric, self._geometric_plane
