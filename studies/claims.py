"""Claims as functions, and the tables that hold their results.

A study is a module of this package. Each of its claims is a function under `claim` that returns a `Finding`.
"""

import importlib
import pkgutil
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

TABLES = Path(__file__).parents[1] / "book" / "reference" / "claims"
_HEAD = "| | Claim | Published or expected | petlab | Holds |\n|---|---|---|---|---|\n"


class Finding(NamedTuple):
    """Our value, as it goes in the table, and whether the claim holds. None is for a plain measurement."""

    value: str
    holds: bool | None


class Claim(NamedTuple):
    """One row of a study's table."""

    label: str
    text: str
    published: str
    quick: bool
    measure: Callable[[], Finding]


class MissingDataError(Exception):
    """A claim's data set is not on this computer, so its row stays as it is."""


_CLAIMS: dict[str, list[Claim]] = {}


def claim(
    label: int | str, text: str, published: str, *, quick: bool = False
) -> Callable[[Callable[[], Finding]], Callable[[], Finding]]:
    """Declare a claim. A `quick` one takes a second or two, must hold, and also runs under ``make test``."""

    def register(measure: Callable[[], Finding]) -> Callable[[], Finding]:
        study = measure.__module__.rpartition(".")[2]
        _CLAIMS.setdefault(study, []).append(Claim(str(label), text, published, quick, measure))
        return measure

    return register


def all_claims() -> dict[str, list[Claim]]:
    """The claims of every study."""
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        if not module.name.startswith("_"):
            importlib.import_module(f"{__package__}.{module.name}")
    return _CLAIMS


def record(study: str, measured: Claim, finding: Finding) -> None:
    """Write one row of a study's table, and keep the others."""
    path = TABLES / f"{study}.md"
    lines = path.read_text(encoding="utf-8").splitlines(keepends=True)[2:] if path.exists() else []
    rows = {line.split("|")[1].strip(): line for line in lines}
    verdict = "" if finding.holds is None else "Yes" if finding.holds else "**No**"
    cells = (measured.label, measured.text, measured.published, finding.value, verdict)
    rows[measured.label] = "| " + " | ".join(cells) + " |\n"
    path.write_text(_HEAD + "".join(rows.get(one.label, "") for one in _CLAIMS[study]), encoding="utf-8")
