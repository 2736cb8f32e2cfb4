"""Steps that provide a `model`, and a model as later steps see it."""

import importlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from pydantic import Field

from ...formats.images import read_mask, write_mask
from ...formats.sidecars import read_json, write_json
from ...methods.arrays import Array
from ...methods.errors import AnalysisError
from ...methods.events import Events, with_modulators
from ...methods.fitting.estimator import Predictor, Tester
from ...methods.fitting.scans import Scale
from .job import Job, Voxels
from .params import Names, Params
from .preview import Inspection, Preview
from .scans import Loaded, load_scans
from .step import Step
from .things import Things

SCANS = ("timing", "events", "mask", "drift", "confounds")  # What is read beside the series to fit it.
NO_EVENTS = "the runs have no events, so there is nothing to fit; give them an events file"

Row = str | dict[str, float]
Contrasts = dict[str, Row | tuple[Row, ...]]


class ModelParams(Params):
    """What every step that models the series takes."""

    scale: Scale = Field(
        "percent",
        description="Units of effects: `percent` of the fitted baseline, percent of each run's `mean`, or the input's "
        "own (`none`), as centred data requires.",
    )
    confounds: Names | None = Field(
        None,
        description="Confounds by name or pattern; `motion` is the six rigid parameters. Default: those that the input "
        "selects.",
    )


M = TypeVar("M", bound=ModelParams)


class ModelStep(Step[M]):
    """A step whose analysis can be repeated by others: on folds, or on null data.

    `estimator` returns a `Predictor` (for `cross_validation`), a `Tester` (for `null_audit`), or both in one.
    """

    needs = ("series",)
    wants = SCANS
    provides = ("model",)

    @classmethod
    def estimator(cls, params: M, state: dict[str, Any]) -> Predictor | Tester:
        """`state` is what `analyse` returned: JSON that the parameters alone do not give."""
        raise NotImplementedError

    def analyse(self, params: M, job: Job, loaded: Loaded, events: Sequence[Events]) -> "Analysis":
        raise NotImplementedError

    @classmethod
    def inspect(cls, params: M, inspection: Inspection, events: Sequence[Events]) -> None:
        """Object to a design that cannot be fitted. Called only when there are events."""

    @classmethod
    def preview(cls, params: M, inspection: Inspection) -> Preview:
        before = inspection.inputs
        if before.events:
            cls.inspect(params, inspection, model_events(params, before.events))
        elif not inspection.audited:
            raise AnalysisError(f"{before.timing[0].name}: {NO_EVENTS}")
        return Preview(**{**vars(before), "other": {**before.other, "model": (cls, params)}})

    def execute(self, params: M, job: Job) -> None:
        if not job.inputs.events and not job.audited:
            raise AnalysisError(NO_EVENTS)
        loaded, analysis = load_scans(job.inputs, params.scale, params.confounds), Analysis()
        if loaded.n_left_out:
            job.warn(f"{loaded.n_left_out} voxels are NaN, constant or near zero in some run and were left out.")
        if job.inputs.events:
            analysis = self.analyse(params, job, loaded, model_events(params, job.inputs.events))
        else:
            job.find("result", "note", "The runs have no events, so this model was used in the audit only.")
        provide_model(job, type(self), params, loaded.voxels, analysis)


@dataclass(frozen=True)
class Analysis:
    """What later steps can read of a model's results.

    By convention `estimates` has, per voxel, `effect:<contrast>`, `z:<contrast>` and `p:<contrast>` for each test,
    and `amplitude`, `amplitude_error` (conditions, voxels) and `snr` where there was a jackknife.
    """

    estimates: dict[str, Array] | None = None
    state: dict[str, Any] | None = None


def model_events(params: ModelParams, events: Sequence[Events]) -> list[Events]:
    """The events with the parameters' modulators, if they have any, as further conditions."""
    return with_modulators(events, getattr(params, "modulators", ())) if events else []


def provide_model(
    job: Job, step: type[ModelStep[Any]], params: ModelParams, voxels: Voxels, analysis: Analysis
) -> None:
    about = {"step": f"{step.__module__}:{step.__qualname__}", "parameters": params.model_dump(mode="json")}
    description = write_json(job.folder / "model.json", about | {"state": analysis.state or {}})
    arrays: dict[str, Any] = analysis.estimates or {}
    np.savez(job.folder / "estimates.npz", *arrays.values(), names=np.array(list(arrays), str))
    mask = write_mask(job.folder / "fitted", voxels.mask, voxels.space)
    job.provide("model", [description, mask, job.folder / "estimates.npz"])


class Model:
    """An upstream model, with the things that it was fitted to."""

    def __init__(self, things: Things) -> None:
        self.things, self.name = things, things.name
        description = read_json(things.files("model")[0])
        module, name = description["step"].split(":")
        self.step: type[ModelStep[Any]] = getattr(importlib.import_module(module), name)
        self.params: ModelParams = self.step.Params.model_validate(description["parameters"])
        self.state: dict[str, Any] = description["state"]
        self.name = self.name or self.step.kind

    @cached_property
    def estimator(self) -> Predictor | Tester:
        return self.step.estimator(self.params, self.state)

    @cached_property
    def mask(self) -> Array:
        """The voxels that were fitted, flat."""
        return read_mask(self.things.files("model")[1], self.things.space)

    @cached_property
    def estimates(self) -> dict[str, Array]:
        """The `Analysis`'s, for the voxels of `mask`."""
        with np.load(self.things.files("model")[2]) as arrays:
            return {str(name): arrays[f"arr_{index}"] for index, name in enumerate(arrays["names"])}

    @property
    def events(self) -> list[Events]:
        return model_events(self.params, self.things.events)

    def load(self, mask: Array | None = None) -> Loaded:
        """The scans that it was fitted to, or those within a smaller `mask`."""
        return load_scans(self.things, self.params.scale, self.params.confounds, self.mask if mask is None else mask)

    def load_other(self, things: Things) -> Loaded:
        """Other runs, such as null data, prepared in the same way."""
        return load_scans(things, self.params.scale, self.params.confounds)
