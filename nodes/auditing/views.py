"""What an audit publishes and shows."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...methods.audit import rates
from ..core.blocks import Panel, Plot, Table, Trace
from ..core.job import Job
from ..core.record import Level
from .results import Audited, audit_rows, variance_rows

_SAID: dict[rates.Verdict, tuple[Level, str]] = {
    "valid": ("good", "held"),
    "conservative": ("note", "were too cautious"),
    "uncertain": ("note", "could not be judged from so few designs"),
    "liberal": ("bad", "did not hold"),
}
_ONE_RUN = "One null run shows how the model does on that run; its intervals cannot tell how other runs would differ."


def report_audit(job: Job, audits: Sequence[Audited]) -> None:
    """Publish the tables, and show them with a finding per model."""
    rows = [row for audited in audits for row in audit_rows(audited)]
    verdicts = {row["model"]: row["model_verdict"] for row in rows}
    caveats = {audited.model: audited.caveat for audited in audits if audited.caveat}
    job.publish_table(rows, "audit", sidecar={"Verdicts": verdicts, "Caveats": caveats, "Confidence": 0.95})
    if pairs := variance_rows(audits):
        job.publish_table(pairs, "variances")
    for audited in audits:
        level, said = _SAID[verdicts[audited.model]]
        job.find("audit", "note" if audited.caveat and level == "good" else level, _finding(audited, said))
        job.record.figures[f"Audit of {audited.model}"] = verdicts[audited.model]
    if max(audited.n_runs for audited in audits) == 1:
        job.find("audit", "note", _ONE_RUN)
    job.show(_summary(audits, verdicts))
    caption = "On the diagonal, p values mean what they say; above it there are too many false positives."
    panels = [_calibration(audited) for audited in audits]
    job.show(
        Plot(title="Observed against nominal rates", section="audit", caption=caption, panels=panels, share_y=True)
    )
    job.show(_details(rows, _headline(audits[0])))


def _headline(audited: Audited) -> float:
    return min(audited.alphas, key=lambda alpha: abs(np.log(alpha / 0.05)))


def percent(value: float) -> str:
    return f"{100 * value:.{1 if value >= 0.01 or value == 0 else 2}f}%" if np.isfinite(value) else "n/a"


def _ranged(value: float, low: float, high: float) -> str:
    return f"{percent(value)} ({percent(low)[:-1]}–{percent(high)[:-1]})"


def _finding(audited: Audited, said: str) -> str:
    tally, alpha = audited.tally, _headline(audited)
    failed = ", ".join(rates.failures(tally, audited.alphas)).replace("_", " ")
    return (
        f"The p values of {audited.model} {said}{f' for {failed}' if failed else ''}: "
        f"in {len(tally):,} maps of pretend designs, {percent(tally.fp1(alpha).mean())} of voxels fell "
        f"under p = {alpha:g}, and {percent(tally.fp2(alpha).mean())} of maps passed the "
        f"{audited.threshold} threshold; {100 * alpha:g}% is nominal. {audited.caveat}"
    ).strip()


def _summary(audits: Sequence[Audited], verdicts: Mapping[str, str]) -> Table:
    alpha, rows = _headline(audits[0]), []
    for audited in audits:
        found = rates.sensitivity(audited.tally, alpha)
        measured = [_ranged(**vars(rate(audited.tally, alpha))) for rate in (rates.fp1, rates.fp2)]
        shown = [percent(value) for value in (found.nominal, found.matched, found.corrected)]
        rows.append([audited.model, verdicts[audited.model], *measured, audited.threshold, *shown])
    return Table(
        title=f"False positives at α = {alpha:g}",
        section="audit",
        caption="FP1 is the share of voxels under α, and FP2 the share of maps in which anything survives the "
        "threshold, with 95% intervals. Found is the share of planted responses detected: at α, where FP1 really is "
        "α (the fair comparison of models), and after the threshold.",
        columns=["Model", "Verdict", "FP1", "FP2", "Threshold", "Found", "Found, matched", "Found, corrected"],
        rows=rows,
    )


def _calibration(audited: Audited) -> Panel:
    levels, traces = audited.tally.levels, []
    for family, part in audited.tally.by("family").items():
        observed = part.below.mean(0)
        shown = (levels >= 1e-4) & (observed > 0)
        traces.append(Trace(family.replace("_", " "), levels[shown], observed[shown]))
    return Panel(traces, "Nominal p", "Share of voxels under it", audited.model, log_x=True, log_y=True, diagonal=True)


def _details(rows: Sequence[Mapping[str, Any]], alpha: float) -> Table:
    return Table(
        title="By family of designs",
        section="audit",
        caption=f"At α = {alpha:g}; the audit table has the other levels. The boxcar has one frequency, so on a few "
        "runs its rates stray even under a correct model.",
        columns=["Model", "Design", "FP1", "FP2", "Found, matched", "Maps", "Verdict"],
        rows=[
            [
                row["model"],
                row["design"].replace("_", " "),
                *(_ranged(row[name], row[f"{name}_low"], row[f"{name}_high"]) for name in ("fp1", "fp2")),
                percent(row["sensitivity_matched"]),
                row["n_maps"],
                row["verdict"],
            ]
            for row in rows
            if row["alpha"] == alpha
        ],
    )
