"""Remote control: a session as a SCPI instrument on a TCP socket."""

from app.remote.listening import Endpoint, endpoint_of
from app.remote.server import Server

__all__ = ["Endpoint", "Server", "endpoint_of"]
