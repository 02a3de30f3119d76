"""A Sphinx extension that tells the chapters' kernels that their output is for the static site."""

import os
from typing import Any


def setup(_app: Any) -> dict[str, bool]:
    """Make `petlab.explore` pre-render its frames."""
    os.environ["PETLAB_STATIC"] = "1"
    return {"parallel_read_safe": True}
