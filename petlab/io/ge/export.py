"""A GE export: finding its files by their content, and making one `Scan` of them."""

import re
from collections import defaultdict
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

from petlab.errors import PetlabError
from petlab.geometry import PatientFrame, SinogramLayout
from petlab.io.files import HDF5_MAGIC, PathLike, existing, files_in, gunzipped_head, listing, obvious_fault
from petlab.io.ge import decoded_list, list_mode, sinograms
from petlab.io.ge.container import (
    GEO,
    LIST,
    NORM,
    PIFA,
    SINOGRAM,
    WELL_COUNTER,
    kind_of,
    open_rdf,
    read_wrapper,
)
from petlab.io.ge.header import read_position, read_scanner, read_singles
from petlab.io.ge.normalisation import read_normalisation
from petlab.io.ge.pifa import read_pifa
from petlab.scan import Scan

Choice = PathLike | Literal[False] | None  # a file, no file, or whichever is there
_CORRECTIONS = "corrections"
_NAMED_LIKE_AN_INPUT = re.compile("norm|pifa|geo3d", re.IGNORECASE)


def survey(paths: list[Path]) -> tuple[dict[str, list[Path]], list[str]]:
    """The GE files among some, by kind, and what is wrong with any that may be GE's but cannot be read."""
    found: dict[str, list[Path]] = defaultdict(list)
    faults = []
    for path in paths:
        try:
            if kind := kind_of(path) or (decoded_list.is_corrections(path) and _CORRECTIONS):
                found[kind].append(path)
            elif gunzipped_head(path).startswith(HDF5_MAGIC) or (
                _NAMED_LIKE_AN_INPUT.search(path.name) and not path.stat().st_size
            ):
                faults.append(str(obvious_fault(path)))
        except PetlabError as error:
            faults.append(str(error))
    return found, faults


def open_export(
    path: Path, found: dict[str, list[Path]], norm: Choice, pifa: Choice, faults: list[str]
) -> Scan:
    """The scan in one list or sinogram file, with its companions from among those `found`."""
    scan = open_emission(path, _only(found[_CORRECTIONS], None, _CORRECTIONS, "Move the others away"))
    files, notes, details = dict(scan.files), list(scan.warnings), dict(scan.details)
    norm_path = _only(found[NORM], norm, NORM, "Choose one with --norm")
    pifa_path = _only(found[PIFA], pifa, PIFA, "Choose one with --attenuation")
    if faults and ((norm is None and not norm_path) or (pifa is None and not pifa_path)):
        raise PetlabError(
            f"{faults[0]} It may be this scan's normalisation or attenuation; if not, move it away."
        )
    notes += [f"Ignored: {fault}" for fault in faults]

    normalisation = attenuation = None
    geo_paths = found[GEO] if norm is not False and len(found[GEO]) == 1 else []
    if paths := ([norm_path] if norm_path else []) + geo_paths:
        normalisation, norm_notes = read_normalisation(paths, scan.scanner)
        files["normalisation"] = str(paths[0])
        notes += norm_notes
    patient = scan.patient
    if pifa_path:
        attenuation, patient = read_pifa(pifa_path, patient.position, scan.scanner)
        files["attenuation"] = str(pifa_path)
    elif len(frames := {read_pifa(other, patient.position)[1] for other in found[PIFA]}) == 1:
        patient = frames.pop()  # an unused PIFA still says where the table is
    for record in found[WELL_COUNTER][:1] if len(found[WELL_COUNTER]) == 1 else ():
        details["well_counter_not_applied"] = describe(record)
    return replace(
        scan,
        normalisation=normalisation,
        attenuation=attenuation,
        patient=patient,
        files=files,
        details=details,
        warnings=tuple(notes),
    )


