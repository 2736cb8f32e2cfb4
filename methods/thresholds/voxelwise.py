"""Corrections that need nothing but the p values."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .base import Case


@dataclass(frozen=True)
class Bonferroni:
    """Each p times the number of voxels."""

    def corrected(self, case: Case, rng: np.random.Generator) -> Array:
        return np.minimum(case.p * len(case.p), 1)


@dataclass(frozen=True)
class FalseDiscoveryRate:
    """The step-up rule of Benjamini and Hochberg (1995)."""

    def corrected(self, case: Case, rng: np.random.Generator) -> Array:
        from scipy.stats import false_discovery_control

        return false_discovery_control(case.p)
