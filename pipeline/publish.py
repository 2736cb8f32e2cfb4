"""Copying a unit's products from the cache to the BIDS derivatives tree."""

import hashlib
import json
import re
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .. import __version__
from ..formats.files import write_text, writing
from ..formats.labels import labels
from ..formats.sidecars import split_extension, write_json
from ..nodes.core.record import Product, Record
from ..nodes.report.index import IndexRow, index_page
from .config import Config, as_yaml
from .graph import Task, Unit
from .node import read_manifest
from .outcome import Failure
from .steps import INPUT, REPORT

LEDGERS = ".hemofit"
RESOLVED = "hemofit_config.yaml"


@dataclass(frozen=True)
class Item:
    """An output, by its path within the tree: a copy of `source`, or else `text`. `key` stands for its content."""

    path: str
    key: str
    source: Path | None = None
    text: str = ""


class Tree:
    """The output folder. A ledger per unit lists the files that hemofit wrote: only those are ever removed."""

    def __init__(self, config: Config) -> None:
        self.config, self.folder = config, config.output
        names = {i.name: re.sub(r"(?<=\d)\.(?=\d)", "p", i.name).replace("=-", "=minus") for i in config.instances}
        found = labels(names.values())
        self.labels = {name: found[spelled] for name, spelled in names.items()}

    def _ledger_path(self, subject: str) -> Path:
        return self.folder / LEDGERS / (f"sub-{subject}.json" if subject else "study.json")

    def ledger(self, subject: str) -> dict[str, Any]:
        try:
            return dict(json.loads(self._ledger_path(subject).read_bytes()))
        except (OSError, ValueError):
            return {"files": {}}

    def publish(self, unit: Unit, records: Mapping[Task, Record]) -> list[Path]:
        """Make the unit's files those of `records`. Files that are current already are not touched."""
        items = [item for task, record in records.items() if not task.lane for item in self._items(unit, task, record)]
        old, new = self.ledger(unit.subject)["files"], {}
        due = [item for item in items if old.get(item.path) != self._state(item)]
        if due:  # Claim the files first, so that an interrupted run leaves none that no ledger knows.
            self._save(
                unit.subject, {"files": old | {item.path: None for item in due}, "failure": "it was interrupted"}
            )
        for path in old.keys() - {item.path for item in items}:
            self._remove(path)
        for item in due:
            self._write(item)
        new = {item.path: self._state(item) for item in items}
        figures = {name: value for task, r in records.items() if not task.lane for name, value in r.figures.items()}
        warnings = [f"{task.title}: {text}" for task, record in records.items() for text in record.warnings]
        self._save(unit.subject, {"files": new, "figures": figures, "warnings": warnings})
        return [self.folder / path for path in new]

    def mark_failed(self, failure: Failure) -> None:
        """Earlier results stay whole; the index says that they are not this config's."""
        self._save(failure.subject, self.ledger(failure.subject) | {"failure": f"{failure.step}: {failure.cause}"})

    def finish(self, study: Mapping[str, Path], changed: bool) -> list[Path]:
        """Write the files at the top of the tree. `study` has the folders of the study-wide steps."""
        rows = []
        for path in sorted((self.folder / LEDGERS).glob("sub-*.json")):
            ledger = self.ledger(subject := path.stem.removeprefix("sub-"))
            about = (ledger.get("figures", {}), ledger.get("warnings", []), ledger.get("failure"))
            rows.append(IndexRow(subject, *about, f"sub-{subject}.html" in ledger["files"]))
        description = {"Name": "hemofit", "BIDSVersion": "1.10.0", "DatasetType": "derivative"}
        generated = {"GeneratedBy": [{"Name": "hemofit", "Version": __version__}]}
        texts = {
            "index.html": index_page(rows, study),
            "dataset_description.json": json.dumps(description | generated, indent=2),
        }
        texts |= {RESOLVED: as_yaml(self.config.resolved())} if changed else {}
        return [_refresh(self.folder / name, text) for name, text in texts.items()]

    def _save(self, subject: str, ledger: Mapping[str, Any]) -> None:
        if ledger != self.ledger(subject):
            write_json(self._ledger_path(subject), ledger, indent=None)

    def _state(self, item: Item) -> list[Any]:
        try:
            status = (self.folder / item.path).stat()
        except OSError:
            return []
        return [item.key, status.st_size, status.st_mtime_ns]

    def _write(self, item: Item) -> None:
        if item.source is None:
            write_text(self.folder / item.path, item.text)
            return
        compress = item.path.endswith(".gz") and item.source.suffix != ".gz"
        with item.source.open("rb") as source, writing(self.folder / item.path, compress) as target:
            shutil.copyfileobj(source, target, 2**22)

    def _remove(self, name: str) -> None:
        path = self.folder / name
        if ".." in path.parts or self.folder not in path.parents:
            return
        path.unlink(missing_ok=True)
        with suppress(OSError):
            for parent in path.parents[: len(Path(name).parts) - 1]:
                parent.rmdir()

    def _items(self, unit: Unit, task: Task, record: Record) -> Iterator[Item]:
        digests = {name: about["digest"] for name, about in read_manifest(task.folder)["files"].items()}
        products = [p for p in record.products if not p.optional or (task.instance and task.instance.save)]
        spelled = {
            key: labels(p.before[key] for p in products if key in p.before)
            for key in {k for p in products for k in p.before}
        }
        for product in products:
            source = task.folder / product.file
            if task.name == REPORT:
                yield Item(f"sub-{unit.subject}.html", digests[product.file], source)
                continue
            before = {key: spelled[key][name] for key, name in product.before.items()}
            stem = _stem(unit, product, before | {"desc": self.labels[task.name]} | product.after)
            extension = split_extension(source)[1]
            yield Item(stem + extension + ".gz" * (extension == ".nii"), digests[product.file], source)
            text = json.dumps(_sidecar(unit, task, record, product), indent=2, ensure_ascii=False) + "\n"
            yield Item(stem + ".json", hashlib.blake2b(text.encode(), digest_size=16).hexdigest(), text=text)


