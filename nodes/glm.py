"""The `glm` step."""

from typing import Annotated

from pydantic import Field

from ..methods.fitting.estimator import Fit
from ..methods.hrf import HrfName
from ..methods.models.canonical import Canonical, Derivative
from .core.fit import FitParams, FitStep
from .core.params import OneOrMany

_NAMES = {
    "spm": "the double-gamma response of Friston et al. (1998)",
    "glover": "the response of Glover (1999)",
    "gamma": "the gamma variate of Cohen (1997)",
}


class GlmParams(FitParams):
    hrf: HrfName = Field(
        "spm", description="The assumed response. An isolated event of the median duration peaks at 1."
    )
    derivatives: Annotated[tuple[Derivative, ...], OneOrMany] = Field(
        (), description="Derivatives of the response to add. t tests use the response itself; F tests use these too."
    )


class Glm(FitStep[GlmParams]):
    """Fit an assumed response shape, with one amplitude per condition."""

    kind = "glm"
    Params = GlmParams

    @classmethod
    def response_model(cls, params: GlmParams) -> Canonical:
        return Canonical(params.hrf, tuple(dict.fromkeys(params.derivatives)))

    def summary(self, params: GlmParams, fit: Fit) -> str:
        derivatives = f" and its {' and '.join(params.derivatives)} derivative" if params.derivatives else ""
        return f"Events were convolved with {_NAMES[params.hrf]}{derivatives}."
