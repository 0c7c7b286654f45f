"""Settle a trace's sample rate from its time stamps and from what its header states."""

from dataclasses import dataclass, field
from pathlib import Path

from drivers.traces.labels import Label, Role, units_per_second
from drivers.traces.options import TraceOptions
from drivers.traces.stamps import Stamps, Step
from drivers.traces.stated import Rate, Stated, agree, rate_of


@dataclass(frozen=True)
class Timing:
    """When a trace's samples were taken."""

    fs_hz: float | None = None
    warnings: tuple[str, ...] = ()
    fault: str = ""
    """Why there is no rate, worded to follow "the file has"."""
    gaps: dict[int, int] = field(default_factory=dict)
    """How many samples are missing before a stored one."""


def stated_timing(path: Path, stated: Stated) -> Timing:
    """For a file without time stamps."""
    if stated.is_contradictory:
        rates = " and ".join(dict.fromkeys(f"{rate.hz:.9g}" for rate in stated.rates[:8]))
        return Timing(
            None, (f"{path} states rates of {rates} S/s.",), f"sample rates of {rates} S/s"
        )
    if (rate := stated.rate) is None:
        return Timing()
    if not rate.looks_rounded:
        return Timing(rate.hz)
    warning = (
        f"{path} states its sample interval with few digits, so {rate.hz:.9g} S/s may be off by "
        f"{100 * rate.rounding:.2g} %, and every time with it. Give the exact rate with --fs, or "
        "leave --fm out so that f_m is found from the signal."
    )
    return Timing(rate.hz, (warning,))


def stamped_timing(
    path: Path, stamps: Stamps, label: Label, stated: Stated, options: TraceOptions
) -> Timing:
    """For a file with a column of times or of sample numbers, all of which `stamps` has seen."""
    step, header = stamps.step(), stated.rate
    if stamps.first_jump or (step is None and not _says_nothing(stamps)):
        return _uneven(path, stamps, step)
    coarse = f"The time stamps of {path} have too few digits to show whether a row is missing."
    is_coarse = stamps.too_coarse or (step is None and stamps.count > 1)
    warnings: tuple[str, ...] = (coarse,) if is_coarse else ()
    per_second = units_per_second(options.time_unit or "") or label.units_per_second
    counts = step is not None and per_second is None and step.size == 1.0
    if step is None or counts or (label.role is Role.INDEX and not options.time_unit):
        timing = stated_timing(path, stated)
        return Timing(timing.fs_hz, warnings + timing.warnings, timing.fault)
    if per_second is None:
        fitting = (
            unit
            for unit in (1.0, 1e3, 1e6, 1e9)
            if header and agree(header, Rate(unit / step.size, step.rounding))
        )
        per_second = next(fitting, 1.0)
        if header is None and label.role is Role.UNKNOWN:
            warnings += (
                f"A column of {path} rises steadily, so it is taken for time in seconds. If it is "
                "not, set trace.time_unit, or trace.time_column=none.",
            )
    measured = Rate(_simplest_rate_hz(step, per_second), step.rounding)
    if header is not None and not agree(header, measured):
        warnings += (
            f"{path} states {header.hz:.9g} S/s, but its time stamps give {measured.hz:.9g} S/s, "
            "which is used. Give another rate with --fs.",
        )
    elif header is not None and header.rounding < measured.rounding:
        measured = header
    return Timing(measured.hz, warnings)


def _says_nothing(stamps: Stamps) -> bool:
    return stamps.count < 2 or stamps.all_equal


def _uneven(path: Path, stamps: Stamps, step: Step | None) -> Timing:
    fault = f"uneven time stamps: {stamps.first_jump or 'they stray from a straight line'}"
    if step is None:
        outcome = "With --fs its samples are taken as evenly spaced, which shifts them in time."
        return Timing(None, (f"{path} has {fault}. {outcome}",), fault)
    outcome = f"With --fs the {sum(stamps.gaps.values())} missing row(s) count as lost samples."
    return Timing(None, (f"{path} has {fault}. {outcome}",), fault, stamps.gaps)


def _simplest_rate_hz(step: Step, per_second: float) -> float:
    """The rate, or the interval, with the fewest digits that the stamps' scatter allows."""
    hz = per_second / step.size
    tolerance = min(step.scatter, 1e-4) + 1e-15
    for digits in range(1, 16):
        by_interval = rate_of(float(f"{step.size:.{digits}g}"), per_second)
        nearest = min(float(f"{hz:.{digits}g}"), by_interval, key=lambda each: abs(each - hz))
        if abs(nearest - hz) <= tolerance * hz:
            return nearest
    return hz
