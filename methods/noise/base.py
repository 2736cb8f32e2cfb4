"""What a noise model offers to a fit."""

from collections.abc import Iterator, Sequence
from typing import Protocol

from ..arrays import Array
from ..fitting.design import Design
from ..fitting.inference import Hypothesis, Test
from ..fitting.scans import Scans
from ..fitting.statistics import Statistics


class Weighted(Protocol):
    """Scans and a design under an estimated noise model."""

    @property
    def statistics(self) -> Statistics: ...

    def without(self, rows: Array) -> Statistics:
        """The statistics with these volumes deleted, and the noise model left as it is."""

    def test(self, hypotheses: Sequence[Hypothesis]) -> list[Test]:
        """Test hypotheses on the unconstrained least-squares coefficients, each aimed at its alternatives."""

    def statistics_of(self, design: Design) -> Statistics:
        """The statistics of another design, which may be singular, under the noise already estimated."""

    def whiten(self, residuals: Array, voxels: Array | None = None) -> Array:
        """(volumes, voxels) residuals, of all voxels or of those with these indices, after prewhitening."""


class NoiseModel(Protocol):
    def weigh(self, scans: Scans, design: Design) -> Weighted:
        """Estimate the noise and reduce the scans to their statistics."""

    def folds(self, scans: Scans, design: Design, left_out: Sequence[Array]) -> Iterator[Statistics]:
        """The statistics without each set of volumes, which take no part in estimating the noise either."""
