"""Finding the scan in a file or a folder, by content and never by name."""

from pathlib import Path
from typing import TYPE_CHECKING

from petlab.errors import PetlabError, warn
from petlab.io import mmr
from petlab.io.files import HDF5_MAGIC, PathLike, existing, files_in, head, listing, obvious_fault
from petlab.io.ge import export, search
from petlab.io.ge.container import LIST, SINOGRAM, kind_of
from petlab.io.images import image_format
from petlab.io.interfile.header import Header, is_header
from petlab.scan import Scan
from petlab.sinogram import Sinogram

if TYPE_CHECKING:
    from petlab import easypet


def open_scan(
    path: PathLike,
    *,
    norm: export.Choice = None,
    pifa: export.Choice = None,
    factors: PathLike | None = None,
    background: PathLike | None = None,
) -> "Scan | Sinogram | easypet.Scan":
    """Open raw PET data. Events are not read until they are needed.

    Parameters
    ----------
    path : file or folder
        A GE export or one of its emission files, Siemens mMR list mode, an Interfile sinogram, an
        easyPET's files, or a file that petlab saved.
        Names do not matter. Where a folder holds several scans, the error lists them.
    norm, pifa : path or False, optional
        For GE data: the normalisation and the attenuation file, or False for none. By default they are
        looked for in the folder, or beside the file.
    factors, background : path, optional
        For a sinogram: further sinograms, such that ``expected = factors * projection + background``.

    Returns
    -------
    Scan or Sinogram
        A `Sinogram` for Interfile and for a saved one; an `easypet.Scan` for an easyPET.
    """
    from petlab.easypet import readers
    from petlab.io import native
    from petlab.io.interfile import sinograms

    path = given_path = existing(path)
    if path.is_dir():
        terms = [existing(other) for other in (factors, background) if other]
        inside = [file for file in files_in(path) if not any(map(file.samefile, terms))]
        survey = search.survey(inside)
        if (
            survey.scans
            or survey.faults
            or other_scans(inside)
            or any(map(mmr.is_list_data, inside))
            or not readers.candidates(inside)
        ):
            path = _only_scan(path, inside, survey.scans, survey.faults)

    data: Scan | Sinogram | easypet.Scan
    is_ge = path.is_file() and kind_of(path) in (LIST, SINOGRAM)
    if path.is_dir() or readers.candidates([path]):
        data = readers.open_files(path)
    elif is_ge and (scan := export.open_export(given_path, norm=norm, pifa=pifa)):
        data = scan
    elif native.is_native(path):
        data = native.read_native(path)
    elif is_header(path) and sinograms.is_sinogram(Header(path)):
        data = sinograms.read_sinogram(path)
    elif mmr.is_list_header(path) or mmr.is_list_data(path) or _is_named_by_list_header(path):
        data = mmr.open_list_mode(path)
    else:
        raise PetlabError(why_not_a_scan(path))
    if (norm or pifa) and not is_ge:
        raise PetlabError(f"{path} is not GE raw data, so it takes no GE normalisation or PIFA file.")
    if factors or background:
        if not isinstance(data, Sinogram):
            raise PetlabError(f"{path} is not a sinogram file, so it takes no factors or background file.")
        data = sinograms.with_terms(data, factors, background)
    for note in data.warnings:
        warn(note)
    return data


def other_scans(paths: list[Path]) -> list[Path]:
    """The files that hold scans in formats other than GE's. A header stands for its data file."""
    from petlab.io import native
    from petlab.io.interfile import sinograms

    def holds_scan(path: Path) -> bool:
        try:
            return (
                mmr.is_list_header(path)
                or native.is_native(path)
                or (is_header(path) and sinograms.is_sinogram(Header(path)))
            )
        except PetlabError:
            return False

    return [path for path in paths if holds_scan(path)]


def why_not_a_scan(path: Path) -> str:
    """The cause and the remedy, for a file that holds no scan."""
    if kind := kind_of(path):
        return f"{path} is a GE {kind} file, not a scan. Give the list-mode or sinogram file, or its folder."
    if name := image_format(path):
        return f"{path} is an image in {name}, not raw data. Give a list-mode file or a sinogram."
    if fault := obvious_fault(path):
        return fault
    if head(path).startswith(HDF5_MAGIC):
        return f"{path} is HDF5, but not a GE raw data file (RDF): it has no GE header. Give the file from the console."
    return (
        f"{path} is not in a format that petlab knows: GE RDF9, Siemens mMR list mode, Interfile, NIfTI, DICOM, "
        "easyPET or its own. If it is from a GE scanner, it is RDF8 or older, which is not read. "
        "Otherwise give its header or folder."
    )


def _only_scan(folder: Path, inside: list[Path], ge_scans: list[Path], faults: list[str]) -> Path:
    scans = ge_scans + other_scans(inside) or [path for path in inside if mmr.is_list_data(path)]
    if len(scans) > 1:
        raise PetlabError(f"{folder} holds {len(scans)} scans. Give one of these files:{listing(scans)}")
    if not scans:
        reasons = faults + [
            why_not_a_scan(path) for path in inside[:50] if not any(str(path) in f for f in faults)
        ]
        raise PetlabError(
            f"{folder} holds no scan that can be read{':' + listing(reasons) if inside else ': it is empty.'}"
        )
    return scans[0]


def _is_named_by_list_header(path: Path) -> bool:
    """So that a damaged data file is refused as what it should have been."""
    headers = (other for other in files_in(path.parent, recursive=False) if mmr.is_list_header(other))
    return any((named := Header(header).data_path()) and named.samefile(path) for header in headers)
