"""The kernels on a processor with none of this one's special instructions."""

import os
import subprocess
import sys
from pathlib import Path


def test_the_projectors_pass_their_tests_on_a_generic_processor(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "tests/operators/test_projectors.py"],
        cwd=Path(__file__).resolve().parents[1],
        env=os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)},
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stdout
