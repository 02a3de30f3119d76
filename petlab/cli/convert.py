"""Convert an image between DICOM, NIfTI and Interfile, keeping its place in the patient."""

import argparse

import petlab
from petlab.io.images import read_frames
from petlab.io.saving import check_destination


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    parser.add_argument("source", metavar="SOURCE", help="an image file, or a folder of DICOM")
    parser.add_argument("output", metavar="OUT.nii.gz", help="or .nii, .hv, or .dcm for a DICOM folder")
    parser.add_argument("--suv", action="store_true", help="convert DICOM PET to SUV by body weight")
    parser.add_argument(
        "--series", metavar="N", help="which DICOM series: number, UID, modality or description"
    )


def run(options: argparse.Namespace) -> None:
    """Convert."""
    check_destination(options.output, inputs=[options.source])
    frames = read_frames(options.source, options.suv, options.series)
    petlab.save(frames, options.output)
    print(f"Wrote {options.output}: {' × '.join(map(str, frames[0].grid.shape))} voxels ({frames[0].units})")
