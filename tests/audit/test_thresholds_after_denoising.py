import numpy as np

from hemofit.methods import Canonical, Estimator, Run, Scans, Timing
from hemofit.methods.audit.designs import pretend_events
from hemofit.methods.fitting.contrasts import Contrast
from hemofit.methods.thresholds.base import Case
from hemofit.methods.thresholds.randomization import Randomization
from hemofit.methods.validation.denoising import Denoised, Denoiser
from hemofit.methods.validation.selection import Candidate, Selector


def test_randomization_shuffles_the_residuals_that_denoising_left():
    """With the shared noise still in them, a thousand voxels would count as a few, and most null maps would pass."""
    timing, plain, contrast, passed = Timing(2.0, 100), Estimator(Canonical()), Contrast(np.ones((1, 1))), 0
    tester = Selector([Candidate(Denoised(plain, Denoiser(1)))], tested=0)
    for rng in np.random.default_rng(0).spawn(10):
        scans = Scans.of(rng.normal(size=(100, 1000)) + 3 * rng.normal(size=(100, 1)), [Run.of(timing)], "none")
        events = [pretend_events("random_events", timing, rng)]
        case = Case.of(tester, scans, events, contrast, tester.test(scans, events, {"t": contrast})["t"])
        passed += Randomization(plain, n_simulations=39).corrected(case, rng).min() <= 0.05
    assert passed <= 2
