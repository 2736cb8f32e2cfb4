"""The engine: config, graph, cached execution, and the command line."""

import importlib
import os
from typing import TYPE_CHECKING, Any

os.environ["NIPYPE_NO_ET"] = "1"  # Before Nipype is imported anywhere below: it otherwise contacts a server.

if TYPE_CHECKING:
    from .errors import ConfigError, RunError
    from .outcome import Outputs
    from .runner import run

__all__ = ["ConfigError", "Outputs", "RunError", "run"]
_MODULES = {"ConfigError": "errors", "RunError": "errors", "Outputs": "outcome", "run": "runner"}


def __getattr__(name: str) -> Any:
    """Import on first use, so that `hemofit --help` does not wait for Nipype."""
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_MODULES[name]}", __name__), name)
