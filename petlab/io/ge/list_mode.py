"""RDF9 list mode: records of little-endian 16-bit words."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from petlab.errors import PetlabError, PetlabWarning
from petlab.geometry import Events, Scanner
from petlab.io.ge.container import open_rdf
from petlab.io.ge.header import COINCIDENCE, window_limits
from petlab.io.hdf5 import Hdf5
from petlab.progress import progress_bar

LIST_DATA, LIST_HEADER = "ListData/listData", "HeaderData/ListHeader/"
_RECORDS_AT_ONCE = 2**20
_BYTES_BY_MODE, _BYTES_BY_LENGTH_BITS = {802: 6, 803: 16, 805: 8}, {1: 6, 2: 8, 3: 16}
_MOST_BAD = 0.001


def is_compressed(rdf: Hdf5) -> bool:
    """Whether the events are in GE's proprietary compression."""
    return bool(rdf.number(LIST_HEADER + "isListCompressed", 0))


def read_duration(rdf: Hdf5) -> tuple[float, list[str]]:
    """The duration in s, by the time markers where they can be read, and any warnings."""
    stated_ms = rdf.number("HeaderData/AcqStats/frameDuration", 0, within=(0, 1e9))
    if is_compressed(rdf):
        return stated_ms / 1000, []
    stride, data = _stride(rdf), rdf.dataset(LIST_DATA, (None,))
    notes = [f"{rdf.path} has {stride}-byte records, which are read as if they began like 6-byte ones."] * (
        stride != 6
    )
    words = _words(data[max(len(data) - stride * _RECORDS_AT_ONCE // 4, 0) :], stride)
    markers = np.flatnonzero(_is_marker(words))
    if not len(markers):
        raise rdf.damaged("its list has no time markers at its end")
    measured_ms = _marker_ms(words[markers[-1:]])[0] - _first_ms(rdf) + (words[markers[-1] :, 0] & 4).any()
    if not 0 < measured_ms < 1e9:
        raise rdf.damaged("its last time marker does not follow its first")
    if stated_ms and abs(measured_ms - stated_ms) > 0.01 * stated_ms + 2:
        notes.append(
            f"The header of {rdf.path} says {stated_ms / 1000:g} s, but its events last {measured_ms / 1000:g} s. "
            "The list may be truncated; the events' own duration is used."
        )
    return float(measured_ms) / 1000, notes


def stream_events(path: Path, scanner: Scanner) -> Iterator[Events]:
    """The prompts, a piece at a time."""
    with open_rdf(path) as rdf:
        if is_compressed(rdf):
            raise PetlabError(
                f"{path} is compressed list mode, in a format that only GE's software reads. Decompress it on the "
                "scanner's console with 'unglepl', and export it again."
            )
        stride, data, first_ms = _stride(rdf), rdf.dataset(LIST_DATA, (None,)), _first_ms(rdf)
        most_dt, now_ms, bad = max(window_limits(rdf)), -1, 0
        starts = range(0, len(data), stride * _RECORDS_AT_ONCE)
        with progress_bar(f"Reading {path.name}", len(starts)) as bar:
            for start in starts:
                words = _words(data[start : start + starts.step], stride)
                w0, w1, w2 = np.ascontiguousarray(words[:, :3].T)
                markers = np.flatnonzero(_is_marker(words))
                times_ms = np.append(now_ms, _marker_ms(words[markers]) - first_ms)
                now_ms = times_ms[-1]
                time_s = np.repeat((times_ms / 1000).astype(np.float32), np.diff([0, *markers, len(words)]))
                dt = w0.view("<i2") >> 7  # positive: nearer the crystal in the second word
                is_sound = (np.maximum(w1, w2) >> 6 < scanner.n_crystals) & (abs(dt) <= most_dt)
                is_sound &= (
                    (np.maximum(w1 & 63, w2 & 63) < scanner.n_rings) & (w1 >> 6 != w2 >> 6) & (w0 & 3 != 0)
                )
                is_event = (w0 & 4 != 0) & (time_s >= 0)
                bad += int(np.count_nonzero(is_event & ~is_sound))
                if bad > _MOST_BAD * len(data) / stride:
                    raise rdf.damaged(
                        f"{bad:,} or more of its events name crystals or times that the scanner lacks"
                    )
                kept = is_event & is_sound
                high, low, tof_bin = w1[kept], w2[kept], dt[kept] + most_dt if scanner.tof else None
                yield Events.from_crystals(
                    scanner, low >> 6, low & 63, high >> 6, high & 63, tof_bin, time_s[kept]
                )
                bar.update()
    if bad:
        warnings.warn(f"{bad:,} damaged events in {path} were left out.", PetlabWarning, stacklevel=2)


def _stride(rdf: Hdf5) -> int:
    data = rdf.dataset(LIST_DATA, (None,))
    if data.dtype.itemsize != 1 or not len(data):
        raise rdf.damaged("its list of events is empty, or is not a list of bytes")
    stride = _BYTES_BY_MODE.get(int(rdf.number(COINCIDENCE + "coinOutputMode", 0)))
    stride = stride or _BYTES_BY_LENGTH_BITS.get(int(data[0]) & 3)
    if not stride:
        raise rdf.damaged("neither its header nor its first record gives the size of a record")
    if len(data) % stride:
        raise PetlabError(
            f"{rdf.path} is truncated: its list ends inside a {stride}-byte record. Export it again."
        )
    return stride


def _first_ms(rdf: Hdf5) -> int:
    stated = rdf.number(LIST_HEADER + "firstTmAbsTimeStamp", -1)
    return int(stated if stated >= 0 else rdf.number("HeaderData/AcqStats/frameStartCoincTStamp"))


def _words(data: np.ndarray, stride: int) -> np.ndarray:
    return data.view("<u2").reshape(-1, stride // 2)


def _is_marker(words: np.ndarray) -> np.ndarray:
    return (words[:, 0] & 0x7C == 0) & (words[:, 0] & 3 != 0)


def _marker_ms(markers: np.ndarray) -> np.ndarray:
    return markers[:, 1] + (markers[:, 2].astype(np.int64) << 16)
