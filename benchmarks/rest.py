"""The real rest scans, masked, as arrays."""

import json
import tempfile
from collections.abc import Sequence
from pathlib import Path

import nibabel as nib
import numpy as np
from measuring import DATA

from hemofit import pipeline
from hemofit.formats.images import open_image
from hemofit.methods.fitting.inference import Test
from hemofit.methods.fitting.scans import Run, Scans
from hemofit.methods.mask import brain_mask, summarise
from hemofit.methods.timing import Timing

SETS = {
    "multiband": (["multiband_bold.nii.gz"], 1.16),
    "coarse": (["coarse_bold.nii.gz"], 2.5),
    "slice": (["slice_bold.nii.gz"], 1.5),
    "regions": ([f"regions{n}_bold.tsv" for n in range(1, 5)], 0.72),
    "phantom": (["phantom_bold.nii.gz"], 3.0),
}


def load(name: str, most_voxels: int | None = None) -> list[Scans]:
    """A set's runs, with the default mask and drift. The raw multiband run is realigned first."""
    files, tr = SETS[name]
    with tempfile.TemporaryDirectory() as scratch:
        paths = [DATA / "rest" / file for file in files]
        return [masked(_realigned(path, scratch) if name == "multiband" else path, tr, most_voxels) for path in paths]


def _realigned(path: Path, scratch: str) -> Path:
    config = {"input": {"runs": [{"bold": path}]}, "steps": {"motion_correction": {"save": True}}}
    return pipeline.run(json.loads(json.dumps(config | {"output": f"{scratch}/out"}, default=str)), quiet=True).find(
        "*_bold.nii.gz"
    )[0]


def masked(path: Path, tr: float, most_voxels: int | None = None) -> Scans:
    image = open_image(path)
    summary = summarise(image.blocks())
    mask = summary.usable & (summary.mean > summary.sd)
    if path.suffix == ".gz":
        shape = nib.load(path).shape[:3]
        mask &= brain_mask(summary.mean.reshape(shape, order="F"), summary.usable.reshape(shape, order="F"))[0].ravel(
            "F"
        )
    y = image.read(mask)
    if most_voxels and y.shape[1] > most_voxels:
        y = y[:, np.linspace(0, y.shape[1] - 1, most_voxels).astype(int)]
    return Scans.of(y, [Run.of(Timing(tr, len(y)))])


def nilearn_ar1(scans: Scans, columns: Sequence[np.ndarray]) -> Test:
    """nilearn's AR(1) test of the first of these columns, with the same drift."""
    from nilearn.glm import compute_contrast
    from nilearn.glm.first_level import run_glm

    x = np.hstack([*columns, scans.runs[0].drift])
    found = compute_contrast(*run_glm(scans.y, x, "ar1"), np.eye(x.shape[1])[0], "t")
    return Test(
        "t", found.stat(), found.dof, effect=found.effect_size().ravel(), variance=found.effect_variance().ravel()
    )
