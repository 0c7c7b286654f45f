"""Build the simulated bench and the readout's configuration that the settings describe."""

import dataclasses
from typing import Any

from app.settings.loading import changed, value_of
from app.settings.schema import DEMO_DELTA_F_PPM, Settings
from drivers.simulated import Bench
from drivers.source import RAIL_SHARE, InputError, SourceInfo
from estimators import Calibration, Held, ReadoutConfig

_FROM_THE_DESIGN_POINT = (
    "acquisition.fs_hz",
    "acquisition.range_v",
    "modulation.fm_hz",
    "modulation.delta_f_hz",
    "modulation.psi_rad",
    "laser.wavelength_m",
)


def with_demo_values(settings: Settings) -> Settings:
    """Fill what is unset with the design point, as an operator would for a real bench.

    These are the stated values, which drive the simulated bench and calibrate the readout alike.
    """
    unset = [name for name in _FROM_THE_DESIGN_POINT if value_of(settings, name) is None]
    changes = {name: getattr(Bench, name.partition(".")[2]) for name in unset}
    if (
        "modulation.delta_f_hz" in unset
        and "delta_f_ppm" not in settings.modulation.model_fields_set
    ):
        changes["modulation.delta_f_ppm"] = DEMO_DELTA_F_PPM
    return changed(settings, changes)


def make_bench(settings: Settings) -> Bench:
    """The simulated bench, which departs from the stated values as `[bench]` says."""
    settings = with_demo_values(settings)
    values: dict[str, Any] = {}
    for section in (settings.acquisition, settings.modulation, settings.laser, settings.bench):
        values |= section.model_dump()
    values["delta_f_hz"] *= 1.0 + 1e-6 * settings.bench.delta_f_error_ppm
    values["psi_rad"] += settings.bench.psi_error_rad
    return Bench(**{field.name: values[field.name] for field in dataclasses.fields(Bench)})


def check_seconds(seconds: float) -> None:
    """Refuse a duration that cannot be meant."""
    if not 0.0 < seconds < 1e12:
        raise InputError(f"--seconds must be a positive number, not {seconds:g}.")


def sample_count(seconds: float, fs_hz: float) -> int:
    """The samples in a duration that the operator asked for."""
    check_seconds(seconds)
    return max(round(seconds * fs_hz), 1)


def sample_rate_hz(settings: Settings, info: SourceInfo) -> float:
    """The operator's value, or else the source's."""
    fs_hz = settings.acquisition.fs_hz or info.fs_hz
    if fs_hz is None:
        raise InputError(f"{info.name} does not state its sample rate. Give it in Hz with --fs.")
    return fs_hz


def readout_config(settings: Settings, info: SourceInfo) -> ReadoutConfig:
    """How to read out this source."""
    estimator, modulation = settings.estimator, settings.modulation
    low_v, high_v = info.rails_v
    if (range_v := settings.acquisition.range_v) is not None:
        low_v, high_v = max(low_v, -RAIL_SHARE * range_v), min(high_v, RAIL_SHARE * range_v)
    return ReadoutConfig(
        fs_hz=sample_rate_hz(settings, info),
        fm_hz=modulation.fm_hz or info.fm_hz,
        estimator=estimator.kind,
        cycles=estimator.cycles,
        harmonics=estimator.harmonics,
        bandwidth_hz=estimator.bandwidth_hz,
        rails_v=(low_v, high_v),
        channel_delays_s=info.channel_delays_s,
        held=Held(
            amplitude_v=estimator.hold_amplitude_v,
            m=estimator.hold_m,
            phi_rad=estimator.hold_phi_rad,
            psi_rad=estimator.hold_psi_rad,
        ),
        calibration=Calibration(
            **modulation.model_dump(exclude={"fm_hz"}),
            **settings.laser.model_dump(
                include={"wavelength_m", "wavelength_ppm", "frequency_noise_hz_rthz"}
            ),
            **settings.lock.model_dump(),
        ),
    )
