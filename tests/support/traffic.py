"""A sender and a subscriber that follow the protocol to the letter, and outlast any fault."""

import contextlib
import itertools
import json
import threading
import time
from collections import defaultdict

from websockets.exceptions import WebSocketException
from websockets.sync.client import connect

from tests.support.in_process import part, undisturbed
from tests.support.service import wait_until
from tickvol.core.wire import encode_frame

SILENT_SECONDS = 8
_IN_FLIGHT = 8


class Peer:
    """Talks on a thread, taking the services in turn whenever a connection fails."""

    def __init__(self, services, path):
        self.failure = None
        self._urls = itertools.cycle([service.ws_url + path for service in services])
        self._stopping = False
        self._thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stopping = True
        self._thread.join(30)

    def wait_for(self, condition, seconds=120):
        wait_until(lambda: self.failure or condition(), seconds)
        if self.failure:
            raise self.failure

    def _run(self):
        try:
            while not self._stopping:
                with (
                    contextlib.suppress(OSError, WebSocketException),
                    connect(next(self._urls), proxy=None, open_timeout=3, close_timeout=0.2) as socket,
                ):
                    self._talk(socket)
                time.sleep(0.1)
        except Exception as error:
            self.failure = error


class Sender(Peer):
    """Sends the ticks in frames, at most `rate` a second, until `finish` is called."""

    def __init__(self, services, name, ticks, frame_ticks, rate):
        super().__init__(services, f"/v1/ingest?producer={name}")
        self.acknowledged = self._sent = 0
        self._ticks, self._size, self._pause = ticks, frame_ticks, frame_ticks / rate
        self._last = len(ticks) // frame_ticks

    def finish(self):
        """The ticks that were sent, once all are acknowledged."""
        self._last = min(self._last, self._sent + 2)
        self.wait_for(lambda: self.acknowledged >= self._last)
        return part(self._ticks, 0, self._last * self._size)

    def _talk(self, socket):
        hello = json.loads(socket.recv(SILENT_SECONDS))
        assert hello["last_seq"] >= self.acknowledged, f"{hello} after an ack of {self.acknowledged}"
        # Resending from the last ack, not from the hello, makes the service drop what it already has.
        seq = self.acknowledged
        while not self._stopping:
            if can_send := seq < min(self._last, self.acknowledged + _IN_FLIGHT):
                self._sent = max(self._sent, seq := seq + 1)
                socket.send(encode_frame(part(self._ticks, (seq - 1) * self._size, seq * self._size), seq))
            time.sleep(self._pause)
            with contextlib.suppress(*[TimeoutError] * can_send):
                while self.acknowledged < seq:
                    reply = json.loads(socket.recv(0 if can_send else SILENT_SECONDS))
                    if reply.get("retry"):
                        return
                    assert (reply["type"], reply["seq"], reply["rejected"]) == (
                        "ack",
                        self.acknowledged + 1,
                        [],
                    )
                    self.acknowledged += 1


class Listener(Peer):
    """Keeps each symbol's estimates and events, and resumes after the last of them."""

    def __init__(self, services, symbols):
        super().__init__(services, "/v1/feed")
        self.messages = defaultdict(list)
        self.notices = []  # Of type `reset` or `lost`.
        self._after = {symbol: {"seq": 0} for symbol in symbols}

    def count(self):
        return sum(map(len, list(self.messages.values())))

    def expect(self, ticks):
        """Waits for the messages of an undisturbed run, each once and in order."""
        for symbol, expected in undisturbed(ticks).items():
            assert expected, symbol
            self.wait_for(lambda: self.notices or len(self.messages[symbol]) >= len(expected))  # noqa: B023
            assert self.notices == []
            assert self.messages[symbol] == expected

    def _talk(self, socket):
        after = self._after
        socket.send(json.dumps({"type": "subscribe", "symbols": list(after), "mode": "all", "after": after}))
        while not self._stopping:
            message = json.loads(socket.recv(SILENT_SECONDS))
            if message["type"] in ("estimate", "event"):
                after[message["symbol"]] = {"epoch": message.pop("epoch"), "seq": message["seq"]}
                self.messages[message["symbol"]].append(message)
            elif message["type"] in ("reset", "lost"):
                self.notices.append(message)
                if message["type"] == "reset":
                    after[message["symbol"]] = {"epoch": message["epoch"], "seq": 0}
