"""Fit accuracy and prediction accuracy (Kay et al. 2008, "Model Evaluation")."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from ..arrays import Array
from ..events import Events
from ..fitting.estimator import Predictor, Solution
from ..fitting.scans import Run, Scans, orthonormal
from ..fitting.statistics import Voxels, columns, sum_of_squares, voxel_blocks
from ..parallel import chunks, thread_map
from ..timing import within
from .folds import Folds, at_most

NO_ROWS = np.empty(0, int)


@dataclass(frozen=True, eq=False)
class Scores:
    """R² per voxel, as fractions. `r2_fit` and `r2_cv` share a target that is the same for all models.

    With random folds that target is the series itself, drift included, as in Kay. Drift cannot be predicted in a
    held-out run or block, so there it is the series with the nuisance terms projected out, and they are projected
    out of the prediction too. `r2_cv_adjusted` takes out this model's own nuisance effects.

    `evidence` is a z score for the held-out prediction following the data at all, or 0 where it predicts nothing.
    """

    r2_fit: Array
    r2_cv: Array
    r2_cv_adjusted: Array
    evidence: Array


def common_nuisance(models: Sequence[Sequence[Run]]) -> list[Array]:
    """Per run, a basis of the drift and confounds of all the models together."""
    return [
        orthonormal(np.hstack([run.design_basis for run in runs]), runs[0].timing.kept)
        for runs in zip(*models, strict=True)
    ]


def held_out_prediction(predictor: Predictor, scans: Scans, events: Sequence[Events], folds: Folds) -> Array:
    """(volumes, voxels): the stimulus effects at each volume, from the fit that did not see it."""
    prediction = np.zeros_like(scans.y)
    for rows, solution in zip(folds.held_out, predictor.solutions(scans, events, folds.left_out), strict=True):
        prediction[rows] = solution.predict(rows)
    return prediction


def cross_validate(
    predictor: Predictor, scans: Scans, events: Sequence[Events], folds: Folds, target: Sequence[Array] | None = None
) -> Scores:
    """Score one model. `target` is `common_nuisance` of the models being compared (default: its own)."""
    bases = [run.design_basis for run in scans.runs] if target is None else target
    solutions = predictor.solutions(scans, events, (NO_ROWS, *folds.left_out))
    stimulus = next(solutions).predict()
    r2_fit = _r2_with_drift(scans, stimulus) if folds.scheme == "random" else _r2(scans, stimulus, bases, bases)
    if folds.scheme == "random":
        r2_cv, r2_adjusted = _score_random(scans, folds, solutions, stimulus)
    else:
        for rows, solution in zip(folds.held_out, solutions, strict=True):
            stimulus[rows] = solution.predict(rows)
        r2_cv = r2_adjusted = _r2(scans, stimulus, bases, bases)
        own = [run.data_basis for run in scans.runs]
        if any(run.filtered.size or b.shape != run.data_basis.shape for run, b in zip(scans.runs, bases, strict=True)):
            r2_adjusted = _r2(scans, stimulus, own, [run.design_basis for run in scans.runs])
    return Scores(r2_fit, r2_cv, r2_adjusted, _evidence(scans, stimulus, bases, r2_adjusted > 0))


@dataclass(frozen=True, eq=False)
class Accuracy:
    """`r2_cv` and `evidence`, as in `Scores`."""

    r2_cv: Array
    evidence: Array


def inner_accuracy(
    predictor: Predictor,
    scans: Scans,
    events: Sequence[Events],
    unseen: Array,
    n_folds: int,
    target: Sequence[Array] | None = None,
) -> Accuracy:
    """Cross-validate within an outer fold: the volumes `unseen` are neither fitted nor scored."""
    seen = scans.censoring(unseen) if len(unseen) else scans
    folds = at_most(n_folds, seen.timings)
    folds = replace(folds, left_out=tuple(np.union1d(rows, unseen) for rows in folds.left_out))
    whole = [run.design_basis for run in scans.runs] if target is None else target
    bases = [orthonormal(basis, timing.kept) for basis, timing in zip(whole, seen.timings, strict=True)]
    prediction = held_out_prediction(predictor, scans, events, folds)
    r2 = _r2(seen, prediction, bases, bases)
    return Accuracy(r2, _evidence(seen, prediction, bases, r2 > 0))


def _r2(scans: Scans, stimulus: Array, of_data: Sequence[Array], of_stimulus: Sequence[Array]) -> Array:
    """R² after projecting one basis per run out of the data, and one out of the stimulus effects."""

    def score(voxels: slice) -> Array:
        total, error = np.full((2, voxels.stop - voxels.start), 1e-300)
        for (run, rows), data, model in zip(scans.parts, of_data, of_stimulus, strict=True):
            target = run.residual(scans.y[rows, voxels], data)
            total += sum_of_squares(target)
            target -= run.residual(stimulus[rows, voxels], model)
            error += sum_of_squares(target)
        return np.asarray(1 - error / total)

    return np.concatenate(thread_map(score, chunks(scans.n_voxels, 512)))


def _r2_with_drift(scans: Scans, stimulus: Array) -> Array:
    """R² of the whole fit, nuisance effects included."""

    def score(voxels: slice) -> Array:
        error = sum(
            sum_of_squares(run.residual(scans.y[rows, voxels]) - run.residual(stimulus[rows, voxels], run.design_basis))
            for run, rows in scans.parts
        )
        return 1 - error / (sum_of_squares(scans.y[:, voxels]) + 1e-300)

    return np.concatenate(thread_map(score, chunks(scans.n_voxels, 512)))


def _score_random(scans: Scans, folds: Folds, solutions: Iterable[Solution], stimulus: Array) -> tuple[Array, Array]:
    """Kay's prediction accuracy and LFF-adjusted prediction accuracy. Fills `stimulus` with the prediction."""
    sums = np.zeros((len(scans.runs), 4, scans.n_voxels))
    drifts = [_nuisance_fit(run, scans.y[part]) for run, part in scans.parts]
    for held_out, solution in zip(folds.held_out, solutions, strict=True):
        for (run, part), drift, own in zip(scans.parts, drifts, sums, strict=True):
            rows = part.start + within(held_out, part)
            _score_rows(scans.y, run, part, rows, drift, solution, stimulus, own)
    counts = np.array([run.timing.kept.sum() for run in scans.runs])
    error, total, adjusted, _ = sums.sum(0)
    adjusted -= (sums[:, 3] ** 2 / counts[:, None]).sum(0)
    return 1 - error / (total + 1e-300), 1 - error / np.maximum(adjusted, 1e-300)


