"""A fit taken apart at a few voxels, and the spectra of series."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..timing import Timing, run_rows
from .estimator import Fit, Solution
from .measures import Errors


def evenly(items: Array, n: int) -> Array:
    """At most `n` of the items, evenly spread."""
    return items[np.linspace(0, len(items) - 1, min(n, len(items))).astype(int)]


@dataclass(frozen=True, eq=False)
class Parts:
    """series = stimulus + nuisance + residual, each (volumes, voxels) in the units of the scans."""

    stimulus: Array
    nuisance: Array
    residual: Array


def parts(fit: Fit, voxels: Array) -> Parts:
    """The parts at the voxels of these indices. The residual is zero where censored."""
    coefficients, clock = fit.solution.coefficients.take(voxels, axis=1), fit.scans.clock[voxels]
    stimulus, y = Solution(fit.design, coefficients, clock).predict(), fit.scans.y.take(voxels, axis=1)
    residual = np.concatenate(
        [run.residual(y[rows]) - run.residual(stimulus[rows], run.design_basis) for run, rows in fit.scans.parts]
    )
    return Parts(stimulus, y - stimulus - residual, residual)


def responses(fit: Fit, voxels: Array) -> Array:
    """(voxels, conditions, lags), in the reported units."""
    coefficients = fit.solution.coefficients.take(voxels, axis=1) * fit.unit[voxels]
    return coefficients.T.reshape(len(voxels), *fit.design.shape) @ fit.design.basis.curves.T.astype(np.float32)


def response_errors(fit: Fit, voxels: Array, errors: Errors | None) -> Array:
    """The standard errors of `responses`: the jackknife's, or else those of the unconstrained weighted fit.

    The jackknife keeps no covariance, so it takes the functions of a basis to be uncorrelated.
    """
    curves, statistics = fit.design.basis.curves, fit.weighted.statistics
    if errors:
        return np.sqrt(errors.coefficient_error[:, :, voxels].transpose(2, 0, 1) ** 2 @ curves.T**2)
    blocks = np.einsum("gcfcj->gcfj", statistics.inverse.reshape(-1, *fit.design.shape, *fit.design.shape))
    factors = ((curves @ blocks) * curves).sum(-1)[statistics.group[voxels]]
    error = statistics.error(statistics.least_squares())[voxels]
    variance = error / max(statistics.dof - fit.design.n_columns, 1) * fit.unit[voxels] ** 2
    return np.sqrt(np.maximum(factors, 0) * variance[:, None, None])


def relative_spectrum(series: Array, timings: Sequence[Timing], n_bands: int = 40) -> tuple[Array, Array]:
    """Frequencies in Hz, and the mean power there of (volumes, columns) series, each scaled to a mean power of 1.

    Bands widen with frequency, and pool the runs.
    """
    frequencies, powers = [], []
    for timing, rows in zip(timings, run_rows(timings), strict=True):
        power = np.abs(np.fft.rfft(series[rows].astype(float), axis=0)[1:]) ** 2
        if (varying := power.mean(0) > 1e-20).any():
            frequencies.append(np.fft.rfftfreq(timing.n_volumes, timing.tr)[1:])
            powers.append((power[:, varying] / power[:, varying].mean(0)).mean(1))
    if not powers:
        return np.empty(0), np.empty(0)
    hz, power = np.concatenate(frequencies), np.concatenate(powers)
    _, band, counts = np.unique(np.floor(n_bands * 0.999 * np.sqrt(hz / hz.max())), False, True, True)
    return np.bincount(band, hz) / counts, np.bincount(band, power) / counts
