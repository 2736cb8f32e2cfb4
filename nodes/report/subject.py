"""The step that writes a subject's report."""

import html

from pydantic import Field

from ...formats.files import write_text
from ..core.job import Job
from ..core.params import Params
from ..core.record import Record
from ..core.step import Step


class Shown(Params):
    """A step of the graph. `swept` holds the values that its fork took; `null` steps prepare null data."""

    name: str
    kind: str
    parents: tuple[str, ...]
    swept: dict[str, str]
    null: bool = False


class ReportParams(Params):
    subject: str = Field(description="The subject's label.")
    steps: tuple[Shown, ...] = Field(description="The steps, in the order of the branches.")
    config: str = Field(description="The resolved config, as YAML.")


class Report(Step[ReportParams]):
    """Write one self-contained page from the records of a subject's steps. Each branch is one step."""

    kind = "report"
    Params = ReportParams
    needs = ("record",)
    gathers = True

    def execute(self, params: ReportParams, job: Job) -> None:
        records = [Record.load(branch.files("record")[0].parent) for branch in job.branches]
        findings = "".join(f"<p>{html.escape(finding.text)}" for record in records for finding in record.findings)
        job.publish(write_text(job.folder / "report.html", f"<!doctype html><meta charset=utf-8>{findings}"), "report")
