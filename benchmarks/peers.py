"""What petlab's projectors are timed against."""

import ctypes
import os
from pathlib import Path

import numpy as np

import petlab


class Parallelproj:
    """The C library of parallelproj 1.x, loaded from a file that the user has built."""

    name = "parallelproj"
    tof_sinogram_stride = 1

    def __init__(self, path: str, grid: petlab.Grid, tof: petlab.TimeOfFlight) -> None:
        try:
            self._library = ctypes.CDLL(str(Path(path).resolve()))
            self._library.joseph3d_fwd_tof_lm  # noqa: B018
        except (OSError, AttributeError) as error:
            raise SystemExit(
                f"PARALLELPROJ_C_LIB={path} is not the C library of parallelproj 1.x: {error}"
            ) from None
        self._grid, self._tof = grid, tof

    def set_threads(self, threads: int) -> None:
        """Use so many OpenMP threads."""
        self._library.omp_set_num_threads(threads)

    def project(
        self, adjoint: bool, given: np.ndarray, a: np.ndarray, b: np.ndarray, tof_bin: np.ndarray | None
    ) -> np.ndarray:
        """Project along lines from `a` to `b`. A 2D `tof_bin`, shaped (1, bins), means every bin."""
        is_sinogram = tof_bin is not None and tof_bin.ndim == 2
        data_shape = (len(a), self._tof.n_bins) if is_sinogram else (len(a),)
        out = np.zeros(self._grid.shape if adjoint else data_shape, np.float32)
        image, values = (out, given) if adjoint else (given, out)
        floats = (a, b, image, self._grid.affine[:3, 3], self._grid.voxel_mm, values)
        arguments: list[object] = [np.ascontiguousarray(array, np.float32).ctypes for array in floats]
        arguments += [ctypes.c_longlong(len(a)), np.array(self._grid.shape, np.int32).ctypes]
        name = "joseph3d_back" if adjoint else "joseph3d_fwd"
        if tof_bin is not None:
            name += "_tof_sino" if is_sinogram else "_tof_lm"
            signed_bins = (tof_bin - self._tof.n_bins // 2).astype(np.int16)
            arguments += [
                ctypes.c_float(self._tof.bin_mm),
                np.array([self._tof.sigma_mm], np.float32).ctypes,
                np.zeros(1, np.float32).ctypes,
                ctypes.c_float(3.0),
                ctypes.c_short(self._tof.n_bins) if is_sinogram else signed_bins.ctypes,
                ctypes.c_ubyte(0),
                ctypes.c_ubyte(0),
            ]
        getattr(self._library, name)(*arguments)
        return out


class PlainKernel:
    """petlab's own reference projector, which traces each line and TOF bin alone."""

    name = "plain kernel"
    tof_sinogram_stride = 101  # all the lines would take a quarter of an hour

    def __init__(self, grid: petlab.Grid, tof: petlab.TimeOfFlight) -> None:
        self._grid, self._tof = grid, tof
        petlab.LineProjector([0, 0, 0], [1, 0, 0], grid).forward(np.zeros(grid.shape))  # compile

    def set_threads(self, threads: int) -> None:
        """Nothing to do: it follows numba's setting."""

    def project(
        self, adjoint: bool, given: np.ndarray, a: np.ndarray, b: np.ndarray, tof_bin: np.ndarray | None
    ) -> np.ndarray:
        """As `Parallelproj.project`."""
        if tof_bin is not None and tof_bin.ndim == 2:
            a, b = a[:, None], b[:, None]
        projector = petlab.LineProjector(a, b, self._grid, None if tof_bin is None else self._tof, tof_bin)
        return projector.adjoint(given) if adjoint else projector.forward(given)


def choose_peer(grid: petlab.Grid, tof: petlab.TimeOfFlight) -> Parallelproj | PlainKernel:
    """parallelproj where PARALLELPROJ_C_LIB names its library, else the plain kernel."""
    if path := os.environ.get("PARALLELPROJ_C_LIB"):
        return Parallelproj(path, grid, tof)
    print("PARALLELPROJ_C_LIB is not set, so the comparison is with petlab's plain kernel, not parallelproj.")
    print(f"Its TOF sinogram is timed on one line in {PlainKernel.tof_sinogram_stride}, and scaled up.")
    return PlainKernel(grid, tof)
