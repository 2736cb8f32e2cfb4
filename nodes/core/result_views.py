"""What a fit shows of its results: maps, clusters, and the response and series of its responsive voxels."""

from collections.abc import Mapping, Sequence

import numpy as np

from ...methods.arrays import Array
from ...methods.fitting.contrasts import Contrast
from ...methods.fitting.diagnostics import coefficient_errors, coefficients, parts
from ...methods.fitting.estimator import Fit
from ...methods.fitting.inference import Test
from ...methods.fitting.measures import Errors
from ...methods.thresholds.clusters import cluster_labels, clusters_of
from .blocks import Map, Table, Viewer, elements, rounded
from .details import DETAIL_BYTES, DETAILS, VoxelDetails
from .job import Job, Voxels
from .voxel_views import SHOWN_P, Passing

_CLUSTERS = 15
_FEWEST_VOXELS = 200  # So that there is something to click where little passes, and every region has its details.


def show_results(
    job: Job,
    fit: Fit,
    voxels: Voxels,
    contrasts: Mapping[str, Contrast],
    tests: Mapping[str, Test],
    files: Mapping[str, Mapping[str, str]],
    r2: Array,
    errors: Errors | None,
    unit: str,
) -> Array:
    """Returns the indices of the voxels with details, the most responsive first."""
    maps, tables, peaks = [], [], []
    for index, (name, contrast) in enumerate(sorted(contrasts.items(), key=lambda item: item[0] != "any")):
        test = tests.get(name)
        effect = test.effect if test and test.effect is not None else _largest_effect(fit, contrast)
        file = files[name].get("effect") or job.image(f"shown{index}", voxels, effect)
        caption = f"Shown where p < {SHOWN_P:g}, not corrected for multiple tests."
        caption += " Of the effects that the F test covers, the largest." * (len(contrast.weights) > 1)
        if test:
            maps.append(Passing(test, files[name]["z"]).map(name, file, unit, caption))
        else:
            maps.append(_untested_map(job, voxels, r2, name, file, unit))
        table, its_peaks = _cluster_table(fit, voxels, test, effect, unit)
        tables.append(table)
        peaks += its_peaks
    shown = _responsive(fit, list(tests.values()), r2, peaks)
    job.show(
        Viewer(
            title="Effects",
            section="results",
            caption=f"Effects are shown in {unit}; the statistic only sets the threshold. Click for the response "
            "to each condition and the series with its fit.",
            maps=maps,
            tables=tables,
            details=_details(fit, voxels, shown, errors, unit).save(job.folder / DETAILS),
        )
    )
    if tests:
        job.find("result", "note", _count_responsive(tests, voxels))
    return shown


def _largest_effect(fit: Fit, contrast: Contrast) -> Array:
    rows = np.kron(contrast.weights, fit.design.basis.effect).astype(np.float32)
    effects = rows @ fit.solution.coefficients
    return np.take_along_axis(effects, np.abs(effects).argmax(0)[None], 0)[0] * fit.unit


def _untested_map(job: Job, voxels: Voxels, r2: Array, name: str, file: str, unit: str) -> Map:
    return Map(
        title=name,
        section="results",
        caption="This fit has no p values. Shown for the 5% with the highest R², whether or not they respond.",
        file=file,
        unit=unit,
        colours="signed",
        gate=job.image("shown_r2", voxels, r2),
        gate_name="R²",
        threshold=float(np.quantile(r2, 0.95)) - 1e-6,
        one_sided=True,
    )


