"""What a step shows in the report. Blocks are plain data; only the report draws them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal

from numpy.typing import ArrayLike

Section = Literal["quality", "design", "results", "comparison", "audit"]


@dataclass(frozen=True, kw_only=True)
class Block:
    """`caption` says how to read it. Axis labels and `unit` carry units."""

    title: str
    section: Section
    caption: str = ""

    def as_json(self) -> dict[str, Any]:
        return {"type": type(self).__name__} | {item.name: _plain(getattr(self, item.name)) for item in fields(self)}


@dataclass(frozen=True)
class Trace:
    """One labelled set of points, with an optional symmetric error or an interval."""

    label: str
    x: ArrayLike
    y: ArrayLike
    error: ArrayLike | None = None
    low: ArrayLike | None = None
    high: ArrayLike | None = None
    style: Literal["line", "points", "both", "dashed"] = "line"


@dataclass(frozen=True)
class Panel:
    """One pair of axes. `diagonal` draws y = x and `level` a horizontal line. With `bars`, x holds names."""

    traces: Sequence[Trace]
    x_label: str
    y_label: str
    title: str = ""
    log_x: bool = False
    log_y: bool = False
    diagonal: bool = False
    level: float | None = None
    bars: bool = False


@dataclass(frozen=True, kw_only=True)
class Plot(Block):
    """Panels in a grid, `columns` wide."""

    panels: Sequence[Panel]
    columns: int = 3
    share_y: bool = False


@dataclass(frozen=True, kw_only=True)
class Table(Block):
    """Rows of text and numbers. Round or format them first."""

    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]


@dataclass(frozen=True, kw_only=True)
class Matrix(Block):
    """A small 2D array as a picture. `extent` is (left, right, bottom, top) in the axes' units."""

    values: ArrayLike
    x_label: str
    y_label: str
    unit: str = ""
    colours: Literal["grey", "signed", "amount"] = "grey"
    x_names: Sequence[str] = ()
    y_names: Sequence[str] = ()
    extent: Sequence[float] | None = None


@dataclass(frozen=True, kw_only=True)
class Map(Block):
    """An image in the step's folder, by file name, over the subject's background. Zero and NaN are not drawn.

    With `gate`, it shows only where that image's magnitude passes `threshold`. Regions are drawn as a chart.
    """

    file: str
    unit: str
    colours: Literal["grey", "signed", "amount", "outline"] = "amount"
    frame: int = 0
    gate: str | None = None
    threshold: float = 0.0
    limits: Sequence[float] = field(default_factory=tuple)


def _plain(value: Any) -> Any:
    if isinstance(value, Trace | Panel):
        return {item.name: _plain(getattr(value, item.name)) for item in fields(value)}
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.6g}") if math.isfinite(value) else None
    return value
