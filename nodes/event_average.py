"""The `event_average` step."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from pydantic import Field

from ..methods.arrays import Array
from ..methods.designs.overlap import error_understatement, overlap
from ..methods.errors import AnalysisError
from ..methods.event_average import Averages, Epochs, epoch_lags, event_average
from ..methods.hrf import canonical
from ..methods.timing import Timing
from .core.blocks import Panel, Plot, Trace
from .core.fit_outputs import unit_of
from .core.job import Job
from .core.model import NO_EVENTS, SCANS, denoised
from .core.params import Names, Params, Positive
from .core.preview import Inspection, Preview
from .core.scans import load_scans, nuisance_runs
from .core.step import Step
from .core.things import shared_space
from .planning.overlap_views import tell_of_overlap
from .planning.params import Baseline

_UNDERSTATED = 1.3


class EventAverageParams(Params):
    before: Baseline = 6.0
    after: Positive = Field(20.0, le=1000, description="The last lag, in seconds.")
    step: Positive | None = Field(None, ge=0.01, description="Seconds between lags. Default: the TR.")
    scale: Literal["percent", "none"] = Field(
        "percent", description="Units: `percent` of each run's mean, or the input's own, as centred data requires."
    )
    confounds: Names | None = Field(
        None, description="Confounds to remove first, by name or pattern. Default: those that the input selects."
    )

    def lags(self, timings: Sequence[Timing]) -> Array:
        return epoch_lags(self.before, self.after, self.step or max(timing.tr for timing in timings))


class EventAverage(Step[EventAverageParams]):
    """Average the series around each condition's events. Unlike `fir`, this does not separate overlapping responses."""

    kind = "event_average"
    Params = EventAverageParams
    needs = ("series",)
    wants = SCANS

    @classmethod
    def preview(cls, params: EventAverageParams, inspection: Inspection) -> Preview:
        before = inspection.inputs
        if not before.events:
            raise AnalysisError(f"{before.timing[0].name}: {NO_EVENTS}")
        shared_space(before.series, before.timing)
        nuisance_runs(before.timing, before.drift, before.confounds, params.confounds)
        Epochs.of(before.timing, before.events, params.lags(before.timing)).require_events()
        return before

    def execute(self, params: EventAverageParams, job: Job) -> None:
        if not (events := job.inputs.events):
            raise AnalysisError(NO_EVENTS)
        loaded = denoised(job, load_scans(job.inputs, params.scale, params.confounds), events)
        lags, unit = params.lags(loaded.scans.timings), unit_of(params.scale)
        averages = event_average(loaded.scans, events, lags)
        step = float(lags[1] - lags[0]) if len(lags) > 1 else None
        for index, name in enumerate(averages.conditions):
            about = {"Condition": name, "Lags": lags, "Units": unit, "Events": averages.counts[index].astype(int)}
            naming: dict[str, Any] = {"before": {"condition": name}, "sidecar": about}
            job.publish_image(loaded.voxels, averages.mean[index], "response", step=step, **naming)
            job.publish_image(loaded.voxels, averages.error[index], "error", step=step, **naming)
        if lost := sum(map(len, events)) - int(averages.counts.max(1).sum()):
            job.warn(f"Events outside their run, in censored volumes or without a baseline were left out: {lost}.")
        if distortion := tell_of_overlap(job, overlap(loaded.scans.runs, events, lags, canonical("spm"))):
            job.warn(distortion)
        if (factor := error_understatement(loaded.scans.runs, events, lags)) > _UNDERSTATED:
            job.warn(
                f"Events of one condition come so close together that they share their noise: the standard errors are "
                f"about {factor:.1f} times too small. Give a block one row of events, or use fir."
            )
        baseline = f"the {-lags[0]:g} s before each event" if lags[0] < 0 else "the run's mean"
        job.describe(
            f"With drift and confounds removed, the series were averaged from {lags[0]:g} to {lags[-1]:g} s around "
            f"each condition's events, relative to {baseline} (Serences 2004)."
        )
        _show(job, averages, unit)


def _show(job: Job, averages: Averages, unit: str) -> None:
    signal, noise = (np.nansum(values**2, axis=(0, 1)) for values in (averages.mean, averages.error))
    best = int((signal / np.maximum(noise, 1e-12)).argmax())
    traces = [
        Trace(name, averages.lags, averages.mean[index, :, best], error=averages.error[index, :, best])
        for index, name in enumerate(averages.conditions)
    ]
    caption = "± 1 standard error over events. The voxel was chosen for its large averages, which overstates them."
    panel = Panel(traces, "Lag (s)", unit, level=0)
    job.show(Plot(title="Averages in the best voxel", section="results", caption=caption, panels=[panel]))
