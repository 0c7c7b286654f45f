"""Remote control: a session as a SCPI instrument on a TCP socket."""

from app.remote.network.listening import Endpoint, endpoint_of
from app.remote.network.server import Server

__all__ = ["Endpoint", "Server", "endpoint_of"]
