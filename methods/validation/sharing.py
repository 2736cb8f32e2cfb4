"""Models that differ only in how they solve, as FIR and SEPSVD do, reduce each fold to its statistics once."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..events import Events
from ..fitting.design import Design
from ..fitting.estimator import Estimator, Predictor, Solution
from ..fitting.scans import Scans
from ..fitting.statistics import Statistics

_TEAM_BYTES = 2**28  # Each member's predictions take as much memory as the series. Two are always allowed.


def teams(
    predictors: Sequence[Predictor], scans: Scans, events: Sequence[Events], left_out: Sequence[Array]
) -> Iterator[tuple[list[int], Iterator[Solution]]]:
    """The indices of some predictors, and their solutions: for each set of volumes in turn, one of each member."""
    found: list[_Team] = []
    most = max(2, _TEAM_BYTES // scans.y.nbytes)
    for index, predictor in enumerate(predictors):
        if type(predictor) is not Estimator:
            yield [index], predictor.solutions(scans, events, left_out)
            continue
        design = predictor.design(scans, events)
        team = next((team for team in found if len(team.members) < most and team.suits(predictor, design)), None)
        if team is None:
            found.append(team := _Team())
        team.members[index] = predictor, design
    for team in found:
        yield list(team.members), team.solutions(scans, left_out)


@dataclass(frozen=True)
class _Team:
    members: dict[int, tuple[Estimator, Design]] = field(default_factory=dict)

    def suits(self, estimator: Estimator, design: Design) -> bool:
        first, its = next(iter(self.members.values()))
        plain = not (design.pilot or its.pilot) and design.shape == its.shape
        return plain and estimator.noise == first.noise and np.array_equal(design.x, its.x)

    def solutions(self, scans: Scans, left_out: Sequence[Array]) -> Iterator[Solution]:
        first, its = next(iter(self.members.values()))
        for statistics in first.noise.folds(scans, its, left_out):
            shared = _Shared(*(getattr(statistics, item.name) for item in fields(Statistics)))
            for estimator, design in self.members.values():
                yield Solution(design, estimator.model.solve(shared, design), scans.clock)
            del statistics, shared  # Or they would stay in memory beside the next fold's.


class _Shared(Statistics):
    """Solved once. The coefficients are read-only, so that no model can change another's."""

    @cached_property
    def _solved(self) -> Array:
        coefficients = super().least_squares()
        coefficients.flags.writeable = False
        return coefficients

    def least_squares(self) -> Array:
        return self._solved
