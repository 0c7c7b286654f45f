"""Fit C, m, Φ, ψ and A to one cell: a modulation cycle, or a few where the signal is weak.

How they change within the cell is given, not fitted. In one cycle a drift of Φ looks much like a
change of m, while the neighbouring cells tell it almost for free.
"""

import math
from typing import NamedTuple

import numpy as np

from dsp.arrays import Floats, Record
from dsp.compiled.jit import inline_kernel, kernel
from dsp.compiled.lanes import LANES, aligned_zeros, load, padded, spread, store, total
from dsp.compiled.linear import invert_free
from dsp.phase import TWO_PI, sincos
from estimators.selfcal.fast.template import BY_COS, BY_SIN, STILL, WAVEFORM, Template
from estimators.tracking.kalman import AMPLITUDE, OFFSET, PHI, PSI, VALUES, M

CELL_DTYPE = np.dtype(
    [
        # At the cell's centre, with derivatives a sample:
        ("values", np.float64, VALUES),
        ("rates", np.float64, VALUES),
        ("phi_second", np.float64),
        ("phi_third", np.float64),
        # From the last fit:
        ("variances_per_v2", np.float64, VALUES),
        ("residual_v2", np.float64),
        ("kink_rad", np.float64),  # how far the neighbours are from a smooth motion
        ("error_per_kink", np.float64),
        ("used", np.bool_),
    ],
    align=True,
)

_RESIDUAL = VALUES
_BY_THETA = 4  # added to a function's row in `looked_up`


class Span(NamedTuple):
    """Where a cell lies in its block."""

    first: int
    samples: int
    start: float
    """Its first sample, counted from its centre."""
    angle_rad: float
    """θ less ψ at its centre."""
    rad_per_sample: float


class Scratch(NamedTuple):
    """For one cell at a time. Rows are padded to whole vectors."""

    free: Floats
    looked_up: Floats
    intervals: np.ndarray
    gradients: Floats  # and a row for the residual
    normal: Floats
    projection: Floats
    step: Floats


def make_scratch(most_samples: int, free: np.ndarray) -> Scratch:
    """`free` says which of the five values a fit may change."""
    width = padded(most_samples)
    return Scratch(
        np.pad(free.astype(np.float64), (0, LANES - VALUES)),
        aligned_zeros(7, width),
        np.zeros(width, np.int64),
        aligned_zeros(VALUES + 1, width),
        aligned_zeros(VALUES, LANES),
        aligned_zeros(LANES),
        aligned_zeros(LANES),
    )


@kernel
def improve_cell(
    cell: Record, span: Span, block: Floats, template: Template, scratch: Scratch
) -> float:
    """One Gauss-Newton step. Returns its size in rad, or NaN if the cell determines nothing."""
    _look_up(cell, span, template, scratch)
    _linearise(cell, span, block[span.first : span.first + span.samples], template, scratch)
    power = _form_normal_equations(scratch, span.samples)
    if not (math.isfinite(power) and invert_free(scratch.normal, scratch.free, VALUES)):
        return math.nan
    values, step = cell["values"], scratch.step
    store(step, 0, spread(0.0))
    for value in range(VALUES):
        store(
            step,
            0,
            load(step, 0) + load(scratch.normal, value * LANES) * spread(scratch.projection[value]),
        )
        cell["variances_per_v2"][value] = scratch.normal[value, value]
    for value in range(VALUES):
        power -= step[value] * scratch.projection[value]
    cell["residual_v2"] = max(power, 0.0) / (span.samples - VALUES)
    turn_rad, along = step[PHI], 1.0 + step[AMPLITUDE] / values[AMPLITUDE]
    if abs(turn_rad) + abs(along - 1.0) > 1e-3 and scratch.free[AMPLITUDE]:
        # The signal is linear in C cos Φ and C sin Φ, so even a large step can be exact.
        values[AMPLITUDE] *= math.hypot(along, turn_rad)
        turn_rad = math.atan2(turn_rad, along) * scratch.free[PHI]
    else:
        values[AMPLITUDE] *= along
    values[PHI] += turn_rad
    values[M] += step[M]
    values[PSI] += step[PSI]
    values[OFFSET] += step[OFFSET]
    return abs(turn_rad) + abs(step[M]) + values[M] * abs(step[PSI])


@inline_kernel
def _look_up(cell: Record, span: Span, template: Template, scratch: Scratch) -> None:
    cubics, out = template.cubics, scratch.looked_up
    per_rad, last = len(cubics) / TWO_PI, len(cubics) - 1
    stride = per_rad * (span.rad_per_sample + cell["rates"][PSI])
    start = per_rad * (span.angle_rad + cell["values"][PSI]) + stride * span.start
    for j in range(span.samples):
        position = start + stride * j
        whole = np.floor(position)
        x, at = position - whole, np.uint64(np.int64(whole) & last)
        scratch.intervals[j] = at
        for function in (STILL, BY_COS, BY_SIN, WAVEFORM):
            c = cubics[at, function]
            upper = c[2] + x * c[3]
            middle = c[1] + x * upper
            out[np.uint64(function), j] = c[0] + x * middle
            if function != WAVEFORM:
                out[np.uint64(function + _BY_THETA), j] = middle + x * (upper + x * c[3])


