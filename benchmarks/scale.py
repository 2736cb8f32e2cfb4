"""How the engine scales with subjects, `python benchmarks/scale.py [SMALL LARGE]`, and with cores, in `make bench`.

Every figure is the wall time of a whole `hemofit run` process. Run it on an idle machine with two cores or more.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Collection, Iterator
from pathlib import Path

import nibabel as nib
import numpy as np
from measuring import header, judged

TR = 2.0
LINEAR = 1.25  # Most that the time per subject may grow from the small study to the large one.
SPEEDUP = 1.7
SMALL_STEPS = "{drift: , glm: {noise: white, jackknife: 0, contrasts: {a: a}}}"
BOTH_CORES = 1.1  # The least gain on one subject that shows the second core at work.
LARGE_STEPS = "{brain_mask: , drift: , glm: , fir: {from: drift}}"


def write_study(folder: Path, n_subjects: int, shape: tuple[int, ...], steps: str) -> Path:
    """Noise, as a region table if `shape` is (volumes, regions) and otherwise as an image, with random events."""
    rng, lines = np.random.default_rng(0), []
    folder.mkdir()
    for subject in range(1, n_subjects + 1):
        series = 1000 + 10 * rng.standard_normal(shape, np.float32)
        if len(shape) == 2:
            bold, n_volumes, names = f"{subject}.tsv", shape[0], "a"
            np.savetxt(folder / bold, series, "%.2f", "\t", header="\t".join("abcdefgh"[: shape[1]]), comments="")
        else:
            bold, n_volumes, names = f"{subject}.nii", shape[-1], "abcd"
            series[:2] = series[-2:] = 0
            nib.save(nib.Nifti1Image(series, np.diag([3.0, 3, 3, 1])), folder / bold)
        onsets = np.cumsum(rng.uniform(3, 9, n_volumes))
        rows = [f"{t:.2f}\t0\t{names[i % len(names)]}\n" for i, t in enumerate(onsets[onsets < n_volumes * TR - 20])]
        (folder / f"{subject}_events.tsv").write_text("onset\tduration\ttrial_type\n" + "".join(rows))
        lines.append(f"    - {{subject: s{subject}, bold: {bold}, events: {subject}_events.tsv, tr: {TR}}}\n")
    (folder / "config.yaml").write_text(f"input:\n  runs:\n{''.join(lines)}steps: {steps}\n")
    return folder / "config.yaml"


def timed(*arguments: object, cores: Collection[int] = (), ends: str = "") -> float:
    """Seconds that Python takes with these arguments, on these cores. Its output must end as given."""
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        preexec_fn=(lambda: os.sched_setaffinity(0, cores)) if cores else None,
    )
    if done.returncode or not done.stdout.strip().endswith(ends):
        sys.exit(f"{arguments} went wrong:\n{done.stdout[-300:]}\n{done.stderr[-2000:]}")
    return time.perf_counter() - began


def run(config: Path, *arguments: str, cores: Collection[int] = (), ends: str = "") -> float:
    return timed("-m", "hemofit.pipeline", "run", config, *arguments, cores=cores, ends=ends)


def phases(folder: Path, n: int) -> dict[str, float]:
    config = write_study(folder / f"study{n}", n, (80, 4), SMALL_STEPS)
    return {
        "planning (--dry-run)": run(config, "--dry-run"),
        "running": run(config, ends=f"{4 * n} run, 0 cached, 0 failed"),
        "cached re-run": run(config, ends=f"0 run, {4 * n} cached, 0 failed"),
    }


def verdict(text: str, met: bool) -> bool:
    print(f"{text}: {'met' if met else 'MISSED'}", flush=True)
    return met


def subjects(folder: Path, small: int, large: int) -> list[bool]:
    """Start-up, as the time of one subject, is taken off: it would hide growth."""
    phases(folder, 2)  # Compiles the kernels.
    one, few, many = (phases(folder, n) for n in (1, small, large))
    met = []
    for phase in one:
        each = [1000 * (times[phase] - one[phase]) / (n - 1) for times, n in ((few, small), (many, large))]
        text = (
            f"{phase}: {one[phase]:.1f} s for 1 subject, {few[phase]:.1f} s for {small}, {many[phase]:.1f} s for "
            f"{large}; {each[0]:.1f} and {each[1]:.1f} ms for each further one (at most {LINEAR}x)"
        )
        # The small study's figure is a difference of two start-ups, and so uncertain by a tenth of one.
        met.append(verdict(text, each[1] <= LINEAR * (each[0] + 100 * one[phase] / (small - 1))))
    return met


def cores(n: int = 8, shape: tuple[int, ...] = (32, 32, 20, 300)) -> Iterator[str]:
    """Several subjects, and then one that is four times as large."""
    yield header("Subjects", "One core", "Two cores", "Gain", "Target")
    available, large = sorted(os.sched_getaffinity(0)), (2 * shape[0], 2 * shape[1], *shape[2:])
    for n_subjects, size, target in ((n, shape, SPEEDUP), (1, large, BOTH_CORES)):
        with tempfile.TemporaryDirectory() as name:
            config = write_study(Path(name) / "heads", n_subjects, size, LARGE_STEPS)
            run(config, "--subject", "s1")  # Compiles the kernels.
            one, two = (run(config, "--set", f"output=on{k}", cores=available[:k]) for k in (1, 2))
        met = judged(f"{target}x", one / two >= target)
        yield f"| {n_subjects} | {one:.1f} s | {two:.1f} s | {one / two:.2f}x | {met} |"


def main(small: int = 100, large: int = 1000) -> int:
    with tempfile.TemporaryDirectory() as name:
        met = subjects(Path(name), small, large)
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
