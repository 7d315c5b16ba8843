"""Websocket clients that cost next to nothing, since they share the machine with what they measure."""

import contextlib
import selectors
import socket
import struct
import threading


def connected(port):
    link = socket.create_connection(("127.0.0.1", port), timeout=120)
    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return link


def websocket(port, path):
    link = connected(port)
    link.sendall(
        f"GET {path} HTTP/1.1\r\nHost: 127.0.0.1\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
        "Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\nSec-WebSocket-Version: 13\r\n\r\n".encode()
    )
    head = b""
    while not head.endswith(b"\r\n\r\n") and (byte := link.recv(1)):
        head += byte
    if not head.startswith(b"HTTP/1.1 101"):
        raise ConnectionError(f"{path} answered {head[:40]!r}")
    return link


def frame(payload):
    """A client's frame. Its mask is zero, which the server applies like any other."""
    first, data = (0x81, payload.encode()) if isinstance(payload, str) else (0x82, payload)
    if len(data) < 126:
        return struct.pack("!BB4x", first, 0x80 | len(data)) + data
    if len(data) < 2**16:
        return struct.pack("!BBH4x", first, 0x80 | 126, len(data)) + data
    return struct.pack("!BBQ4x", first, 0x80 | 127, len(data)) + data


class Drain(threading.Thread):
    """Discards all that arrives on some links, counting a mark that each wanted message holds once."""

    def __init__(self, links, mark):
        super().__init__(daemon=True)
        self.count = 0
        self._links, self._mark, self._wanted = links, mark, True

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self._wanted = False
        self.join()
        for link in self._links:
            link.close()

    def run(self):
        tails = dict.fromkeys(self._links, b"")
        with contextlib.closing(selectors.DefaultSelector()) as selector:
            for link in self._links:
                selector.register(link, selectors.EVENT_READ)
            while self._wanted:
                for key, _ in selector.select(0.05):
                    data = tails[key.fileobj] + key.fileobj.recv(2**18)
                    self.count += data.count(self._mark)
                    tails[key.fileobj] = data[1 - len(self._mark) :]  # A mark may span two reads.


ESTIMATE = b'"type":"estimate"'