@inline_kernel
def phase_within(cell: Record, t: float) -> float:
    """Φ, this many samples from the cell's centre."""
    curve = cell["phi_second"] * 0.5 + t * cell["phi_third"] * (1.0 / 6.0)
    return cell["values"][PHI] + t * (cell["rates"][PHI] + t * curve)


@inline_kernel
def _linearise(
    cell: Record, span: Span, samples: Floats, template: Template, scratch: Scratch
) -> None:
    table, out, values, rates = scratch.looked_up, scratch.gradients, cell["values"], cell["rates"]
    phi, speed = values[PHI], rates[PHI]
    second, third = cell["phi_second"] / 2.0, cell["phi_third"] / 6.0
    deeper = values[M] - template.m
    # Loops of few arrays each, or the compiler gives up on showing that they do not overlap.
    cosines, sines = out[AMPLITUDE], out[PHI]
    for j in range(samples.size):
        t = span.start + j
        sines[j], cosines[j] = sincos(
            phi + t * (speed + t * (second + t * third)) + deeper * table[WAVEFORM, j]
        )
    width, one = out.shape[1], spread(1.0)
    amplitude, per_rad = spread(values[AMPLITUDE]), spread(len(template.cubics) / TWO_PI)
    quadratic, cubic = spread(template.quadratic), spread(template.cubic)
    for j in range(0, samples.size, LANES):
        cosine, sine = load(out, AMPLITUDE * width + j), load(out, PHI * width + j)
        x, y = load(table, BY_COS * width + j), load(table, BY_SIN * width + j)
        shape = load(table, STILL * width + j) + x * cosine + y * sine
        by_phi = amplitude * (y * cosine - x * sine)
        by_theta = load(table, (_BY_THETA + STILL) * width + j)
        by_theta = by_theta + load(table, (_BY_THETA + BY_COS) * width + j) * cosine
        by_theta = by_theta + load(table, (_BY_THETA + BY_SIN) * width + j) * sine
        store(out, AMPLITUDE * width + j, shape * (one + shape * (quadratic + shape * cubic)))
        store(out, M * width + j, by_phi * load(table, WAVEFORM * width + j))
        store(out, PHI * width + j, by_phi)
        store(out, PSI * width + j, amplitude * per_rad * by_theta)
        store(out, OFFSET * width + j, one)
    size, growth, offset, rise = values[AMPLITUDE], rates[AMPLITUDE], values[OFFSET], rates[OFFSET]
    residual, shapes = out[_RESIDUAL], out[AMPLITUDE]
    for j in range(samples.size):
        t = span.start + j
        residual[j] = samples[j] - (offset + rise * t) - (size + growth * t) * shapes[j]
    for j in range(samples.size, (samples.size + LANES - 1) // LANES * LANES):
        for row in range(VALUES + 1):
            out[row, j] = 0.0


@inline_kernel
def _form_normal_equations(scratch: Scratch, count: int) -> float:
    """Returns the residual's power."""
    rows, width = scratch.gradients, scratch.gradients.shape[1]
    power = 0.0
    for row in range(VALUES + 1):
        sum_0 = sum_1 = sum_2 = sum_3 = sum_4 = squares = spread(0.0)
        for j in range(0, count, LANES):
            own = load(rows, row * width + j)
            sum_0 = sum_0 + own * load(rows, j)
            sum_1 = sum_1 + own * load(rows, width + j)
            sum_2 = sum_2 + own * load(rows, 2 * width + j)
            sum_3 = sum_3 + own * load(rows, 3 * width + j)
            sum_4, squares = sum_4 + own, squares + own * own
        sums = scratch.projection if row == _RESIDUAL else scratch.normal[row]
        sums[0], sums[1], sums[2] = total(sum_0), total(sum_1), total(sum_2)
        sums[3], sums[4], power = total(sum_3), total(sum_4), total(squares)
    return power


@kernel
def last_residual(scratch: Scratch, out: Floats) -> None:
    """What the cell that was last improved leaves, its step included."""
    rows, width = scratch.gradients, scratch.gradients.shape[1]
    for j in range(0, out.size, LANES):
        left = load(rows, _RESIDUAL * width + j)
        for value in range(VALUES):
            left = left - load(rows, value * width + j) * spread(scratch.step[value])
        store(rows, _RESIDUAL * width + j, left)
    for j in range(out.size):
        out[j] = rows[_RESIDUAL, j]
