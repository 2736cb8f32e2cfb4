"""What keeps `auto` right in the far tail: runs that start unsettled, unusual voxels, and signal that voxels share."""

import numpy as np
import pytest
from scipy import stats

from hemofit.methods.events import Events
from hemofit.methods.fitting.contrasts import Contrast
from hemofit.methods.fitting.estimator import Estimator
from hemofit.methods.models.canonical import Canonical
from hemofit.methods.models.fir import Fir
from hemofit.methods.models.separable import Separable
from hemofit.methods.noise.auto import Auto
from hemofit.methods.noise.pilot import Pilot
from hemofit.methods.noise.problem import Problem
from hemofit.methods.noise.sandwich import _normalised
from hemofit.methods.noise.sharing import independent_voxels
from hemofit.methods.noise.white import White
from hemofit.methods.timing import Timing
from support.arrays import ALL, ar1, random_events, scans_of

TIMING = Timing(2.0, 200)
REGULAR = [Events.of(np.arange(2.0, 390, 12), "a")]


def p_of(model, y, events, noise=None, contrasts=ALL):
    return Estimator(model, noise or Auto()).test(scans_of(y, [TIMING]), events, contrasts)["c"].p


@pytest.mark.parametrize("model", [Fir(window=20), Separable(window=20)])
def test_a_run_that_starts_unsettled_is_no_response_to_regular_events(model):
    y = np.random.default_rng(0).normal(size=(200, 2000)) + 3 * np.exp(-np.arange(200) / 3)[:, None]
    assert (p_of(model, y, REGULAR) < 0.05).mean() < 0.07
    assert (p_of(Fir(window=20), y, REGULAR, White()) < 0.05).mean() > 0.25


def test_leaving_out_the_start_costs_regular_events_no_power_and_aiming_adds_some():
    y = np.random.default_rng(0).normal(size=(200, 2000))
    x = Canonical().design([TIMING], REGULAR).x[0]
    y += 3.5 * x / np.linalg.norm(x - x.mean())
    textbook, fir, separable = (
        (p_of(model(window=20), y, REGULAR, noise) < 0.05).mean()
        for model, noise in ((Fir, White()), (Fir, Auto()), (Separable, Auto()))
    )
    assert 0.4 < textbook < fir < separable


def test_a_condition_that_occurs_only_at_the_start_still_counts_in_an_f_test():
    rng = np.random.default_rng(0)
    events = [Events.of([2.0, *np.arange(40.0, 380, 27)], ["cue", *"a" * 13])]
    y = rng.normal(size=(200, 300))
    y[3:6, :30] += 6
    assert (p_of(Fir(window=12), y, events, contrasts={"c": Contrast(np.eye(2), "F")})[:30] < 0.01).mean() > 0.8


def test_the_separable_test_ignores_a_response_of_any_shape_that_two_conditions_share():
    rng = np.random.default_rng(0)
    events, model = [random_events(TIMING, rng)], Separable(window=20)
    y = rng.normal(size=(200, 4000)) + model.design([TIMING], events).x[0] @ np.tile(rng.normal(0, 5, 11), 2)[:, None]
    p = p_of(model, y, events, contrasts={"c": Contrast(np.array([[1.0, -1.0]]))})
    assert (p < 0.05).mean() == pytest.approx(0.05, abs=0.01)


def test_a_few_voxels_of_very_slow_noise_do_not_fill_the_tail():
    """Nineteen in twenty voxels are white, so the typical spectrum says nothing of the others."""
    rng, found = np.random.default_rng(0), []
    for _ in range(20):
        y = rng.normal(size=(200, 1000))
        y[:, ::20] += 2 * ar1(rng, 200, np.full(50, 0.9))
        found.append(p_of(Fir(window=20), y, [random_events(TIMING, rng, "a")])[::20])
    assert (np.concatenate(found) < 0.05).mean() < 0.08
    assert (np.concatenate(found) < 0.001).sum() <= 4


@pytest.mark.parametrize("n_sources", [1, 5, 40, 400])
def test_copies_of_a_few_series_are_worth_as_many_voxels_as_there_are_series(n_sources):
    rng = np.random.default_rng(0)
    scans = scans_of(np.tile(rng.normal(size=(200, n_sources)), 400 // n_sources), [TIMING])
    problem = Problem(scans, Fir(window=20).design([TIMING], [random_events(TIMING, rng, "a")]))
    pilot = Pilot(problem, 0, np.zeros((1, len(problem.bands))))
    assert independent_voxels(problem, pilot, pilot.residuals(scans.cosines)) == pytest.approx(n_sources, rel=0.2)


@pytest.mark.parametrize("dof", [10, 30, 100])
def test_an_estimate_of_uncertain_variance_enters_f_with_about_a_chi_squares_tail(dof):
    tails = np.array([1e-3, 1e-6])
    found = _normalised(stats.f.isf(tails, 1, dof), np.array(2 / dof))
    np.testing.assert_allclose(found, stats.chi2.isf(tails, 1), rtol=2 / dof)
