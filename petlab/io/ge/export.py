"""A GE export: choosing its files, and making one `Scan` of them."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Literal

from petlab.errors import PetlabError
from petlab.geometry import PatientFrame
from petlab.io.files import PathLike, existing, listing
from petlab.io.ge.container import CORRECTIONS, GEO, NORM, PIFA, WELL_COUNTER, open_rdf
from petlab.io.ge.emission import open_emission
from petlab.io.ge.findings import Findings
from petlab.io.ge.normalisation import count_slices, read_normalisation
from petlab.io.ge.pifa import read_pifa, read_placement
from petlab.io.ge.search import Survey, require_kind, survey_at, survey_beside, survey_siblings
from petlab.io.ge.wrapper import read_wrapper
from petlab.scan import Scan

Choice = PathLike | Literal[False] | None  # a file, no file, or whichever is there
_OPTIONS = {NORM: "--norm", GEO: "--norm", PIFA: "--attenuation"}


def open_export(path: PathLike, *, norm: Choice = None, pifa: Choice = None) -> Scan | None:
    """Open GE raw data. Events are not read until they are needed.

    Parameters
    ----------
    path : file or folder
        A folder is searched by content, with its subfolders. For a list or sinogram file, the other
        files are looked for beside it. Where there are several of a kind, the error lists them.
    norm, pifa : path or False, optional
        The norm3d (or geo3d) file and the attenuation file, or False for none.

    Returns
    -------
    Scan or None
        None if nothing at `path` may be GE's. A compressed file opens, but its events cannot be read.
    """
    path = existing(path)
    found = survey_at(path)
    if found is None:
        return None
    if len(found.scans) > 1:
        raise PetlabError(
            f"{path} holds {len(found.scans)} scans. Give one of these files:{listing(found.scans)}"
        )
    if not found.scans:
        raise no_scan(path, found)
    return assemble(found.scans[0], found if path.is_dir() else survey_beside(path), norm, pifa)


def assemble(emission: Path, found: Survey, norm: Choice, pifa: Choice) -> Scan:
    """The scan in one list or sinogram file, with the chosen companions, or else those that were `found`."""
    findings = Findings()
    scan = open_emission(emission, _only(found, CORRECTIONS), findings)
    norm_paths, pifa_path = _normalisation_files(found, norm), _choose(found, pifa, PIFA)
    sought = [
        kind for kind, choice in ((NORM, norm), (PIFA, pifa)) if choice is None and not scan.given_factors
    ]
    _report_unread(emission, found, [kind for kind in sought if not found.of(kind)], findings)

    files = scan.files | dict(zip(("normalisation", "geometric factors"), map(str, norm_paths), strict=False))
    if norm_paths:
        scan = replace(scan, normalisation=read_normalisation(norm_paths, scan.scanner, findings))
    if pifa_path:
        scan = replace(scan, attenuation=read_pifa(pifa_path, scan.patient.position, scan.scanner))
        files["attenuation"] = str(pifa_path)
    # An unused PIFA still says where the table is, so that another map lines up.
    patient = _patient(scan, [pifa_path] if pifa_path else found.of(PIFA))
    if records := {
        str(path): wrapper.facts for path in found.of(WELL_COUNTER) if (wrapper := read_wrapper(path))
    }:
        findings.details["well_counter_not_applied"] = records
    return replace(scan, patient=patient, files=files, warnings=tuple(findings.warnings))


def no_scan(path: Path, found: Survey) -> PetlabError:
    """The error for a file or a folder that holds no scan that can be read."""
    reasons = found.faults + found.empty
    reasons += [
        f"{file} is a GE {kind} file, not a scan. Give the list-mode or sinogram file, or its folder."
        for file, kind in found.kinds.items()
    ]
    return PetlabError(
        f"{path} holds no scan that can be read:{listing(reasons)}" if path.is_dir() else reasons[0]
    )


def _choose(found: Survey, choice: Choice, *kinds: str) -> Path | None:
    if choice is None:
        return _only(found, kinds[0])
    return None if choice is False else require_kind(existing(choice), *kinds)


def _only(found: Survey, kind: str) -> Path | None:
    paths = found.of(kind)
    if len(paths) > 1:
        remedy = f"Choose one with {_OPTIONS[kind]} FILE" if kind in _OPTIONS else "Move the others away"
        hint = " (as a rule 'pifa' includes the bed, and 'pifaIvv' does not)" if kind == PIFA else ""
        raise PetlabError(f"There are {len(paths)} {kind} files. {remedy}{hint}:{listing(paths)}")
    return paths[0] if paths else None


def _normalisation_files(found: Survey, choice: Choice) -> list[Path]:
    """A norm3d is enough if it repeats the geo3d's factors."""
    if choice is False:
        return []
    if first := _choose(found, choice, NORM, GEO):
        with open_rdf(first) as rdf:
            if count_slices(rdf):
                return [first]
    return [path for path in (first, _only(found, GEO)) if path]


def _report_unread(emission: Path, found: Survey, missing: list[str], findings: Findings) -> None:
    """Speak of files that cannot be read, or lie elsewhere, above all if they may be what is `missing`."""
    if not missing:
        findings.warnings += [f"Ignored: {fault}" for fault in found.faults]
        return
    suspicion = f"It may be the scan's {' or '.join(missing)} file"
    if found.damaged:
        options = " ".join(f"{_OPTIONS[kind]} none" for kind in missing)
        raise PetlabError(f"{found.damaged[0]} {suspicion}. If it is not, move it away or give {options}.")
    findings.warnings += [f"{fault} {suspicion}." for fault in found.unsupported + found.empty[:3]]
    elsewhere = survey_siblings(emission)
    for kind in missing:
        if paths := elsewhere.of(kind):
            findings.warnings.append(
                f"No {kind} file lies with the scan, so none is used, but a neighbouring folder has "
                f"{', '.join(map(str, paths))}. If that belongs to the scan, give it with {_OPTIONS[kind]} FILE."
            )


def _patient(scan: Scan, pifas: list[Path]) -> PatientFrame:
    """The frame on which these files agree; else the scan's own, centred on the detector."""
    frames = set()
    for path in pifas:
        with suppress(PetlabError), open_rdf(path) as rdf:
            frames.add(read_placement(rdf, scan.patient.position, scan.scanner)[1])
    return frames.pop() if len(frames) == 1 else scan.patient
