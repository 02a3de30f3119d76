"""Time and peak memory of whole jobs on the simulated SIGNA scan, as whole processes."""

import compileall
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import petlab

_TURNS, _ONE_THREAD = 5, {"NUMBA_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
_ROW = "{:<44}{:>8}{:>10}{:>10}"
# The same events, moved by up to three rings as the body breathes. A photon simulation would take minutes.
_BREATHING = """
import dataclasses, sys, numpy as np, petlab
scan = petlab.open_scan(sys.argv[1])
trace = petlab.simulation.breathing_trace("B", scan.duration_s, 1, rng=np.random.default_rng(0))
def moved(events):
    rings = np.round(3 * trace.at(events.time_s) / trace.amplitude.max()).clip(0).astype(np.int16)
    is_kept = np.minimum(events.ring_a, events.ring_b) >= rings
    events, rings = events[is_kept], rings[is_kept]
    return dataclasses.replace(events, ring_a=events.ring_a - rings, ring_b=events.ring_b - rings)
petlab.save(dataclasses.replace(scan, stream=lambda: map(moved, scan.stream())), sys.argv[2])
trace.save(sys.argv[3])
"""


def run_python(*arguments: str | Path, **environment: str) -> tuple[float, float]:
    """Seconds, and peak resident memory in GB."""
    start = time.perf_counter()
    with subprocess.Popen([sys.executable, *arguments], env=os.environ | environment) as process:
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit("A job failed.")
    return time.perf_counter() - start, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def _best(*arguments: str | Path) -> tuple[float, float]:
    return min(run_python(*arguments) for _ in range(3))


def main() -> float | None:
    """Print the table, and return the seconds of the default job."""
    data = Path(os.environ.get("PETLAB_DATA", ""), "signa-phantom")
    if not data.is_dir() or not hasattr(os, "wait4"):
        print(
            "Whole jobs are skipped: they need Linux or macOS, and 'signa-phantom' in the folder PETLAB_DATA."
        )
        return None
    with tempfile.TemporaryDirectory() as folder:
        output, guide = f"{folder}/pet.nii.gz", ("--guide", data / "mr_guide.nii.gz")
        recon = ("-m", "petlab", "recon", data / "scan", "-o", output, "--quiet")
        print(_ROW.format("petlab recon signa-phantom/scan", "Seconds", "Relative", "Peak GB"))
        compileall.compile_dir(Path(petlab.__file__).parent, quiet=1)  # as pip does
        run_python(*recon)  # which may have to compile the kernels
        # In turns, so that a slow spell of the machine falls on all alike.
        turns = [
            (
                run_python(*recon),
                run_python(*recon, **_ONE_THREAD),
                run_python(*recon, NUMBA_CACHE_DIR=f"{folder}/{turn}"),
            )
            for turn in range(_TURNS)
        ]
        usual, alone, first = map(min, zip(*turns, strict=True))

        def report(name: str, measured: tuple[float, float], unit_s: float = usual[0]) -> None:
            print(
                _ROW.format(name, f"{measured[0]:.1f}", f"{measured[0] / unit_s:.2f}", f"{measured[1]:.2f}"),
                flush=True,
            )

        report("No options", usual)
        report("One thread", alone)
        report("First run, with compilation", first)
        for algorithm in ("kem", "hkem", "mlaa", "mlacf", "mlrr"):
            report(
                f"--algorithm {algorithm}",
                _best(*recon, "--algorithm", algorithm, *guide * ("kem" in algorithm)),
            )
        breathing, trace = f"{folder}/breathing.h5", f"{folder}/trace.csv"
        run_python("-c", _BREATHING, data / "scan", breathing, trace)
        gated = ("-m", "petlab", "recon", breathing, "-o", output, "--quiet")
        plain = _best(*gated)
        report("Made to breathe, no options", plain)
        report(
            "--algorithm mcir, against that",
            _best(*gated, "--algorithm=mcir", "--trace", trace),
            plain[0],
        )
        report("import petlab", _best("-c", "import petlab"))
    return usual[0]
