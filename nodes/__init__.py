"""One Nipype interface per step. What is offered here stays; docs/python.md lists it."""

import os
import pkgutil

from ..methods.offering import offer

os.environ["NIPYPE_NO_ET"] = "1"  # Before Nipype is imported anywhere below: it otherwise contacts a server.

__all__, __getattr__, __dir__ = offer(
    __name__,
    {
        # Each file here is a step, whose class has its name in CamelCase.
        **{step.name.title().replace("_", ""): step.name for step in pkgutil.iter_modules(__path__) if not step.ispkg},
        "Input": "inputs.read",
        "Step": "core.step",
        "Params": "core.params",
        "Job": "core.job",
        "Voxels": "core.job",
    },
)
