"""PIFA, GE's attenuation image."""

from pathlib import Path

import numpy as np

from petlab.geometry import Grid, PatientFrame, Scanner
from petlab.image import Image
from petlab.io.ge.container import open_rdf

# The file does not give its plane spacing. Without a scanner it goes by the number of planes.
_PLANE_MM, _PLANE_MM_BY_COUNT = 2.78, {47: 3.264583}


def read_pifa(
    path: Path, position: str = "HFS", scanner: Scanner | None = None
) -> tuple[Image, PatientFrame]:
    """μ in 1/mm in patient coordinates, and the patient's frame that its table location implies."""
    with open_rdf(path) as rdf:
        data = rdf.dataset("PifaData", (None, None, None))
        planes, rows, columns = data.shape
        if scanner and planes != 2 * scanner.n_rings - 1:
            raise rdf.damaged(f"it has {planes} planes, but {scanner.name} needs {2 * scanner.n_rings - 1}")
        if not data.size:
            raise rdf.damaged("its image is empty")
        pixel_mm = rdf.number("HeaderData/ctacDfov", within=(10, 5000)) / columns
        plane_mm = scanner.grid().voxel_mm[2] if scanner else _PLANE_MM_BY_COUNT.get(planes, _PLANE_MM)
        to_centre_mm = (planes - 1) / 2 * plane_mm * PatientFrame(position).affine[2, 2]
        centre_mm = rdf.number("HeaderData/tableLocation", -to_centre_mm, within=(-1e4, 1e4)) + to_centre_mm
        patient = PatientFrame(position, (0.0, 0.0, round(float(centre_mm), 4) + 0.0))
        grid = patient.to_patient(Grid((columns, rows, planes), (pixel_mm, pixel_mm, plane_mm)))
        return Image(np.ascontiguousarray(data[()].T, np.float32), grid, "1/mm").aligned(), patient
