"""What the commands share: the program that they belong to, and arguments."""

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
EmissionOn = Annotated[
    bool, typer.Option("--emission-on", help="Switch the laser on for this run.")
]
