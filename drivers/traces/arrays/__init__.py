"""Traces in binary files. Each format lists its arrays, and one source chooses and streams them."""
