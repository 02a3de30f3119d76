"""Finding a data set: in the mirror, then in the cache, then on the network."""

import hashlib
import os
import sys
from pathlib import Path
from typing import Any

from data_fetch.records import RECORDS, Refused, download_record
from data_fetch.registry import DATA_SETS, DataSet, File

_TIMEOUT_S = (4, 30)  # to connect, short so that a notebook offline soon goes on; then to read


class DataUnavailable(Exception):
    """A data set could not be had. The message says why, and how to get it."""


def fetch(name: str) -> Path:
    """The folder that holds a data set, with every checksum verified. It is downloaded if need be.

    The folder named by ``PETLAB_DATA`` is searched first, and never written to. Downloads go to the
    user's cache, or to the folder named by ``PETLAB_CACHE``.

    Parameters
    ----------
    name : str
        One of the names that ``python -m data_fetch`` lists.

    Raises
    ------
    DataUnavailable
        If the name is unknown, the mirror's copy is corrupt, or the download fails.
    """
    if name in RECORDS:
        return local_record(name) or _download_record(name)
    if name not in DATA_SETS:
        known = ", ".join([*DATA_SETS, *RECORDS])
        raise DataUnavailable(f"There is no data set called '{name}'. There are: {known}.")
    data = DATA_SETS[name]
    if folder := local_copy(data):
        return folder
    if data.on_request:
        print(f"The licence of '{name}' is {data.licence}.", file=sys.stderr)
    _download(data, cache_folder() / name)
    return cache_folder() / name


def find(name: str) -> Path | None:
    """As `fetch`, but where the data cannot be had, print why and return None, so that a notebook goes on.

    A GE record, which may be very large, or a set for non-commercial use, is only looked for on this computer.
    """
    if name in RECORDS and not local_record(name):
        print(f"The record '{name}' is downloaded only on request. Run 'python -m data_fetch {name}'.")
        return None
    try:
        if (data := DATA_SETS.get(name)) and data.on_request and not local_copy(data):
            print(f"'{name}' is downloaded only on request. Its licence is {data.licence}.")
            print(f"If you accept that, run 'python -m data_fetch {name}'.")
            return None
        return fetch(name)
    except DataUnavailable as error:
        print(error)
        return None


def cache_folder() -> Path:
    """Where downloads are kept."""
    import pooch  # slow to import

    return Path(os.environ.get("PETLAB_CACHE") or pooch.os_cache("petlab")).expanduser()


def local_copy(data: DataSet) -> Path | None:
    """A whole copy in the mirror or the cache, if there is one."""
    if mirror := os.environ.get("PETLAB_DATA"):
        folder = Path(mirror).expanduser() / data.name
        wrong = [folder / file.path for file in data.files if not _is_intact(folder, file)]
        if not wrong:
            return folder
        if damaged := [path for path in wrong if path.exists()]:
            raise DataUnavailable(
                f"{damaged[0]} is corrupt: its SHA-256 is not the registered one. Replace it, or unset "
                "PETLAB_DATA to download a fresh copy."
            )
    folder = cache_folder() / data.name
    return folder if all(_is_intact(folder, file) for file in data.files) else None


def local_record(name: str) -> Path | None:
    """An unpacked record in the mirror or the cache, if there is one."""
    mirror = os.environ.get("PETLAB_DATA")
    folders = [Path(mirror).expanduser() / name] if mirror else []
    return next((folder for folder in [*folders, cache_folder() / name] if any(folder.glob("*"))), None)


def _download_record(name: str) -> Path:
    record, folder = RECORDS[name], cache_folder() / name
    try:
        download_record(record, folder, _TIMEOUT_S)
    except (Refused, OSError) as error:
        raise DataUnavailable(
            f"The record '{name}' could not be fetched from {record.address}: "
            f"{error if isinstance(error, Refused) else _reason(error)}.\nTry again, or download {record.file} "
            f"from {record.page} yourself and unpack it into {folder}."
        ) from None
    return folder


def _is_intact(folder: Path, file: File) -> bool:
    try:
        with (folder / file.path).open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest() == file.sha256
    except OSError:
        return False


def _download(data: DataSet, folder: Path) -> None:
    import pooch
    from tqdm import tqdm

    pooch.get_logger().setLevel("WARNING")
    urls = {file.path: data.address + file.upstream for file in data.files}
    store = pooch.create(
        folder, base_url="", registry={f.path: f"sha256:{f.sha256}" for f in data.files}, urls=urls
    )
    with tqdm(desc=data.name, total=data.size, unit="B", unit_scale=True, leave=False) as bar:
        downloader = pooch.HTTPDownloader(progressbar=_SharedBar(bar), timeout=_TIMEOUT_S)
        for file in data.files:
            try:
                store.fetch(file.path, downloader=downloader)
            except (OSError, ValueError) as error:
                raise DataUnavailable(
                    f"The data set '{data.name}' ({data.size / 1e6:.1f} MB) is not on this computer, and "
                    f"{urls[file.path]} could not be fetched: {_reason(error)}.\nRun 'python -m data_fetch "
                    f"{data.name}' when you are online, or set PETLAB_DATA to a folder that holds '{data.name}'."
                ) from None
    print(f"Downloaded '{data.name}'. Licence: {data.licence}. Credit: {data.credit}.", file=sys.stderr)


def _reason(error: Exception) -> str:
    import requests

    if isinstance(error, requests.HTTPError) and error.response is not None:
        return f"the server answered {error.response.status_code}"
    if isinstance(error, requests.RequestException):
        return "there is no connection, or it broke"
    if isinstance(error, OSError):
        return f"it cannot be saved ({error}); PETLAB_CACHE names another folder"
    return "what arrived was corrupt (wrong SHA-256), and was deleted"


class _SharedBar:
    """Lets pooch advance one bar for a whole data set, where it would restart one for each file."""

    def __init__(self, bar: Any) -> None:
        self._bar, self._is_open = bar, True

    def update(self, size: int) -> None:
        if self._is_open:
            self._bar.update(min(size, self._bar.total - self._bar.n))

    def reset(self) -> None:
        self._is_open = False  # pooch now reports the whole file again

    def close(self) -> None:
        self._is_open = True