def _cluster_table(fit: Fit, voxels: Voxels, test: Test | None, effect: Array, unit: str) -> tuple[Table, list[int]]:
    """The table and its rows' voxels. Regions and surfaces have no neighbours, so their highest values are listed."""
    if test is None:
        return Table(title="Clusters", section="results", caption="No test, so no clusters.", columns=[], rows=[]), []
    flat, passed, lattice = np.flatnonzero(voxels.mask), test.p < SHOWN_P, fit.scans.lattice
    if lattice:
        clusters = clusters_of(cluster_labels(np.sign(test.z) * passed, lattice), test.z) if passed.any() else []
        peaks = [cluster.peak for cluster in clusters[:_CLUSTERS]]
        world = lattice.indices[peaks] @ lattice.affine[:3, :3].T + lattice.affine[:3, 3]
        columns = ["Voxels", "Peak x (mm)", "y (mm)", "z (mm)"]
        places = [[len(c.voxels), *mm] for c, mm in zip(clusters, (world.round(1) + 0.0).tolist(), strict=False)]
        caption = f"Clusters of voxels under p = {SHOWN_P:g} that share a face: {len(clusters):,}"
        caption += f", of which these are the largest {_CLUSTERS}" * (len(clusters) > _CLUSTERS)
        caption += ". Their sizes are not tested; a threshold step does that." * bool(clusters) or "."
    else:
        peaks = np.argsort(test.p, kind="stable")[:_CLUSTERS].tolist()
        names = getattr(voxels.space, "names", None)
        columns = ["Region" if names else "Vertex"]
        places = [[names[flat[peak]] if names else str(flat[peak])] for peak in peaks]
        caption = f"The smallest p values. {passed.sum():,} of {len(passed):,} are under {SHOWN_P:g}."
    rows = [
        [*place, rounded(effect[peak]), rounded(test.z[peak]), rounded(min(1, test.p[peak] * len(passed)), 2)]
        for place, peak in zip(places, peaks, strict=True)
    ]
    columns += [f"Effect ({unit})", "z score", "p, Bonferroni"]
    table = Table(
        title="Clusters", section="results", caption=caption, columns=columns, rows=rows, voxels=flat[peaks].tolist()
    )
    return table, peaks


def _responsive(fit: Fit, tests: Sequence[Test], r2: Array, peaks: Sequence[int]) -> Array:
    """The tables' peaks, then the voxels that pass any test by falling R², then the rest."""
    passed = np.any([test.p < SHOWN_P for test in tests], axis=0) if tests else r2 >= np.quantile(r2, 0.95)
    rank = passed.astype(int)
    rank[list(peaks)] += 2
    room = VoxelDetails.room(DETAIL_BYTES, fit.design.n_columns, len(fit.scans.y))
    return np.lexsort((-r2, -rank))[: max(1, min(room, max(np.count_nonzero(rank), _FEWEST_VOXELS)))]


def _details(fit: Fit, voxels: Voxels, shown: Array, errors: Errors | None, unit: str) -> VoxelDetails:
    split, timings = parts(fit, shown), fit.scans.timings
    scale = np.where(fit.scans.kept[:, None], fit.unit[shown], np.float32(np.nan))
    starts = np.cumsum([0, *(timing.duration for timing in timings[:-1])])
    return VoxelDetails(
        voxels=np.flatnonzero(voxels.mask)[shown],
        conditions=np.array(fit.design.conditions),
        lags=fit.design.basis.lags,
        curves=fit.design.basis.curves.astype(float),
        coefficients=coefficients(fit, shown),
        errors=coefficient_errors(fit, shown, errors).astype(np.float32),
        error_name="jackknife standard error" if errors else "standard error of the unconstrained fit",
        times=np.concatenate([s + t.tr * np.arange(t.n_volumes) for s, t in zip(starts, timings, strict=True)]),
        run_starts=np.array([rows.start for _, rows in fit.scans.parts]),
        series=((split.stimulus + split.residual) * scale).T,
        fitted=(split.stimulus * scale).T,
        unit=unit,
    )


def _count_responsive(tests: Mapping[str, Test], voxels: Voxels) -> str:
    n, noun = int(voxels.mask.sum()), elements(voxels.space)
    counts = {name: int((test.p * n < 0.05).sum()) for name, test in tests.items()}
    found = sorted((name for name in counts if counts[name]), key=lambda name: -counts[name])
    if not found:
        return f"No contrast passes a Bonferroni threshold (p < 0.05) in any of the {n:,} {noun}."
    text = ", ".join(f"{counts[name]:,} for “{name}”" for name in found[:3])
    text += f", and some for {len(found) - 3} more" * (len(found) > 3)
    return f"Of {n:,} {noun}, these pass a Bonferroni threshold (p < 0.05): {text}."