def open_emission(path: Path, corrections: Path | None = None) -> Scan:
    """A list or sinogram file alone."""
    kind, wrapper = kind_of(path), read_wrapper(path)
    with open_rdf(path) as rdf:
        scanner, files, given = read_scanner(rdf), {"emission": str(path)}, None
        duration_s = rdf.number("HeaderData/AcqStats/frameDuration", 0, within=(0, 1e9)) / 1000
        notes: list[str] = []
        sample_s, is_compressed = 1.0, False
        if kind == SINOGRAM:
            scanner, is_compressed = sinograms.sinogram_scanner(rdf, scanner), sinograms.is_compressed(rdf)
            stream, sample_s = partial(sinograms.stream_bins, path, scanner), duration_s
        elif rdf.find(decoded_list.TABLE) is not None:
            duration_s = duration_s or rdf.number("HeaderData/AcqParameters/RxScanParameters/acqTime", 0)
            mashing, scanner = (
                scanner.tof_mashing,
                replace(scanner, tof=SinogramLayout(scanner).tof, tof_mashing=1),
            )
            stream = partial(decoded_list.stream_table, path, scanner, mashing, corrections)
            if corrections:
                files["corrections"] = str(corrections)
                given = partial(decoded_list.read_line_factors, corrections, scanner)
        else:
            duration_s, notes = list_mode.read_duration(rdf)
            stream, is_compressed = (
                partial(list_mode.stream_events, path, scanner),
                list_mode.is_compressed(rdf),
            )
        if duration_s <= 0:
            raise rdf.damaged("it gives no duration")
        singles = read_singles(rdf, scanner, sample_s, duration_s)
        if singles and singles.duration_s < duration_s - 1:
            notes.append(
                f"The singles in {path} cover only {singles.duration_s:g} s. The last rate stands for the rest."
            )
        if is_compressed:
            command = "unglepl" if kind == LIST else "rdfDecomp"
            notes.append(
                f"{path} is compressed, so its counts cannot be read. On the console, run '{command}'."
            )
        details = {
            "format": f"GE RDF9 {kind}",
            "compressed": is_compressed,
            **(wrapper.facts if wrapper else {}),
        }
        if simulated := rdf.text("HeaderData/petlab/simulatedBy"):
            details["simulated_by"] = simulated
        return Scan(
            scanner=scanner,
            duration_s=duration_s,
            stream=stream,
            singles=singles,
            given_factors=given,
            patient=PatientFrame(read_position(rdf)),
            nuclide=rdf.text("HeaderData/ExamData/radionuclideName") or None,
            half_life_s=rdf.number("HeaderData/ExamData/halfLife", 0, within=(0, 1e20)) or None,
            branching_ratio=rdf.number("HeaderData/ExamData/positronFraction", 0, within=(0, 1)) or None,
            files=files,
            details=details,
            warnings=tuple(notes),
        )


def describe(path: Path) -> dict[str, Any] | None:
    """Facts about a GE file that holds no scan and no image."""
    kind, wrapper = kind_of(path), read_wrapper(path)
    if kind not in (NORM, GEO, WELL_COUNTER):
        return None
    facts = {"format": f"GE {kind}", **(wrapper.facts if wrapper else {})}
    if kind != WELL_COUNTER:
        with open_rdf(path) as rdf:
            scanner = read_scanner(rdf)
        efficiency, notes = read_normalisation([path], scanner)
        crystals = efficiency.per_crystal
        facts |= {
            "scanner": scanner.name,
            "dead_crystals": int((crystals == 0).sum()),
            "crystal_efficiency_range": [round(float(f(crystals[crystals > 0])), 3) for f in (min, max)],
            "geometric_period_views": len(efficiency.geometric),
            "warnings": notes if kind == NORM else [],
        }
    return facts


def scans_among(found: dict[str, list[Path]]) -> list[Path]:
    """The files that hold emission data."""
    return found[LIST] + found[SINOGRAM]


def companions_of(path: Path) -> tuple[dict[str, list[Path]], list[str]]:
    """The survey of the files that lie beside one."""
    return survey([other for other in files_in(path.parent, recursive=False) if other != path])


def _only(found: list[Path], choice: Choice, kind: str, remedy: str) -> Path | None:
    if choice is False:
        return None
    if choice is not None:
        if kind_of(path := existing(choice)) not in (kind, GEO if kind == NORM else kind):
            raise PetlabError(
                (path.is_file() and obvious_fault(path)) or f"{path} is not a GE {kind} file. {remedy}."
            )
        return path
    if len(found) > 1:
        raise PetlabError(f"There are {len(found)} {kind} files. {remedy}:{listing(found)}")
    return found[0] if found else None
