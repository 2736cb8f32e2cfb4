"""Fit accuracy and prediction accuracy (Kay et al. 2008, "Model Evaluation")."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from ..arrays import Array
from ..events import Events
from ..fitting.estimator import Predictor, Solution
from ..fitting.scans import Run, Scans, orthonormal
from ..fitting.statistics import Voxels, cells, columns, sum_of_squares, voxel_blocks
from ..parallel import chunks, thread_map
from ..timing import within
from .folds import Folds, at_most
from .sharing import teams

NO_ROWS = np.empty(0, int)
_SERIES = 192  # Voxels whose whole series stay in the cache.

_Effects = Callable[[int, Voxels], Array]  # The (volumes, voxels) stimulus effects of some voxels of one clock.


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
    return cross_validate_all([predictor], scans, events, folds, target)[0]


def cross_validate_all(
    predictors: Sequence[Predictor],
    scans: Scans,
    events: Sequence[Events],
    folds: Folds,
    target: Sequence[Array] | None = None,
) -> list[Scores]:
    """Score several models of the same scans: the same numbers as one by one, sooner where they share a design."""
    bases = [run.design_basis for run in scans.runs] if target is None else target
    scorer = _RandomScorer if folds.scheme == "random" else _Scorer
    scores: dict[int, Scores] = {}
    for members, solutions in teams(predictors, scans, events, (NO_ROWS, *folds.left_out)):
        scorers = {index: scorer(scans, bases, next(solutions)) for index in members}
        for held_out in folds.held_out:
            for index in members:
                scorers[index].add(held_out, next(solutions))
        scores |= {index: scorers.pop(index).scores() for index in members}
    return [scores[index] for index in range(len(predictors))]


class _Scorer:
    """Takes a model's whole fit, then its folds, whose predictions it gathers in `stimulus`."""

    def __init__(self, scans: Scans, bases: Sequence[Array], whole: Solution) -> None:
        self.scans, self.bases, self.stimulus = scans, bases, np.zeros(scans.y.shape, np.float32)
        self.r2_fit = self._fit_accuracy(whole.multiplier(whole.design.x))

    def add(self, held_out: Array, solution: Solution) -> None:
        self.stimulus[held_out] = solution.predict(held_out)

    def scores(self) -> Scores:
        r2_cv, adjusted = self._prediction_accuracies()
        return Scores(self.r2_fit, r2_cv, adjusted, _evidence(self.scans, self.stimulus, self.bases, adjusted > 0))

    def _fit_accuracy(self, effects: _Effects) -> Array:
        return _r2(self.scans, effects, self.bases, self.bases)

    def _prediction_accuracies(self) -> tuple[Array, Array]:
        runs, effects = self.scans.runs, _stored(self.stimulus)
        r2 = _r2(self.scans, effects, self.bases, self.bases)
        if any(run.filtered.size or b.shape != run.data_basis.shape for run, b in zip(runs, self.bases, strict=True)):
            return r2, _r2(self.scans, effects, [r.data_basis for r in runs], [r.design_basis for r in runs])
        return r2, r2


