"""Digests of parameters, files and code: what decides whether a step's results are current."""

import hashlib
import json
import re
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from ..formats.files import write_text
from ..nodes.core.params import Params

_LIBRARIES = ("numpy", "scipy", "numba", "nibabel", "scikit-learn")
_IMPORT = re.compile(r"^[ \t]*from (\.+)([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_SETTLED_NS = 50_000_000  # A file changed more recently could change again within one tick of its clock.


def canonical(params: Params, of_path: Callable[[Path], str]) -> str:
    """The parameters as one JSON string, with every digit, and with files as `of_path` gives them."""
    return json.dumps(params.model_dump(), default=of_path)


def content_digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, lambda: hashlib.blake2b(digest_size=16)).hexdigest()


def input_digest(path: Path, memory: Path) -> str:
    """The digest of a user's file, remembered in the folder `memory`.

    The change time and inode are part of what is remembered: a copy can keep the size and modification time.
    """
    if not path.is_file():
        return f"no file {path}"
    try:
        status = path.stat()
        identity = f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns} {status.st_ino}"
        note = memory / hashlib.blake2b(bytes(path), digest_size=16).hexdigest()
        with suppress(OSError, ValueError):
            remembered, digest = note.read_text().split("\n")
            if remembered == identity and len(digest) == 32:
                return digest
        settled = time.time_ns() - status.st_ctime_ns > (_SETTLED_NS if status.st_ctime_ns % 10**9 else 2 * 10**9)
        digest = content_digest(path)
    except OSError:
        return f"unreadable {path}"
    if settled and memory.parent.is_dir():
        with suppress(OSError):
            write_text(note, f"{identity}\n{digest}")
    return digest


def code_digest(step: type[Any]) -> str:
    """A digest of the step's source file, of all that it imports relatively, and of the numerical libraries' versions.

    A `templates` folder beside one of those files counts too.
    """
    return _modules_digest(tuple(base.__module__ for base in step.__mro__ if hasattr(base, "execute")))


@cache
def _modules_digest(names: tuple[str, ...]) -> str:
    modules = [sys.modules[name] for name in names]
    waiting = [Path(file) for module in modules if (file := getattr(module, "__file__", None))]
    seen: set[Path] = set()
    while waiting:
        if (path := waiting.pop()) not in seen:
            seen.add(path)
            waiting += _source(path)[1]
    parts = sorted(_source(path)[0] for path in seen)
    return hashlib.blake2b(repr((parts, _versions())).encode(), digest_size=16).hexdigest()


@cache
def _versions() -> list[str]:
    return [metadata.version(name) for name in _LIBRARIES]


@cache
def _source(path: Path) -> tuple[str, list[Path]]:
    """A source file's digest and the files that it draws on."""
    content, used = path.read_bytes(), []
    if path.suffix == ".py":
        used = [file for file in path.parent.glob("templates/*") if file.is_file()]
        for dots, module, names in _IMPORT.findall(content.decode()):
            base = path.parents[len(dots) - 1].joinpath(*module.split("."))
            stems = [base, *(base / name for name in re.findall(r"\w+", names) if base.is_dir())]
            used += [file for stem in stems for file in (Path(f"{stem}.py"), stem / "__init__.py") if file.is_file()]
    return hashlib.blake2b(content, digest_size=16).hexdigest(), used