def _stem(unit: Unit, product: Product, own: Mapping[str, str]) -> str:
    """A run's file has that run's entities; any other has those that all runs share."""
    runs: Sequence[Mapping[str, str]] = [run.entities for run in unit.runs] or [{}]
    shared = {
        key: value for key, value in runs[0].items() if key != "run" and all(run.get(key) == value for run in runs)
    }
    entities = shared if product.run is None or not unit.runs else runs[product.run]
    spelled = {key: labels([value])[value] for key, value in entities.items()}
    name = "_".join(f"{key}-{value}" for key, value in {**spelled, **own}.items()) + f"_{product.suffix}"
    if not unit.subject:
        return name
    session = f"ses-{spelled['ses']}/" if "ses" in spelled else ""
    return f"sub-{unit.subject}/{session}func/sub-{unit.subject}_{name}"


def _sidecar(unit: Unit, task: Task, record: Record, product: Product) -> dict[str, Any]:
    runs = unit.runs if product.run is None else unit.runs[product.run : product.run + 1]
    names = {key.capitalize(): name for key, name in product.before.items()}
    return (names | product.sidecar) | {
        "Step": task.name,
        "Kind": record.kind,
        "Parameters": record.parameters,
        "Sources": list(dict.fromkeys(str(path) for run in runs for path in run.sources)),
        "SourceSteps": [source.title for source in task.upstream if source.name != INPUT],
        "Version": __version__,
        "ElapsedSeconds": record.elapsed_seconds,
    }


def _refresh(path: Path, text: str) -> Path:
    with suppress(OSError, UnicodeDecodeError):
        if path.read_text("utf-8") == text:
            return path
    return write_text(path, text)
