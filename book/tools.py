"""Open the book in JupyterLab, run its pages as tests, or build one page alone.

python book/tools.py lab [JUPYTERLAB_OPTION ...]
python book/tools.py test [PAGE.md ...]
python book/tools.py preview PAGE.md FOLDER
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import jupytext

from petlab.notebook.handout import is_executable, write_book

BOOK = Path(__file__).resolve().parent
_BLANK = re.compile(r"(=|return) \.\.\.(\s|$)")


def lab(options: list[str]) -> int:
    """Make the notebooks that are missing, and start JupyterLab with any further `options`."""
    folder = BOOK.parent / "notebooks"
    list(write_book(folder))
    as_root = ["--allow-root"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    start = ["--ip=127.0.0.1", "--LabApp.default_url=/lab/tree/index.ipynb", f"--ServerApp.root_dir={folder}"]
    return _python("-m", "jupyterlab", *start, *as_root, *options)


def test(pages: list[str]) -> int:
    """Run fresh notebooks of some pages, or of all. Each exercise's check must also fail its blank."""
    every = [
        page for page in sorted([*BOOK.glob("*.md"), *BOOK.glob("reference/*.md")]) if is_executable(page)
    ]
    with tempfile.TemporaryDirectory() as folder:
        for page in map(Path, pages or every):
            notebook = jupytext.read(page)
            for cell in notebook.cells:
                if cell.cell_type == "code" and _BLANK.search(cell.source):
                    cell.source = re.sub(r"^check_", "assert not check_", cell.source, flags=re.M)
            jupytext.write(notebook, Path(folder, page.stem + ".ipynb"))
        return _python(
            "-m", "pytest", "--nbval-lax", "--nbval-current-env", "--nbval-cell-timeout=600", "-q", folder
        )


def preview(page: Path, folder: Path) -> int:
    """Build one page in a folder of its own. References to other pages give warnings."""
    with tempfile.TemporaryDirectory() as source:
        shutil.copytree(BOOK, Path(source, "book"), ignore=shutil.ignore_patterns("*.md", "*.ipynb", ".*"))
        shutil.copy(BOOK.parent / "_config.yml", source)
        shutil.copy(page, Path(source, "book"))
        Path(source, "_toc.yml").write_text(f"format: jb-book\nroot: book/{page.stem}\n", encoding="utf-8")
        command = "from jupyter_book.cli.main import main; main()"  # it has no __main__ module
        return _python("-c", command, "build", source, "--all", "--path-output", str(folder))


def _python(*arguments: str) -> int:
    try:
        return subprocess.call([sys.executable, *arguments])
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["lab", *options]:
            sys.exit(lab(options))
        case ["test", *pages] if all(map(os.path.isfile, pages)):
            sys.exit(test(pages))
        case ["preview", page, folder] if Path(page).is_file():
            sys.exit(preview(Path(page), Path(folder)))
        case _:
            sys.exit(f"There is no such command or page.\n\n{__doc__}")
