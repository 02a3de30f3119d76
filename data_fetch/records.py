"""Public GE raw data on Zenodo. Size, checksum and licence are not pinned: they come from the record itself.

This has been tested only against a mock server, never against Zenodo.
"""

import hashlib
import json
import shutil
import stat
import sys
import tempfile
import zipfile
import zlib
from dataclasses import asdict, dataclass
from pathlib import Path, PureWindowsPath
from urllib.parse import urlsplit

Timeout = tuple[float, float]


class Refused(Exception):
    """What the host sent cannot be trusted. The message says why."""


@dataclass(frozen=True)
class Record:
    """One zip file in a numbered record."""

    description: str
    number: int
    file: str
    host: str = "https://zenodo.org/"

    @property
    def address(self) -> str:
        """Where its metadata is, as JSON."""
        return f"{self.host}api/records/{self.number}"

    @property
    def page(self) -> str:
        """Its page for people."""
        return f"{self.host}records/{self.number}"


RECORDS = {
    "ge-signa-vqc": Record(
        "Measured: five point sources on a GE SIGNA PET/MR. Its sinogram is compressed, and its list mode may be",
        3887517,
        "VQC_Phantom_Dataset.zip",
    ),
    "ge-dmi-nema": Record(
        "Measured: a NEMA phantom on a GE Discovery MI, as decoded events with ready-made corrections",
        8404015,
        "dmi_nema_lm.zip",
    ),
}


@dataclass(frozen=True)
class _Terms:
    link: str
    size: int
    algorithm: str
    checksum: str
    licence: str
    credit: str


def download_record(record: Record, folder: Path, timeout_s: Timeout) -> None:
    """Show the record's terms, then download, verify and unpack it. The `folder` appears whole or not at all."""
    terms = _read_terms(record, timeout_s)
    print(
        f"{record.file}: {terms.size / 1e6:,.1f} MB, {terms.algorithm} {terms.checksum}\n"
        f"Licence: {terms.licence}. Credit: {terms.credit}, {record.page}",
        file=sys.stderr,
    )
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder.parent) as scratch:
        archive, unpacked = Path(scratch, "archive.zip"), Path(scratch, "unpacked")
        unpacked.mkdir()
        _save(terms, archive, timeout_s)
        _unpack(archive, unpacked)
        (unpacked / "zenodo-record.json").write_text(json.dumps(asdict(terms), indent=2), encoding="utf-8")
        unpacked.replace(folder)


def _read_terms(record: Record, timeout_s: Timeout) -> _Terms:
    import requests  # slow to import

    response = requests.get(record.address, timeout=timeout_s)
    response.raise_for_status()
    try:
        facts = response.json()
        (file,) = (file for file in facts["files"] if file["key"] == record.file)
        algorithm, checksum = file["checksum"].lower().split(":")
        licence = facts["metadata"].get("license") or {}
        terms = _Terms(
            link=str(file["links"]["self"]),
            size=int(file["size"]),
            algorithm=hashlib.new(algorithm, usedforsecurity=False).name,
            checksum=checksum,
            licence=str(licence.get("id", "not stated, so ask the authors")),
            credit="; ".join(person["name"] for person in facts["metadata"].get("creators", []))
            or "not stated",
        )
        is_at_home = urlsplit(terms.link)[:2] == urlsplit(record.host)[:2]
    except (ValueError, LookupError, TypeError, AttributeError):
        raise Refused(f"its metadata does not give the size, checksum and address of {record.file}") from None
    if not is_at_home:
        raise Refused(f"its metadata points to another host, {terms.link}")
    return terms


def _save(terms: _Terms, path: Path, timeout_s: Timeout) -> None:
    import requests
    from tqdm import tqdm

    _require_room(path.parent, terms.size)
    digest = hashlib.new(terms.algorithm, usedforsecurity=False)
    with (
        requests.get(terms.link, stream=True, timeout=timeout_s) as response,
        path.open("wb") as file,
        tqdm(total=terms.size, unit="B", unit_scale=True, leave=False) as bar,
    ):
        response.raise_for_status()
        for piece in response.iter_content(2**20):
            if file.tell() + len(piece) > terms.size:
                raise Refused("the file is larger than its record says")
            digest.update(piece)
            bar.update(file.write(piece))
    if digest.hexdigest() != terms.checksum:
        raise Refused(f"what arrived was corrupt (wrong {terms.algorithm}), and was deleted")


def _unpack(path: Path, folder: Path) -> None:
    try:
        with zipfile.ZipFile(path) as archive:
            for member in archive.infolist():
                name = PureWindowsPath(member.filename)  # which knows both separators, and drives
                if name.anchor or ".." in name.parts or stat.S_ISLNK(member.external_attr >> 16):
                    raise Refused(
                        f"its archive holds {member.filename!r}, a link or a path outside its folder"
                    )
            _require_room(folder, sum(member.file_size for member in archive.infolist()))
            archive.extractall(folder)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise Refused(f"its archive cannot be unpacked ({error})") from None


def _require_room(folder: Path, size: int) -> None:
    if size > shutil.disk_usage(folder).free:
        raise Refused(
            f"it needs {size / 1e9:,.1f} GB more, and the disk lacks that; PETLAB_CACHE names another folder"
        )
