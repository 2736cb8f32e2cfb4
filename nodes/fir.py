"""The `fir` step."""

from collections.abc import Sequence
from typing import Any, Self

from pydantic import Field, model_validator

from ..methods.designs.collinearity import require_unlocked
from ..methods.events import Events
from ..methods.fitting.estimator import Fit
from ..methods.fitting.measures import Errors
from ..methods.models.fir import Fir as FirModel
from ..methods.models.top_conditions import TopConditions
from .core.fit import FitParams, FitStep
from .core.fit_outputs import publish_responses, unit_of
from .core.job import Job, Voxels
from .core.params import Positive
from .core.preview import Inspection


class LagParams(FitParams):
    """What `fir` and `separable` share."""

    window: float | None = Field(
        None, ge=0, le=1000, description="The last lag, in seconds. Default: 20, or 16 past the median event's end."
    )
    step: Positive | None = Field(None, ge=0.01, description="Seconds between lags. Default: the TR.")
    amplitude_window: tuple[float, float] | None = Field(
        None,
        description="First and last lag of the peak. Amplitude is the sum over it, a contrast's effect the mean. "
        "Default: 3 to 7 s, or to 3 s past the median event's end.",
    )
    durations: bool = Field(
        False, description="Spread the response over each event's duration, rather than fit the response to its onset."
    )

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.amplitude_window and self.amplitude_window[0] > self.amplitude_window[1]:
            raise ValueError(f"amplitude_window is {list(self.amplitude_window)}; the earlier lag comes first")
        return self

    def lags(self) -> dict[str, Any]:
        return self.model_dump(include={"window", "step", "amplitude_window", "durations"})


class FirParams(LagParams):
    top_conditions: int | None = Field(
        None, ge=1, description="Keep only each voxel's n conditions of highest SNR. Such a fit has no p values."
    )


def describe_lags(fit: Fit) -> str:
    lags = fit.design.basis.lags
    return f"{len(lags)} lags from {lags[0]:g} to {lags[-1]:g} s"


class Fir(FitStep[FirParams]):
    """Estimate each condition's response at every lag, with no assumed shape."""

    kind = "fir"
    Params = FirParams

    @classmethod
    def response_model(cls, params: FirParams) -> FirModel:
        return (
            TopConditions(**params.lags(), n=params.top_conditions)
            if params.top_conditions
            else FirModel(**params.lags())
        )

    @classmethod
    def inspect(cls, params: FirParams, inspection: Inspection, events: Sequence[Events]) -> None:
        basis = cls.response_model(params).basis(inspection.inputs.timing, events)
        require_unlocked(events, basis.lags[-1], "or use glm")
        super().inspect(params, inspection, events)

    def summary(self, params: FirParams, fit: Fit) -> str:
        top = f", keeping each voxel's {params.top_conditions} best conditions" if params.top_conditions else ""
        return f"A finite impulse response model (Dale 1999; Kay et al. 2008) was fitted at {describe_lags(fit)}{top}."

    def publish_more(self, params: FirParams, job: Job, fit: Fit, voxels: Voxels, errors: Errors | None) -> None:
        publish_responses(job, fit, voxels, errors, unit_of(params.scale))
        if params.top_conditions and params.top_conditions < len(fit.design.conditions):
            job.find("result", "note", "Its conditions were chosen from the data, so this fit gives no p values.")
