"""The arguments that commands share, and how they end."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..errors import ConfigError

if TYPE_CHECKING:
    from ..outcome import Outputs

ConfigFile = Annotated[Path, typer.Argument(metavar="CONFIG", help="The YAML config.", show_default=False)]
Overrides = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a value, as in steps.fir.window=24.")
]
Subjects = Annotated[list[str] | None, typer.Option("--subject", metavar="LABEL", help="Only these subjects.")]
Jobs = Annotated[int | None, typer.Option("--jobs", "-j", min=1, help="Cores to use. Default: all.")]


@contextmanager
def refusing() -> Iterator[None]:
    """A wrong config ends the command with its message and status 2."""
    try:
        yield
    except ConfigError as error:
        for line in str(error).splitlines():
            typer.echo(f"error: {line}", err=True)
        raise typer.Exit(2) from None


def conclude(outputs: "Outputs") -> None:
    """Print what came of a run, the counts last, and exit with its status."""
    for failure in outputs.failures:
        typer.echo(f"error: {failure}", err=True)
    for text in outputs.printed:
        typer.echo(text)
    if outputs.files:
        typer.echo(f"Report: {outputs.folder / 'index.html'}")
    typer.echo(outputs.summary)
    raise typer.Exit(outputs.exit_status)
