"""What came of a run."""

import traceback
from dataclasses import dataclass, field
from pathlib import Path

from ..formats.errors import InputError
from ..methods.errors import AnalysisError


@dataclass(frozen=True)
class Failure:
    """`subject` is empty for a study-wide step. `users` says that the config or an input is wrong."""

    subject: str
    step: str
    cause: str
    users: bool = False
    parameter: tuple[str, ...] = ()
    details: str = ""

    @classmethod
    def of(cls, subject: str, step: str, error: BaseException) -> "Failure":
        if isinstance(error, InputError | AnalysisError):
            return cls(subject, step, str(error), True, getattr(error, "parameter", ()))
        cause = f"{type(error).__name__}: {' '.join(str(error).split())}"
        return cls(subject, step, cause, details="".join(traceback.format_exception(error)))

    def __str__(self) -> str:
        return f"{f'sub-{self.subject}, ' if self.subject else ''}{self.step}: {self.cause}"


@dataclass
class Outputs:
    """The output `folder`, every current file in it, and the counts of steps.

    `printed` is what steps have to say on standard output, such as a table.
    """

    folder: Path
    files: list[Path] = field(default_factory=list)
    n_run: int = 0
    n_cached: int = 0
    failures: list[Failure] = field(default_factory=list)
    printed: list[str] = field(default_factory=list)

    @property
    def summary(self) -> str:
        return f"{self.n_run} run, {self.n_cached} cached, {len(self.failures)} failed"

    @property
    def exit_status(self) -> int:
        """0 when done, 2 when the config or an input is wrong, and 1 when a step failed for another reason."""
        return 0 if not self.failures else 2 if all(failure.users for failure in self.failures) else 1

    def find(self, pattern: str) -> list[Path]:
        """The files whose names match a shell pattern, such as `*desc-fir_response.nii.gz`."""
        return [path for path in self.files if path.match(pattern)]
