"""The error raised for a file that cannot be used."""

from pathlib import Path


class InputError(ValueError):
    """A file is wrong. Reads as `events.tsv, line 14: duration is -2; it must be 0 or more`."""

    def __init__(self, path: Path | str, cause: str, line: int | None = None) -> None:
        super().__init__(path, cause, line)
        self.path, self.cause, self.line = path, cause, line

    def __str__(self) -> str:
        return f"{self.path}{'' if self.line is None else f', line {self.line}'}: {self.cause}"
