"""A package's public names, imported when first asked for, so that `hemofit --help` waits for none of them."""

import importlib
from collections.abc import Callable, Mapping
from typing import Any


def offer(package: str, modules: Mapping[str, str]) -> tuple[list[str], Callable[[str], Any], Callable[[], list[str]]]:
    """The package's `__all__`, `__getattr__` and `__dir__`. `modules` has the module that defines each name."""

    def load(name: str) -> Any:
        if name not in modules:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f".{modules[name]}", package), name)

    return sorted(modules), load, lambda: sorted(modules)
