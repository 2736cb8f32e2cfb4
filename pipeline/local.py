"""Running tasks on this machine, through Nipype's MultiProc with its hangs and delays mended."""

import gc
import logging
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from typing import Any, Literal

from nipype.pipeline.engine import Workflow
from nipype.pipeline.plugins.multiproc import MultiProcPlugin

from .graph import Task
from .node import SETTINGS, StepNode
from .outcome import Failure

Event = Literal["started", "run", "cached", "failed"]
Listener = Callable[[Task, Event, Failure | None], None]
_KILLED = "its worker was killed, most likely for lack of memory; lower --jobs or set execution.memory_gb"


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def workflow(tasks: Sequence[Task]) -> tuple[Workflow, dict[str, Task]]:
    """The tasks as a Nipype workflow, and each node's task by its name. What else they read must be finished."""
    nodes = dict.fromkeys(tasks)
    built = {task: StepNode(task, nodes) for task in tasks}
    flow = Workflow("hemofit", base_dir=str(tasks[0].folder.parents[1]))
    flow.config["execution"] = dict(SETTINGS)
    flow.add_nodes(list(built.values()))
    flow.connect(
        [
            (
                built[source],
                built[task],
                [(thing, trait) for trait, (other, thing) in task.sources.items() if other is source],
            )
            for task in tasks
            for source in task.upstream
            if source in built
        ]
    )
    return flow, {node.name: task for task, node in built.items()}


def _start_worker(parent: int) -> None:
    """Leave Ctrl-C to the parent, and end when it does."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _run_node(node: StepNode) -> Failure | None:
    try:
        with _quiet():
            node.run()
    except Exception as error:
        return Failure.of(node.subject, node.title, node.interface.error or error)
    return None


@contextmanager
def _quiet() -> Iterator[None]:
    """Nipype logs to standard output, and repeats every failure at length."""
    loggers = [logging.getLogger(f"nipype.{name}") for name in ("workflow", "interface", "utils")]
    before = [logger.disabled for logger in loggers]
    for logger in loggers:
        logger.disabled = True
    try:
        yield
    finally:
        for logger, disabled in zip(loggers, before, strict=True):
            logger.disabled = disabled


class LocalPlugin(MultiProcPlugin):
    """Each worker is a pool of its own, so one that is killed fails its own task only. Use it in a `with` block."""

    def __init__(self, jobs: int, listener: Listener, tick: Callable[[], None], memory_gb: float | None = None) -> None:
        super().__init__(
            {"n_procs": jobs, "raise_insufficient": False} | ({"memory_gb": memory_gb} if memory_gb else {})
        )
        self.pool.shutdown()
        self.listener, self.tick = listener, tick
        self.tasks: dict[str, Task] = {}
        self.idle: list[ProcessPoolExecutor] = []
        self.busy: dict[int, tuple[ProcessPoolExecutor, Future[Failure | None], Task]] = {}

    def __enter__(self) -> "LocalPlugin":
        gc.freeze()  # MultiProc collects garbage at every poll; frozen, the imported modules are not searched.
        return self

    def __exit__(self, *_: object) -> None:
        busy = [pool for pool, _, _ in self.busy.values()]
        for pool in busy:
            for process in list(pool._processes.values()):
                process.kill()
        for pool in self.idle + busy:
            pool.shutdown()
        gc.unfreeze()

    def execute(self, tasks: Sequence[Task]) -> None:
        """Run what is not cached. Failures go to the listener, and stop only what follows from them."""
        if tasks:
            flow, self.tasks = workflow(tasks)
            with _quiet():
                flow.run(plugin=self)

    def _submit_job(self, node: StepNode, updatehash: bool = False) -> int:
        self._taskid += 1
        ready = int((~self.proc_done & (self.depidx.sum(axis=0) == 0)).sum())
        # Up to twice a fair share of the cores, so that none idles when a neighbour finishes early.
        node.inputs.num_threads = max(1, min(self.processors, 2 * self.processors // (1 + ready + len(self.busy))))
        pool = self.idle.pop() if self.idle else self._new_worker()
        try:
            future = pool.submit(_run_node, node)
        except BrokenProcessPool:
            pool = self._new_worker()
            future = pool.submit(_run_node, node)
        self.busy[self._taskid] = (pool, future, self.tasks[node.name])
        self.listener(self.tasks[node.name], "started", None)
        return int(self._taskid)

    def _new_worker(self) -> ProcessPoolExecutor:
        context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        return ProcessPoolExecutor(1, context, _start_worker, (os.getpid(),))

    def _get_result(self, taskid: int) -> dict[str, Any] | None:
        self.tick()
        pool, future, task = self.busy[taskid]
        if not future.done():
            return None
        del self.busy[taskid]
        if (error := future.exception()) is None:
            failure = future.result()
            self.idle.append(pool)
        else:
            killed = isinstance(error, BrokenProcessPool)
            failure = (
                Failure(task.subject, task.title, _KILLED) if killed else Failure.of(task.subject, task.title, error)
            )
            pool.shutdown()
        self.listener(task, "failed" if failure else "run", failure)
        return {"result": None, "traceback": [failure.cause] if failure else None}

    def _task_finished_cb(self, jobid: int, cached: bool = False) -> None:
        if cached:
            self.listener(self.tasks[self.procs[jobid].name], "cached", None)
        super()._task_finished_cb(jobid, cached)

    def _clear_task(self, taskid: int) -> None:
        """`_get_result` has forgotten it already."""

    def _report_crash(self, node: StepNode, result: Any = None) -> str:
        """No crash file: it would hold the node's pickle, and the listener has the cause."""
        return ""

    def _postrun_check(self) -> None:
        """The workers stay for the next batch, and failures that the listener has heard are not raised again."""
        self._run_errors: list[Any] = [error for error in self._run_errors if isinstance(error, Exception)]
