"""Look into a trace or a recording, write it out in other formats, and replace files safely."""
