"""Follow the signal cycle by cycle, with the slow terms held."""
