"""norm3d and geo3d files. They hold correction factors, whose reciprocals are the efficiencies."""

from pathlib import Path

import numpy as np

from petlab.corrections.pairs import PairFactors
from petlab.errors import PetlabError
from petlab.geometry import Scanner, SinogramLayout
from petlab.io.ge.container import CRYSTAL_FACTORS, GEO_SLICES, open_rdf
from petlab.io.hdf5 import Hdf5

SCALE_FACTORS = "ScaleFactors/Segment4/scaleFactors"
_USUAL_SCALE = 2.2110049e-4


def read_normalisation(paths: list[Path], scanner: Scanner) -> tuple[PairFactors, list[str]]:
    """The efficiencies from the first of these files to hold each component, and any warnings."""
    crystals = geometric = None
    notes: list[str] = []
    for path in paths:
        with open_rdf(path) as rdf:
            if crystals is None and rdf.find(CRYSTAL_FACTORS) is not None:
                crystals = _read_crystals(rdf, scanner)
            if geometric is None and rdf.find(f"{GEO_SLICES}/slice1") is not None:
                geometric = _read_geometric(rdf, scanner, notes)
    for name, part in (("crystal", crystals), ("geometric", geometric)):
        if part is None:
            notes.append(f"{paths[0]} has no {name} factors, so the normalisation is incomplete.")
        elif not part.any():
            raise PetlabError(f"The {name} factors in {paths[0]} are all zero or NaN. Export the file again.")
    return PairFactors(scanner, 1.0 if crystals is None else crystals, geometric), notes


def _read_crystals(rdf: Hdf5, scanner: Scanner) -> np.ndarray:
    stored, rings, crystals = rdf.dataset(CRYSTAL_FACTORS, (None, None)), scanner.n_rings, scanner.n_crystals
    if stored.shape not in ((rings, 2 * crystals), (rings, crystals)):
        raise PetlabError(
            f"{rdf.path} is for another scanner: its crystal factors have shape {stored.shape}, but the scan has "
            f"{rings} rings of {crystals} crystals. Use the norm3d that belongs to the scan."
        )
    return _reciprocal(stored[:, :crystals])


def _read_geometric(rdf: Hdf5, scanner: Scanner, notes: list[str]) -> np.ndarray:
    count = 1
    while count < scanner.n_views and rdf.find(f"{GEO_SLICES}/slice{count + 1}") is not None:
        count += 1
    stated = rdf.number("HeaderData/Sorter/Segment4/dimension3Size", count)
    if stated > count:
        raise rdf.damaged(f"it has {count} of its {stated:g} slices of geometric factors")
    if count > 1:
        shape = (SinogramLayout(scanner).n_planes, scanner.n_radial)
        stored = np.array(
            [rdf.dataset(f"{GEO_SLICES}/slice{k + 1}", shape)[()] for k in range(count)], np.float32
        )
    else:
        stored = rdf.dataset(f"{GEO_SLICES}/slice1", (None, scanner.n_radial))[()].astype(np.float32)[:, None]
    if rdf.find(SCALE_FACTORS) is None:
        notes.append(f"{rdf.path} gives no scale for its geometric factors, so {_USUAL_SCALE:g} is assumed.")
        scales = np.array([_USUAL_SCALE])
    else:
        scales = np.ravel(rdf.dataset(SCALE_FACTORS, (None,), ())[()])[:count]
        if len(scales) not in (1, count):
            raise rdf.damaged(f"it has {len(scales)} scale factors for {count} slices")
    return _reciprocal(stored[..., ::-1] * scales.astype(np.float32)[:, None, None])


def _reciprocal(factors: np.ndarray) -> np.ndarray:
    """Zero for a dead crystal or an unmeasured bin."""
    is_measured = np.isfinite(factors) & (factors > 1e-12)
    return np.divide(1, factors, out=np.zeros(factors.shape, np.float32), where=is_measured)
