"""A round's producers and its subscriber. They know only the public protocol, and outlast any fault."""

import itertools
import random
import time
from collections import defaultdict, deque

import httpx
import msgspec
import numpy as np

from tests.support.traffic import SILENT_SECONDS, Peer
from tests.system.faults.load import Delete, Frame

_IN_FLIGHT = 4  # Frames.
_COMMAND_SECONDS = 4.0  # The mean time between one stream's commands.


class Producer(Peer):
    """Takes a stream's steps in order, and repeats each until it is confirmed."""

    def __init__(self, apis, stream, seed):
        super().__init__(apis, f"/v1/ingest?producer={stream.name}")
        self.stream = stream
        self.steps = []  # All that have been begun.
        self.confirmed = 0  # How many of them.
        self.doubted = 0  # Commands that were repeated after an unknown outcome.
        self.may_lose = False  # Whether the store has been given cause to forget a frame.
        self._chance = random.Random(f"commands {stream.name} {seed}")
        self._apis = itertools.cycle([api.url for api in apis])
        self._http = httpx.Client(timeout=SILENT_SECONDS, trust_env=False, verify=False)
        self._acknowledged_seq = 0
        self._frame_at, self._command_at = 0.0, time.monotonic() + self._chance.random()
        self._commanding, self._finishing, self._finished = True, False, False
        self._every_symbol_at = None  # The index of the step that followed the last command for good.

    def __exit__(self, *_):
        super().__exit__()
        self._http.close()

    def command_now(self):
        self._command_at = 0.0

    def end_commands(self):
        """From now on it sends only ticks, and first one for every symbol, so that none is born later."""
        self._commanding = False
        self.wait_for(lambda: self._every_symbol_at is not None and self.confirmed > self._every_symbol_at)

    def finish(self):
        self._finishing = True
        self.wait_for(lambda: self._finished)

    def _next_step(self):
        """None if nothing is due."""
        now = time.monotonic()
        if self._finishing:
            self._finished = self.confirmed == len(self.steps)
            return None
        if self._commanding and now >= self._command_at:
            self._command_at = now + self._chance.expovariate(1 / _COMMAND_SECONDS)
            return self.stream.command()
        if not self._commanding and self._every_symbol_at is None:
            self._every_symbol_at = len(self.steps)
            return self.stream.frame(every_symbol=True)
        if now < self._frame_at:
            return None
        frame = self.stream.frame(every_symbol=not self.steps)
        self._frame_at = now + self.stream.pause(len(frame.records))
        return frame

    def _talk(self, socket):
        hello = msgspec.json.decode(socket.recv(SILENT_SECONDS))
        assert self.may_lose or hello["last_seq"] >= self._acknowledged_seq, (
            f"{self.stream.name}: {hello} after an ack of {self._acknowledged_seq}"
        )
        # Resending from the last ack, not from the hello, makes the service drop what it already has.
        flying = deque()
        while not self._stopping:
            position = self.confirmed + len(flying)
            if position == len(self.steps) and len(flying) < _IN_FLIGHT and (step := self._next_step()):
                self.steps.append(step)
            step = self.steps[position] if position < len(self.steps) else None
            if isinstance(step, Frame) and not step.post:
                socket.send(step.encode())
                flying.append(step)
            elif flying:
                # A request by HTTP waits for every ack, or its place among the frames would be unknown.
                must_wait = step or len(flying) >= _IN_FLIGHT or self._finishing
                try:
                    reply = msgspec.json.decode(socket.recv(SILENT_SECONDS if must_wait else 0.05))
                except TimeoutError:
                    if must_wait:
                        raise
                    continue
                if reply.get("retry"):
                    return
                self._take_ack(flying.popleft(), reply)
            elif isinstance(step, Frame):
                self._post(step)
            elif step:
                self._command(step)
            else:
                time.sleep(0.05)

    def _take_ack(self, frame, ack):
        invalid = np.flatnonzero(~frame.is_valid).tolist()
        rejected = [each["index"] for each in ack.get("rejected", ())]
        wanted = ("ack", frame.seq, len(frame.records) - len(invalid), invalid)
        assert (ack["type"], ack.get("seq"), ack.get("accepted"), rejected) == wanted, f"{ack}, not {wanted}"
        self._acknowledged_seq = frame.seq
        self.confirmed += 1

    def _post(self, frame):
        reply, _ = self._request("POST", f"/v1/ticks?producer={self.stream.name}", content=frame.encode())
        assert reply.status_code == 200, f"frame {frame.seq} of {self.stream.name}: {reply.text}"
        self._take_ack(frame, reply.json())

    def _command(self, command):
        path = f"/v1/instruments/{command.symbol}"
        if isinstance(command, Delete):
            reply, repeated = self._request("DELETE", path)
            assert reply.status_code in (204, 404), f"{command}: {reply.text}"
        else:
            reply, repeated = self._request("PUT", path, json=command.changes)
            assert reply.status_code == 200, f"{command}: {reply.text}"
            assert command.changes.items() <= reply.json()["settings"].items(), f"{command}: {reply.text}"
        if repeated:
            self.stream.doubt(command)
            self.doubted += 1
        self.confirmed += 1

    def _request(self, method, path, **body):
        """The first definite reply, and whether an attempt before it had an unknown outcome."""
        repeated = False
        while not self._stopping:
            try:
                if (reply := self._http.request(method, next(self._apis) + path, **body)).status_code != 503:
                    return reply, repeated
            except httpx.TransportError:
                pass
            repeated = True
            time.sleep(0.1)
        raise ConnectionAbortedError


class Subscriber(Peer):
    """Keeps all that the feed says of each symbol, in order, and resumes after the last of it."""

    def __init__(self, apis):
        super().__init__(apis, "/v1/feed")
        self.received = defaultdict(list)
        self.count = 0
        self.risks = defaultdict(list)  # By portfolio.
        self._after, self._risks_after = {"*": {"seq": 0}}, {"*": {"seq": 0}}

    def _talk(self, socket):
        request = {"type": "subscribe", "symbols": ["*"], "mode": "all", "after": self._after}
        socket.send(msgspec.json.encode(request).decode())
        request = {"type": "subscribe", "portfolios": ["*"], "mode": "all", "after": self._risks_after}
        socket.send(msgspec.json.encode(request).decode())
        while not self._stopping:
            message = msgspec.json.decode(socket.recv(SILENT_SECONDS))
            assert message["type"] != "error", message
            if name := message.get("portfolio"):
                if message["type"] in ("risk", "reset"):
                    self._risks_after[name] = {"epoch": message["epoch"], "seq": message.get("seq", 0)}
                if message["type"] != "status":
                    self.risks[name].append(message)
                    self.count += 1
                continue
            if message["type"] in ("estimate", "event", "reset"):
                self._after[message["symbol"]] = {"epoch": message["epoch"], "seq": message.get("seq", 0)}
            if message["type"] in ("estimate", "event", "reset", "lost"):
                self.received[message["symbol"]].append(message)
                self.count += 1
