"""The lock decision: whether the fringe order, and so the length, can be trusted."""
