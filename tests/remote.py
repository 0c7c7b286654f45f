"""A client for remote control that hides nothing."""

import socket

import numpy as np

from app.remote.results import BlockHeader
from tests.streams import wait_until

NAN = "9.91E37"


class Wire:
    def __init__(self, port):
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=120)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.file = self.socket.makefile("rb")

    def write(self, line):
        self.socket.sendall(line.encode() + b"\n")

    def query(self, line):
        self.write(line)
        return self.file.readline().decode("ascii").removesuffix("\n")

    def error_of(self, line):
        self.write(line)
        return self.query("SYST:ERR?")

    def code_of(self, line):
        return int(self.error_of(line).partition(",")[0])

    def do(self, line):
        assert self.error_of(line) == '0,"No error"'

    def wait_for(self, status, channel=0):
        wait_until(lambda: self.query(f"MEAS:STAT? {channel}") == status)

    def block(self, line, dtype="<f8"):
        self.write(line)
        assert self.file.read(1) == b"#"
        size = int(self.file.read(int(self.file.read(1))))
        numbers = np.frombuffer(self.file.read(size), dtype)
        assert self.file.read(1) == b"\n"
        return split_block(numbers)

    def is_dropped_for(self, data):
        """Whether the server hangs up with no reply."""
        try:
            self.socket.sendall(data)
            return self.file.read(1) == b""
        except ConnectionError:
            return True

    def close(self):
        self.file.close()
        self.socket.close()


def split_block(numbers):
    header = BlockHeader(*numbers[: int(numbers[0])].astype(int))
    return header, numbers[header.header_size :].reshape(header.rows, header.columns)
