"""Record a run, and replay what was recorded."""
