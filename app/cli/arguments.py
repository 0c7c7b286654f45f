"""What the commands share: the program that they belong to, and arguments with their checks."""

from pathlib import Path
from typing import Annotated

import typer

cli = typer.Typer(add_completion=False, pretty_exceptions_enable=False)

Seconds = Annotated[float | None, typer.Option(metavar="S", help="Stop after this many seconds.")]
Out = Annotated[Path | None, typer.Option(metavar="F.csv", help="Write every result to this file.")]
Json = Annotated[bool, typer.Option("--json", help="Print the last results as one JSON object.")]
Serve = Annotated[
    str | None,
    typer.Option(
        metavar="PORT",
        help="Take SCPI commands on this port of this computer. ADDRESS:PORT needs DFMI_TOKEN.",
    ),
]
Force = Annotated[bool, typer.Option("--force", help="Replace files that exist.")]


def refuse_to_replace(paths: list[Path], force: bool) -> None:
    from drivers import InputError

    for path in paths:
        if path.exists() and not force:
            raise InputError(f"{path} exists. Choose another name, or replace it with --force.")


def refuse_to_overwrite(out: Path | None, *inputs: Path | None) -> None:
    from drivers import InputError

    for path in inputs:
        if out and path and out.exists() and path.exists() and out.samefile(path):
            raise InputError(f"--out would overwrite the input {path}. Choose another name.")
