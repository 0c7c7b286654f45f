"""The sockets, and the limits on their clients."""
