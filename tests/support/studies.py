"""Small studies with a known truth, and ways to run them."""

import json
import subprocess
import sys

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import stats

from hemofit import pipeline

TR = 2.0
SHAPE = (8, 8, 6)
BRAIN = np.s_[1:7, 1:7, 1:5]
ACTIVE = np.s_[2:5, 2:5, 2:4]
PERCENT = {"face": 2.0, "house": 1.0}


def true_response(lag):
    """The SPM response with its peak at 1, written apart from the product's."""
    return (stats.gamma.pdf(lag, 6) - stats.gamma.pdf(lag, 16) / 6) / 0.17544


def write_run(folder, name="run1", seed=0, n=120, noise=0.3, task=True):
    """A tiny head whose ACTIVE voxels respond by PERCENT. Returns the run's entry of `input.runs`."""
    rng = np.random.default_rng(seed)
    onsets = np.cumsum(rng.uniform(3, 9, n))
    onsets = onsets[onsets < n * TR - 12].round(2)
    names = rng.permutation(np.resize(list(PERCENT), len(onsets)))
    times = TR * np.arange(n)
    signal = sum(PERCENT[name] * true_response(times - onset) for onset, name in zip(onsets, names, strict=True))
    series = np.abs(rng.normal(0, 5, (*SHAPE, n)))
    series[BRAIN] = 1000 + 10 * (noise * rng.normal(size=series[BRAIN].shape) + np.linspace(-1, 1, n))
    series[ACTIVE] += 10 * signal * task
    image = nib.Nifti1Image(series.astype(np.float32), np.diag([3.0, 3, 3, 1]))
    image.header.set_zooms((3, 3, 3, TR))
    image.header.set_xyzt_units("mm", "sec")
    folder.mkdir(parents=True, exist_ok=True)
    nib.save(image, folder / f"{name}_bold.nii.gz")
    if not task:
        return {"bold": str(folder / f"{name}_bold.nii.gz")}
    events = pd.DataFrame({"onset": onsets, "duration": 0, "trial_type": names})
    events.to_csv(folder / f"{name}_events.tsv", sep="\t", index=False)
    return {"bold": str(folder / f"{name}_bold.nii.gz"), "events": str(folder / f"{name}_events.tsv")}


def write_config(folder, runs, steps, **rest):
    """A config in `folder` (JSON is YAML). `runs` are entries of `input.runs`."""
    content = {"version": 1, "input": {"runs": runs}, "output": "results", "steps": steps, **rest}
    path = folder / "config.yaml"
    path.write_text(json.dumps(content, indent=1, default=str))
    return path


def analyse(folder, runs, steps, **rest):
    """Run these steps in this process and return the outputs."""
    return pipeline.run(write_config(folder, runs, steps, **rest))


def hemofit(*arguments, **options):
    """Run the command line."""
    command = [sys.executable, "-m", "hemofit.pipeline", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)


def one(folder, pattern):
    """The one file below `folder` that matches."""
    (path,) = folder.rglob(pattern)
    return path


def image(folder, pattern):
    return nib.load(one(folder, pattern)).get_fdata()


def table(folder, pattern):
    return pd.read_csv(one(folder, pattern), sep="\t")


def sidecar(folder, pattern):
    return json.loads(one(folder, pattern).read_text())
