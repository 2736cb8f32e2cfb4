"""The engine: config, graph, cached execution, and the command line. What is offered here stays."""

import os
from typing import TYPE_CHECKING

from ..methods.offering import offer

os.environ["NIPYPE_NO_ET"] = "1"  # Before Nipype is imported anywhere below: it otherwise contacts a server.

if TYPE_CHECKING:  # For editors.
    from .errors import ConfigError as ConfigError
    from .errors import RunError as RunError
    from .outcome import Outputs as Outputs
    from .runner import run as run

__all__, __getattr__, __dir__ = offer(
    __name__, {"run": "runner", "Outputs": "outcome", "ConfigError": "errors", "RunError": "errors"}
)
