"""The `input` section of a config, and the subjects that it describes."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from ..core.params import Location, Params, Positive
from ..core.step import Step

SOURCES = ("bids", "runs", "simulate")
Subject = Annotated[
    str, BeforeValidator(lambda value: str(value).removeprefix("sub-")), Field(pattern="^[A-Za-z0-9]+$")
]


class RunEntry(Params):
    bold: Location = Field(description="The series: an image, or a table with a header row and a column per region.")
    subject: Subject = Field("01", description="The subject's label. A subject's runs are fitted together.")
    events: Location | None = Field(None, description="The run's events.")
    mask: Location | None = Field(None, description="A mask of the voxels to analyse.")
    confounds: Location | None = Field(None, description="A table with a row per volume.")
    tr: Positive | None = Field(None, description="Seconds per volume. Default: from the sidecar, then the header.")
    slice_timing: tuple[float, ...] | None = Field(None, description="Seconds per slice. Default: from the sidecar.")


class InputConfig(Params):
    bids: Location | None = Field(None, description="A BIDS folder.")
    runs: tuple[RunEntry, ...] | None = Field(None, min_length=1, description="Runs, listed one by one.")
    simulate: dict[str, Any] | None = Field(None, description="A simulated subject.")
    task: str | None = Field(None, description="The task to analyse.")

    @model_validator(mode="before")
    @classmethod
    def _shorthand(cls, value: Any) -> Any:
        """`input: simulate` and an empty `simulate:` both take the simulator's defaults."""
        if value == "simulate":
            return {"simulate": {}}
        if isinstance(value, dict) and value.get("simulate", False) in (None, True):
            return {**value, "simulate": {}}
        return value

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if len(given := [name for name in SOURCES if getattr(self, name) is not None]) != 1:
            raise ValueError(f"give exactly one of {', '.join(SOURCES)}; it has {' and '.join(given) or 'none'}")
        return self


@dataclass(frozen=True)
class RunName:
    """A run's BIDS entities without `sub`, in order, and the files that it came from."""

    entities: Mapping[str, str]
    sources: tuple[Path, ...]


@dataclass(frozen=True)
class SubjectInput:
    """The step that reads or makes one subject's runs. It provides `INPUT_THINGS`."""

    step: type[Step[Any]]
    params: Params
    runs: tuple[RunName, ...]
    has_events: bool
