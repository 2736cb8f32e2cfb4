"""Noise spectra per voxel and run, with their uncertainty."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The covariance of the errors of log spectra, the same for every voxel.

    `own` (runs, bands, bands) is independent between runs. `shared` (runs, bands, k) loads errors of unit variance
    that all runs have in common. `chose_weights` says that the fit was weighted by these same errors.
    """

    own: Array
    shared: Array
    chose_weights: bool = True

    @classmethod
    def of_levels(cls, dof: Array, n_bands: int) -> "Uncertainty":
        """Only each run's variance is uncertain, with these degrees of freedom."""
        own = np.ones((n_bands, n_bands)) * (2 / np.maximum(dof, 1e-3))[:, None, None]
        return cls(own, np.zeros((len(dof), n_bands, 1)), chose_weights=False)

    def of_mean(self, weights: Array) -> Array:
        """The variance of a weighted mean of the log spectrum; `weights` is (runs, bands, voxels)."""
        flat = weights.reshape(-1, weights.shape[2])
        common = self.shared.reshape(len(flat), -1).T.astype(flat.dtype) @ flat
        own = (self.own.astype(flat.dtype) @ weights).reshape(flat.shape)
        return np.einsum("bv,bv->v", own, flat) + np.einsum("kv,kv->v", common, common)

    @cached_property
    def variances(self) -> Array:
        """Of each run's each band, flat."""
        return (np.einsum("rbb->rb", self.own) + (self.shared**2).sum(2)).ravel().astype(np.float32)


@dataclass(frozen=True, eq=False)
class Spectra:
    """`log_power` (runs, bands, voxels): the log of the noise variance of each cosine in the band.

    `spikes` are the rows of volumes that belong to no such noise, and are left out of the fit.
    """

    log_power: Array
    uncertainty: Uncertainty
    spikes: tuple[int, ...] = ()
