"""Simulated hardware below the real nidaqmx and pyvisa packages."""

from drivers.simulated.hardware.lab import Models, SimulatedLab

__all__ = ["Models", "SimulatedLab"]
