"""Whole jobs against their peers: the audit, a BIDS subject from files to report, and a cached re-run."""

import json
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import rest
from measuring import DATA, ROOT, Row, of_call, of_command

from hemofit.methods.audit.designs import pretend_events
from hemofit.methods.fitting.contrasts import Contrast
from hemofit.methods.fitting.estimator import Estimator
from hemofit.methods.models.canonical import Canonical
from hemofit.methods.noise.auto import Auto

HEMOFIT = (sys.executable, "-m", "hemofit.pipeline")
CONTRASTS = {"faces": "face - house", "scenes": "scene - scramble"}
_NILEARN = """
import json, sys, warnings
from nilearn.glm.first_level import FirstLevelModel
warnings.simplefilter("ignore")
bold, events, out, contrasts = *sys.argv[1:4], json.loads(sys.argv[4])
model = FirstLevelModel(t_r=2.0, hrf_model="spm", drift_model="polynomial", drift_order=3).fit(bold, events)
for name, contrast in contrasts.items():
    for stat, image in model.compute_contrast(contrast, output_type="all").items():
        image.to_filename(f"{out}/{name}_{stat}.nii.gz")
model.generate_report(contrasts).save_as_html(f"{out}/report.html")
"""


def audit_loop(ours: bool, n_designs: int = 300) -> Callable[[], Any]:
    (scans,), rng = rest.load("coarse"), np.random.default_rng(0)
    families = ("slow_blocks", "fast_blocks", "random_events")
    designs = [pretend_events(families[n % 3], scans.timings[0], rng) for n in range(n_designs)]
    estimator, contrast = Estimator(Canonical(), Auto()), {"c": Contrast(np.ones((1, 1)))}

    def p(events: Any) -> np.ndarray:
        if ours:
            return estimator.test(scans, [events], contrast)["c"].p
        return rest.nilearn_ar1(scans, Canonical().design(scans.timings, [events]).x).p

    p(designs[0])
    return lambda: np.array([p(events)[::50] for events in designs])


def audit() -> Row:
    ours, peer = of_call(audit_loop, True), of_call(audit_loop, False)
    r = np.corrcoef(ours.result.ravel(), peer.result.ravel())[0, 1]
    return Row(
        "Audit of `rest/coarse`, 300 designs", "nilearn AR(1) loop", ours, peer, 2, r > 0.8, f"p correlates at {r:.2f}"
    )


def bids_subject(folder: Path) -> Row:
    """`task/studyforrest` stands in for a preprocessed run. Neither side has a cache."""
    func, out = folder / "bids/sub-01/func", folder / "nilearn"
    func.mkdir(parents=True)
    out.mkdir()
    for name in ("bold.nii.gz", "bold.json", "events.tsv"):
        shutil.copy(DATA / "task/studyforrest" / name, func / f"sub-01_task-objects_{name}")
    (folder / "bids/dataset_description.json").write_text('{"Name": "benchmark", "BIDSVersion": "1.10.0"}')
    steps = {"brain_mask": None, "drift": {"degree": 3}, "glm": {"contrasts": CONTRASTS}}
    (folder / "bids.yaml").write_text(json.dumps({"input": {"bids": "bids"}, "output": "ours", "steps": steps}))
    ours = of_command(*HEMOFIT, "run", folder / "bids.yaml")
    files = [func / f"sub-01_task-objects_{name}" for name in ("bold.nii.gz", "events.tsv")]
    peer = of_command(sys.executable, "-c", _NILEARN, *files, out, json.dumps(CONTRASTS))
    paths = (next(folder.glob("ours/**/*contrast-faces*stat-z_statmap.nii.gz")), out / "faces_z_score.nii.gz")
    z = np.array([nib.load(path).get_fdata().ravel() for path in paths])
    r, memory = np.corrcoef(z[:, z.all(0)])[0, 1], ours.peak_mb / peer.peak_mb
    agreement = f"z correlates at {r:.2f}; {memory:.2f} of its memory (target 0.5)"
    return Row("BIDS subject to maps and report", "nilearn", ours, peer, 1, r > 0.9 and memory <= 0.5, agreement)


def cached(folder: Path) -> Row:
    config = shutil.copy(ROOT / "config.yaml", folder)
    first = of_command(*HEMOFIT, "run", config)
    before = {path: path.stat().st_mtime_ns for path in folder.glob("results/**/*.*")}
    ours = of_command(*HEMOFIT, "run", config, repeats=3)
    peer = of_command(sys.executable, "-c", "import nipype.pipeline.engine", repeats=3)
    same = all(path.stat().st_mtime_ns == time for path, time in before.items() if path.is_file())
    agreement = f"no output rewritten; the first run took {first.seconds:.0f} s"
    return Row("Cached re-run of `config.yaml`", "importing Nipype's engine", ours, peer, 0.25, same, agreement)


def rows() -> Iterator[Row]:
    yield audit()
    with tempfile.TemporaryDirectory() as scratch:
        yield bids_subject(Path(scratch))
        yield cached(Path(scratch))
