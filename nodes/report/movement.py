"""What the report says of head motion where no step measured it."""

from dataclasses import dataclass

import numpy as np

from ..core.blocks import Plot
from ..core.things import Things
from ..preprocessing.motion_views import FD, displacement_panel, judge_motion
from .findings import Said
from .sources import Source

_UNKNOWN = "Head motion was not measured. It takes motion_correction of volumes, or a framewise_displacement confound."


@dataclass(frozen=True)
class Movement:
    said: Said
    mean: float | None = None
    plot: Plot | None = None

    @classmethod
    def of(cls, given: Source) -> "Movement":
        """From the confounds that came with the input."""
        things = Things({thing: given.files(thing) for thing in ("timing", "confounds")})
        if not all(FD in run.columns for run in things.confounds):
            return cls(Said("data", "open", _UNKNOWN))
        runs = [(t, np.nan_to_num(run.columns[FD])) for t, run in zip(things.timings, things.confounds, strict=True)]
        finding, mean = judge_motion(runs)
        panels = [displacement_panel(timing, displacement, timing.name) for timing, displacement in runs]
        plot = Plot(title="Head motion", section="quality", caption="From the input's confounds.", panels=panels)
        return cls(Said(**vars(finding), names=[given.name]), mean, plot)
