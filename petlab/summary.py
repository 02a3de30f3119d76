"""Facts about scans and images, as people read them."""

import html
from collections.abc import Mapping
from typing import Any


def as_text(value: Any) -> str:
    """One fact on one line."""
    if isinstance(value, Mapping):
        return "; ".join(f"{key}: {as_text(part)}" for key, part in value.items()) or "none"
    if isinstance(value, list | tuple):
        return ", ".join(map(as_text, value)) or "none"
    if isinstance(value, bool) or value is None:
        return {True: "yes", False: "no", None: "unknown"}[value]
    return (
        f"{value:,}" if isinstance(value, int) else f"{value:.6g}" if isinstance(value, float) else str(value)
    )


def as_html(title: str, facts: Mapping[str, Any]) -> str:
    """A table for a notebook."""
    cell = '<td style="text-align:left;padding:0.1em 0.6em">{}</td>'
    rows = (
        "<tr>"
        + cell.format(html.escape(key.replace("_", " ")))
        + cell.format(html.escape(as_text(value)))
        + "</tr>"
        for key, value in facts.items()
        if value not in (None, [], {})
    )
    return f'<table><tr><th colspan="2" style="text-align:left">{html.escape(title)}</th></tr>{"".join(rows)}</table>'
