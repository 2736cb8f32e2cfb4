"""One Nipype interface per step. What is offered here is imported when it is first asked for."""

import importlib
import os
from typing import Any

os.environ["NIPYPE_NO_ET"] = "1"  # Before Nipype is imported anywhere below: it otherwise contacts a server.

_OFFERED = {
    "BrainMask": "brain_mask",
    "Components": "components",
    "ConditionTest": "condition_test",
    "Coregistration": "coregistration",
    "Correlation": "correlation",
    "CrossValidation": "cross_validation",
    "Denoise": "denoise",
    "Design": "design",
    "DesignEvaluation": "design_evaluation",
    "DesignSearch": "design_search",
    "Drift": "drift",
    "DropVolumes": "drop_volumes",
    "EventAverage": "event_average",
    "Fir": "fir",
    "Glm": "glm",
    "GlobalSignal": "global_signal",
    "ImpulseResponse": "impulse_response",
    "MonteCarlo": "monte_carlo",
    "MonteCarloSummary": "monte_carlo_summary",
    "MotionCorrection": "motion_correction",
    "NoiseSpectrum": "noise_spectrum",
    "Nonlinear": "nonlinear",
    "NullAudit": "null_audit",
    "Physio": "physio",
    "Power": "power",
    "Select": "select",
    "Separable": "separable",
    "SingleTrial": "single_trial",
    "SliceTiming": "slice_timing",
    "Smoothing": "smoothing",
    "Threshold": "threshold",
    "Unwarp": "unwarp",
    "ZarahnTable": "zarahn_table",
    "Input": "inputs.read",
    "Simulate": "inputs.simulate",
    # For writing a step.
    "Step": "core.step",
    "FitStep": "core.fit",
    "FitParams": "core.fit",
    "Params": "core.params",
    "Job": "core.job",
    "Voxels": "core.job",
}
__all__ = list(_OFFERED)


def __getattr__(name: str) -> Any:
    if name not in _OFFERED:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_OFFERED[name]}", __name__), name)
