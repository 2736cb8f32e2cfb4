"""A Nipype node whose cache can be trusted: it follows content and code, and checks that its files are whole."""

import hashlib
import json
from collections.abc import Collection
from pathlib import Path
from typing import Any

from nipype.pipeline.engine import Node

from ..formats.files import write_text
from ..nodes.core.record import RECORD, Record
from .digests import canonical, code_digest, content_digest, input_digest
from .graph import Task

MANIFEST = "_manifest.json"
SETTINGS = {
    "create_report": "false",
    "local_hash_check": "true",
    "poll_sleep_duration": "0.01",
    "remove_node_directories": "false",
    "remove_unnecessary_outputs": "false",
    "stop_on_first_crash": "false",
    "stop_on_first_rerun": "false",
    "use_relative_paths": "true",
    "write_provenance": "false",
}
_REASONS = {
    "code": "its code changed",
    "parameters": "a parameter or an input file changed",
    "data": "its data changed",
}


def read_manifest(folder: Path) -> dict[str, Any]:
    """The `fingerprint` that a node ran with and the `files` that it left; empty if it never finished."""
    try:
        manifest: dict[str, Any] = json.loads((folder / MANIFEST).read_bytes())
    except (OSError, ValueError):
        return {}
    return manifest if isinstance(manifest, dict) and {"fingerprint", "files"} <= manifest.keys() else {}


class StepNode(Node):
    """Inputs from tasks outside `connected` are set from their folders; the workflow connects the rest."""

    def __init__(self, task: Task, connected: Collection[Task] = ()) -> None:
        values = {name: getattr(task.params, name) for name in type(task.params).model_fields}
        interface = task.step(task.branches, task.lanes, seed=task.seed, audited=task.audited, **values)
        super().__init__(interface, f"sub-{task.subject}_{task.folder.name}")
        self.folder, self.subject, self.title = task.folder, task.subject, task.title
        self.code = code_digest(task.step)
        self.config = {"execution": dict(SETTINGS)}
        records = {source: Record.load(source.folder) for source in task.upstream if source not in connected}
        for trait, (source, thing) in task.sources.items():
            if source in records:
                names = [RECORD] if thing == "record" else records[source].things.get(thing, [])
                setattr(self.inputs, trait, [str(source.folder / name) for name in names])

    def output_dir(self) -> str:
        return str(self.folder)

    def fingerprint(self) -> dict[str, Any]:
        """All that the results depend on. No path is part of it, so folders can move."""
        self._get_inputs()
        step, memory = self.interface, self.folder.parent / "digests"
        parameters = canonical(step.params, lambda path: f"{path.name} {input_digest(path, memory)}")
        files = {name: step.files(name) for name in step.ports()}
        manifests = {
            folder: read_manifest(folder) for folder in {path.parent for paths in files.values() for path in paths}
        }
        data = {
            name: [manifests[path.parent].get("files", {}).get(path.name, {}).get("digest") for path in paths]
            for name, paths in files.items()
        }
        settings = [
            parameters,
            step.inputs.seed,
            step.inputs.audited,
            list(step.inputs.branches),
            list(step.inputs.lanes),
        ]
        return {"code": self.code, "parameters": settings, "data": data}

    def _get_hashval(self) -> tuple[Any, str]:
        if self._hashvalue is None:
            self._hashed_inputs: dict[str, Any] = self.fingerprint()
            self._hashvalue: str = hashlib.blake2b(json.dumps(self._hashed_inputs).encode(), digest_size=16).hexdigest()
        return self._hashed_inputs, self._hashvalue

    def why_stale(self) -> str | None:
        """Why this node must run, or None if its results are current and whole."""
        if not (manifest := read_manifest(self.folder)):
            return "it has not run with these parameters"
        fingerprint, _ = self._get_hashval()
        for part, reason in _REASONS.items():
            if manifest["fingerprint"].get(part) != fingerprint[part]:
                return reason
        damaged = [name for name, about in manifest["files"].items() if not _intact(self.folder / name, about)]
        return f"its cached file {damaged[0]} is missing or damaged" if damaged else None

    def is_cached(self, rm_outdated: bool = False) -> tuple[bool, bool]:
        return (False, False) if self.why_stale() else super().is_cached(rm_outdated)

    def run(self, updatehash: bool = False) -> Any:
        if all(self.is_cached()):
            return super().run(updatehash)
        (self.folder / MANIFEST).unlink(missing_ok=True)
        result = super().run(updatehash)
        kept = [
            *map(Path, result.outputs.kept),
            self.folder / f"result_{self.name}.pklz",
            *self.folder.glob("_0x*.json"),
        ]
        files = {path.name: _describe(path) for path in kept}
        write_text(self.folder / MANIFEST, json.dumps({"fingerprint": self._get_hashval()[0], "files": files}))
        return result


def _describe(path: Path) -> dict[str, Any]:
    status = path.stat()
    return {"size": status.st_size, "modified": status.st_mtime_ns, "digest": content_digest(path)}


def _intact(path: Path, about: dict[str, Any]) -> bool:
    try:
        status = path.stat()
        return bool(
            status.st_size == about["size"]
            and (status.st_mtime_ns == about["modified"] or content_digest(path) == about["digest"])
        )
    except OSError:
        return False


def forecast(tasks: Collection[Task]) -> dict[Task, str]:
    """The tasks that may have to run, and why. One that follows another is spared if that one's results repeat."""
    stale: dict[Task, str] = {}
    for task in tasks:
        after = next((source for source in task.upstream if source in stale), None)
        if reason := f"it follows {after.title}" if after else StepNode(task).why_stale():
            stale[task] = reason
    return stale
