import os
from pathlib import Path

import numpy as np
import pytest


@pytest.fixture(scope="session")
def shared_data():
    """Returns the folder of a data set under PETLAB_DATA, or skips the test."""

    def folder(name):
        path = Path(os.environ.get("PETLAB_DATA", "PETLAB_DATA is not set")) / name
        if not path.exists():
            pytest.skip(f"needs the data set '{name}': set PETLAB_DATA to a folder that holds it")
        return path

    return folder


@pytest.fixture
def rng():
    return np.random.default_rng(0)
