"""Find the constant for 'recon --calibration' from a scan of a uniform phantom."""

import argparse

import petlab
from petlab.cli.options import add_scan_options, open_with_corrections


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    parser.add_argument(
        "--bq-per-ml", required=True, metavar="A", type=float, help="at the start of the scan"
    )
    add_scan_options(parser)


def run(options: argparse.Namespace) -> None:
    """Print the constant."""
    scan, corrections = open_with_corrections(options)
    if not isinstance(scan, petlab.Scan):
        raise petlab.PetlabError(f"{options.scan} is a sinogram. Put its calibration in its factors.")
    print(f"{petlab.calibrate(scan, options.bq_per_ml, progress=not options.quiet, **corrections):.5g}")
