"""Progress bars for long work."""

import sys
from typing import Any


def progress_bar(description: str, total: int, enabled: bool = True) -> Any:
    """A tqdm bar on standard error that appears after a second and leaves nothing behind."""
    from tqdm import tqdm

    return tqdm(
        desc=description,
        total=total,
        disable=not enabled,
        delay=1,
        leave=False,
        mininterval=0.2 if sys.stderr.isatty() else 2,
        bar_format="{desc}: {percentage:3.0f}%|{bar:30}| {elapsed}, {remaining} to go",
    )
