"""The time-event separable model (Kay et al. 2008): one kernel per voxel, one amplitude per condition."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..arrays import Array
from ..events import Events
from ..fitting.contrasts import Contrast
from ..fitting.design import Basis, Design
from ..fitting.inference import Hypothesis
from ..fitting.statistics import Statistics, Voxels, columns
from ..hrf import canonical
from ..parallel import thread_map
from ..timing import Timing
from .fir import Fir
from .rank_one import RankOne

_TOLERANCE = 1e-8  # Of y'y: the least gain for which an alternation goes on.
_MAX_ALTERNATIONS = 500
_TESTED_SHAPES = 3


@dataclass(frozen=True, eq=False)
class KernelBasis(Basis):
    """Tents, with an orthonormal (lags, shapes) basis of plausible responses, the commonest first."""

    plausible: Array


@dataclass(frozen=True)
class Separable(Fir):
    """`svd` is Kay's SEPSVD; `nonlinear` is SEPNL, the least-squares optimum, found by alternation.

    The kernel is fitted to the voxel's own noise, so a t test on the amplitudes would be far too liberal. A
    contrast is instead tested in the unconstrained FIR model, by F on three fixed response shapes.
    """

    solver: Literal["svd", "nonlinear"] = "svd"

    def basis(self, timings: Sequence[Timing], events: Sequence[Events]) -> KernelBasis:
        tents = super().basis(timings, events)
        return KernelBasis(**vars(tents), plausible=plausible_shapes(tents.lags, self.spread(events)))

    def solve(self, statistics: Statistics, design: Design) -> Array:
        from .kernels import leading_right_vector

        fir = statistics.least_squares()
        problems = thread_map(lambda gram: RankOne(gram, design.shape), statistics.gram)

        def solve(group: int, voxels: Voxels) -> None:
            xty = columns(statistics.xty, voxels).astype(float).reshape(*design.shape, -1)
            kernel = leading_right_vector(np.ascontiguousarray(columns(fir, voxels)).reshape(xty.shape))
            if self.solver == "svd":
                amplitudes, _ = problems[group].amplitudes(xty, kernel)
            else:
                starts = (kernel, np.repeat(_plausible(design)[:, :1], kernel.shape[1], axis=1))
                kernel, amplitudes = _best_of(problems[group], xty, starts, statistics.yty[voxels])
            fir[:, voxels] = (amplitudes[:, None] * kernel).reshape(design.n_columns, -1)

        statistics.each(solve, size=1024)
        return fir

    def hypothesis(self, design: Design, contrast: Contrast) -> Hypothesis | None:
        return Hypothesis.joint(np.kron(contrast.weights, _plausible(design).T))


def _plausible(design: Design) -> Array:
    assert isinstance(design.basis, KernelBasis)
    return design.basis.plausible


def _best_of(problem: RankOne, xty: Array, starts: Sequence[Array], yty: Array) -> tuple[Array, Array]:
    """The error has local minima: take a few steps from each start, then converge from the best."""
    trials = [problem.alternate(xty, start, 1e-4 * yty, _MAX_ALTERNATIONS) for start in starts]
    best = np.argmax([explained for _, _, explained in trials], axis=0)
    kernel = np.ascontiguousarray(np.choose(best, [kernel for kernel, _, _ in trials]))
    return problem.alternate(xty, kernel, _TOLERANCE * yty, _MAX_ALTERNATIONS)[:2]


def plausible_shapes(lags: Array, duration: float) -> Array:
    """The principal components, at `lags`, of canonical responses that come early or late, narrow or wide."""
    family = [
        canonical(name, dispersion).response(lags - delay, duration)
        for name in ("spm", "glover", "gamma")
        for dispersion in (0.75, 1.0, 1.5)
        for delay in (-1.5, 0.0, 1.5)
    ]
    shapes = np.linalg.svd(np.transpose(family), full_matrices=False)[0][:, :_TESTED_SHAPES]
    return shapes * np.where(shapes[:, :1].sum() < 0, -1, 1)


def factorise(coefficients: Array, design: Design) -> tuple[Array, Array]:
    """Split rank-1 coefficients into a kernel (lags, voxels) that peaks at +1 and amplitudes (conditions, voxels)."""
    responses = coefficients.reshape(*design.shape, -1)
    condition, lag = np.divmod(np.abs(coefficients).argmax(0), design.shape[1])
    voxel = np.arange(coefficients.shape[1])
    peak = responses[condition, lag, voxel]
    kernel = responses[condition, :, voxel].T / np.where(peak == 0, 1, peak)
    return kernel, responses[:, lag, voxel].reshape(len(responses), -1)
