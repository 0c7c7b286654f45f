"""Signal maths with no input or output."""

from dsp.ring_buffer import Block, Cursor, RingBuffer

__all__ = ["Block", "Cursor", "RingBuffer"]
