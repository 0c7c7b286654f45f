"""One study for each result of the paper."""
