"""The simulated bench."""

from drivers.simulated.bench import Bench, Truth
from drivers.simulated.source import SimulatedSource

__all__ = ["Bench", "SimulatedSource", "Truth"]
