"""Tests that hold for each voxel's own spectrum, although voxels share the weights that they were fitted with."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..fitting.inference import Hypothesis, Test
from .spectra import Uncertainty


@dataclass(frozen=True, eq=False)
class Exposure:
    """How one group's estimate of a hypothesis depends on the noise.

    `standardise` (rank, columns) turns X'y into estimates that have unit variance if the weights are right, and
    `scale` is a t test's standard error then. `leverage` (runs, bands) is the share of their variance that comes
    from each band. `overlaps` say how far two runs, and two bands, feed the same estimates; None for a single row.
    """

    standardise: Array
    scale: float
    leverage: Array
    overlaps: tuple[Array, Array] | None

    @classmethod
    def of(cls, hypothesis: Hypothesis, x: Array, inverse: Array, members: Sequence[Array]) -> "Exposure":
        """`x` is the whitened design, and `members` has per run the (bands, rows) indicators."""
        weights = hypothesis.rows @ inverse
        root = np.linalg.cholesky(weights @ hypothesis.rows.T)
        standardise = np.linalg.solve(root, weights)
        u = x @ standardise.T
        runs = np.split(u, np.cumsum([run.shape[1] for run in members])[:-1])
        leverage = np.array([bands @ (run**2).sum(1) for bands, run in zip(members, runs, strict=True)]) / len(weights)
        overlaps = None
        if len(weights) > 1:
            overlaps = _overlap(runs), _overlap([u[band] for band in np.hstack(members) > 0])
        return cls(standardise.astype(np.float32), float(root[0, 0]), leverage.astype(np.float32), overlaps)


def _overlap(parts: Sequence[Array]) -> Array:
    grams = np.array([(part.T @ part).ravel() / max((part**2).sum(), 1e-12) for part in parts])
    return grams @ grams.T


class Results:
    """The test of one hypothesis, filled in as groups of voxels are done."""

    def __init__(self, hypothesis: Hypothesis, n_voxels: int, most_dof: float) -> None:
        self.kind, self.most_dof = hypothesis.kind, most_dof
        self.statistic, self.dof, self.rank, self.effect, self.variance = np.ones((5, n_voxels))

    def fill(self, voxels: slice | Array, exposure: Exposure, xty: Array, ratio: Array, errors: Uncertainty) -> None:
        """`ratio` (runs, bands, voxels) is each voxel's spectrum over the one that its weights assume.

        The degrees of freedom match the uncertainty of the estimated variance (Satterthwaite 1946), which is
        raised where weights lean on bands that only look quiet (as in Kenward and Roger 1997). An F test's rank
        is lowered as far as its estimates are unequally noisy (Box 1954).
        """
        shares = exposure.leverage[:, :, None] * ratio
        variance = shares.sum((0, 1))
        shares /= variance
        spread = errors.of_shape(shares)
        variance *= np.exp(errors.variances @ shares.reshape(-1, len(spread)) - spread)
        self.dof[voxels] = np.clip(2 / (spread + errors.level @ shares.sum(1) ** 2), 1, self.most_dof)
        estimates = exposure.standardise @ xty
        if self.kind == "t":
            self.statistic[voxels] = estimates[0] / np.sqrt(variance)
            self.effect[voxels], self.variance[voxels] = estimates[0] * exposure.scale, variance * exposure.scale**2
            return
        self.statistic[voxels] = np.einsum("qv,qv->v", estimates, estimates) / (len(estimates) * variance)
        if exposure.overlaps is not None:
            pairs = zip(exposure.overlaps, (shares.sum(1), shares.sum(0)), strict=True)
            self.rank[voxels] = 1 / np.max([np.einsum("bv,bv->v", overlap @ part, part) for overlap, part in pairs], 0)

    @property
    def test(self) -> Test:
        if self.kind == "t":
            return Test("t", self.statistic, self.dof, effect=self.effect, variance=self.variance)
        return Test("F", self.statistic, self.dof, self.rank)
