"""Clusters of neighbouring voxels, and the threshold on their size."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import scipy

from ..arrays import Array
from ..fitting.estimator import Estimator
from ..fitting.scans import Lattice
from ..parallel import thread_map
from .base import Case, monte_carlo_p
from .smoothness import Autocorrelation, require_lattice, task_band_noise

Connectivity = Literal["faces", "edges", "corners"]


def _structure(connectivity: Connectivity) -> Array:
    return scipy.ndimage.generate_binary_structure(3, {"faces": 1, "edges": 2, "corners": 3}[connectivity])


def cluster_labels(signs: Array, lattice: Lattice, connectivity: Connectivity = "faces") -> Array:
    """Per voxel, its cluster from 1 up, or 0 where `signs` is. Positive and negative voxels cluster apart."""
    positive, n = scipy.ndimage.label(lattice.volume(signs > 0), _structure(connectivity))
    negative, _ = scipy.ndimage.label(lattice.volume(signs < 0), _structure(connectivity))
    return np.where(signs < 0, lattice.values(negative) + n, lattice.values(positive))


def largest_clusters(
    noise: Autocorrelation, z: float, signed: bool, connectivity: Connectivity, n: int, rng: np.random.Generator
) -> Array:
    """The largest cluster above `z` (or below -`z`, if `signed`) in each of `n` Gaussian fields like `noise`."""
    spectrum = np.maximum(scipy.fft.fftn(noise.values).real, 0)
    gain, structure = np.sqrt(spectrum / spectrum.sum()).astype(np.float32), _structure(connectivity)
    corner = tuple(slice(size) for size in noise.mask.shape)

    def largest(excursion: Array) -> int:
        return _largest(excursion & noise.mask, structure)

    def pair(random: np.random.Generator) -> list[int]:
        """The real and imaginary parts of one transform are independent fields."""
        white = random.standard_normal((*gain.shape, 2), np.float32).view(np.complex64)[..., 0]
        both = scipy.fft.fftn(white * gain, overwrite_x=True)[corner]
        return [max(largest(part > z), largest(part < -z) if signed else 0) for part in (both.real, both.imag)]

    return np.ravel(thread_map(pair, rng.spawn((n + 1) // 2)))[:n]


def largest_mixed_clusters(
    frames: Array,
    lattice: Lattice,
    tail: float,
    signed: bool,
    connectivity: Connectivity,
    n: int,
    rng: np.random.Generator,
) -> Array:
    """The same for random mixtures of (frames, voxels) noise, which are smooth just where the noise is.

    They are cut at the height that a share `tail` of their values passes.
    """
    unit = (frames / np.maximum(np.linalg.norm(frames, axis=0), 1e-30)).astype(np.float32)
    weights = rng.standard_normal((n, len(frames)), np.float32)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    sample = weights[:1000] @ unit[:, :: 1 + unit.shape[1] // 4000]
    height, structure = np.quantile(np.abs(sample), 1 - 2 * tail), _structure(connectivity)

    def largest(mixture: Array) -> int:
        values = lattice.volume(mixture @ unit)
        return max(_largest(values > height, structure), _largest(values < -height, structure) if signed else 0)

    return np.array(thread_map(largest, weights))


def _largest(inside: Array, structure: Array) -> int:
    return int(np.bincount(scipy.ndimage.label(inside, structure)[0][inside], minlength=1).max())


@dataclass(frozen=True)
class ClusterSize:
    """Voxels under `forming_p`, in a cluster larger than noise of the measured autocorrelation would give.

    The simulation is done once for a set of runs and reused for other designs on them.
    """

    stand_in: Estimator
    forming_p: float = 0.001
    connectivity: Connectivity = "faces"
    n_simulations: int = 1000
    _nulls: dict[tuple[object, bool], Array] = field(default_factory=dict, compare=False, repr=False)

    def null_sizes(self, case: Case, rng: np.random.Generator) -> Array:
        """Sorted; at each rank the larger of the two simulations."""
        if (key := (case.scans.runs, case.signed)) not in self._nulls:
            frames, lattice = task_band_noise(case.fit(self.stand_in)), require_lattice(case.scans, "cluster")
            tail, rest = self.forming_p / (1 + case.signed), (case.signed, self.connectivity, self.n_simulations, rng)
            stationary = largest_clusters(Autocorrelation.of(frames, lattice), -scipy.special.ndtri(tail), *rest)
            mixed = largest_mixed_clusters(frames, lattice, tail, *rest)
            self._nulls[key] = np.maximum(np.sort(stationary), np.sort(mixed))
        return self._nulls[key]

    def corrected(self, case: Case, rng: np.random.Generator) -> Array:
        lattice = require_lattice(case.scans, "cluster")
        labels = cluster_labels(np.sign(case.z) * (case.p <= self.forming_p), lattice, self.connectivity)
        return np.where(labels > 0, monte_carlo_p(np.bincount(labels), self.null_sizes(case, rng))[labels], 1.0)


@dataclass(frozen=True)
class Cluster:
    """Its voxels, and the one of them with the largest |z|."""

    voxels: Array
    peak: int


def clusters_of(labels: Array, z: Array) -> list[Cluster]:
    """The labelled clusters, largest first, and of equal ones the highest."""
    inside = np.flatnonzero(labels)
    order = inside[np.lexsort((-np.abs(z[inside]), labels[inside]))]
    members = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if inside.size else []
    found = [Cluster(voxels, int(voxels[0])) for voxels in members]
    return sorted(found, key=lambda cluster: (-len(cluster.voxels), -abs(z[cluster.peak])))
