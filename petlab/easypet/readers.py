"""Reading an easyPET's files: histograms, singles, EduGate's output, and binary parts."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from petlab.easypet.binary import is_binary, read_binary
from petlab.easypet.geometry import Device, Plan
from petlab.easypet.scan import STOP, Scan, events_at, planned
from petlab.errors import PetlabError, warn
from petlab.io.files import PathLike, existing, files_in, listing
from petlab.io.tables import Table, looks_like_table, read_table, text_of

_PARAMETERS, _LINE_LIST = "parameters.txt", "listmode.dat"
_BESIDE = (".energy", ".sinogram", "racio.dat", _LINE_LIST, _PARAMETERS)  # EduGate's other files
_LABELS = {"A": "0", "B": "1", "a": "0", "b": "1"}
_MOST_POSITIONS = 5_000_000


def read(
    path: PathLike | Sequence[PathLike],
    *,
    device: Device | None = None,
    plan: Plan | None = None,
    time_unit_s: float | None = None,
    coincidence_ns: float = 50.0,
) -> Scan:
    """Read an easyPET scan. `petlab.open_scan` calls this with the defaults.

    Parameters
    ----------
    path : file, folder, or list of binary parts
        A three-column histogram, a list of singles, EduGate's ``.dat`` or ``ListMode.dat``, or ``.easypet``.
    device : Device, optional
        By default a binary file's own, or the classroom model.
    plan : Plan, optional
        For singles, whose times must be turned into angles. By default ``parameters.txt`` beside them.
    time_unit_s : float, optional
        The unit of the singles' times. By default it is the one in their column's name, or seconds.
    coincidence_ns : float
        Two singles in a row, from different detectors and no further apart, are a coincidence.
    """
    scan = open_files(path, device, plan, time_unit_s, coincidence_ns)
    for note in scan.warnings:
        warn(note)
    return scan


def candidates(paths: Sequence[Path]) -> list[Path]:
    """The files that may hold an easyPET scan: binary parts, or else tables."""
    tables = (path for path in paths if not path.name.lower().endswith(_BESIDE) or len(paths) == 1)
    return [path for path in paths if is_binary(path)] or [path for path in tables if looks_like_table(path)]


def open_files(
    path: PathLike | Sequence[PathLike],
    device: Device | None = None,
    plan: Plan | None = None,
    time_unit_s: float | None = None,
    coincidence_ns: float = 50.0,
) -> Scan:
    """`read`, with the warnings only listed."""
    given = [existing(one) for one in (path if isinstance(path, list | tuple) else [path])]  # type: ignore[arg-type]
    files = [file for one in given for file in (candidates(files_in(one)) if one.is_dir() else [one])]
    if files and all(map(is_binary, files)):
        return read_binary(files, device)
    if len(files) != 1:
        raise PetlabError(f"{path} holds {len(files)} easyPET tables. Give one file.{listing(files)}")
    file, device = files[0], device or Device()
    table = read_table(file, _LABELS)
    n_columns = table.values.shape[1]
    named = [
        [n for n, name in enumerate(table.names) if word in name.lower()] for word in ("bot", "top", "count")
    ]
    if all(len(columns) == 1 for columns in named):
        return _histogram(file, table.values[:, np.ravel(named)], device, plan)
    if n_columns == 3:
        return _histogram(file, table.values, device, plan)
    if n_columns == 4 and np.array_equal(table.values[:, 2], table.values[:, 3]):
        scan = _histogram(
            file,
            table.values[:, :3] * [-1, -1, 1],
            device,
            plan or (_plan_beside(file) if file.with_name(_PARAMETERS).exists() else None),
        )
        energies = [
            read_table(other).values for other in file.parent.glob("*.energy") if other.stem == file.stem
        ]
        return replace(scan, spectrum_kev=1000 * np.ravel(energies), details={"format": "EduGate"})
    if n_columns == 2 and file.name.lower() == _LINE_LIST:
        return _line_list(file, table.values, device, plan or _plan_beside(file))
    if n_columns == 2 and len(np.unique(table.values[:, 1])) == 2:
        return _singles(file, table, device, plan or _plan_beside(file), time_unit_s, coincidence_ns)
    raise PetlabError(
        f"{file} has {n_columns} columns of numbers, and is no easyPET histogram (bottom angle, top angle, counts) or "
        "list of singles (time, one of two detectors). If commas both separate its columns and mark its decimals, it "
        "is ambiguous: save it with tabs or semicolons."
    )


def _histogram(path: Path, values: np.ndarray, device: Device, plan: Plan | None) -> Scan:
    counts = values[:, 2]
    if (counts < 0).any() or (counts % 1).any() or abs(values[:, 1]).max() > 90:
        raise PetlabError(
            f"{path} is no easyPET histogram: its columns must be the bottom angle, a top angle within ±90°, and whole "
            "counts. Check their order, and the decimal mark."
        )
    bottom_deg, bottom = np.unique((values[:, 0].round(4) % 360).round(4), return_inverse=True)
    top_deg, top = np.unique(values[:, 1].round(4), return_inverse=True)
    positions = len(bottom_deg) * len(top_deg)
    if min(len(bottom_deg), len(top_deg)) < 2 or positions > min(_MOST_POSITIONS, 1000 * len(values)):
        raise PetlabError(
            f"{path} has {len(bottom_deg)} bottom and {len(top_deg)} top angles, which are no scan's steps."
        )
    place = bottom * len(top_deg) + top
    notes = []
    if counts.min() > 0 and len(np.unique(place)) < positions:
        notes.append(
            f"{path} lists no empty bins. Every combination of its angles is taken to have been scanned, once."
        )
        counts, place = np.bincount(place, counts, positions), np.arange(positions)
    order = np.argsort(place, kind="stable")
    stops = np.zeros(len(place), STOP)
    stops["bottom"], stops["top"] = np.divmod(place, len(top_deg))
    stops["turn"][order] = np.arange(len(place)) - np.searchsorted(place[order], place[order])
    stops["time_s"] = np.arange(len(place)) * (plan.dwell_s if plan else np.nan)
    return Scan(
        device=device,
        bottom_deg=bottom_deg,
        top_deg=top_deg,
        stops=stops,
        events=events_at(np.flatnonzero(counts), counts=counts[counts > 0]),
        duration_s=plan.dwell_s * len(stops) if plan else None,
        files={"emission": str(path)},
        details={"format": "histogram"},
        warnings=tuple(notes),
    )


def _singles(
    path: Path, table: Table, device: Device, plan: Plan, unit_s: float | None, window_ns: float
) -> Scan:
    unit_s = table.unit_s(0) if unit_s is None else unit_s
    if not (unit_s > 0 and window_ns > 0):
        raise PetlabError(
            f"The time unit and the coincidence window must be positive, not {unit_s} and {window_ns}."
        )
    time_s, detector = table.values[np.argsort(table.values[:, 0], kind="stable")].T * [[unit_s], [1]]
    if time_s[0] < 0 or time_s[-1] > 1.05 * plan.duration_s:
        raise PetlabError(
            f"The times in {path} run from {time_s[0]:g} to {time_s[-1]:g} s, but the plan lasts "
            f"{plan.duration_s:g} s. Check the plan, and name the column by its unit, as in time_ns."
        )
    could_pair = (np.diff(time_s) <= window_ns * 1e-9) & (np.diff(detector) != 0)
    # In a chain of close singles, every other link is a pair: each single is used once.
    links = np.arange(len(could_pair))
    since_gap = links - np.maximum.accumulate(np.where(could_pair, -1, links))
    stop = (time_s[:-1][could_pair & (since_gap % 2 == 1)] / plan.dwell_s).astype(int)
    facts = {"format": "singles", "singles": len(time_s)}
    scan = planned(
        plan, device, events_at(stop[stop < plan.dwells]), files={"emission": str(path)}, details=facts
    )
    if time_s[-1] < 0.9 * plan.duration_s:
        note = f"{path} ends at {time_s[-1]:g} s of a plan of {plan.duration_s:g} s. Check the plan and the time unit."
        return replace(scan.so_far((time_s[-1] + plan.dwell_s) / plan.duration_s), warnings=(note,))
    return scan


def _line_list(path: Path, values: np.ndarray, device: Device, plan: Plan) -> Scan:
    """Each line (s in cm, φ in degrees) goes to the nearest stop. It has no time, so the turns become one."""
    plan = replace(plan, turns=1, dwell_s=plan.dwell_s * plan.turns)
    theta = np.degrees(np.arcsin(np.clip(10 * values[:, 0] / (device.separation_mm / 2), -1, 1)))
    top = np.round((theta - plan.top_range_deg[0]) / plan.top_step_deg).astype(int).clip(0, plan.shape[1] - 1)
    bottom = np.round((values[:, 1] - theta + 90) / plan.bottom_step_deg).astype(int) % plan.shape[0]
    stop = bottom * plan.shape[1] + plan.position(bottom * plan.shape[1] + top)[1]
    return planned(
        plan, device, events_at(stop), files={"emission": str(path)}, details={"format": "EduGate list"}
    )


def _plan_beside(path: Path) -> Plan:
    file = path.with_name(_PARAMETERS)
    remedy = "It needs lines like sliceTime=25 (ms), topStep=0.9, topAng=90 (whole fan), botStep=0.9, numberOfTurns=1."
    if not file.is_file():
        raise PetlabError(f"{path} holds no angles, so it needs the scan's plan, as {file}. {remedy}")
    found = dict(re.findall(r"^\s*(\w+)\s*=\s*([\d.,]+)", text_of(file), re.M))
    try:
        dwell_ms, top, fan, bottom, turns = (
            float(found[key].replace(",", "."))
            for key in ("sliceTime", "topStep", "topAng", "botStep", "numberOfTurns")
        )
        return Plan(
            bottom_step_deg=bottom,
            top_step_deg=top,
            top_range_deg=(-fan / 2, fan / 2),
            dwell_s=dwell_ms / 1000,
            turns=int(turns),
        )
    except (KeyError, ValueError) as error:
        raise PetlabError(f"{file} is not usable ({error}). {remedy}") from None
