"""How the default job grows with its events, and what many threads do to it."""

import os
import tempfile
from pathlib import Path

import numpy as np

import petlab
from benchmarks.whole_job import run_python

# SCAN OUT TIMES [VOXEL_MM]. Repeated events lie on the same lines as those of a longer scan would.
REPEATED = """
import dataclasses, itertools, sys, petlab
scan, times = petlab.open_scan(sys.argv[1]), int(sys.argv[3])
stream = lambda: itertools.chain.from_iterable(scan.stream() for _ in range(times))
longer = dataclasses.replace(scan, stream=stream, kept_fraction=float(times))
petlab.reconstruct(longer, voxel_mm=float(sys.argv[4]) if sys.argv[4:] else None, progress=False).save(sys.argv[2])
"""
# A job's time outside the work that it offers to other threads is serial.
_SERIAL = """
import sys, time
start, shared = time.perf_counter(), [0.0]
import petlab.cli
from petlab.kernels import threads
def timed(*arguments, shared_out=threads._shared_out):
    shared[0] -= time.perf_counter()
    yield from shared_out(*arguments)
    shared[0] += time.perf_counter()
threads._shared_out = timed
petlab.cli.main(["recon", sys.argv[1], "-o", sys.argv[2], "--quiet"])
print(f"{time.perf_counter() - start - shared[0]:.1f} s of the job are serial, whatever the threads.")
"""
_ROW = "{:<34}{:>8}{:>10}{:>22}"


def main() -> None:
    """Print the table."""
    scan = Path(os.environ.get("PETLAB_DATA", ""), "signa-phantom", "scan")
    if not scan.is_dir() or not hasattr(os, "wait4"):
        print("This is skipped: it needs Linux or macOS, and 'signa-phantom' in the folder PETLAB_DATA.")
        return
    with tempfile.TemporaryDirectory() as folder:
        usual, other = f"{folder}/usual.nii.gz", f"{folder}/other.nii.gz"
        run_python("-c", _SERIAL, scan, usual)
        print(_ROW.format("signa-phantom", "Seconds", "Peak GB", "RMS from the usual"))
        for name, times, environment in (
            ("64 threads", 1, {"NUMBA_NUM_THREADS": "64"}),
            ("114 million events", 10, {}),
            ("500 million events", 44, {}),
        ):
            seconds, peak = run_python("-c", REPEATED, scan, other, str(times), **environment)
            a, b = (petlab.read_image(path).array for path in (usual, other))
            difference = f"{np.linalg.norm(a - b) / np.linalg.norm(a):.1e}"
            print(_ROW.format(name, f"{seconds:.1f}", f"{peak:.2f}", difference), flush=True)
