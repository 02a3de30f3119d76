"""norm3d and geo3d files. They hold correction factors, whose reciprocals are the efficiencies."""

from pathlib import Path

import numpy as np

from petlab.corrections.pairs import PairFactors
from petlab.errors import PetlabError
from petlab.geometry import Scanner, SinogramLayout
from petlab.io.ge.container import CRYSTAL_FACTORS, GEO_SLICES, open_rdf
from petlab.io.ge.findings import Findings
from petlab.io.ge.header import MOST_CRYSTALS
from petlab.io.ge.stored_order import stored_layout
from petlab.io.hdf5 import Hdf5

SCALE_FACTORS = "ScaleFactors/Segment4/scaleFactors"
SLICE_COUNT = "HeaderData/Sorter/Segment4/dimension3Size"
_USUAL_SCALE = 2.2110049e-4  # STIR's, for every file


def read_normalisation(paths: list[Path], scanner: Scanner, findings: Findings) -> PairFactors:
    """The efficiencies from the first of these files to hold each component."""
    crystals = geometric = None
    for path in paths:
        with open_rdf(path) as rdf:
            if crystals is None and rdf.find(CRYSTAL_FACTORS) is not None:
                crystals = _read_crystals(rdf, scanner)
            if geometric is None and rdf.find(f"{GEO_SLICES}/slice1") is not None:
                geometric = _read_geometric(rdf, scanner, findings)
    for name, part in (("crystal", crystals), ("geometric", geometric)):
        if part is None:
            findings.warnings.append(f"{paths[0]} has no {name} factors, so the normalisation is incomplete.")
        elif not part.any():
            raise PetlabError(f"The {name} factors in {paths[0]} are all zero or NaN. Export the file again.")
    return PairFactors(scanner, 1.0 if crystals is None else crystals, geometric)


def count_slices(rdf: Hdf5) -> int:
    """The number of datasets of geometric factors."""
    count = 0
    while count < MOST_CRYSTALS // 2 and rdf.find(f"{GEO_SLICES}/slice{count + 1}") is not None:
        count += 1
    if (stated := rdf.number(SLICE_COUNT, count)) > count > 0:
        raise rdf.damaged(f"it has {count} of its {stated:g} slices of geometric factors")
    return count


def reciprocal(factors: np.ndarray) -> np.ndarray:
    """Efficiencies from correction factors, or the reverse. In both, zero is dead or unmeasured."""
    with np.errstate(all="ignore"):
        is_measured = (factors > 1e-30) & (factors < 1e30)
        return np.divide(1, factors, out=np.zeros(factors.shape, np.float32), where=is_measured)


def _read_crystals(rdf: Hdf5, scanner: Scanner) -> np.ndarray:
    stored, rings, crystals = rdf.dataset(CRYSTAL_FACTORS, (None, None)), scanner.n_rings, scanner.n_crystals
    if stored.shape not in ((rings, 2 * crystals), (rings, crystals)):
        raise _for_another_scanner(rdf, f"crystal factors have shape {stored.shape}", scanner)
    return reciprocal(stored.astype(float)[:, :crystals])


def _read_geometric(rdf: Hdf5, scanner: Scanner, findings: Findings) -> np.ndarray:
    count, layout, usual = count_slices(rdf), stored_layout(scanner), SinogramLayout(scanner)
    rows, width = shape = rdf.dataset(f"{GEO_SLICES}/slice1", (None, None)).shape
    fits = rows == layout.n_planes and count <= scanner.n_views if count > 1 else 0 < rows <= scanner.n_views
    if not fits or width not in range(scanner.n_radial, scanner.n_crystals, 2):
        raise _for_another_scanner(rdf, f"geometric factors have shape {shape}", scanner)
    # A scan with a smaller field of view, or fewer ring differences, uses a part of the table.
    margin = (width - scanner.n_radial) // 2
    ring_a, ring_b, plane = usual.ring_pairs
    planes = np.empty(usual.n_planes, int)
    planes[plane] = layout.plane_of_rings[ring_a, ring_b]

    def efficiencies(index: int, scale: float) -> np.ndarray:
        stored = rdf.dataset(f"{GEO_SLICES}/slice{index + 1}", shape).astype(float)[
            :, margin : width - margin
        ]
        with np.errstate(all="ignore"):
            return reciprocal(stored[:, ::-1] * scale)

    scales = _read_scales(rdf, count, findings)
    if count == 1:
        return efficiencies(0, scales[0])[:, None]
    return np.stack([efficiencies(index, scale)[planes] for index, scale in enumerate(scales)])


def _read_scales(rdf: Hdf5, count: int, findings: Findings) -> np.ndarray:
    if rdf.find(SCALE_FACTORS) is None:
        findings.warnings.append(
            f"{rdf.path} gives no scale for its geometric factors, so {_USUAL_SCALE} is assumed."
        )
        return np.full(count, _USUAL_SCALE)
    scales = np.ravel(rdf.dataset(SCALE_FACTORS, (None,), ()).astype(float)[()])[:count]
    if len(scales) not in (1, count) or not ((scales > 0) & (scales < np.inf)).all():
        raise rdf.damaged(f"it does not have a positive scale factor for each of its {count} slices")
    return np.broadcast_to(scales, count)


def _for_another_scanner(rdf: Hdf5, evidence: str, scanner: Scanner) -> PetlabError:
    return PetlabError(
        f"{rdf.path} is for another scanner: its {evidence}, but the scan has {scanner.n_rings} rings of "
        f"{scanner.n_crystals} crystals and {scanner.n_radial} radial bins. Give the scan's own file with --norm."
    )
