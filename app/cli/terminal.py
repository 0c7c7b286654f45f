"""Run a pipeline in the terminal: a live table or a progress bar, then the final results."""

import json
import sys
from contextlib import ExitStack, closing
from pathlib import Path

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from app.cli import DONE, FAILED
from app.interrupts import on_interrupt
from app.output.readable import describe, describe_stream
from app.output.results_csv import CsvWriter
from app.output.summary import summary
from app.pipeline import Pipeline, Snapshot
from drivers import InputError
from estimators import Status

_REFRESH_S = 0.2
_STYLES = {
    Status.RESOLVED: "bold green",
    Status.TRACKING: "yellow",
    Status.ACQUIRING: "red",
    Status.NO_SIGNAL: "red",
    None: "dim",
}


def measure(pipeline: Pipeline, out: Path | None = None, as_json: bool = False) -> int:
    """Run to the end or to Ctrl-C, report, and return the exit status."""
    with ExitStack() as stack:
        stack.callback(pipeline.stop)
        if out is not None:
            pipeline.subscribe(stack.enter_context(closing(CsvWriter(out))).write)
        interrupted = stack.enter_context(on_interrupt())
        stack.enter_context(pipeline)
        console = Console(stderr=True)
        live = stack.enter_context(Live(console=console, auto_refresh=False, transient=True))
        while not pipeline.wait(_REFRESH_S) and not interrupted():
            if console.is_terminal:
                live.update(_render(pipeline.snapshot(), final=False), refresh=True)

    snapshot = pipeline.snapshot()
    for warning in snapshot.warnings:
        print(f"dfmi: warning: {warning}", file=sys.stderr)
    is_trace = snapshot.progress is not None
    if is_trace and interrupted():
        print(f"dfmi: Interrupted after {snapshot.samples} samples of the trace.", file=sys.stderr)
        return FAILED
    if is_trace and not len(snapshot.latest):
        raise InputError(
            f"{snapshot.source_name} holds {snapshot.samples} samples, too few for one result. "
            "Lower --cycles, or check --fs and --fm."
        )
    if as_json:
        print(json.dumps(summary(snapshot), allow_nan=False))
    else:
        Console().print(_render(snapshot, final=True))
    return DONE


def _render(snapshot: Snapshot, final: bool) -> RenderableType:
    # Text, not str, throughout: a file's name must not be read as markup.
    parts: list[RenderableType] = [Text(f"{snapshot.source_name}: {describe_stream(snapshot)}")]
    if snapshot.progress is not None and not final:
        bar = Table.grid(padding=(0, 1))
        bar.add_row(ProgressBar(1.0, snapshot.progress, width=50), Text(f"{snapshot.progress:.0%}"))
        parts.append(bar)
    table = Table(box=None, pad_edge=False)
    for heading in ("ch", "status", "length", "N", "m", "φ"):
        table.add_column(heading, justify="left" if heading == "status" else "right")
    channels_by_detail: dict[str, list[str]] = {}
    for channel in range(snapshot.channels):
        text = describe(snapshot, channel, as_final=final)
        cells = [
            (text.length, text.length_sigma),
            (text.fringe_order, ""),
            (text.m, text.m_sigma),
            (text.phi, text.phi_sigma),
        ]
        with_sigma = snapshot.channels <= 8  # many channels must still fit on one screen
        table.add_row(
            str(channel),
            Text(text.headline, _STYLES[text.status]),
            *(
                Text.assemble(value, (f"\n{sigma}" if sigma and with_sigma else "", "dim"))
                for value, sigma in cells
            ),
        )
        if text.detail:
            channels_by_detail.setdefault(text.detail, []).append(str(channel))
    details = [
        Text(f"ch {', '.join(names)}: {detail}") for detail, names in channels_by_detail.items()
    ]
    return Group(*parts, table, *details)
