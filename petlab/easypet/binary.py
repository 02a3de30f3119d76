"""The binary .easypet files of scanners with many crystals."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from petlab.easypet.geometry import Device
from petlab.easypet.scan import STOP, Scan, events_at
from petlab.errors import PetlabError
from petlab.io.files import head, listing

WINDOW_KEV = (400.0, 550.0)
_TOP_BIN_DEG = 0.45  # the top motor never stops; this is a quarter of a millimetre at the centre
_VERSION_LETTERS, _DATE_LETTERS, _STRINGS, _SYSTEM_STRING = 9, 51, 5, 2
_MOST_DAMAGED = 0.01


class _Part(NamedTuple):
    path: Path
    motors: tuple[float, ...]
    dates: str
    system: str
    records: np.ndarray
    spare_bytes: int


def is_binary(path: Path) -> bool:
    """Whether a file starts as one does, with letters of two bytes or of four."""
    start = head(path)
    version, size = _letters(start)
    return start.startswith("Version ".encode(f"utf-{8 * size}-le")) and version.isdigit()


def read_binary(paths: Sequence[Path], device: Device | None) -> Scan:
    """The parts of one scan, in any order."""
    parts = sorted(map(_read_part, paths), key=lambda part: part.records["time_s"][:1].tolist())
    first = parts[0]
    if len({(part.motors, part.dates, part.system) for part in parts}) > 1:
        raise PetlabError(f"These files are from different scans. Give those of one:{listing(paths)}")
    if len({part.records[:100].tobytes() for part in parts if len(part.records)}) < sum(
        len(p.records) > 0 for p in parts
    ):
        raise PetlabError(f"One part is here twice. Remove the copy:{listing(paths)}")
    notes = [
        f"{part.path} is truncated: it ends {part.spare_bytes} bytes into a record. Its first {len(part.records):,} "
        "events were readable, and are used."
        for part in parts
        if part.spare_bytes
    ]
    device, records = device or _device(first), np.concatenate([part.records for part in parts])
    _, bottom_step, bottom_divisor, top_step, top_divisor, span_deg = first.motors
    top_deg = records["top"] * (top_step / top_divisor) - span_deg / 2
    is_sound = ((records["crystals"] >= 1) & (records["crystals"] <= device.crystals)).all(axis=1)
    is_sound &= (abs(top_deg) <= span_deg / 2 + _TOP_BIN_DEG) & np.isfinite(records["time_s"])
    if not len(records) or 1 - is_sound.mean() > _MOST_DAMAGED:
        raise PetlabError(
            f"{first.path} has no events, or is damaged: {is_sound.sum():,} of {len(records):,} make sense."
        )
    if not is_sound.all():
        notes.append(
            f"{np.sum(~is_sound):,} events of {first.path} name crystals or angles that it lacks, and are left out."
        )
    records, top_deg = records[is_sound], top_deg[is_sound]

    # A run of events with one bottom reading is a sweep.
    readings, sweep = np.unique(records["bottom"], return_inverse=True)
    starts = np.flatnonzero(np.diff(sweep, prepend=-1))
    n_top, bottom_deg = max(2, round(span_deg / _TOP_BIN_DEG)), readings * (bottom_step / bottom_divisor)
    travel_deg = np.cumsum(
        abs((np.diff(bottom_deg[sweep[starts]], prepend=bottom_deg[sweep[0]]) + 180) % 360 - 180)
    )
    stops = np.zeros((len(starts), n_top), STOP)
    stops["bottom"], stops["top"], stops["time_s"] = (
        sweep[starts, None],
        np.arange(n_top),
        records["time_s"][starts, None],
    )
    stops["turn"] = (travel_deg[:, None] + 1) // 360
    top = ((top_deg / span_deg + 0.5) * n_top).astype(int).clip(0, n_top - 1)
    stop = (np.searchsorted(starts, np.arange(len(records)), "right") - 1) * n_top + top
    times = records["time_s"][starts].astype(float)
    return Scan(
        device=device,
        bottom_deg=bottom_deg,
        top_deg=((np.arange(n_top) + 0.5) / n_top - 0.5) * span_deg,
        stops=stops.ravel(),
        events=events_at(stop, crystals=records["crystals"] - 1, energies_kev=records["energies_kev"]),
        duration_s=round(float(np.median(np.diff(times))) * len(times), 1) if len(times) > 1 else None,
        window_kev=WINDOW_KEV,
        files={f"part {number}": str(part.path) for number, part in enumerate(parts, 1)},
        details={"format": ".easypet", "started": first.dates.partition(",")[0]},
        warnings=tuple(notes),
    )


def _letters(data: bytes) -> tuple[str, int]:
    """The version, and the bytes in a letter."""
    size = 4 if data[1:4] == b"\0\0\0" else 2
    return chr(data[8 * size]) if len(data) > 8 * size else "", size


def _read_part(path: Path) -> _Part:
    data = path.read_bytes()
    version, size = _letters(data)
    if version not in "23":
        raise PetlabError(
            f"{path} is of version {version}, which does not describe its scanner. Versions 2 and 3 are read."
        )
    code, at = f"utf-{8 * size}-le", _VERSION_LETTERS * size + 4
    try:
        motors = np.frombuffer(data, "<f4", 6, at).astype(float).round(6)
        dates = data[at + 24 : (at := at + 24 + _DATE_LETTERS * size)].decode(code)
        edges = at + 4 * _STRINGS + size * np.cumsum([0, *np.frombuffer(data, "<i4", _STRINGS, at)])
        system = data[edges[_SYSTEM_STRING] : edges[_SYSTEM_STRING + 1]].decode(code)
        if not (
            (np.diff(edges) >= 0).all()
            and edges[-1] <= len(data)
            and (motors[1:] > 0).all()
            and motors[5] <= 180
        ):
            raise ValueError
    except ValueError:
        raise PetlabError(
            f"{path} is truncated or damaged within its header, so none of its {len(data):,} bytes were readable as "
            "events. Copy it again."
        ) from None
    clocks = [("time_s", "<f4")] if version == "2" else [("time_s", "<f8"), ("", "<f8")]
    record = np.dtype(
        [("bottom", "<i2"), ("top", "<i2"), ("crystals", "<i2", 2), ("energies_kev", "<i2", 2), *clocks]
    )
    count, spare = divmod(len(data) - int(edges[-1]), record.itemsize)
    return _Part(
        path, tuple(motors), dates, system, np.frombuffer(data, record, count, int(edges[-1])), spare
    )


def _device(part: _Part) -> Device:
    try:
        system = json.loads(part.system)
        width, across = float(system["crystal_pitch_x"]), float(system["crystal_pitch_y"])
        return Device(
            separation_mm=float(system["distance_between_crystals"]),
            crystal_mm=across,
            length_mm=float(system["crystal_length"]),
            rows=int(system["array_crystal_x"]),
            columns=int(system["array_crystal_y"]),
            row_pitch_mm=width + 2 * float(system["reflector_interior_A_x"]),
            column_pitch_mm=-across - 2 * float(system["reflector_interior_A_y"]),
            bottom_offset_deg=90.0,
        )
    except (ValueError, KeyError, TypeError) as error:
        raise PetlabError(
            f"{part.path} does not describe its scanner ({error!r}). Give easypet.read a Device."
        ) from None
