"""What a comparison of models shows in the report."""

from collections.abc import Mapping, Sequence
from typing import Any

from ...methods.arrays import Array
from ...methods.validation.cross_validation import Scores
from .blocks import Table
from .job import Job, Voxels
from .model import Model

Row = Mapping[str, Any]


def show_comparison(
    job: Job,
    models: Sequence[Model],
    scores: Mapping[str, Scores],
    voxels: Voxels,
    chosen: Array,
    how: str,
    rows: Sequence[Row],
    pairs: Sequence[Row],
    comparable: bool,
) -> None:
    """`rows` and `pairs` are the published tables; `how` names the `chosen` voxels."""
    columns = ["Model", "Fit R² (%)", "Held-out R² (%)", "Drift-adjusted held-out R² (%)"]
    cells = [
        [row["model"], *(round(100 * row[key], 1) for key in ("r2_fit", "r2_cv", "r2_cv_adjusted"))] for row in rows
    ]
    caption = f"Medians over the {int(chosen.sum()):,} {how}."
    job.show(
        Table(title="Prediction of held-out data", section="comparison", caption=caption, columns=columns, rows=cells)
    )
    if comparable:
        _name_the_winner(job, rows, int(chosen.sum()))


def _name_the_winner(job: Job, rows: Sequence[Row], n: int) -> None:
    best, *rest = sorted(rows, key=lambda row: -row["r2_cv"])
    if best["r2_cv_adjusted"] <= 0:
        job.find("model", "bad", "No model predicted the held-out data of a typical voxel better than the drift alone.")
        return
    text = f"{best['model']} predicted best: a median held-out R² of {best['r2_cv']:.1%} over {n:,} voxels"
    job.find("model", "good", text + (f", against {rest[0]['r2_cv']:.1%} for {rest[0]['model']}." if rest else "."))
    job.record.figures |= {"Best model": best["model"], "Held-out R² (%)": round(100 * best["r2_cv"], 1)}
