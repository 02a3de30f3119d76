"""Open the book in JupyterLab, or run its pages as tests: ``python book/tools.py lab|test [PAGE.md ...]``."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jupytext

BOOK = Path(__file__).resolve().parent
PAGES = [BOOK / "index.md", *sorted(BOOK.glob("[0-9]*.md"))]


def lab(options: list[str]) -> int:
    """Make the notebooks that are missing, and start JupyterLab with any further `options`."""
    for page in PAGES:
        if not page.with_suffix(".ipynb").exists():  # one that exists may hold a reader's work
            jupytext.write(jupytext.read(page), page.with_suffix(".ipynb"))
    as_root = ["--allow-root"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    start = ["--ip=127.0.0.1", "--LabApp.default_url=/lab/tree/index.ipynb", f"--ServerApp.root_dir={BOOK}"]
    return _python("jupyterlab", *start, *as_root, *options)


def test(pages: list[str]) -> int:
    """Run fresh notebooks of some pages, or of all, away from any that a reader has worked in."""
    with tempfile.TemporaryDirectory() as folder:
        for page in map(Path, pages or PAGES):
            jupytext.write(jupytext.read(page), Path(folder, page.stem + ".ipynb"))
        return _python(
            "pytest", "--nbval-lax", "--nbval-current-env", "--nbval-cell-timeout=600", "-q", folder
        )


def _python(module: str, *arguments: str) -> int:
    try:
        return subprocess.call([sys.executable, "-m", module, *arguments])
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    commands = {"lab": lab, "test": test}
    sys.exit(commands[sys.argv[1]](sys.argv[2:]) if sys.argv[1:2] in (["lab"], ["test"]) else __doc__)
