"""Telling the reader what overlapping responses do to averages."""

import numpy as np

from ...methods.designs.overlap import TOLERATED, Overlap
from ..core.job import Job


def tell_of_overlap(job: Job, overlap: Overlap) -> str | None:
    """Add a finding, and return it if the order of events distorts differences between averages."""
    shape = float(np.abs(overlap.bias(np.ones(len(overlap.conditions)))).max())
    if found := overlap.dependence():
        text = (
            f"The order of events is dependent enough to distort averages: responses to {found.source} shift that of "
            f"{found.condition} against the others by up to {found.size:.0%} of their peak. Use fir, which separates "
            "overlapping responses."
        )
        job.find("model", "bad", text)
        return text
    if shape > TOLERATED:
        several = len(overlap.conditions) > 1
        stands = " The order looks independent, so differences between conditions stand." * several
        text = f"Overlap bends the shape of averages by up to {shape:.0%} of a peak; fir recovers it.{stands}"
        job.find("model", "note", text)
    return None
