"""Running a config from start to finish."""

import fcntl
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from ..nodes.core.record import Record
from .config import Config, read_config
from .errors import RunError
from .graph import Task, Unit, study_unit
from .local import Event, LocalPlugin, available_cores
from .node import forecast
from .outcome import Failure, Outputs
from .preflight import preflight
from .progress import Display
from .publish import Tree
from .study import Study


def run(
    config: str | Path | Mapping[str, Any],
    *,
    jobs: int | None = None,
    subjects: Sequence[str] = (),
    overrides: Sequence[str] = (),
    quiet: bool = False,
) -> Outputs:
    """Run a config, given as a file or a mapping, and return its outputs. Running again is resuming.

    `overrides` are as `--set`. Raises `ConfigError` if the config is wrong, and `RunError`, once all else has
    finished, if an input is wrong or a step failed.
    """
    with Display(quiet) as display:
        outputs = Run(read_config(config, overrides), display, jobs).everything(subjects)
    if outputs.failures:
        raise RunError(outputs)
    return outputs


class Run:
    """Checks every subject, then runs them in batches: Nipype's cost per node grows with the size of its graph."""

    def __init__(self, config: Config, display: Display, jobs: int | None = None) -> None:
        self.config, self.display = config, display
        self.study, self.tree, self.outputs = Study(config), Tree(config), Outputs(config.output)
        asked = jobs or config.settings.execution.jobs
        self.jobs = available_cores() if asked == "auto" else asked
        self.finished: set[Task] = set()

    def everything(self, subjects: Sequence[str]) -> Outputs:
        units = [unit for subject in self.study.select(subjects) if (unit := self._checked(self.study.unit(subject)))]
        if not (units if self.study.inputs else self._checked(study_unit(self.config, []))):
            return self.outputs
        done, size = [], max(8, 4 * self.jobs)
        with LocalPlugin(self.jobs, self._heard, self.display.tick, self.config.settings.execution.memory_gb) as plugin:
            for start in range(0, len(units), size):
                done += self._batch(units[start : start + size], plugin)
            study = study_unit(self.config, done)
            pooled = self._batch([study], plugin) if done or not self.study.inputs else []
        for failure in self.outputs.failures:
            self.tree.mark_failed(failure)
        folders = {task.name: task.folder for unit in pooled for task in unit.tasks}
        self.outputs.files += self.tree.finish(folders, changed=bool(done or pooled))
        return self.outputs

    def _checked(self, unit: Unit | Failure) -> Unit | None:
        """The unit, unless a step objects to it. One with nothing to run has passed before."""
        if isinstance(unit, Failure):
            self.outputs.failures.append(unit)
            return None
        stale = forecast(unit.tasks)
        failures = preflight(unit).failures if stale else []
        self.outputs.failures += [self.study.located(task, failure) for task, failure in failures]
        self.display.expect(0 if failures else len(stale))
        return None if failures else unit

    def _batch(self, units: Sequence[Unit], plugin: LocalPlugin) -> list[Unit]:
        """Run and publish the units; returns those that finished."""
        with ExitStack() as locks:
            for unit in sorted(units, key=lambda unit: unit.subject):
                locks.enter_context(_locked(unit.folder))
            stale = {task: None for unit in units for task in forecast(unit.tasks)}
            self.display.expect(sum(not task.subject for task in stale) if self.study.inputs else 0)
            current = [task for unit in units for task in unit.tasks if task not in stale]
            self.finished = set(current)
            self.outputs.n_cached += len(current)
            plugin.execute(list(stale))
            return [unit for unit in units if self._publish(unit)]

    def _heard(self, task: Task, event: Event, failure: Failure | None) -> None:
        if event == "started":
            self.display.started(task)
            return
        self.display.ended(task, "done" if event == "run" else event)
        self.outputs.n_run += event == "run"
        self.outputs.n_cached += event == "cached"
        if failure:
            self.outputs.failures.append(self.study.located(task, failure))
        else:
            self.finished.add(task)

    def _publish(self, unit: Unit) -> bool:
        """A unit that failed keeps its earlier results whole; without any, it gets what did finish."""
        records = {task: Record.load(task.folder) for task in unit.tasks if task in self.finished}
        complete = len(records) == len(unit.tasks)
        for task, record in records.items():
            self.outputs.printed += record.printed
            for text in record.warnings:
                self.display.warn(task, text)
        if complete or not self.tree.ledger(unit.subject)["files"]:
            self.outputs.files += self.tree.publish(unit, records)
        return complete


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield
