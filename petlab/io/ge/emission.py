"""The scan in one list or sinogram file, before its companions are added."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from petlab.errors import PetlabError
from petlab.geometry import Events, PatientFrame, SinogramLayout
from petlab.io.ge import decoded_list, list_mode, sinograms
from petlab.io.ge.container import EXAM, SINOGRAM, kind_of, open_rdf
from petlab.io.ge.findings import Findings
from petlab.io.ge.header import PRESCRIPTION, SIMULATED_BY, STATISTICS, read_position, read_scanner
from petlab.io.ge.singles import read_singles
from petlab.io.ge.wrapper import read_wrapper
from petlab.io.hdf5 import Hdf5
from petlab.scan import EventStream, Scan

_LONGEST_S = 1e6


def open_emission(path: Path, corrections: Path | None, findings: Findings) -> Scan:
    """The scan. Its `details` are those of the `findings`, where its warnings are left."""
    kind, details = kind_of(path), findings.details
    files, given_factors = {"emission": str(path)}, None
    details["format"] = f"GE RDF9 {kind}"
    if wrapper := read_wrapper(path):
        details |= {"wrapped_in_dicom": True, **wrapper.facts}
    with open_rdf(path) as rdf:
        if simulated_by := rdf.text(SIMULATED_BY):
            details["simulated_by"] = simulated_by
        scanner, start_s = read_scanner(rdf, findings), _start_s(rdf, findings)
        duration_s = rdf.number(STATISTICS + "frameDuration", 0, within=(0, 1000 * _LONGEST_S)) / 1000
        is_compressed = sinograms.is_compressed(rdf) if kind == SINOGRAM else list_mode.is_compressed(rdf)
        # Where there are both, the records have times, but corrections go by the table's rows.
        is_table = rdf.find(decoded_list.TABLE) is not None and (
            corrections is not None or is_compressed or rdf.find(list_mode.LIST_DATA) is None
        )
        details["compressed"] = is_compressed and not is_table
        stream: EventStream
        if is_table:
            details["format"] += ", as a table of decoded events"
            mashing = scanner.tof_mashing
            scanner = replace(scanner, tof=SinogramLayout(scanner).tof, tof_mashing=1)
            stream = partial(decoded_list.stream_table, path, scanner, mashing, corrections)
            if corrections:
                decoded_list.require_same_events(rdf, corrections)
                files["corrections"] = str(corrections)
                given_factors = partial(decoded_list.read_line_factors, corrections, scanner)
        elif is_compressed:
            fault = (
                f"{path} is compressed in a way that only GE's software reads. Decompress it on the scanner's "
                f"console with '{'rdfDecomp' if kind == SINOGRAM else 'unglepl'}', and export it again."
            )
            findings.warnings.append(fault)
            stream = partial(_refuse, fault)
        elif kind == SINOGRAM:
            scanner, stream = sinograms.open_bins(rdf, scanner, findings)
        else:
            stream = records = list_mode.open_records(rdf, scanner, start_s, duration_s, findings)
            duration_s = records.duration_ms / 1000
        duration_s = duration_s or rdf.number(PRESCRIPTION + "acqTime", 0, within=(0, _LONGEST_S))
        if duration_s < 0.001:
            raise rdf.damaged("it gives no duration")
        if prompts := rdf.number(STATISTICS + "totalPrompts", 0):
            details["prompts_in_header"] = int(prompts)
        sample_s = duration_s if kind == SINOGRAM else 1.0
        return Scan(
            scanner=scanner,
            start_s=start_s,
            duration_s=duration_s,
            stream=stream,
            singles=read_singles(rdf, scanner, start_s, duration_s, sample_s, findings),
            given_factors=given_factors,
            patient=PatientFrame(read_position(rdf)),
            nuclide=rdf.text(EXAM + "radionuclideName") or None,
            half_life_s=rdf.number(EXAM + "halfLife", 0, within=(0, 1e20)) or None,
            branching_ratio=rdf.number(EXAM + "positronFraction", 0, within=(0, 1)) or None,
            files=files,
            details=details,
        )


def _refuse(fault: str) -> Iterator[Events]:
    raise PetlabError(fault)


def _start_s(rdf: Hdf5, findings: Findings) -> float:
    """How far into the scan this frame, or bed position, begins."""
    scan, frame = (rdf.number(f"{STATISTICS}{part}StartTime", 0) for part in ("scan", "frame"))
    start_s = round(frame - scan, 3) if scan and frame else 0.0
    if 0 <= start_s <= _LONGEST_S:
        return start_s
    findings.warnings.append(f"{rdf.path} claims to begin {start_s:g} s into its scan. 0 is used.")
    return 0.0
