"""On the first run, a second process compiles the kernels of a job's later stages. numba can use only one core."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numba
import numpy as np

from petlab.algorithms.objective import multiplied
from petlab.corrections.scatter_simulation import single_scatter
from petlab.data.image import Image
from petlab.geometry import Events, Scanner
from petlab.kernels.compiler import is_yet_to_be_stored
from petlab.kernels.corrections import add_single_scatter
from petlab.operators import EventProjector


@contextmanager
def compiling_ahead(is_wanted: bool) -> Iterator[None]:
    """The job never waits for that process. It takes from the disk what is ready, and compiles the rest itself."""
    process = None
    # In a program that embeds Python, the executable may be that program.
    is_possible = Path(sys.executable or "").name.lower().startswith("python") and numba.get_num_threads() > 1
    if is_wanted and is_possible and is_yet_to_be_stored(add_single_scatter):
        with suppress(OSError):
            process = subprocess.Popen(
                [sys.executable, "-P", "-c", f"import {__name__} as own; own.use_kernels()"],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "NUMBA_NUM_THREADS": "1"},
                stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL,
            )  # fmt: skip
    try:
        yield
    finally:
        if process:
            process.kill()
            process.wait()


def use_kernels() -> None:
    """Call them on a tiny problem, in the order in which a job will want them."""
    scanner = Scanner.cylinder(16, 2, tof_fwhm_ps=400)
    events, grid = Events(scanner, *np.zeros((5, 1), int)), scanner.grid()
    ones = np.ones(grid.shape, np.float32)
    EventProjector(events, grid).forward(multiplied(ones, ones, ones))
    single_scatter(Image(ones, grid), Image(0 * ones, grid), scanner).before_efficiency(events)
