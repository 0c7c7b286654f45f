"""Signal maths with no input or output."""

from dsp.air import Air
from dsp.ring_buffer import Block, Cursor, RingBuffer

__all__ = ["Air", "Block", "Cursor", "RingBuffer"]
