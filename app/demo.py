"""The simulated bench that the settings describe."""

import dataclasses
from typing import Any

from app.settings.loading import changed, value_of
from app.settings.measurement import DEMO_DELTA_F_PPM
from app.settings.schema import Settings
from drivers.simulated import Bench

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
