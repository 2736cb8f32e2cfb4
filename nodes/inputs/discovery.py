"""From the `input` section to each subject's runs."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from ...formats.sidecars import sidecar_of
from .config import InputConfig, RunEntry, RunName, SubjectInput
from .read import Input, InputParams, RunSpec


def discover(config: InputConfig, work: Path | None = None) -> dict[str, SubjectInput | Exception]:
    """The subjects by label, each with its input or with the error that keeps it from having one.

    `work` is a folder in which an index may be kept.
    """
    if config.runs is None:
        raise NotImplementedError
    entries: dict[str, list[RunEntry]] = defaultdict(list)
    for entry in config.runs:
        entries[entry.subject].append(entry)
    return {subject: _listed(runs, config.task) for subject, runs in entries.items()}


def _listed(entries: Sequence[RunEntry], task: str | None) -> SubjectInput:
    specs, names = [], []
    for index, entry in enumerate(entries):
        sidecar = sidecar_of(entry.bold)
        specs.append(RunSpec(**entry.model_dump(exclude={"subject"}), sidecar=sidecar if sidecar.exists() else None))
        entities = ({"task": task} if task else {}) | ({"run": str(index + 1)} if len(entries) > 1 else {})
        names.append(RunName(entities, tuple(specs[-1].files())))
    return SubjectInput(Input, InputParams(runs=tuple(specs)), tuple(names), any(spec.events for spec in specs))
