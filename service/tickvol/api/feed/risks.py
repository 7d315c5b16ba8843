"""Gets subscribers their portfolios' messages, in order and each once.

There is about one a minute, so they are always read from history, whose end is polled while anybody listens.
"""

import asyncio
import math
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from tickvol.api.feed.interest import MAX_GLOBS, Mode, Position, Subscribe, Unsubscribe
from tickvol.api.portfolios import Portfolio, PortfolioReadings
from tickvol.api.replies import json_text
from tickvol.api.sockets import Socket
from tickvol.core.instruments import glob_pattern
from tickvol.core.portfolios import check_name
from tickvol.errors import TickvolError
from tickvol.store import Store, StoreError
from tickvol.store.connections.client import retry, together
from tickvol.store.portfolios.formats import Stamp

# All chosen.
_POLL_SECONDS = 0.2
_PAGE_MESSAGES = 100
_MOST_NAMES = 10 * MAX_GLOBS


class _Standing(NamedTuple):
    portfolio: Portfolio
    stamp: Stamp | None
    silence: str | None


class Standings:
    """Reads where every portfolio stands, once for all of a process's subscribers."""

    def __init__(self, store: Store, readings: PortfolioReadings) -> None:
        self.readings, self.counters = readings, store.counters
        self._latest: dict[str, _Standing] = {}
        self._read_at = -math.inf
        self._turn = asyncio.Lock()

    async def since(self, earliest: float) -> dict[str, _Standing]:
        """By name, as read no earlier than this monotonic time."""
        async with self._turn:
            if self._read_at < earliest:
                started, readings = time.monotonic(), self.readings
                found = [await readings.at_version(*each) for each in (await readings.versions()).items()]
                portfolios = list(filter(None, found))
                stamps = await together([readings.store.stamp(each.keys) for each in portfolios])
                self._latest = {
                    each.keys.name: _Standing(each, stamp, readings.silence(each))
                    for each, stamp in zip(portfolios, stamps, strict=True)
                }
                self._read_at = started
            return self._latest


@dataclass(slots=True)
class _Cursor:
    """The last message that was sent."""

    epoch: str | None = None
    seq: int = 0
    silence: str | None = None
    """What the subscriber was last told of the members' silence."""


