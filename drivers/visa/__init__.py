"""Instruments on VISA: generators, lasers and wavemeters."""
