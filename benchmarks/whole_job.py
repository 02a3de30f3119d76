"""Time and peak memory of ``petlab recon`` on the simulated SIGNA scan, as whole processes."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def run_recon(scan: Path, *options: str) -> tuple[float, float]:
    """Seconds, and peak resident memory in GB."""
    with tempfile.TemporaryDirectory() as folder:
        command = [
            sys.executable,
            "-m",
            "petlab",
            "recon",
            str(scan),
            "-o",
            f"{folder}/pet.nii.gz",
            "--quiet",
        ]
        start = time.perf_counter()
        with subprocess.Popen([*command, *options]) as process:
            _, status, usage = os.wait4(process.pid, 0)
            process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            raise SystemExit("petlab recon failed.")
        return time.perf_counter() - start, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def main() -> None:
    """Print the best of two runs, with and without scatter. The first may have to compile."""
    scan = Path(os.environ.get("PETLAB_DATA", ""), "signa-phantom", "scan")
    if not scan.is_dir() or not hasattr(os, "wait4"):
        print(
            "The whole job is skipped: it needs Linux or macOS, and 'signa-phantom' in the folder PETLAB_DATA."
        )
        return
    print(f"{'petlab recon signa-phantom/scan':<34}{'Seconds':>8}{'Peak GB':>11}")
    for name, options in (("No options", ()), ("--no-scatter", ("--no-scatter",))):
        seconds, peak_gb = min(run_recon(scan, *options) for _ in range(2))
        print(f"{name:<34}{seconds:>8.1f}{peak_gb:>11.2f}", flush=True)
