"""The two kinds of raw data: the events of an acquisition, and a sinogram. Each knows what corrects it."""

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import KW_ONLY, asdict, dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from petlab.base.display import as_html
from petlab.base.errors import PetlabError, warn
from petlab.data.crystals import BucketDeadTime, PairFactors, Singles
from petlab.data.image import Image, write
from petlab.data.modules import LiveFractions
from petlab.geometry import Events, ParallelBeam, PatientFrame, Scanner, SinogramLayout
from petlab.geometry.events import MOST_HELD
from petlab.geometry.scanner import require_same_lines

EventStream = Callable[[], Iterable[Events]]
_UNSTATED = PatientFrame()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Scan:
    """An acquisition, from `open_scan` or a simulation. `dataclasses.replace` changes a field.

    Attributes
    ----------
    scanner : Scanner
        Replacing it, as with another timing resolution, moves the events and the normalisation to the new one.
    duration_s, start_s : float
        The events lie from `start_s` to ``start_s + duration_s``. Decay is corrected to time 0.
    stream : function
        Each call starts reading the prompts again, as at least one piece of `Events`.
    delayed_stream : function or None
        The same for the delayed coincidences.
    singles : Singles or None
    normalisation : PairFactors or None
        The efficiency of each pair of crystals.
    dead_time : object or None
        The scanner's own, where its files give it. ``per_crystal(start_s, stop_s)`` is each crystal's live fraction.
    attenuation : Image or None
        μ at 511 keV in 1/mm, in patient coordinates.
    given_factors : function or None
        Reads ready-made factors for every line, as a sinogram of span 1, where the files have them.
    patient : PatientFrame
        By default head first and supine, in the coordinates of any table of crystals.
    nuclide, half_life_s, branching_ratio
        None where the files do not say.
    kept_fraction : float
        The share of the recorded events that `thin` has left.
    files : dict
        The path of each input, by its role.
    details : dict
        Further facts from the headers, as text or numbers.
    warnings : tuple of str
        What was odd about the files.
    """

    scanner: Scanner
    duration_s: float
    stream: EventStream
    start_s: float = 0.0
    delayed_stream: EventStream | None = None
    singles: Singles | None = None
    normalisation: PairFactors | None = None
    dead_time: BucketDeadTime | LiveFractions | None = None
    attenuation: Image | None = None
    given_factors: Callable[[], np.ndarray] | None = None
    patient: PatientFrame = field(default_factory=lambda: _UNSTATED)
    nuclide: str | None = None
    half_life_s: float | None = None
    branching_ratio: float | None = None
    kept_fraction: float = 1.0
    files: dict[str, str] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not 0 < self.duration_s < np.inf:
            raise PetlabError(f"A scan's duration must be positive, not {self.duration_s} s.")
        _place_in_table(self, self.scanner)
        for name in ("stream", "delayed_stream"):
            if stream := getattr(self, name):
                source, origin = stream[:2] if isinstance(stream, _OnScanner) else (stream, self.scanner)
                object.__setattr__(self, name, _OnScanner(source, origin, self.scanner))
        if (pairs := self.normalisation) and pairs.scanner != self.scanner:
            object.__setattr__(self, "normalisation", pairs.on(self.scanner))

    def events(self) -> Events:
        """All the prompts, in memory: about 14 bytes each."""
        return Events.concatenate(self.stream())

    def delayeds(self) -> Events:
        """All the delayed coincidences."""
        if self.delayed_stream is None:
            raise PetlabError(f"This {self.scanner.name} scan has no delayed coincidences.")
        return Events.concatenate(self.delayed_stream())

    @cached_property
    def prompts(self) -> int:
        """The number of prompts. The first use reads through the file."""
        return round(sum(piece.total for piece in self.stream()))

    @cached_property
    def sample(self) -> Events:
        """No events, but their scanner and their columns.

        :meta private:
        """
        if (first := next(iter(self.stream()), None)) is None:
            raise PetlabError(
                "The scan's stream gives nothing. It must give at least one piece of Events, even if empty."
            )
        return first[np.arange(0)]

    def info(self) -> dict[str, Any]:
        """Its main facts, ready for JSON. This counts the prompts, unless they are compressed."""
        scanner, delayeds = self.scanner, self.delayed_stream
        parts = {
            "singles": self.singles,
            "delayeds": delayeds,
            "normalisation": self.normalisation,
            "dead time": self.dead_time,
            "attenuation": self.attenuation,
        }
        return {
            "scanner": scanner.name,
            "prompts": None if self.details.get("compressed") else self.prompts,
            "duration_s": self.duration_s,
            **({"delayeds": round(sum(piece.total for piece in delayeds()))} if delayeds else {}),
            **({"singles": round(self.singles.counts.sum(dtype=float))} if self.singles else {}),
            "rings": scanner.n_rings,
            "crystals_per_ring": int(scanner.has_crystal.sum(axis=1).max()),
            **({"crystals": len(scanner.table.ring), "in_rings": scanner.in_rings} if scanner.table else {}),
            "tof": scanner.tof is not None and asdict(scanner.tof),
            "patient_position": self.patient.position,
            "nuclide": self.nuclide,
            "half_life_s": self.half_life_s,
            **self.details,
            "has": [name for name, part in parts.items() if part is not None],
            "files": self.files,
            "warnings": list(self.warnings),
        }

    def in_memory(self) -> "Scan":
        """The same scan with its events read, so that it needs its files no more, as on another computer."""
        prompts, delayeds = [self.events()], self.delayed_stream and [self.delayeds()]
        given = self.given_factors and self.given_factors()
        streams: dict[str, Any] = {"stream": prompts, "delayed_stream": delayeds, "given_factors": given}
        changes: dict[str, Any] = {
            name: partial(_same, held) for name, held in streams.items() if held is not None
        }
        return replace(self, **changes)

    def holding(self) -> "Scan":
        """The same scan, which keeps a short list of prompts once it has read through them.

        :meta private:
        """
        return replace(self, stream=_Holding(self.stream))

    def frame(self, start_s: float, stop_s: float) -> "Scan":
        """The part of the scan with ``start_s <= time < stop_s``."""
        end_s = self.start_s + self.duration_s
        if not self.start_s <= start_s < stop_s <= end_s + 1e-6:
            raise PetlabError(
                f"The frame from {start_s:g} to {stop_s:g} s is not within the scan, {self.start_s:g} to {end_s:g} s."
            )

        times = np.array([start_s, stop_s, self.start_s, end_s])
        times = 0.5 ** (times / self.half_life_s) if self.half_life_s else times
        share = (times[1] - times[0]) / (times[3] - times[2])  # of the decays
        if "gate" in self.details and share < 1 - 1e-6:
            raise PetlabError(
                "A gate has only some of a frame's time. Cut the frame first, and then gate it."
            )

        def in_frame(stream: Iterable[Events]) -> Iterator[Events]:
            for piece in stream:
                if piece.time_s is None:
                    raise PetlabError("These events have no times, so they cannot be cut into frames.")
                is_inside = (piece.time_s >= np.float32(start_s)) & (piece.time_s < np.float32(stop_s))
                if piece.background is not None:
                    warn(
                        "The events' ready-made background is shared among frames as if the tracer only decayed."
                    )
                    piece = replace(piece, background=piece.background * np.float32(share))
                yield piece[is_inside]

        return self.filtered(in_frame, start_s=start_s, duration_s=stop_s - start_s)

    def thin(self, fraction: float, rng: np.random.Generator) -> "Scan":
        """Keep each event with probability `fraction`. The image keeps its scale, and gets noisier.

        Randoms fall by `fraction` too. With a truly lower dose they would fall by its square.
        """
        if not 0 < fraction <= 1:
            raise PetlabError(f"The fraction to keep must be above 0 and at most 1, not {fraction}.")
        seed = rng.integers(2**63)  # so that every reading of the stream keeps the same events

        def thinned(stream: Iterable[Events]) -> Iterator[Events]:
            draws = np.random.default_rng(seed)
            for piece in stream:
                if piece.counts is None:
                    yield piece[draws.random(len(piece)) < fraction]
                else:
                    counts = draws.binomial(np.round(piece.counts).astype(int), fraction)
                    yield replace(piece, counts=counts)[counts > 0]

        return self.filtered(thinned, kept_fraction=self.kept_fraction * fraction)

    def filtered(self, select: Callable[[Iterable[Events]], Iterator[Events]], **changes: Any) -> "Scan":
        """The scan with both streams passed through `select`, and with other fields changed.

        :meta private:
        """
        prompts, delayeds = self.stream, self.delayed_stream
        delayed_stream = (lambda: select(delayeds())) if delayeds else None
        return replace(self, stream=lambda: select(prompts()), delayed_stream=delayed_stream, **changes)

    def _repr_html_(self) -> str:
        return as_html("Scan", self.info())

    def __repr__(self) -> str:
        return f"<Scan of {self.duration_s:g} s on {self.scanner.name}>"


