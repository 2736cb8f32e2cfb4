"""Motion correction and slice timing against niimath, file to file: python benchmarks/preprocessing.py [DATA]

Each program is a fresh process on all cores that reads a .nii.gz and writes an uncompressed float32 .nii. Ours is the
whole step, with its figures, and its time includes starting Python and importing Nipype and Numba.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np

RUNS = ("task/studyforrest/bold.nii.gz", "rest/multiband_bold.nii.gz")
CORES = len(os.sched_getaffinity(0))
# A small process in between, since a child inherits the peak memory of the one that starts it.
_MEASURE = """
import resource, subprocess, sys, time
began = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - began, used.ru_utime + used.ru_stime, used.ru_maxrss / 1024)
"""
_STEP = """
import json, sys
from hemofit.nodes.core.registry import step_class
step_class(sys.argv[1])(**json.loads(sys.argv[2])).run(cwd=sys.argv[3])
"""


@dataclass(frozen=True)
class Cost:
    seconds: float
    cpu_seconds: float
    peak_mb: float

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s ({self.cpu_seconds:.1f} s of CPU, {self.peak_mb:.0f} MB)"


@dataclass(frozen=True)
class Row:
    """`step_seconds` is the part of our time that is not start-up."""

    work: str
    peer_name: str
    ours: Cost
    peer: Cost
    step_seconds: float
    agrees: bool
    agreement: str

    def __str__(self) -> str:
        return (
            f"{self.work}: hemofit {self.ours}, of which the step {self.step_seconds:.2f} s; {self.peer_name} "
            f"{self.peer}; {self.peer.seconds / self.ours.seconds:.2f}x; {self.agreement}{'' if self.agrees else ' MISSED'}"
        )


def motion_correction(data: Path, run: str = RUNS[0]) -> Row:
    """Both align to volume 5. They agree if our median tSNR in the brain is at least 98% of the peer's."""
    with tempfile.TemporaryDirectory() as scratch:
        folder, bold = Path(scratch), data / run
        nib.load(bold).slicer[..., :2].to_filename(folder / "short.nii")
        _ours("motion_correction", folder, in_series=str(folder / "short.nii"))  # Fills Numba's cache.
        ours, step_seconds = _ours("motion_correction", folder, in_series=str(bold), reference=5)
        peer = _niimath(bold, folder, "-moco", "-ref", "5")
        brain = _brain(bold)
        tsnr = [np.median(_tsnr(_series(folder / name, brain))) for name in ("series0.nii", "peer.nii")]
    agreement = f"median tSNR {tsnr[0]:.1f} against {tsnr[1]:.1f}"
    agrees = bool(tsnr[0] >= 0.98 * tsnr[1])
    return Row(f"Motion correction, {run}", "niimath -moco", ours, peer, step_seconds, agrees, agreement)


def slice_timing(data: Path) -> Row:
    """They agree if, away from the ends, the changes that they make correlate at 0.98 or more."""
    bold = data / RUNS[1]
    sidecar = json.loads(bold.with_name("multiband_bold.json").read_text())
    timing = {
        "tr": sidecar["RepetitionTime"],
        "n_volumes": nib.load(bold).shape[3],
        "slice_times": sidecar["SliceTiming"],
    }
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "given.json").write_text(json.dumps(timing))
        ours, step_seconds = _ours("slice_timing", folder, in_series=str(bold), in_timing=str(folder / "given.json"))
        peer = _niimath(bold, folder, "-stc", "--slicetiming", ",".join(map(str, timing["slice_times"])), "-tzero", "0")
        brain = _brain(bold)
        raw, *corrected = (
            _series(path, brain)[:, 10:-10] for path in (bold, folder / "series0.nii", folder / "peer.nii")
        )
    r = np.corrcoef([(series - raw).ravel() for series in corrected])[0, 1]
    agreement = f"the corrections correlate at {r:.3f}"
    return Row(f"Slice timing, {RUNS[1]}", "niimath -stc", ours, peer, step_seconds, bool(r >= 0.98), agreement)


def _cost(*command: object) -> Cost:
    environment = os.environ | {"NIPYPE_NO_ET": "1"}
    line = subprocess.check_output([sys.executable, "-c", _MEASURE, *map(str, command)], env=environment)
    return Cost(*map(float, line.split()))


def _ours(kind: str, folder: Path, **inputs: object) -> tuple[Cost, float]:
    cost = _cost(sys.executable, "-c", _STEP, kind, json.dumps(inputs | {"num_threads": CORES}), folder)
    return cost, json.loads((folder / "record.json").read_text())["elapsed_seconds"]


def _niimath(bold: Path, folder: Path, *operation: str) -> Cost:
    program = shutil.which("niimath", path=Path(sys.executable).parent) or "niimath"
    return _cost(program, bold, "-p", CORES, "-gz", 0, *operation, folder / "peer.nii")


def _brain(bold: Path) -> np.ndarray:
    volume = np.asarray(nib.load(bold).dataobj[..., 5])
    return volume > 0.4 * np.percentile(volume, 98)


def _series(path: Path, mask: np.ndarray) -> np.ndarray:
    return nib.load(path, mmap=False).get_fdata(dtype=np.float32)[mask]


def _tsnr(series: np.ndarray) -> np.ndarray:
    """A voxel that was given up counts as 0."""
    return series.mean(axis=1) / np.maximum(series.std(axis=1), 1e-9)


if __name__ == "__main__":
    scans = Path(
        sys.argv[1] if sys.argv[1:] else os.environ.get("HEMOFIT_DATA", Path(__file__).parents[2] / "shared/data")
    )
    for name in RUNS:
        print(motion_correction(scans, name), flush=True)
    print(slice_timing(scans))
