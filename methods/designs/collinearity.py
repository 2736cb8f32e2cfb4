"""Whether a design's columns can be told apart, and the commonest reason why not."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..errors import AnalysisError
from ..events import Events, conditions_of
from ..fitting.design import Design, adjusted, dependent_columns
from ..fitting.scans import Run
from ..fitting.statistics import pseudo_inverse
from ..timing import run_rows

_SAME_SECONDS = 0.05  # Delays that differ by less are the same delay, give or take a screen's refresh.


@dataclass(frozen=True, eq=False)
class Collinearity:
    """A design's `rank` once drift and confounds are taken out, under white noise of unit variance.

    `efficiency` is 1 / trace((X'X)^-1) (Dale 1999), and 0 if the design is singular. `inflation` is each column's
    variance inflation factor: infinite if it depends on other columns.
    """

    rank: int
    efficiency: float
    inflation: Array


def collinearity(design: Design, runs: Sequence[Run]) -> Collinearity:
    """Where slices have their own times, this is for the earliest."""
    raw, x = design.x[0], adjusted(design, runs)[0]
    gram, sizes = x.T @ x, np.einsum("tp,tp->p", raw, raw)
    scale = np.sqrt(np.where(sizes > 0, sizes, 1))
    rank = int((np.linalg.eigvalsh(gram / np.outer(scale, scale)) >= 1e-9).sum())
    variance, timings = np.diag(pseudo_inverse(gram)), [run.timing for run in runs]
    kept = [raw[rows][timing.kept] for timing, rows in zip(timings, run_rows(timings), strict=True)]
    inflation = variance * sum(len(part) * part.var(0) for part in kept)
    inflation[dependent_columns(gram, sizes)] = np.inf
    return Collinearity(rank, 1 / float(variance.sum()) if rank == len(gram) else 0.0, inflation)


def require_unlocked(events: Sequence[Events], window: float, otherwise: str) -> None:
    """Stop if one condition always follows another after one delay within `window` (Serences 2004).

    Off the TR grid such a design can pass a test of rank, by rounding in the basis and not by information.
    """
    onsets = {name: [np.sort(run.onset[run.condition == name]) for run in events] for name in conditions_of(events)}
    for first, second in itertools.permutations(onsets, 2):
        if [len(run) for run in onsets[first]] != [len(run) for run in onsets[second]]:
            continue
        delays = np.concatenate(onsets[second]) - np.concatenate(onsets[first])
        if np.ptp(delays) < _SAME_SECONDS and 0 <= (delay := float(np.median(delays))) <= window:
            raise AnalysisError(
                f"the design is singular: {second} always follows {first} after {delay:.3g} s, so deconvolution "
                f"cannot tell their responses apart; vary that interval, or use partial trials that leave out {second} "
                f"in 25 to 40% of trials; {otherwise}"
            )
