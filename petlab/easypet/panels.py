"""The pictures of the easyPET app, without its widgets."""

from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from petlab.algorithms import fbp, mlem
from petlab.easypet.analytic import sinogram, spread_back
from petlab.easypet.measures import measure_source
from petlab.easypet.models import model
from petlab.easypet.scan import Scan
from petlab.errors import PetlabError
from petlab.geometry import Grid
from petlab.image import Image
from petlab.operators import Model

MOST_ITERATIONS = 20


class Panels:
    """One scan's sinogram, spectrum and three images. What has been worked out is kept."""

    def __init__(self, scan: Scan) -> None:
        self.scan, self.grid = scan, scan.grid()
        self._whole = model(scan)[0]
        self._stage = cache(self._new_stage)

    def images(self, iteration: int, window: str, percent: int) -> dict[str, Image]:
        """The three reconstructions from so much of the scan."""
        rebinned, plain, iterates, done = self._stage(percent)
        done += [next(iterates) for _ in range(iteration - len(done))]
        arrays = {
            "Backprojection": plain,
            "FBP": fbp(rebinned[0], rebinned[1], self.grid, window=window),
            "MLEM": done[iteration - 1],
        }
        return {name: Image(array, self.grid) for name, array in arrays.items()}

    def draw(self, iteration: int = 10, window: str = "ramp", cmap: str = "gray", percent: int = 100) -> None:
        """Make one figure. A 3D scan is shown at its brightest plane."""
        import matplotlib.pyplot as plt

        images, (values, beam) = self.images(iteration, window, percent), self._stage(percent)[0]
        layout: Any = [["Sinogram"] * 3 + ["Spectrum"] * 3, [name for name in images for _ in "12"]]
        _, axes = plt.subplot_mosaic(layout, figsize=(9, 5.6))
        plt.subplots_adjust(0.07, 0.08, 0.98, 0.95, wspace=1.0, hspace=0.42)
        reach_mm = beam.radial_mm[-1]
        flat = values.reshape(beam.n_views, -1, beam.n_radial).sum(axis=1)
        axes["Sinogram"].imshow(flat, cmap, aspect="auto", extent=(-reach_mm, reach_mm, 180, 0))
        counts = self.scan.so_far(percent / 100).accepted["counts"].sum()
        axes["Sinogram"].set(xlabel="s (mm)", ylabel="φ (degrees)", title=f"Sinogram, {counts:,.0f} counts")
        self._spectrum(axes["Spectrum"], percent)
        plane = int(np.atleast_3d(images["MLEM"].array).max(axis=(0, 1)).argmax())
        for name, image in images.items():
            flat = Image(
                np.atleast_3d(image.array)[..., plane], Grid(self.grid.shape[:2], self.grid.voxel_mm[:2])
            )
            title = f"MLEM, iteration {iteration}" if name == "MLEM" else name
            with suppress(PetlabError):
                title += "\nFWHM {:.2f} × {:.2f} mm".format(*measure_source(flat).fwhm_mm)
            half_mm = self.grid.size_mm[0] / 2
            axes[name].imshow(flat.array.T, cmap, vmin=0, extent=(-half_mm, half_mm, half_mm, -half_mm))
            axes[name].set(
                xlabel="x (mm)", ylabel="y (mm)", xlim=(-reach_mm, reach_mm), ylim=(reach_mm, -reach_mm)
            )
            axes[name].set_title(title, fontsize=10)

    def _spectrum(self, ax: Any, percent: int) -> None:
        scan = self.scan
        energies = np.concatenate(
            [scan.so_far(percent / 100).events["energies_kev"].ravel(), scan.spectrum_kev]
        )
        ax.hist(energies[np.isfinite(energies)], 100, range=(0, 1000), histtype="stepfilled")
        if scan.window_kev:
            ax.axvspan(*scan.window_kev, color="C1", alpha=0.25)
        title = "Energy spectrum" if np.isfinite(energies).any() else "This file has no energies"
        ax.set(xlabel="energy (keV)", ylabel="photons", xlim=(0, 1000), title=title)

    def _new_stage(self, percent: int) -> tuple[Any, np.ndarray, Any, list[np.ndarray]]:
        part = self.scan.so_far(percent / 100)
        if part.device.crystals == 1:  # the matrix stays the same
            lines, counts = Model(self._whole.projector, part.exposure()), part.fan()
        else:
            lines, counts = model(part)
        return sinogram(part), spread_back(lines, counts), mlem(lines, counts), []
