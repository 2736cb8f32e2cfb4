"""The step that writes a subject's report."""

import platform
from functools import cache
from importlib import metadata

from pydantic import Field

from ...formats.files import write_text
from ..core.job import Job
from ..core.params import Params
from ..core.step import Step
from .figures import lay_out
from .findings import questions
from .maps import Spaces
from .overview import Overview
from .prose import methods_paragraph
from .references import reference_list
from .sources import Source
from .workflow import draw

_PACKAGES = ("nibabel", "nipype", "numba", "numpy", "pybids", "pydantic", "scikit-learn", "scipy")


class Shown(Params):
    """A step of the graph. `null` steps prepare null data."""

    name: str
    kind: str
    parents: tuple[str, ...]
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
        from .pages import render

        every = [Source(branch.name, branch.files("record")[0].parent) for branch in job.branches]
        sources = [source for source, step in zip(every, params.steps, strict=True) if not step.null]
        overview = Overview.of(sources)
        measured = {name: value for source in sources for name, value in source.record.figures.items()}
        findings = [overview.finding(measured.get("Median tSNR"))] if overview else []
        carpet = overview and overview.carpet()
        spaces, methods = Spaces(sources, overview), methods_paragraph(sources)
        page = render(
            "subject.html",
            title=f"sub-{params.subject}",
            questions=questions(sources, findings, [source for source in every if source not in sources]),
            layout=lay_out(sources, spaces, [carpet] if carpet else []),
            spaces=spaces.described,
            graph=draw([step for step in params.steps if not step.null]),
            sources=every,
            methods=methods,
            references=reference_list(methods),
            config=params.config,
            versions=_versions(),
        )
        job.publish(write_text(job.folder / "report.html", page), "report")


@cache
def _versions() -> dict[str, str]:
    return {"Python": platform.python_version()} | {name: metadata.version(name) for name in _PACKAGES}
