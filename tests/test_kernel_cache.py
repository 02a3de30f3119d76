"""Compiled kernels on disk, with the real compiler.py among toy kernels."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from petlab.kernels import compiler

CALLEE = "from .compiler import inline\n@inline\ndef step(x):\n    return x + {}\n"
CALLER = "from .callee import step\nfrom .compiler import kernel\n@kernel\ndef run(x):\n    return step(x)\n"
# petlab itself is left out, since importing it takes most of the time.
SCRIPT = f"""
import sys, types
sys.modules["{compiler.announce.__module__}"] = types.SimpleNamespace(announce=print)
from kernels.caller import run
print(run(1), run(0.5), "compiled" if run.stats.cache_misses else "loaded")
"""


def install(folder, step=1):
    (folder / "kernels").mkdir(parents=True, exist_ok=True)
    shutil.copy(compiler.__file__, folder / "kernels")
    (folder / "kernels" / "caller.py").write_text(CALLER)
    (folder / "kernels" / "callee.py").write_text(CALLEE.format(step))
    return folder


def run(folder, **environment):
    inherited = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    done = subprocess.run(
        [sys.executable, "-B", "-c", SCRIPT],
        cwd=folder,
        env=inherited | {name: str(value) for name, value in environment.items()},
        capture_output=True,
        text=True,
    )
    assert not done.stderr
    return done.stdout.strip()


@pytest.mark.slow
def test_a_change_in_a_callees_file_is_noticed_and_leaves_no_old_code(tmp_path):
    assert run(install(tmp_path)) == "2 1.5 compiled"
    assert run(tmp_path) == "2 1.5 loaded"
    assert run(install(tmp_path, step=100)) == "101 100.5 compiled"
    files = list(tmp_path.rglob("*.nbc"))
    assert len(files) == 2
    files[0].write_bytes(files[0].read_bytes()[:500])
    assert run(tmp_path) == "101 100.5 compiled"


@pytest.mark.slow
def test_equal_installations_share_a_named_folder_and_others_keep_apart(tmp_path):
    shared = {"NUMBA_CACHE_DIR": tmp_path / "cache"}
    assert run(install(tmp_path / "one"), **shared) == "2 1.5 compiled"
    assert run(install(tmp_path / "other", step=100), **shared) == "101 100.5 compiled"
    assert run(install(tmp_path / "twin"), **shared) == "2 1.5 loaded"


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it moves the user's cache folder as Linux does")
def test_a_read_only_installation_uses_the_users_folder_or_none(tmp_path):
    blocked = Path(install(tmp_path), "kernels", "__pycache__")
    blocked.touch()  # a file in the folder's place stops even root
    assert run(tmp_path, XDG_CACHE_HOME=tmp_path / "mine") == "2 1.5 compiled"
    assert run(tmp_path, XDG_CACHE_HOME=tmp_path / "mine") == "2 1.5 loaded"
    assert run(tmp_path, XDG_CACHE_HOME=blocked) == "2 1.5 compiled"


AHEAD = """
import time, numba, numpy as np, petlab
from job.known import RINGS, disc, lines_of, scan_of, seen
from petlab.job import first_run
from petlab.kernels import compiler, corrections, events, updates
later = [events.project_events, updates.multiply, corrections.add_single_scatter, corrections.interpolate_events]
numba.get_num_threads, deadline = lambda: 2, time.monotonic() + 200
with first_run.compiling_ahead(True):
    while any(map(compiler.is_yet_to_be_stored, later)) and time.monotonic() < deadline:
        time.sleep(0.1)
lines = lines_of(RINGS)
petlab.reconstruct(scan_of(lines, seen(lines)), attenuation=disc(), progress=False)
print(*(len(kernel.stats.cache_misses) for kernel in [*later, events.claim_places]))
"""


@pytest.mark.slow
def test_a_second_process_compiles_the_very_kernels_that_a_first_job_needs(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", AHEAD],
        env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": os.pathsep.join(sys.path)},
        capture_output=True,
        text=True,
    )
    assert done.stdout.split() == ["0", "0", "0", "0", "1"], done.stderr
