"""Finding a step by its kind: the file `nodes/<kind>.py`, or an entry point in the group `hemofit.steps`."""

import importlib
import pkgutil
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from .step import Step

ENTRY_POINTS = "hemofit.steps"


@cache
def _built_in() -> list[str]:
    return [module.name for module in pkgutil.iter_modules([str(Path(__file__).parents[1])]) if not module.ispkg]


def kinds() -> list[str]:
    return sorted({*_built_in(), *metadata.entry_points(group=ENTRY_POINTS).names})


@cache
def step_class(kind: str) -> type[Step[Any]]:
    """Raises KeyError for an unknown kind."""
    if kind not in _built_in():
        found: type[Step[Any]] = metadata.entry_points(group=ENTRY_POINTS)[kind].load()
        return found
    module = importlib.import_module(f"..{kind}", __package__)
    steps = (value for value in vars(module).values() if isinstance(value, type) and issubclass(value, Step))
    return next(step for step in steps if vars(step).get("kind") == kind)