class _OnScanner(NamedTuple):
    """A stream that was made for the scanner `origin`, with its events on `scanner`."""

    stream: EventStream
    origin: Scanner
    scanner: Scanner

    def __call__(self) -> Iterable[Events]:
        return self.stream() if self.origin == self.scanner else map(self._moved, self.stream())

    def _moved(self, events: Events) -> Events:
        scanner, old, new = self.scanner, events.scanner.tof, self.scanner.tof
        require_same_lines(events.scanner, scanner)
        if old and new and old.n_bins != new.n_bins and events.tof_bin is not None:
            raise PetlabError(
                f"The events have {old.n_bins} TOF bins, and the scanner {new.n_bins}. Use mash_tof."
            )
        events = events[abs(events.ring_a - events.ring_b) <= scanner.max_ring_difference]
        return replace(events, scanner=scanner, tof_bin=events.tof_bin if scanner.tof else None)


class _Holding:
    """A stream that reads another only once, if it is short. A copy for another process reads it again."""

    def __init__(self, stream: EventStream) -> None:
        self._stream, self._held = stream, list[Events]()

    def __call__(self) -> Iterator[Events]:
        pieces, total = list[Events](), 0
        for piece in self._held or self._stream():
            total += len(piece)
            pieces = [*pieces, piece] if total < MOST_HELD else []
            yield piece
        self._held = pieces

    def __reduce__(self) -> tuple[Any, ...]:
        return _Holding, (self._stream,)


