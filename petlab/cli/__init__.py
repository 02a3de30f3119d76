"""The ``petlab`` command. Each subcommand is a module with `add_arguments` and `run`."""

import argparse
import importlib
import io
import sys
import warnings
from collections.abc import Sequence

import petlab
from petlab.errors import PetlabError, PetlabWarning
from petlab.progress import showing_progress

_COMMANDS = ("info", "recon", "convert", "calibrate", "simulate", "book")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 0 on success, 1 for bad input and 2 for bad usage."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a file on Windows may have no μ
        sys.stdout.reconfigure(errors="backslashreplace")
    parser = argparse.ArgumentParser(prog="petlab", description=petlab.__doc__)
    parser.add_argument("--version", action="version", version=f"petlab {petlab.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in _COMMANDS:
        module = importlib.import_module(f"petlab.cli.{name}")
        # Abbreviated flags would stop working as soon as a later release added a similar one.
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    options = parser.parse_args(arguments)
    try:
        with warnings.catch_warnings(), showing_progress(not getattr(options, "quiet", False)):
            warnings.simplefilter("default", PetlabWarning)
            warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
            options.run(options)
    except BrokenPipeError:  # as after | head
        return 1
    except (PetlabError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except MemoryError as error:
        print(
            f"error: out of memory. {error} Use larger voxels, fewer subsets or shorter frames.",
            file=sys.stderr,
        )
        return 1
    except KeyboardInterrupt:
        print("\nInterrupted.", file=sys.stderr)
        return 130
    return 0
