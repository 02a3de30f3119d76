"""The ``petlab`` command. Each subcommand is a function, with another that declares its options."""

import argparse
import atexit
import gc
import io
import sys
import warnings
from collections.abc import Sequence

import petlab
from petlab.base.display import showing_progress
from petlab.base.errors import PetlabError, PetlabWarning
from petlab.cli import kinetics, recon, simulate, tools

_SWITCH_S = 2e-4  # for the GIL: Python's 5 ms would stall a thread between two short kernels
_COMMANDS = {
    tools.info: tools.info_arguments,
    recon.recon: recon.recon_arguments,
    kinetics.kinetics: kinetics.kinetics_arguments,
    tools.convert: tools.convert_arguments,
    tools.calibrate: tools.calibrate_arguments,
    simulate.simulate: simulate.simulate_arguments,
    tools.book: tools.book_arguments,
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 0 on success, 1 for bad input and 2 for bad usage."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a file on Windows may have no μ
        sys.stdout.reconfigure(errors="backslashreplace")
    parser = argparse.ArgumentParser(prog="petlab", description=petlab.__doc__)
    parser.add_argument("--version", action="version", version=f"petlab {petlab.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for run, add_arguments in _COMMANDS.items():
        # Abbreviated flags would stop working as soon as a later release added a similar one.
        command = commands.add_parser(
            run.__name__, help=run.__doc__, description=run.__doc__, allow_abbrev=False
        )
        add_arguments(command)
        command.set_defaults(run=run)
    options = parser.parse_args(arguments)
    sys.setswitchinterval(_SWITCH_S)
    atexit.register(gc.freeze)  # collecting garbage on the way out takes a tenth of a second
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