def _place_in_table(data: "Scan | Sinogram", lines: Scanner | ParallelBeam) -> None:
    if isinstance(lines, Scanner) and lines.table and data.patient is _UNSTATED:
        object.__setattr__(data, "patient", PatientFrame(centre_mm=lines.table.centre_mm))


def _same(held: Any) -> Any:
    return held


@dataclass(frozen=True, eq=False, repr=False)
class Sinogram:
    """Projection data, as `open_scan` reads it from Interfile or from petlab's own files.

    Attributes
    ----------
    array : ndarray
        The counts, shaped like `geometry`. It may be mapped from a file.
    geometry : SinogramLayout or ParallelBeam
    factors, background : ndarray or None
        As in `Model`: ``expected = factors * projection + background``.
    patient : PatientFrame
    files : dict
        The path of each input, by its role.
    details : dict
        Further facts from the headers, as text or numbers.
    warnings : tuple of str
        What was odd about the files.
    """

    array: np.ndarray
    geometry: SinogramLayout | ParallelBeam
    _: KW_ONLY
    factors: np.ndarray | None = None
    background: np.ndarray | None = None
    patient: PatientFrame = field(default_factory=lambda: _UNSTATED)
    files: dict[str, str] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if np.shape(self.array) != self.geometry.shape:
            raise PetlabError(
                f"The sinogram has shape {np.shape(self.array)}, but its geometry has {self.geometry.shape}."
            )
        _place_in_table(self, self.lines)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the sinogram with its factors and background, as .h5 or .hs: see `petlab.save`."""
        write(self, path)

    @property
    def lines(self) -> Scanner | ParallelBeam:
        """What knows its views and its field of view.

        :meta private:
        """
        return self.geometry.scanner if isinstance(self.geometry, SinogramLayout) else self.geometry

    def info(self) -> dict[str, Any]:
        """Its main facts, ready for JSON."""
        name = self.geometry.scanner.name if isinstance(self.geometry, SinogramLayout) else "parallel beam"
        with np.errstate(all="ignore"):
            total = float(self.array.sum(dtype=float))
        return {
            "scanner": name,
            "prompts": total if np.isfinite(total) else None,
            "duration_s": None,
            "shape": list(self.geometry.shape),
            **self.details,
            "has": [name for name in ("factors", "background") if getattr(self, name) is not None],
            "files": self.files,
            "warnings": list(self.warnings),
        }

    def _repr_html_(self) -> str:
        return as_html("Sinogram", self.info())

    def __repr__(self) -> str:
        return f"<Sinogram of shape {self.geometry.shape}>"
