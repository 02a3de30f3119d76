"""The data sets that studies read from the folder PETLAB_DATA."""

import os
from pathlib import Path

from studies.claims import MissingDataError


def data_set(name: str) -> Path:
    """A data set's folder. Studies download nothing."""
    folder = Path(os.environ.get("PETLAB_DATA", "."), name)
    if not folder.is_dir():
        raise MissingDataError(f"It needs {name} in the folder PETLAB_DATA.")
    return folder
