"""`dfmi run`."""

from typing import Annotated

import typer

from app.cli.arguments import Json, Out, Seconds, cli, refuse_to_overwrite
from app.cli.options import with_settings_options

EmissionOn = Annotated[
    bool, typer.Option("--emission-on", help="Switch the laser on for this run.")
]


@cli.command()
@with_settings_options
def run(
    context: typer.Context,
    seconds: Seconds = None,
    out: Out = None,
    json: Json = False,
    emission_on: EmissionOn = False,
) -> int:
    """Measure live, in the terminal. Ctrl-C stops."""
    from app.cli.terminal import measure
    from app.pipeline import Pipeline

    refuse_to_overwrite(out, context.obj.path)
    return measure(
        Pipeline(context.obj.load(), seconds=seconds, emission_on=emission_on), out, json
    )
