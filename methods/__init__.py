"""The numerics: arrays in, arrays out. What is offered here stays; docs/python.md lists it."""

from .offering import offer

__all__, __getattr__, __dir__ = offer(
    __name__,
    {
        "AnalysisError": "errors",
        "threads": "parallel",
        "Timing": "timing",
        "Events": "events",
        "Drift": "drift",
        "Run": "fitting.scans",
        "Scans": "fitting.scans",
        "Lattice": "fitting.scans",
        "Canonical": "models.canonical",
        "Fir": "models.fir",
        "Separable": "models.separable",
        "Regularized": "models.regularized",
        "RegularizedEstimator": "models.regularized",
        "White": "noise.white",
        "Auto": "noise.auto",
        "Autoregressive": "noise.autoregressive",
        "Estimator": "fitting.estimator",
        "Fit": "fitting.estimator",
        "contrasts_of": "fitting.contrasts",
        "Test": "fitting.inference",
        "make_folds": "validation.folds",
        "cross_validate": "validation.cross_validation",
        "correct_slice_timing": "preprocessing.slice_timing",
        "Reference": "registration.alignment",
        "estimate_motion": "registration.motion",
        "realign": "registration.motion",
    },
)
