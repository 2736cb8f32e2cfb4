"""The study's `index.html`."""

import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from .figures import lay_out
from .findings import questions
from .maps import Spaces
from .prose import methods_paragraph
from .references import reference_list
from .sources import Source

_FEWEST = 5
_CUTOFF = 3.5


@dataclass(frozen=True)
class IndexRow:
    """A subject. `failure` is why its last run failed, or begins `not current`.

    `has_report` says whether `sub-<label>.html` is there.
    """

    subject: str
    figures: Mapping[str, float | str]
    warnings: Sequence[str]
    failure: str | None
    has_report: bool


def outliers(values: Mapping[str, float | str]) -> set[str]:
    """The subjects with a modified z score past 3.5 (Iglewicz and Hoaglin 1993), among five or more."""
    numbers = {subject: value for subject, value in values.items() if isinstance(value, int | float) and value == value}
    if len(numbers) < _FEWEST:
        return set()
    centre = statistics.median(numbers.values())
    distances = {subject: abs(value - centre) for subject, value in numbers.items()}
    spread = 1.4826 * statistics.median(distances.values()) or 1.2533 * statistics.fmean(distances.values())
    return {subject for subject, distance in distances.items() if distance > _CUTOFF * spread}


def index_page(rows: Sequence[IndexRow], study: Mapping[str, Path]) -> str:
    """`study` has the folders of the study-wide steps, by name."""
    from .pages import render

    columns = list(dict.fromkeys(name for row in rows for name in row.figures))
    current = [row for row in rows if not row.failure]
    sources = [Source(name, folder) for name, folder in study.items()]
    spaces = Spaces(sources, None)
    methods = methods_paragraph(sources) if any(source.record.methods for source in sources) else ""
    return render(
        "index.html",
        title="Study",
        rows=rows,
        columns=columns,
        outliers={
            name: outliers({row.subject: row.figures[name] for row in current if name in row.figures})
            for name in columns
        },
        questions=questions(sources),
        layout=lay_out(sources, spaces),
        spaces=spaces.described,
        methods=methods,
        references=reference_list(methods),
    )
