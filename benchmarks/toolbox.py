"""False-positive rates of the toolbox's tests on real rest noise: python benchmarks/toolbox.py [TEST ...]"""

import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
from measuring import DATA

from hemofit.methods.audit.designs import Family, pretend_events
from hemofit.methods.events import Events
from hemofit.methods.fitting.contrasts import Contrast
from hemofit.methods.fitting.estimator import Estimator, Tester
from hemofit.methods.fitting.scans import Lattice, Run, Scans
from hemofit.methods.hrf import canonical
from hemofit.methods.matching.conditions import ConditionTest
from hemofit.methods.matching.correlation import Correlation
from hemofit.methods.models.canonical import Canonical
from hemofit.methods.models.volterra import NONLINEARITY, Volterra
from hemofit.methods.nonlinear.regression import Nonlinear
from hemofit.methods.simulation.signal import evoked
from hemofit.methods.timing import Timing
from hemofit.nodes.core.noise import noise_model

N_DESIGNS = 20
AUTO, DELAYS = noise_model("auto"), (-2.0, -1.0, 0.0, 1.0, 2.0)
COMMON = ("slow_blocks", "fast_blocks", "random_events")
TESTERS: dict[str, tuple[Tester, tuple[str, ...]]] = {
    "glm": (Estimator(Canonical(), AUTO), COMMON),
    "correlation": (Correlation(delays=DELAYS, noise=AUTO), COMMON),
    "correlation, white": (Correlation(delays=DELAYS), COMMON),
    "t": (ConditionTest("t"), COMMON[:2]),
    "mann_whitney": (ConditionTest("mann_whitney"), COMMON[:2]),
    "kolmogorov_smirnov": (ConditionTest("kolmogorov_smirnov"), COMMON[:2]),
    "gamma": (Nonlinear("gamma", noise=AUTO), (*COMMON, "four_conditions")),
    "exponentials": (Nonlinear("exponentials", noise=AUTO), ("one_event",)),
    "beta": (Nonlinear("beta", noise=AUTO), ("one_event",)),
    "duration": (
        Nonlinear("duration", noise=AUTO, max_iterations=1),
        COMMON[:1],
    ),  # Its test does not use the durations.
    NONLINEARITY: (Volterra(noise=AUTO), (*COMMON, "linear_response")),
}


def rest_runs(folder: Path) -> Iterator[tuple[str, Scans]]:
    """The middle of one slice of two images, and the first 600 samples of two people's regions."""
    for name, tr in (("coarse", 2.5), ("slice", 1.5)):
        image = nib.Nifti1Image.from_filename(folder / "rest" / f"{name}_bold.nii.gz")
        series = np.asarray(image.dataobj, np.float32)[:, :, [image.shape[2] // 2]]
        mean = series.mean(-1)
        mask = (mean > 0.7 * np.median(mean[mean > 0.2 * mean.max()])) & (series.std(-1) > 0)
        lattice = Lattice(mask, image.affine)
        lattice = lattice.take(np.abs(np.arange(mask.sum()) - mask.sum() / 2) < 250)
        yield name, Scans.of(lattice.values(series).T, [Run.of(Timing(tr, series.shape[-1]))], lattice=lattice)
    y = np.hstack([np.loadtxt(folder / "rest" / f"regions{n}_bold.tsv", skiprows=1)[:600] for n in (1, 2)])
    yield "regions", Scans.of(y, [Run.of(Timing(0.72, 600))], "none")


def design(family: Family | str, timing: Timing, rng: np.random.Generator) -> Events:
    if family == "one_event":
        return Events.of(rng.uniform(0.1, 0.4) * timing.duration)
    if family in ("four_conditions", "linear_response"):
        onsets = pretend_events("random_events", timing, rng).onset
        return Events.of(onsets, rng.permutation(np.resize(list("abcd"), len(onsets))))
    return pretend_events(family, timing, rng)


def with_linear_response(scans: Scans, events: Events) -> Scans:
    """A late response, as strong as the noise, to the first condition alone: the hard null of a test of linearity."""
    x = evoked(canonical("gamma").changed(delay=1.5), events, ["a"], scans.timings[0].times)
    return replace(
        scans, y=scans.y + ((x - x.mean()) / x.std()).astype(np.float32) * scans.runs[0].residual(scans.y).std(0)
    )


def p_values(name: str, family: str, scans: Scans, seed: int) -> np.ndarray:
    events = design(family, scans.timings[0], np.random.default_rng(seed))
    contrast = Contrast(np.eye(4), "F") if family == "four_conditions" else Contrast(np.ones((1, 1)))
    scans = with_linear_response(scans, events) if family == "linear_response" else scans
    return TESTERS[name][0].test(scans, [events], {name: contrast})[name].p


def main(folder: Path, names: list[str]) -> None:
    runs = dict(rest_runs(folder))
    print("Percent of voxels under p = 0.05 / 0.001 in:", ", ".join(runs))
    for name in names or TESTERS:
        for family in TESTERS[name][1]:
            rates = []
            for scans in runs.values():
                p = np.array([p_values(name, family, scans, seed) for seed in range(N_DESIGNS)])
                rates.append(f"{100 * np.mean(p < 0.05):.1f} / {100 * np.mean(p < 0.001):.2f}")
            print("|", " | ".join([name, family, *rates]), "|", flush=True)


if __name__ == "__main__":
    main(DATA, sys.argv[1:])