class RiskSubscriber:
    """Holds one connection's portfolios. It costs nothing until the first is asked for."""

    def __init__(self, standings: Standings, socket: Socket, usual_mode: Mode) -> None:
        self._standings, self._socket, self._usual_mode = standings, socket, usual_mode
        self._modes: dict[str, Mode] = {}  # By name or glob. A later one outranks an earlier.
        self._cursors: dict[str, _Cursor] = {}
        self._replies: list[str] = []
        self._fresh_from = 0.0  # No earlier reading may be used, or a cursor could seem to be ahead of it.
        self._work = asyncio.Event()
        self._turn = asyncio.Lock()

    async def request(self, request: Subscribe | Unsubscribe) -> None:
        """Applies a request's portfolios. Raises TickvolError, and changes nothing, if it cannot."""
        names = request.portfolios or []
        if len(names) > _MOST_NAMES:
            raise TickvolError(f"that is past the limit of {_MOST_NAMES} portfolios a connection")
        for name in names:
            check_name(name, glob=True)
        async with self._turn:
            await self._send_replies()
            if isinstance(request, Subscribe):
                await self._subscribe(names, request.mode or self._usual_mode, request.after or {})
            else:
                self._modes = {key: mode for key, mode in self._modes.items() if not _matches(names, key)}
                self._cursors = {name: at for name, at in self._cursors.items() if self._mode(name)}
                self._replies.append(json_text({"type": "unsubscribed", "symbols": [], "portfolios": names}))
        self._work.set()

    async def deliver(self) -> None:
        """Sends until cancelled, waiting out the store's failures. Raises StateError for damaged data."""
        while True:
            await self._work.wait()
            is_behind = False
            async with self._turn:
                await self._send_replies()
                if not self._modes:
                    self._work.clear()
                    continue
                with suppress(StoreError):
                    is_behind = await self._round()
            await asyncio.sleep(0 if is_behind else _POLL_SECONDS)

    async def _subscribe(self, names: list[str], mode: Mode, after: dict[str, Position]) -> None:
        modes = {key: each for key, each in self._modes.items() if key not in names} | dict.fromkeys(
            names, mode
        )
        if len(modes) > _MOST_NAMES or sum("*" in key for key in modes) > MAX_GLOBS:
            raise TickvolError(f"that is past the limit of {_MOST_NAMES} portfolios or {MAX_GLOBS} globs")
        self._fresh_from = time.monotonic()
        standings = await retry(lambda: self._standings.since(self._fresh_from), faults=StoreError)
        self._modes = modes
        for name in {*standings, *(name for name in names if "*" not in name)}:
            if not _matches(names, name):
                continue
            globs = [key for key in list(after)[:_MOST_NAMES] if "*" in key and _matches([key], name)]
            if start := after.get(name) or (globs and after[globs[-1]]):
                self._cursors[name] = _Cursor(start.epoch, start.seq)
            elif name not in self._cursors and name in standings and (stamp := standings[name].stamp):
                self._cursors[name] = _Cursor(stamp.epoch, max(stamp.seq - 1, 0))
        self._replies.append(
            json_text({"type": "subscribed", "symbols": [], "mode": mode, "portfolios": names})
        )

    def _mode(self, name: str) -> Mode | None:
        globs = (mode for key, mode in reversed(self._modes.items()) if "*" in key and _matches([key], name))
        return self._modes.get(name) or next(globs, None)

    async def _send_replies(self) -> None:
        replies, self._replies = self._replies, []
        if replies:
            await self._socket.send(*replies)

    async def _tell(self, kind: str, name: str, **fields: object) -> None:
        await self._socket.send(json_text({"type": kind, "portfolio": name, **fields}))

    async def _round(self) -> bool:
        """Sends a page for each portfolio that has news. Returns whether there is more."""
        await self._socket.writable()
        standings = await self._standings.since(max(self._fresh_from, time.monotonic() - _POLL_SECONDS))
        for name in self._cursors.keys() - standings.keys():
            if self._cursors.pop(name).epoch:
                await self._tell("reset", name, epoch=None)
        is_behind = False
        for name, (portfolio, stamp, silence) in standings.items():
            if stamp and (mode := self._mode(name)):
                cursor = self._cursors.setdefault(name, _Cursor())
                await self._send_page(portfolio, stamp, cursor, mode)
                if cursor.seq < stamp.seq:
                    is_behind = True
                elif cursor.silence != silence:
                    cursor.silence = silence
                    await self._tell("status", name, status=silence or stamp.status)
        return is_behind

    async def _send_page(self, portfolio: Portfolio, stamp: Stamp, cursor: _Cursor, mode: Mode) -> None:
        name = portfolio.keys.name
        if cursor.epoch not in (None, stamp.epoch) or cursor.seq > stamp.seq:
            cursor.seq = 0
            await self._tell("reset", name, epoch=stamp.epoch)
        cursor.epoch = stamp.epoch
        first = max(cursor.seq + 1, stamp.seq if mode == "latest" else stamp.first_seq)
        seqs = range(first, stamp.seq + 1)[:_PAGE_MESSAGES]
        if not (found := await self._standings.readings.store.messages(portfolio.keys, stamp.epoch, seqs)):
            if seqs:  # They were dropped after the stamp was read.
                self._fresh_from = time.monotonic()
                await asyncio.sleep(_POLL_SECONDS)
            return
        if mode == "all" and (lost := min(found) - 1 - cursor.seq):
            await self._tell("lost", name, **{"from": cursor.seq + 1, "to": cursor.seq + lost})
            self._standings.counters.add("feed_lost", lost)
        cursor.seq, cursor.silence = max(found), None
        await self._socket.send(*(text.decode() for text in found.values()))
        self._standings.counters.add("feed_sent", len(found))


def _matches(keys: Sequence[str], name: str) -> bool:
    return name in keys or any("*" in key and glob_pattern(key).fullmatch(name) for key in keys)
