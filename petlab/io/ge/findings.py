"""What the readers learn on the way."""

from dataclasses import dataclass, field
from typing import Any


@dataclass
class Findings:
    """The `details` and `warnings` of a scan, while its files are being read."""

    details: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