class _RandomScorer(_Scorer):
    """Kay's three accuracies, in which the nuisance effects are part of the prediction.

    Per run, `drifts` has Q'y for its nuisance basis Q, and `sums` the squared error and then the squares and the sum of
    the data less its nuisance effects.
    """

    def __init__(self, scans: Scans, bases: Sequence[Array], whole: Solution) -> None:
        self.total, self.sums = np.full(scans.n_voxels, 1e-300), np.zeros((len(scans.runs), 3, scans.n_voxels))
        self.drifts = [np.empty((run.data_basis.shape[1], scans.n_voxels), np.float32) for run in scans.runs]
        super().__init__(scans, bases, whole)

    def add(self, held_out: Array, solution: Solution) -> None:
        for index, (_, part) in enumerate(self.scans.parts):
            self._add_run(index, within(held_out, part), solution)

    def _add_run(self, index: int, local: Array, solution: Solution) -> None:
        """The nuisance effects come from the run's other volumes: the whole run's Q'y less the held-out part."""
        (run, part), drift, sums = self.scans.parts[index], self.drifts[index], self.sums[index]
        rows, training, x = part.start + local, run.timing.kept, solution.design.x
        training[local] = False
        data, design = (basis * training[:, None] for basis in (run.data_basis, run.design_basis))
        held = run.data_basis[local]
        effects = np.hstack([held @ np.linalg.pinv(data.T @ data, 1e-12), -run.design_basis[local]])
        held, effects = held.astype(np.float32), effects.astype(np.float32)
        # Below the held-out rows of X is what the nuisance terms absorb of it in the other volumes.
        multiply = solution.multiplier(np.hstack([x[:, rows], np.linalg.pinv(design, 1e-7) @ x[:, part]]))

        def score(block: tuple[int, Voxels]) -> None:
            clock, voxels = block
            both, y = multiply(clock, voxels), self.scans.y[cells(rows, voxels)]
            self.stimulus[cells(rows, voxels)] = predicted = both[: len(rows)]
            y -= effects @ np.vstack([columns(drift, voxels) - held.T @ y, both[len(rows) :]])
            predicted -= y
            sums[:, voxels] += [sum_of_squares(predicted), sum_of_squares(y), y.sum(0)]

        thread_map(score, voxel_blocks(solution.clock))

    def _fit_accuracy(self, effects: _Effects) -> Array:
        """Also fills `total` and `drifts`, while the series are at hand."""
        error = np.zeros(self.scans.n_voxels)

        def score(block: tuple[int, Voxels]) -> None:
            voxels, stimulus = block[1], effects(*block)
            for (run, rows), drift in zip(self.scans.parts, self.drifts, strict=True):
                y = np.ascontiguousarray(columns(self.scans.y[rows], voxels))
                self.total[voxels] += sum_of_squares(y)
                drift[:, voxels] = run.data_basis.T.astype(np.float32) @ y
                error[voxels] += _error(run, y, stimulus[rows], run.data_basis, run.design_basis)

        thread_map(score, voxel_blocks(self.scans.clock, _SERIES))
        return 1 - error / self.total

    def _prediction_accuracies(self) -> tuple[Array, Array]:
        counts = np.array([run.timing.kept.sum() for run in self.scans.runs])
        error, adjusted, _ = self.sums.sum(0)
        adjusted -= (self.sums[:, 2] ** 2 / counts[:, None]).sum(0)
        return 1 - error / self.total, 1 - error / np.maximum(adjusted, 1e-300)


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
    r2 = _r2(seen, _stored(prediction), bases, bases)
    return Accuracy(r2, _evidence(seen, prediction, bases, r2 > 0))


def _stored(stimulus: Array) -> _Effects:
    return lambda _clock, voxels: columns(stimulus, voxels)


def _r2(scans: Scans, effects: _Effects, of_data: Sequence[Array], of_stimulus: Sequence[Array]) -> Array:
    """R² after projecting one basis per run out of the data, and one out of the stimulus effects."""
    total, error = np.full((2, scans.n_voxels), 1e-300)

    def score(block: tuple[int, Voxels]) -> None:
        voxels, stimulus = block[1], effects(*block)
        for (run, rows), data, model in zip(scans.parts, of_data, of_stimulus, strict=True):
            y = np.ascontiguousarray(columns(scans.y[rows], voxels))
            total[voxels] += sum_of_squares(run.residual(y, data))
            error[voxels] += _error(run, y, stimulus[rows], data, model)

    thread_map(score, voxel_blocks(scans.clock, _SERIES))
    return np.asarray(1 - error / total)


def _error(run: Run, y: Array, stimulus: Array, of_data: Array, of_stimulus: Array) -> Array:
    """The squared error after projecting a basis out of each."""
    if of_data is of_stimulus:
        return sum_of_squares(run.residual(y - stimulus, of_data))
    return sum_of_squares(run.residual(y, of_data) - run.residual(stimulus, of_stimulus))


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

    thread_map(score, chunks(len(voxels), _SERIES))
    return evidence
