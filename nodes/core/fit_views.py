"""What a fit shows in the report."""

from collections.abc import Mapping

from ...methods.fitting.contrasts import Contrast
from ...methods.fitting.estimator import Fit
from ...methods.fitting.inference import Test
from ...methods.fitting.measures import Errors, Quality
from .blocks import Map, Panel, Plot, Trace
from .job import Job, Voxels


def show_fit(
    job: Job,
    fit: Fit,
    voxels: Voxels,
    contrasts: Mapping[str, Contrast],
    tests: Mapping[str, Test],
    files: Mapping[str, Mapping[str, str]],
    measures: Quality,
    errors: Errors | None,
    unit: str,
) -> None:
    """`files` names the published maps, by contrast and statistic."""
    best, lags = int(measures.r2.argmax()), fit.design.basis.lags
    responses = fit.design.basis.curves @ fit.coefficients[:, :, best].T
    traces = [Trace(name, lags, responses[:, index]) for index, name in enumerate(fit.design.conditions)]
    job.show(Plot(title="Best voxel", section="results", panels=[Panel(traces, "Lag (s)", unit, level=0)]))
    for name in tests:
        shown = files[name].get("effect", files[name]["z"])
        job.show(
            Map(
                title=name,
                section="results",
                file=shown,
                unit=unit,
                colours="signed",
                gate=files[name]["z"],
                threshold=3.29,
            )
        )
