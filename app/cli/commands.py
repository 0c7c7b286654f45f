"""The commands. Each imports what it needs, so that none waits for another's libraries."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from app.cli import DONE, FAILED
from app.cli.options import with_settings_options

cli = typer.Typer(add_completion=False, pretty_exceptions_enable=False)

Seconds = Annotated[float | None, typer.Option(metavar="S", help="Stop after this many seconds.")]
Out = Annotated[Path | None, typer.Option(metavar="F.csv", help="Write every result to this file.")]
Json = Annotated[bool, typer.Option("--json", help="Print the last results as one JSON object.")]
EmissionOn = Annotated[
    bool, typer.Option("--emission-on", help="Switch the laser on for this run.")
]
Force = Annotated[bool, typer.Option("--force", help="Replace files that exist.")]

_SCREENSHOT_AFTER_S = 3.0


@cli.callback(invoke_without_command=True)
@with_settings_options
def window(
    context: typer.Context,
    screenshot: Annotated[
        Path | None, typer.Option(metavar="F.png", help="Save a picture of the window and exit.")
    ] = None,
    seconds: Seconds = None,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> int | None:
    """Real-time readout of a DFMI bench. With no command, opens the window."""
    if version:
        from importlib import metadata

        print(f"dfmi {metadata.version('dfmi-readout')}")
        raise typer.Exit
    if context.invoked_subcommand is not None:
        if screenshot or seconds is not None:
            raise typer.BadParameter("before a command, --screenshot and --seconds have no effect.")
        return None

    from app.cli.terminal import measure
    from app.gui.platform import has_display
    from app.pipeline import Pipeline

    settings = context.obj.load()
    if screenshot is None and not has_display():
        print(
            "dfmi: There is no display, so this runs in the terminal as `dfmi run`.",
            file=sys.stderr,
        )
        return measure(Pipeline(settings, seconds=seconds))
    from app.gui import show_window

    if screenshot is not None and seconds is None:
        seconds = _SCREENSHOT_AFTER_S
    return show_window(lambda: Pipeline(settings), seconds, screenshot)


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

    _refuse_to_overwrite(out, context.obj.path)
    return measure(
        Pipeline(context.obj.load(), seconds=seconds, emission_on=emission_on), out, json
    )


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
    from app.sources import open_paced_trace
    from drivers import open_trace

    settings = context.obj.load()
    if gui:
        if out or json:
            raise typer.BadParameter("--gui cannot be combined with --out or --json.")
        from app.gui import show_window

        return show_window(lambda: Pipeline(settings, open_paced_trace(settings, trace)))
    _refuse_to_overwrite(out, trace, context.obj.path)
    return measure(Pipeline(settings, open_trace(trace)), out, json)


@cli.command()
@with_settings_options
def simulate(
    context: typer.Context,
    trace: Annotated[Path, typer.Argument(help="The file to write: .npy, .txt or .gz.")],
    seconds: Annotated[float, typer.Option(metavar="S", help="The trace's duration.")] = 1.0,
    truth: Annotated[
        Path | None, typer.Option(metavar="F.csv", help="The true values; else TRACE.truth.csv.")
    ] = None,
    force: Force = False,
) -> None:
    """Write a trace of the simulated bench, and the truth beside it."""
    from app.simulate import replay_options, write_simulation

    settings, truth = context.obj.load(), truth or trace.with_name(f"{trace.stem}.truth.csv")
    _refuse_to_replace([trace, truth], force)
    write_simulation(settings, seconds, trace, truth)
    print(f"Wrote {trace} and {truth}. To read the trace out, give dfmi replay these options:")
    print(replay_options(settings))


@cli.command()
@with_settings_options
def doctor(
    context: typer.Context,
    scan_network: Annotated[
        bool, typer.Option("--scan-network", help="Look for instruments on the network too.")
    ] = False,
) -> int:
    """List drivers and devices, and check the settings against them. It only queries."""
    from app.doctor import examine

    faults = 0
    for verdict, subject, text in examine(context.obj.load(), scan_network):
        print(f"{verdict:5}  {subject}: {text}", flush=True)
        faults += verdict == "FAULT"
    return FAILED if faults else DONE


@cli.command()
def init(
    file: Annotated[Path, typer.Argument(help="Where to write.")] = Path("dfmi.toml"),
    force: Force = False,
) -> None:
    """Write a settings file that explains every setting."""
    from app.settings.documents import template
    from drivers import InputError

    _refuse_to_replace([file], force)
    try:
        file.write_text(template(), encoding="utf-8")
    except OSError as error:
        raise InputError(f"Cannot write {file}: {error.strerror}.") from error
    print(f"Wrote {file}. Pass it to dfmi with --config.")


def _refuse_to_replace(paths: list[Path], force: bool) -> None:
    from drivers import InputError

    for path in paths:
        if path.exists() and not force:
            raise InputError(f"{path} exists. Choose another name, or replace it with --force.")


def _refuse_to_overwrite(out: Path | None, *inputs: Path | None) -> None:
    from drivers import InputError

    for path in inputs:
        if out and path and out.exists() and path.exists() and out.samefile(path):
            raise InputError(f"--out would overwrite the input {path}. Choose another name.")
