"""Write the book as notebooks. Files that are already there are left as they are."""

import argparse
from pathlib import Path

from petlab.cli.options import as_typed


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    parser.add_argument("folder", metavar="FOLDER")
    parser.add_argument("--without-solutions", action="store_true", help="make the hand-out for a class")


def run(options: argparse.Namespace) -> None:
    """Write them, and say what was kept."""
    from petlab.notebook.handout import write_book  # loads matplotlib

    files = list(write_book(Path(options.folder), solutions=not options.without_solutions))
    written, kept = (
        [path for path, new in files if new == wanted and path.suffix == ".ipynb"] for wanted in (True, False)
    )
    print(f"Wrote {len(written)} notebooks to {options.folder}.")
    if kept:
        solutions = ", with any solutions that they hold" if options.without_solutions else ""
        print(f"{len(kept)} were already there, and are unchanged{solutions}. Delete one to get it afresh.")
    print("Open them with:", as_typed("jupyter", "lab", str(Path(options.folder, "index.ipynb"))))
