"""Finding GE's files by their content."""

import zipfile
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from petlab.errors import PetlabError
from petlab.io.files import HDF5_MAGIC, files_in, gunzipped_head, head, obvious_fault
from petlab.io.ge.container import LIST, SINOGRAM, Unsupported, kind_of
from petlab.io.ge.wrapper import RAW_SOP_CLASS

# A console puts list files under LST and the rest under PTRAW. The other names are what people call them.
_EXPORT_FOLDERS = {"lst", "ptraw", "list", "raw", "norm", "pifa", "ctac", "mrac"}
_PEEK_BYTES, _MOST_MEMBERS = 4096, 200


@dataclass
class Survey:
    """The kind of each GE file among some, and messages about those that may be GE's but cannot be read."""

    kinds: dict[Path, str] = field(default_factory=dict)
    damaged: list[str] = field(default_factory=list)
    unsupported: list[str] = field(default_factory=list)
    empty: list[str] = field(default_factory=list)

    def of(self, *kinds: str) -> list[Path]:
        """The files of these kinds."""
        return [path for path, kind in self.kinds.items() if kind in kinds]

    @property
    def scans(self) -> list[Path]:
        """The files that hold emission data."""
        return self.of(LIST, SINOGRAM)

    @property
    def faults(self) -> list[str]:
        """What is wrong with the files that have content."""
        return self.damaged + self.unsupported


def survey(paths: Iterable[Path]) -> Survey:
    """Look into each file. A file with several links to it counts once."""
    found = Survey()
    for path in {path.resolve(): path for path in paths}.values():
        try:
            if kind := kind_of(path):
                found.kinds[path] = kind
            elif not head(path):
                found.empty.append(str(obvious_fault(path)))
            elif _is_packed(path):
                found.unsupported.append(str(obvious_fault(path)))
        except Unsupported as error:
            found.unsupported.append(str(error))
        except PetlabError as error:
            found.damaged.append(str(error))
    return found


def survey_at(path: Path) -> Survey | None:
    """What a folder holds, or a file is; None if nothing may be GE's."""
    found = survey(files_in(path) if path.is_dir() else [path])
    return found if found.kinds or found.faults else None


def survey_beside(path: Path) -> Survey:
    """What lies in the same folder as a file."""
    return survey(files_in(path.parent, recursive=False))


def survey_siblings(path: Path) -> Survey:
    """The rest of a console's export, where a file plainly lies in one branch of it."""
    for branch in path.absolute().parents[:3]:
        if branch.name.lower() in _EXPORT_FOLDERS:
            others = [other for other in sorted(branch.parent.glob("*/")) if other != branch]
            return survey(
                file for other in others if other.name.lower() in _EXPORT_FOLDERS for file in files_in(other)
            )
    return Survey()


def require_kind(path: Path, *kinds: str) -> Path:
    """The path, which must be a file of one of these kinds."""
    kind = kind_of(path)
    if kind not in kinds:
        fault = path.is_file() and obvious_fault(path)
        but = f", but a {kind} file" if kind else ""
        raise PetlabError(fault or f"{path} is not a GE {kinds[0]} file{but}. Give the scan's own.")
    return path


def _is_packed(path: Path) -> bool:
    """Whether a gzip or zip file holds HDF5 or GE's wrapper."""
    starts = [gunzipped_head(path, _PEEK_BYTES)]
    if head(path).startswith(b"PK\x03\x04"):
        try:
            with zipfile.ZipFile(path) as archive:
                for member in archive.infolist()[:_MOST_MEMBERS]:
                    with archive.open(member) as stream:
                        starts.append(stream.read(_PEEK_BYTES))
        except Exception:  # each of zip's codecs has errors of its own
            pass
    return any(HDF5_MAGIC in start or RAW_SOP_CLASS in start for start in starts)
