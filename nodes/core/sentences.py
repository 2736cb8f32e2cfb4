"""The sentences of the methods paragraph that all models share."""

from collections.abc import Sequence

from ...methods.drift import DEFAULT_CUTOFF_HZ, Drift
from ...methods.errors import listed
from ...methods.timing import Timing
from .job import Job
from .model import ModelParams
from .things import MOTION, Things

_SCALES = {
    "percent": "Effects are in percent of the fitted baseline.",
    "mean": "Effects are in percent of each run's mean.",
    "none": "Effects are in the units of the input.",
}


def describe_fit(job: Job, params: ModelParams, summary: str) -> None:
    """The model's own `summary`, what was fitted beside it, and the units."""
    job.describe(summary)
    if modulators := getattr(params, "modulators", ()):
        job.describe(f"Responses were modulated by {listed(modulators)}, centred within each condition.")
    job.describe(_drift(job.inputs.drift, job.inputs.timings))
    if confounds := _confounds(job.inputs, params.confounds):
        job.describe(f"These confounds were fitted in each run: {listed(confounds, most=30)}.")
    job.describe(_SCALES[params.scale])


def _drift(drift: Drift, timings: Sequence[Timing]) -> str:
    sizes = " or ".join(map(str, sorted({drift.size(timing) for timing in timings})))
    cutoff = f"{drift.cutoff_hz or DEFAULT_CUTOFF_HZ.get(drift.basis, 0):.3g} Hz"
    filtered = "The data and the design" if drift.joint else "The data, and not the design,"
    return {
        "constant": "Each run's baseline was a constant.",
        "polynomial": f"Each run's drift was fitted with Legendre polynomials up to degree {sizes} (Kay et al. 2008).",
        "fourier": f"Each run's drift was fitted with sines and cosines of up to {sizes} cycles.",
        "cosine": f"Each run's drift was fitted with cosines up to {cutoff}.",
        "highpass": f"{filtered} were detrended and high-pass filtered at {cutoff}.",
    }[drift.basis]


def _confounds(things: Things, patterns: Sequence[str] | None) -> list[str]:
    """Those that the fit or the input chose. A step whose regressors always enter describes them itself."""
    runs = zip(things.confounds, things.timings, strict=True)
    names = dict.fromkeys(name for run, t in runs for name in run.chosen(patterns, t) if name not in run.always)
    if set(MOTION) <= set(names):
        return ["the six motion parameters", *(name for name in names if name not in MOTION)]
    return list(names)
