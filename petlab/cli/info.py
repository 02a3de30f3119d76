"""Describe a scan, an image or a calibration file."""

import argparse
import json

from petlab.summary import as_text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    parser.add_argument("path", metavar="FILE_OR_FOLDER")
    parser.add_argument("--json", action="store_true", help="print JSON; warnings also go to standard error")


def run(options: argparse.Namespace) -> None:
    """Print the description."""
    from petlab.io.description import describe

    facts = describe(options.path)
    if options.json:
        print(json.dumps(facts, indent=2))
        return
    shown = {key: value for key, value in facts.items() if key != "warnings"}
    print("\n".join(f"{key.replace('_', ' '):<22} {as_text(value)}" for key, value in shown.items()))
