"""Look into a trace or a recording, and write it out in other formats."""
