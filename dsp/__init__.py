"""Signal maths with no input or output."""

from dsp.air import Air

__all__ = ["Air"]