def _nuisance_fit(run: Run, y: Array) -> Array:
    basis = run.data_basis.T.astype(np.float32)
    return np.hstack(thread_map(lambda voxels: basis @ y[:, voxels], chunks(y.shape[1])))


def _score_rows(
    y: Array, run: Run, part: slice, rows: Array, drift: Array, solution: Solution, stimulus: Array, sums: Array
) -> None:
    """Add to `sums` the squared error, the squared data, and the squares and sum of the data less its nuisance effects.

    Those effects are estimated from the run's other volumes: the whole run's Q'y, `drift`, less the held-out part.
    """
    local, training = rows - part.start, run.timing.kept
    training[local] = False
    data, design = (basis * training[:, None] for basis in (run.data_basis, run.design_basis))
    held = run.data_basis[local]
    spread = held @ np.linalg.pinv(data.T @ data, 1e-12)
    absorbed = run.design_basis[local] @ (np.linalg.pinv(design, 1e-7) @ solution.design.x[:, part])
    x = solution.design.x[:, rows]
    held, spread, x, absorbed = (matrix.astype(np.float32) for matrix in (held, spread, x, absorbed))

    def score(block: tuple[int, Voxels]) -> None:
        clock, voxels = block
        where = (rows, voxels) if isinstance(voxels, slice) else np.ix_(rows, voxels)
        seen, coefficients = y[where], columns(solution.coefficients, voxels)
        adjusted = seen - spread @ (columns(drift, voxels) - held.T @ seen) + absorbed[clock] @ coefficients
        stimulus[where] = predicted = x[clock] @ coefficients
        sums[:, voxels] += [
            sum_of_squares(adjusted - predicted),
            sum_of_squares(seen),
            sum_of_squares(adjusted),
            adjusted.sum(0),
        ]

    thread_map(score, voxel_blocks(solution.clock, 1000))


def _evidence(scans: Scans, prediction: Array, bases: Sequence[Array], candidates: Array) -> Array:
    """The covariance of data and prediction over its standard error under the residuals' own spectrum."""
    evidence, voxels = np.zeros(scans.n_voxels), np.flatnonzero(candidates)

    def score(part: slice) -> None:
        covariance, variance = 0.0, 1e-300
        for (run, rows), basis in zip(scans.parts, bases, strict=True):
            y, p = (run.residual(values[rows].take(voxels[part], axis=1), basis) for values in (scans.y, prediction))
            covariance += np.einsum("tv,tv->v", y, p).astype(float)
            noise, signal = (scipy.fft.dct(values, axis=0, norm="ortho") ** 2 for values in (y - p, p))
            variance += np.einsum("fv,fv->v", scipy.ndimage.uniform_filter1d(noise, 9, axis=0), signal).astype(float)
        evidence[voxels[part]] = covariance / np.sqrt(np.abs(variance))

    thread_map(score, chunks(len(voxels), 512))
    return evidence
