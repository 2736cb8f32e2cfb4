"""`hemofit run`."""

from ..errors import RunError
from .common import ConfigFile, Jobs, Overrides, Subjects, conclude, refusing


def run(config: ConfigFile, jobs: Jobs = None, subject: Subjects = None, overrides: Overrides = None) -> None:
    """Run a config. Running again is resuming."""
    from .. import runner

    with refusing():
        try:
            outputs = runner.run(config, jobs=jobs, subjects=subject or (), overrides=overrides or ())
        except RunError as error:
            outputs = error.outputs
    conclude(outputs)
