"""The default noise model: a smooth spectrum per voxel and run, which knows its own uncertainty."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..fitting.statistics import Voxels, voxel_blocks
from ..parallel import thread_map
from .coloured import SpectralNoise, sample
from .pilot import Pilot
from .posterior import Posterior, Prior
from .problem import Problem
from .spectra import Spectra
from .spikes import find_spikes
from .tempering import strength

_ROUNDS, _ROUNDS_IF_STEEP = 3, 8  # A filter's cliff takes longer to learn.
_FLOOR = 0.005  # Of the mean power.
_MOST_SHIFTS = 0.1  # Of the degrees of freedom.


@dataclass(frozen=True)
class Auto(SpectralNoise):
    """Learn from a sample what spectra are like in these runs, then estimate each voxel's given that.

    With `spikes`, volumes in which most voxels jump at once are found and left out.
    """

    spikes: bool = True

    def spectra(self, problem: Problem) -> Spectra:
        problem = _with_shifts(problem)
        scans, voxels = problem.scans, sample(problem.scans.n_voxels)
        cosines, clocks = problem.cosines(voxels), scans.clock[voxels]
        prior = Prior.initial(problem.bands.centres_hz, len(problem.parts), scans.n_voxels)
        levels = np.zeros((len(problem.parts), 1))
        pilots = _pilots(problem, prior.mean + levels)
        steep = False
        for step in range(_ROUNDS_IF_STEEP):
            if not steep and strength(prior.mean, problem.bands.centres_hz).min() < 1:
                steep, cosines = True, _floored(cosines)
            if step >= _ROUNDS and not steep:
                break
            # Spikes are sought once the noise is roughly white, or every slow swing would pass for one. A low-pass
            # filter leaves none.
            if step == 1 and self.spikes and not steep and (spikes := _spikes(problem, pilots, cosines, clocks)):
                problem = Problem(scans, problem.design, spikes)
                pilots = _pilots(problem, prior.mean + levels)
            power = np.concatenate([pilots[clock].power(cosines[part]) for clock, part in voxel_blocks(clocks)], axis=2)
            prior = Posterior(prior, np.mean([pilot.leakage for pilot in pilots], axis=0)).learn(power)
            levels += pilots[0].levels(power)
            pilots = _pilots(problem, prior.mean + levels)
        posteriors = [Posterior(prior, pilot.leakage) for pilot in pilots]
        log_power = np.empty((*prior.mean.shape, scans.n_voxels), np.float32)

        def estimate(block: tuple[int, Voxels]) -> None:
            clock, part = block
            own = _floored(problem.cosines(part)) if steep else problem.cosines(part)
            departure = posteriors[clock].mode(pilots[clock].power(own))
            log_power[:, :, part] = departure + (prior.mean + levels)[:, :, None].astype(np.float32)

        thread_map(estimate, problem.blocks(scans.clock))
        return Spectra(log_power, posteriors[len(posteriors) // 2].uncertainty, tuple(problem.spikes.tolist()), True)


def _floored(cosines: Array) -> Array:
    """The data with a fixed white floor under it, or the pilot would rest on bands that a filter has emptied."""
    signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), cosines.shape[1])
    return cosines + np.sqrt(_FLOOR * (cosines**2).mean(1, keepdims=True)) * signs


def _with_shifts(problem: Problem) -> Problem:
    """A response of one assumed shape comes a little early or late in most voxels, and that is not noise.

    So the noise is estimated with each column's derivative fitted too, where there are volumes to spare for it.
    """
    design = problem.design
    if design.shape[1] > 1 or design.n_columns > _MOST_SHIFTS * problem.dof:
        return problem
    slopes = np.zeros_like(design.x)
    for _, rows in problem.parts:
        slopes[:, rows] = np.gradient(design.x[:, rows], axis=1)
    return Problem(problem.scans, replace(design, x=np.concatenate([design.x, slopes], axis=2)))


def _pilots(problem: Problem, log_power: Array) -> list[Pilot]:
    return thread_map(lambda clock: Pilot(problem, clock, log_power), range(problem.n_clocks))


def _spikes(problem: Problem, pilots: list[Pilot], cosines: Array, clocks: Array) -> list[int]:
    residuals = np.concatenate([pilots[clock].residuals(cosines[part]) for clock, part in voxel_blocks(clocks)])
    return find_spikes(problem, pilots[len(pilots) // 2], residuals)
