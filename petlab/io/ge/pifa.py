"""PIFA, GE's attenuation image."""

from pathlib import Path

import numpy as np

from petlab.errors import PetlabError
from petlab.geometry import Grid, PatientFrame, Scanner
from petlab.image import Image
from petlab.io.files import PathLike, existing
from petlab.io.ge.container import PIFA, PIFA_DATA, kind_of, open_rdf
from petlab.io.ge.header import MOST_RINGS
from petlab.io.ge.search import require_kind
from petlab.io.hdf5 import Hdf5

FIELD, TABLE_LOCATION = "HeaderData/ctacDfov", "HeaderData/tableLocation"
COLUMNS, PLANES = "HeaderData/xMatrix", "HeaderData/zMatrix"
PLANE_SPACING = "HeaderData/petlab/planeSpacingMm"  # only in the files that petlab writes
MOST_PIXELS = 1024
# GE does not store the plane spacing. Without a scanner it goes by the number of planes, or is the SIGNA's.
_PLANE_MM, _PLANE_MM_BY_COUNT = 2.78, {47: 156.7 / 48, 53: 149.12 / 54, 71: 199.76 / 72, 107: 301.04 / 108}


def is_pifa(path: object) -> bool:
    """Whether something is the path of a PIFA file. One that is too damaged to tell is not."""
    try:
        return isinstance(path, str | Path) and Path(path).is_file() and kind_of(Path(path)) == PIFA
    except PetlabError:
        return False


def read_pifa(path: PathLike, position: str = "HFS", scanner: Scanner | None = None) -> Image:
    """Read GE's attenuation image.

    Parameters
    ----------
    path : file
    position : str
        The DICOM patient position, which the file does not give: it lies in the gantry's frame.
    scanner : Scanner, optional
        Gives the plane spacing, which the file does not. The default goes by the number of planes.

    Returns
    -------
    Image
        μ at 511 keV in 1/mm, in patient coordinates. Its grid is centred on the detector.
    """
    with open_rdf(require_kind(existing(path), PIFA)) as rdf:
        grid, patient = read_placement(rdf, position, scanner)
        values = rdf.dataset(PIFA_DATA).astype(np.float32)[()]
        if not np.isfinite(values).all():
            raise rdf.damaged("some of its values are not numbers")
        return Image(np.ascontiguousarray(values.T), patient.to_patient(grid), "1/mm").aligned()


def read_placement(rdf: Hdf5, position: str, scanner: Scanner | None) -> tuple[Grid, PatientFrame]:
    """The image's grid in the gantry, and the patient's frame that its table location implies."""
    planes, rows, columns = shape = rdf.dataset(PIFA_DATA, (None, None, None)).shape
    stated = rdf.number(PLANES, planes), rdf.number(COLUMNS, columns)
    if stated != (planes, columns):
        raise rdf.damaged(f"its image has shape {shape}, not {stated[0]:g} planes of {stated[1]:g} columns")
    if not min(shape) or max(rows, columns) > MOST_PIXELS or planes >= 2 * MOST_RINGS:
        raise rdf.damaged(f"its image has the absurd shape {shape}")
    if scanner and planes != 2 * scanner.n_rings - 1:
        raise PetlabError(
            f"{rdf.path} is for another scanner: it has {planes} planes, but {scanner.name} needs "
            f"{2 * scanner.n_rings - 1}. Give the scan's own file with --attenuation."
        )
    pixel_mm = rdf.number(FIELD, within=(1, 5000)) / columns
    if scanner:
        plane_mm = scanner.grid().voxel_mm[2]
    else:
        plane_mm = rdf.number(PLANE_SPACING, _PLANE_MM_BY_COUNT.get(planes, _PLANE_MM), within=(0.01, 1000))
    grid = Grid((columns, rows, planes), (pixel_mm, pixel_mm, plane_mm))
    first_mm = float(PatientFrame(position).to_patient(grid).affine[2, 3])
    centre_mm = rdf.number(TABLE_LOCATION, first_mm, within=(-1e4, 1e4)) - first_mm
    return grid, PatientFrame(position, (0.0, 0.0, round(centre_mm, 4) + 0.0))
