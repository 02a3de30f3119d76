"""TIFF images that ImageJ opens with their pixel size."""

from pathlib import Path

import numpy as np

from petlab.image import Image


def write_tiff(image: Image, path: Path) -> None:
    """32-bit floats, with x across and y down, and a page for each plane."""
    import PIL.Image

    image = image.aligned()
    first, *others = (
        PIL.Image.fromarray(np.ascontiguousarray(page, np.float32)) for page in np.atleast_3d(image.array).T
    )
    width_mm, height_mm, *depth_mm = image.grid.voxel_mm
    # ImageJ takes the unit from the description. It would read a stack announced there as one block of bytes.
    description = "ImageJ=1.53\nunit=mm\n" + "".join(f"spacing={size}\n" for size in depth_mm)
    scale = {"x_resolution": 1 / width_mm, "y_resolution": 1 / height_mm, "resolution_unit": 1}
    first.save(path, "TIFF", save_all=True, append_images=others, description=description, **scale)
