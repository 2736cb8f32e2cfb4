"""Tables of text, with the line each row came from."""

import csv
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .errors import InputError
from .files import write_text
from .text import read_text

MISSING = ("", "n/a", "N/A", "NA", "NaN", "nan")


@dataclass(frozen=True)
class Table:
    path: Path
    names: tuple[str, ...]
    rows: list[list[str]]
    lines: list[int]

    def texts(self, name: str) -> list[str]:
        if name not in self.names:
            raise InputError(self.path, f"there is no column {name!r}; the columns are {', '.join(self.names)}")
        index = self.names.index(name)
        return [row[index] for row in self.rows]

    def numbers(self, name: str) -> NDArray[np.float64]:
        """A column of numbers, with NaN where one is missing."""
        values = np.empty(len(self.rows))
        for index, text in enumerate(self.texts(name)):
            try:
                values[index] = math.nan if text in MISSING else float(text)
            except ValueError:
                raise InputError(self.path, f"{name} is {text!r}; it must be a number", self.lines[index]) from None
        return values

    def matrix(self) -> NDArray[np.float64]:
        """All columns as numbers: (rows, columns)."""
        return np.column_stack([self.numbers(name) for name in self.names])


def read_table(path: Path) -> Table:
    reader = csv.reader(io.StringIO(read_text(path)), delimiter="\t")
    records = [(reader.line_num, [cell.strip() for cell in row]) for row in reader if "".join(row).strip()]
    if not records:
        raise InputError(path, "the file has no header row")
    (header_line, names), *body = records
    if len(set(names)) < len(names):
        raise InputError(path, "two columns have the same name", header_line)
    for line, row in body:
        if len(row) != len(names):
            raise InputError(path, f"the row has {len(row)} cells, but the header has {len(names)}", line)
    return Table(path, tuple(names), [row for _, row in body], [line for line, _ in body])


def write_table(path: Path, names: Sequence[str], rows: Iterable[Iterable[Any]], digits: int = 9) -> Path:
    """Write a BIDS table: tabs, and `n/a` for None and NaN."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerow(names)
    writer.writerows([_cell(value, digits) for value in row] for row in rows)
    return write_text(path, text.getvalue())


def write_records(path: Path, records: Sequence[Mapping[str, Any]]) -> Path:
    """Write a row per mapping; the columns are their keys, in order of first appearance."""
    names = list(dict.fromkeys(name for record in records for name in record))
    return write_table(path, names, ([record.get(name) for name in names] for record in records))


def _cell(value: Any, digits: int) -> str:
    if isinstance(value, float | np.floating):
        return "n/a" if math.isnan(value) else f"{value:.{digits}g}"
    return "n/a" if value is None else str(value)
