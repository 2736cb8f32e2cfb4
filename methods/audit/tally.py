"""Counting what the maps of pretend designs show."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from ..arrays import Array
from ..fitting.design import adjusted
from ..models.canonical import Canonical
from ..thresholds.base import Case, Rule
from ..zarahn.spatial import xiong_fwhm
from .planting import plant, planted_voxels
from .trials import Examiner, Trial

MAP_ALPHA = 0.05  # Of the map of false positives, and of Zarahn's one-sided FP1.
_UPPER_Z = 1.6448536269514722


def levels_with(alphas: Sequence[float]) -> Array:
    """The p values at which maps are counted: a logarithmic grid that holds `alphas`."""
    return np.union1d(np.logspace(-10, 0, 101), [MAP_ALPHA, *alphas])


@dataclass(frozen=True, eq=False)
class Tally:
    """A row per map: its run, family, design and kind of contrast, and what it showed.

    `below` (maps, levels) is the fraction of voxels under each of `levels`, and `least` the least corrected p.
    `upper` is the fraction in the upper 5% tail, and `mean_z` the map's mean. `found` and `survived` are the
    fractions of planted voxels under each level, before and after correction; NaN where nothing was planted.
    `overlap` is how many of the run's designs in that family say the same as this one: see `overlaps`.
    `fwhm` is Xiong's in-plane smoothness in pixels, of each family's first map; NaN for the others.
    """

    levels: Array
    run: Array
    family: Array
    design: Array
    kind: Array
    n_voxels: Array
    below: Array
    least: Array
    upper: Array
    mean_z: Array
    found: Array
    survived: Array
    overlap: Array
    fwhm: Array

    def __len__(self) -> int:
        return len(self.run)

    def take(self, maps: Array) -> "Tally":
        return Tally(self.levels, *(getattr(self, name)[maps] for name in _PER_MAP))

    def column(self, alpha: float) -> int:
        return int(np.flatnonzero(self.levels == alpha)[0])

    def fp1(self, alpha: float) -> Array:
        """Per map, the fraction of voxels under `alpha`."""
        return self.below[:, self.column(alpha)]

    def fp2(self, alpha: float) -> Array:
        """Per map, whether any voxel survives correction at `alpha`."""
        return (self.least <= alpha).astype(float)

    def by(self, name: str) -> dict[str, "Tally"]:
        """The maps of each `run`, `family` or `kind`."""
        labels = getattr(self, name)
        return {str(label): self.take(labels == label) for label in dict.fromkeys(labels)}


_PER_MAP = [item.name for item in fields(Tally)][1:]


def pooled(tallies: Sequence[Tally]) -> Tally:
    return Tally(tallies[0].levels, *(np.concatenate([getattr(t, name) for t in tallies]) for name in _PER_MAP))


def fractions_below(p: Array, levels: Array) -> Array:
    return np.searchsorted(np.sort(p), levels, side="right") / len(p)


def count(case: Case, least: float, levels: Array, design: int) -> Tally:
    """The tally of one map, with nothing planted."""
    upper, mean = ((case.z > _UPPER_Z).mean(), case.z.mean()) if case.signed else (np.nan, np.nan)
    unknown = np.full(len(levels), np.nan)
    below, lattice, fwhm = fractions_below(case.p, levels), case.scans.lattice, np.nan
    if lattice and design == 0 and case.z.std() > 0:
        fwhm = xiong_fwhm(lattice.volume(case.z), lattice.mask, case.scans.timings[0].slice_axis)
    labels = (case.runs, case.family, design, case.contrast.kind, len(case.p))
    row = (*labels, below, least, upper, mean, unknown, unknown, 1.0, fwhm)
    return Tally(levels, *(np.array([value]) for value in row))


def regressor(case: Case) -> Array:
    """The unit vector along which the map's contrast looks at the noise, for a canonical response."""
    x = adjusted(Canonical().design(case.scans.timings, case.events), case.scans.runs)[0] @ case.contrast.weights[0]
    return x / max(np.linalg.norm(x), 1e-30)


def overlaps(regressors: Array) -> Array:
    """Per design, the sum of its squared correlations with all: n designs are worth n / overlap independent ones.

    >>> phase = np.linspace(0, 2 * np.pi, 8, endpoint=False)
    >>> overlaps(np.sin(phase + phase[:, None]) / 2).round(6).tolist()[:2]
    [4.0, 4.0]
    """
    return np.maximum(((regressors @ (regressors.T @ regressors)) * regressors).sum(1), 1)


@dataclass(frozen=True, eq=False)
class Examination:
    """A `Tally` per rule, and per voxel the fraction of maps in which it was under `MAP_ALPHA`."""

    tallies: dict[str, Tally]
    flagged: Array


def examine(
    examiner: Examiner,
    rules: Mapping[str, Rule],
    n_designs: int,
    levels: Array,
    rng: Callable[[str], np.random.Generator],
    sensitivity: bool = True,
) -> Examination:
    """Count the maps of `n_designs` designs under each rule.

    For `sensitivity`, every fifth of the first 20 and then every 20th is fitted again with a planted response.
    `rng` gives random numbers for a purpose. Fits that are given the same one get the same designs.
    """
    scans = examiner.scans
    rows: dict[str, list[Tally]] = {name: [] for name in rules}
    flagged, n_maps, regressors = np.zeros(scans.n_voxels), 0, []
    for design, cases in enumerate(examiner.designs(lambda index: rng(f"design {index}"), n_designs)):
        regressors.append(regressor(next(iter(cases.values()))))
        planted: dict[str, Case] = {}
        if sensitivity and design % (5 if design < 20 else 20) == 0:
            voxels = planted_voxels(scans, rng(f"planting {design}"))
            planted = _with_response(examiner, cases, voxels)
        for kind, case in cases.items():
            flagged, n_maps = flagged + (case.p <= MAP_ALPHA), n_maps + 1
            for name, rule in rules.items():
                random = rng(f"threshold {design}")
                row = count(case, rule.corrected(case, random).min(), levels, design)
                if kind in planted:
                    row.found[0] = fractions_below(planted[kind].p[voxels], levels)
                    row.survived[0] = fractions_below(rule.corrected(planted[kind], random)[voxels], levels)
                rows[name].append(row)
    tallies, overlap = {name: pooled(found) for name, found in rows.items()}, overlaps(np.array(regressors))
    return Examination({name: replace(t, overlap=overlap[t.design]) for name, t in tallies.items()}, flagged / n_maps)


def _with_response(examiner: Examiner, cases: Mapping[str, Case], voxels: Array) -> dict[str, Case]:
    """The maps after planting the first contrast's effect; those of contrasts blind to it are left out."""
    first = next(iter(cases.values()))
    weights = first.contrast.weights[0]
    aware = {kind: case.contrast for kind, case in cases.items() if np.abs(case.contrast.weights @ weights).max() > 0}
    return examiner.cases(Trial(first.events, aware), plant(examiner.scans, first.events, weights, voxels))
