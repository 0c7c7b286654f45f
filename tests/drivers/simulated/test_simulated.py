import time
import tracemalloc
from decimal import Decimal, localcontext

import numpy as np
import pytest

from drivers.simulated import Bench, SimulatedSource
from drivers.source import PacedSource
from tests import signals
from tests.streams import read_all

QUIET = {"snr_db": 300.0, "adc_bits": 32}


def test_a_moving_bench_follows_the_papers_equation():
    bench = Bench(
        psi_rad=0.4,
        channels=2,
        velocity_m_s=1e-4,
        move_start_s=0.01,
        move_duration_s=0.02,
        vibration_m=2e-8,
        **QUIET,
    )
    t = signals.times(0.05)
    moved = 1e-4 * np.clip(t - 0.01, 0, 0.02) + 2e-8 * np.sin(2 * np.pi * 17 * t)
    expected = [
        signals.bench(t, length + moved, snr_db=np.inf, psi=0.4) for length in (0.05, 0.0501)
    ]
    # The first-order model lacks a lag of ψ by 5e-7 rad, which m magnifies.
    np.testing.assert_allclose(read_all(SimulatedSource(bench), t.size), expected, atol=1e-5)


def test_a_long_delay_follows_the_exact_model_and_not_the_first_order_one():
    bench = Bench(length_m=3000.0, wavelength_m=2.0**-20, delta_f_hz=2e5, fm_hz=5e3, **QUIET)
    t, delay_s = signals.times(0.002), 3000.0 / signals.C_M_S

    def laser_phase(t):
        return 2e5 / 5e3 * np.sin(2 * np.pi * 5e3 * t)

    samples = read_all(SimulatedSource(bench), t.size)[0]
    np.testing.assert_allclose(
        samples, 1.5 + np.cos(laser_phase(t) - laser_phase(t - delay_s)), atol=1e-8
    )
    truth = bench.truth(t[:1])
    np.testing.assert_allclose(
        samples, signals.ideal(t, truth.m[0], 0.0, truth.psi_rad[0], 5e3), atol=1e-8
    )
    assert np.abs(samples - signals.ideal(t, signals.depth(3000.0, 2e5), 0.0, 0.0, 5e3)).max() > 0.5


def test_the_truth_is_the_design_point():
    truth = Bench().truth(np.zeros(1))
    with localcontext(prec=30):
        fringes = Decimal("0.05") / Decimal("1064e-9")
    assert truth.fringe_order == int(fringes) == 46_992
    assert truth.phi_rad == pytest.approx(2 * np.pi * float(fringes % 1), abs=1e-9)
    assert truth.m == pytest.approx(16.054, abs=1e-3)


def test_the_signal_is_unchanged_after_a_day():
    day = 86_400 * 200_000
    np.testing.assert_allclose(
        Bench().photodiode_v(day, 400), Bench().photodiode_v(0, 400), atol=1e-7
    )


def test_the_noise_is_white_and_as_strong_as_the_snr_says():
    bench = Bench(channels=2, snr_db=40.0, amplitude_v=2.0)
    noise = read_all(SimulatedSource(bench), 100_000) - bench.photodiode_v(0, 100_000)
    np.testing.assert_allclose(noise.std(axis=1), 0.02, rtol=0.01)
    correlations = np.corrcoef([noise[0, 1:], noise[0, :-1], noise[1, 1:]])
    np.testing.assert_allclose(correlations, np.eye(3), atol=0.015)


def test_the_converter_quantises_and_clips():
    samples = read_all(
        SimulatedSource(Bench(range_v=2.0, adc_bits=8, offset_v=0.0, amplitude_v=3.0)), 2000
    )
    codes = samples * 64
    np.testing.assert_array_equal(codes, np.rint(codes))
    assert (codes.min(), codes.max()) == (-128, 127)


@pytest.mark.parametrize("fs_hz", [200e3, 1e6, 4e6])
def test_the_stream_depends_on_the_seed_and_not_on_the_reads(fs_hz):
    def stream(seed, chunk):
        bench = Bench(fs_hz=fs_hz, channels=3, seed=seed, vibration_m=1e-7)
        return read_all(SimulatedSource(bench), 70_000, chunk)

    np.testing.assert_array_equal(stream(1, 777), stream(1, 70_000))
    assert not np.array_equal(stream(1, 777), stream(2, 777))


def test_a_fast_stream_has_no_seam_between_its_frames():
    bench = Bench(fs_hz=2e6, fm_hz=1003.7, velocity_m_s=1e-4, **QUIET)
    np.testing.assert_allclose(
        read_all(SimulatedSource(bench), 150_000), bench.photodiode_v(0, 150_000), atol=1e-7
    )


def test_it_streams_in_constant_memory():
    source, out = SimulatedSource(Bench()), np.empty((1, 2**15))
    tracemalloc.start()
    for _ in range(100):
        source.read_into(out)
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak_bytes < 10 * out.nbytes


def test_a_paced_source_is_never_early_and_gives_the_same_samples():
    started = time.monotonic()
    paced = read_all(PacedSource(SimulatedSource(Bench()), 200e3, live=True), 40_000)
    assert time.monotonic() - started > 0.18
    np.testing.assert_array_equal(paced, read_all(SimulatedSource(Bench()), 40_000))
