"""The numerics: arrays in, arrays out. What is offered here is imported when it is first asked for."""

import importlib
from typing import Any

_OFFERED = {
    "Timing": "timing",
    "Events": "events",
    "Drift": "drift",
    "Run": "fitting.scans",
    "Scans": "fitting.scans",
    "Lattice": "fitting.scans",
    "AnalysisError": "errors",
    "threads": "parallel",
    "Estimator": "fitting.estimator",
    "Fit": "fitting.estimator",
    "Contrast": "fitting.contrasts",
    "contrasts_of": "fitting.contrasts",
    "Test": "fitting.inference",
    "jackknife": "fitting.measures",
    "ResponseModel": "models.base",
    "Canonical": "models.canonical",
    "Fir": "models.fir",
    "Separable": "models.separable",
    "Regularized": "models.regularized",
    "White": "noise.white",
    "Auto": "noise.auto",
    "Autoregressive": "noise.autoregressive",
    "make_folds": "validation.folds",
    "cross_validate": "validation.cross_validation",
    "pretend_events": "audit.designs",
    "correct_slice_timing": "preprocessing.slice_timing",
    "Reference": "registration.alignment",
    "estimate_motion": "registration.motion",
    "realign": "registration.motion",
    "poses_of": "registration.rigid",
    "m_sequence": "designs.msequence",
}
__all__ = list(_OFFERED)


def __getattr__(name: str) -> Any:
    if name not in _OFFERED:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_OFFERED[name]}", __name__), name)
