"""The step that reads a subject's runs into the form that all other steps take."""

import numpy as np
from pydantic import Field

from ...formats.errors import InputError
from ...formats.events import read_events
from ...formats.images import Image, open_image, read_mask, write_mask
from ...formats.sidecars import read_json
from ...formats.tables import read_table
from ...methods.events import Events
from ...methods.timing import Timing
from ..core.job import Job
from ..core.params import Location, Params
from ..core.preview import Inspection, Preview
from ..core.step import Step
from ..core.things import Confounds, write_confounds, write_run_events

INPUT_THINGS = ("series", "timing", "events", "mask", "confounds", "anatomy", "fieldmap", "physio")


class RunSpec(Params):
    """Every file and setting of one run."""

    bold: Location
    sidecar: Location | None = None
    events: Location | None = None
    mask: Location | None = None
    confounds: Location | None = None
    tr: float | None = None
    slice_timing: tuple[float, ...] | None = None


class InputParams(Params):
    runs: tuple[RunSpec, ...] = Field(description="The subject's runs.")


class Input(Step[InputParams]):
    """Read a subject's runs."""

    kind = "input"
    Params = InputParams
    provides = INPUT_THINGS

    @classmethod
    def preview(cls, params: InputParams, inspection: Inspection) -> Preview:
        images = [open_image(run.bold) for run in params.runs]
        timings = [_timing(run, image) for run, image in zip(params.runs, images, strict=True)]
        events = [Events(**vars(read_events(run.events))) for run in params.runs if run.events]
        confounds = [_confounds(run, timing) for run, timing in zip(params.runs, timings, strict=True)]
        return Preview([image.space for image in images], timings, events, confounds)

    def execute(self, params: InputParams, job: Job) -> None:
        found = self.preview(params, Inspection(()))
        series = [
            job.write_series(index, space, open_image(run.bold).frames(), timing)
            for index, (run, space, timing) in enumerate(zip(params.runs, found.series, found.timing, strict=True))
        ]
        job.provide("series", series)
        job.provide_timings(found.timing)
        job.provide("events", write_run_events(job.folder, found.events))
        job.provide("confounds", write_confounds(job.folder, found.confounds))
        if masks := [read_mask(run.mask, found.series[0]) for run in params.runs if run.mask]:
            job.provide("mask", [write_mask(job.folder / "mask", np.all(masks, axis=0), found.series[0])])


def _timing(run: RunSpec, image: Image) -> Timing:
    sidecar = read_json(run.sidecar) if run.sidecar else {}
    tr = run.tr or sidecar.get("RepetitionTime") or image.tr
    if not tr:
        raise InputError(run.bold, "no TR is known; give tr in the config")
    slice_times = run.slice_timing or tuple(sidecar.get("SliceTiming", ())) or None
    return Timing(tr, image.n_frames, slice_times=slice_times, name=run.bold.name)


def _confounds(run: RunSpec, timing: Timing) -> Confounds:
    if run.confounds is None:
        return Confounds()
    table = read_table(run.confounds)
    if len(table.rows) != timing.n_volumes:
        raise InputError(run.confounds, f"it has {len(table.rows)} rows for {timing.n_volumes} volumes")
    return Confounds({name: table.numbers(name) for name in table.names}, table.names)
