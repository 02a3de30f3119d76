"""RDF9 emission sinograms, read view by view as lists of their occupied bins."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from petlab.errors import PetlabError
from petlab.geometry import Events, Scanner, SinogramLayout
from petlab.io.ge.container import open_rdf
from petlab.io.hdf5 import Hdf5
from petlab.progress import progress_bar

_TOF_VIEWS, _VIEWS = "SegmentData/Segment2/3D_TOF_Sinogram/view", "SegmentData/Segment2/3D_Sinogram/view"


def is_compressed(rdf: Hdf5) -> bool:
    """Whether the views are in GE's proprietary compression."""
    has_views = any(rdf.find(f"{views}1") is not None for views in (_TOF_VIEWS, _VIEWS))
    return bool(rdf.number("HeaderData/Sorter/Segment2/compDataSegSize", 0)) or not has_views


def sinogram_scanner(rdf: Hdf5, scanner: Scanner) -> Scanner:
    """The scanner with the sinogram's own TOF bins, or without TOF."""
    has_tof = rdf.find(f"{_TOF_VIEWS}1") is not None or rdf.number("HeaderData/Sorter/numTOF_bins", 1) > 1
    if has_tof and not scanner.tof:
        raise rdf.damaged("it holds a TOF sinogram, but no timing resolution")
    return replace(scanner, tof=SinogramLayout(scanner).tof if has_tof else None, tof_mashing=1)


def stream_bins(path: Path, scanner: Scanner) -> Iterator[Events]:
    """The occupied bins of each view. A plane of two ring pairs shares its counts between them."""
    layout = SinogramLayout(scanner)
    ring_a, ring_b, plane_of_pair = layout.ring_pairs
    by_plane = np.argsort(plane_of_pair, kind="stable")
    last_pair = np.cumsum(layout.pairs_per_plane) - 1
    pairs = by_plane[[last_pair - layout.pairs_per_plane + 1, last_pair]]
    n_planes, n_radial, n_bins = layout.n_planes, scanner.n_radial, scanner.tof.n_bins if scanner.tof else 1
    with open_rdf(path) as rdf, progress_bar(f"Reading {path.name}", scanner.n_views) as bar:
        if is_compressed(rdf):
            raise PetlabError(
                f"{path} is a compressed sinogram, in a format that only GE's software reads. Decompress it on the "
                "scanner's console with 'rdfDecomp', and export it again."
            )
        for view in range(scanner.n_views):
            if scanner.tof:
                # Whatever shape it declares, a TOF view is stored as (radial, TOF, plane).
                shapes = (n_planes, n_bins, n_radial), (n_radial, n_bins, n_planes)
                values = rdf.dataset(f"{_TOF_VIEWS}{view + 1}", *shapes)[()].ravel()
            else:
                values = rdf.dataset(f"{_VIEWS}{view + 1}", (n_planes, n_radial))[()].T.ravel()
            occupied = np.flatnonzero(values != 0)
            if not (np.isfinite(values[occupied]) & (values[occupied] > 0)).all():
                raise rdf.damaged(f"view {view + 1} holds counts that are negative or not numbers")
            radial, tof_bin, plane = np.unravel_index(occupied, (n_radial, n_bins, n_planes))
            counts, is_merged = values[occupied].astype(np.float32), pairs[0, plane] != pairs[1, plane]
            # An odd count goes to either pair in turn.
            second = np.minimum((counts + (view + radial + tof_bin) % 2) // 2, counts) * is_merged
            entry, side = np.nonzero(shares := np.column_stack([counts - second, second]))
            pair = pairs[side, plane[entry]]
            yield Events(
                scanner,
                np.full(len(entry), view),
                n_radial - 1 - radial[entry],
                ring_a[pair],
                ring_b[pair],
                tof_bin[entry] if scanner.tof else None,
                counts=shares[entry, side],
            )
            bar.update()
