"""The study's `index.html`."""

import html
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class IndexRow:
    """A subject. `failure` is why its last run failed; `has_report` says whether `sub-<label>.html` is there."""

    subject: str
    figures: Mapping[str, float | str]
    warnings: Sequence[str]
    failure: str | None
    has_report: bool


def index_page(rows: Sequence[IndexRow], study: Mapping[str, Path]) -> str:
    """`study` has the folders of the study-wide steps, by name. Without them this imports nothing heavy."""
    links = "".join(
        f'<p><a href="sub-{row.subject}.html">{row.subject}</a> {html.escape(row.failure or "")}' for row in rows
    )
    return f"<!doctype html><meta charset=utf-8>{links}"
