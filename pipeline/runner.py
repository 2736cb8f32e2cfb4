"""Running a config from start to finish."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from .cache.entry import explained
from .config import read_config
from .engines.local import LocalPlugin
from .errors import ConfigError, RunError
from .outcome import Failure, Outputs, Planned
from .progress import Display
from .session import Session
from .slurm.cluster import Cluster
from .study import Study
from .survey import Survey


def run(
    config: str | Path | Mapping[str, Any],
    *,
    jobs: int | None = None,
    engine: Literal["local", "slurm"] | None = None,
    subjects: Sequence[str] = (),
    overrides: Sequence[str] = (),
    dry_run: bool = False,
    quiet: bool = False,
) -> Outputs:
    """Run a config, given as a file or a mapping, and return its outputs. Running again is resuming.

    `overrides` are as `--set`. A `dry_run` runs nothing, and says in `planned` what would run and why.
    Raises `ConfigError` if the config is wrong, and `RunError`, once all else has finished, if an input is wrong or a
    step failed.
    """
    if jobs is not None and jobs < 1:
        raise ConfigError(f"jobs is {jobs}; it must be 1 or more")
    study = Study(read_config(config, [*_several(overrides), *[f"execution.engine={engine}"] * bool(engine)]))
    with Display(quiet) as display:
        session = Session(Survey.of(study, _several(subjects)), display)
        for text in session.survey.warnings:
            display.warn(text)
        if session.survey.units:  # If every input is wrong, nothing is touched.
            try:
                (_rehearse if dry_run else _perform)(session, jobs)
            except OSError as error:
                session.outputs.failures.append(Failure.of("", "output", error))
    if session.outputs.failures:
        raise RunError(session.outputs)
    return session.outputs


def _several(texts: Sequence[str]) -> Sequence[str]:
    return [texts] if isinstance(texts, str) else texts


def _perform(session: Session, jobs: int | None) -> None:
    execution = session.config.settings.execution
    session.begin()
    if execution.engine == "slurm":
        Cluster(session, jobs).run()
        return
    with LocalPlugin(jobs or (None if execution.jobs == "auto" else execution.jobs), execution.memory_gb) as plugin:
        session.process(session.survey.units, plugin)
        session.conclude(plugin)


def _rehearse(session: Session, jobs: int | None) -> None:
    survey, outputs, stale = session.survey, session.outputs, dict(session.survey.stale)
    session.tree.require_same_task(survey.units)
    session.tree.unclaimed()
    if session.study.inputs:
        stale |= [survey.expected_pool()]
    for unit, tasks in stale.items():
        outputs.planned += [Planned(unit.subject, task.title, reason) for task, reason in explained(tasks).items()]
        outputs.n_cached += len(unit.tasks) - len(tasks)
    if session.config.settings.execution.engine == "slurm":
        outputs.scripts = Cluster(session, jobs).scripts([task for tasks in stale.values() for task in tasks])
