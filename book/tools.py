"""Open the book in JupyterLab, run its pages as tests, or build one page alone.

python book/tools.py lab [JUPYTERLAB_OPTION ...]
python book/tools.py test [PAGE.md ...]
python book/tools.py preview PAGE.md FOLDER
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import jupytext

BOOK = Path(__file__).resolve().parent


def executable_pages() -> list[Path]:
    """The pages whose header names a kernel."""
    pages = sorted([*BOOK.glob("*.md"), *BOOK.glob("reference/*.md")])
    return [page for page in pages if "\nkernelspec:" in page.read_text(encoding="utf-8").split("\n#")[0]]


def lab(options: list[str]) -> int:
    """Make the notebooks that are missing, and start JupyterLab with any further `options`."""
    for page in executable_pages():
        if not page.with_suffix(".ipynb").exists():  # one that exists may hold a reader's work
            jupytext.write(jupytext.read(page), page.with_suffix(".ipynb"))
    as_root = ["--allow-root"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    start = ["--ip=127.0.0.1", "--LabApp.default_url=/lab/tree/index.ipynb", f"--ServerApp.root_dir={BOOK}"]
    return _python("-m", "jupyterlab", *start, *as_root, *options)


def test(pages: list[str]) -> int:
    """Run fresh notebooks of some pages, or of all, away from any that a reader has worked in."""
    with tempfile.TemporaryDirectory() as folder:
        for page in map(Path, pages or executable_pages()):
            jupytext.write(jupytext.read(page), Path(folder, page.stem + ".ipynb"))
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
