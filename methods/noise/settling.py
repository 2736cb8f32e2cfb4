"""The start of a run, while magnetisation, the head and the subject's arousal settle.

When events repeat within a FIR's window, some combinations of its lags cancel, or sum to a constant, everywhere but in
the first seconds. Their estimates are the start's transient, which no spectrum describes, and they hold little of a
real response. An F test is as valid without them.
"""

from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..fitting.inference import Hypothesis
from .bands import from_cosines
from .problem import Problem

_SETTLING_SECONDS = 30.0
# A combination is left out if this much of its leverage, and twice the fair share, lies at the start, and its columns'
# sum of squares is this many times its own.
_LEAST_SHARE, _LEAST_INFLATION = 1 / 3, 4.0


def without_start(hypothesis: Hypothesis, problem: Problem, x: Array, inverse: Array) -> Hypothesis:
    """An F test without the combinations that only the runs' starts determine. `x` is the whitened design."""
    if hypothesis.kind == "t":
        return hypothesis
    rows = hypothesis.standardised(inverse)
    combinations = inverse @ rows.T
    lengths = [round(_SETTLING_SECONDS / run.timing.tr) for run, _ in problem.parts]
    start = np.concatenate([from_cosines(x[part])[:n] for part, n in zip(problem.rows, lengths, strict=True)])
    weights = start @ combinations
    share, turn = np.linalg.eigh(weights.T @ weights)
    plain, combinations = np.concatenate([run[0] for run in problem.x]), combinations @ turn
    inflation = (plain**2).sum(0) @ combinations**2 / ((plain @ combinations) ** 2).sum(0)
    kept = (share < max(_LEAST_SHARE, 2 * len(start) / len(x))) | (inflation < _LEAST_INFLATION)
    return replace(hypothesis, rows=turn[:, kept].T @ rows) if 0 < kept.sum() < len(kept) else hypothesis
