"""The `separable` step."""

from typing import Literal

from pydantic import Field

from ..methods.fitting.estimator import Fit
from ..methods.fitting.measures import Errors
from ..methods.models import separable
from .core.fit import FitStep
from .core.fit_outputs import publish_responses, unit_of
from .core.job import Job, Voxels
from .fir import LagParams, describe_lags

_HOW = {"svd": "from the singular value decomposition of the FIR estimates", "nonlinear": "by nonlinear least squares"}


class SeparableParams(LagParams):
    solver: Literal["svd", "nonlinear"] = Field(
        "svd", description="`svd` takes the kernel from the FIR fit (SEPSVD); `nonlinear` minimises the error (SEPNL)."
    )


class Separable(FitStep[SeparableParams]):
    """Estimate one response shape per voxel, and one amplitude per condition."""

    kind = "separable"
    Params = SeparableParams

    @classmethod
    def response_model(cls, params: SeparableParams) -> separable.Separable:
        return separable.Separable(**params.lags(), solver=params.solver)

    def summary(self, params: SeparableParams, fit: Fit) -> str:
        return (
            f"A time-event separable model (Kay et al. 2008) was fitted at {describe_lags(fit)}, {_HOW[params.solver]}."
        )

    def publish_more(self, params: SeparableParams, job: Job, fit: Fit, voxels: Voxels, errors: Errors | None) -> None:
        unit, lags = unit_of(params.scale), fit.design.basis.lags
        publish_responses(job, fit, voxels, errors, unit)
        kernel, heights = separable.factorise(fit.solution.coefficients * fit.unit, fit.design)
        step = float(lags[1] - lags[0]) if len(lags) > 1 else None
        job.publish_image(voxels, kernel, "kernel", step=step, sidecar={"Lags": lags, "Units": "fraction of the peak"})
        for name, height in zip(fit.design.conditions, heights, strict=True):
            job.publish_map(voxels, height, "height", unit, {"condition": name})
