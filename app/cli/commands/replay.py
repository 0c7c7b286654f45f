"""`dfmi replay`."""

from pathlib import Path
from typing import Annotated

import typer

from app.cli.arguments import Json, Out, cli, refuse_to_overwrite
from app.cli.options import with_settings_options


@cli.command()
@with_settings_options
def replay(
    context: typer.Context,
    trace: Annotated[Path, typer.Argument(help="A .npy file, or DFMI text (plain or gzip).")],
    out: Out = None,
    json: Json = False,
    gui: Annotated[
        bool, typer.Option("--gui", help="Play it in the window, in real time.")
    ] = False,
) -> int:
    """Read out a recorded trace, as fast as possible."""
    from app.cli.terminal import measure
    from app.pipeline import Pipeline
    from app.sources import open_file, open_paced_trace

    settings = context.obj.load()
    if gui:
        if out or json:
            raise typer.BadParameter("--gui cannot be combined with --out or --json.")
        from app.gui import show_window

        return show_window(lambda: Pipeline(settings, open_paced_trace(settings, trace)))
    refuse_to_overwrite(out, trace, context.obj.path)
    return measure(Pipeline(settings, open_file(settings, trace)), out, json)
