"""The loop that every venue shares: reconnect, watch for silence, and hand trades to the sink."""

import asyncio
import contextlib
import functools
import logging
import random
import time
from collections.abc import Sequence

from tickvol.core.batch import TickBatch
from tickvol.sources.venues.ledger import HOLE_SECONDS, Ledger
from tickvol.sources.venues.links import Link
from tickvol.sources.venues.network import one_line
from tickvol.sources.venues.protocol import (
    Filtered,
    Interrupted,
    News,
    Notice,
    Pace,
    Quote,
    Reached,
    Refused,
    Subscribed,
    SymbolRefused,
    Trade,
    Unreadable,
)
from tickvol.sources.venues.status import SourceStatus
from tickvol.sources.venues.warm_start import NewSymbols, Sink, WarmStart

__all__ = ["Sink", "Source", "backoff"]

log = logging.getLogger("tickvol.sources")

_LONGEST_BACKOFF = 60.0
_AFTER_REFUSAL = 300.0
_LONGEST_SILENCE = 900.0
_QUIET_CHECK_SECONDS = 7.5
_LIVELY = 100  # signs of life after which a silence is surprising again
_BACKLOG = 50_000  # trades that may wait for the sink before reading stops


def backoff(least: float, failures: int) -> float:
    """The time from one attempt to the next."""
    return min(least * 2 ** min(failures, 20), _LONGEST_BACKOFF / 1.5) * random.uniform(1, 1.5)


class Source:
    """Some symbols of one venue."""

    def __init__(self, name: str, symbols: Sequence[str], link: Link, pace: Pace) -> None:
        self.symbols, self.link, self.pace = list(symbols), link, pace
        self.status = SourceStatus(name)
        self._ledger = Ledger(symbols, self.status)
        self._traded = dict.fromkeys(symbols, False)
        self._asked: list[str] = []
        self._backlog = 0
        self._arrived, self._room = asyncio.Event(), asyncio.Event()
        self._watchdog: asyncio.Timeout
        self._silences = 0
        self._signs_of_life = 0
        self._subscribed = False  # whether the latest connection has shown a sign of life
        self._changed = asyncio.Event()  # set when the symbols differ from those that it last dialled with
        self._unchecked: asyncio.Queue[list[str]] = asyncio.Queue()  # symbols to watch for a first trade
        self._unchecked.put_nowait(self.symbols)
        self._warm_start: WarmStart | None = None

    def start_warm(self, span_seconds: int, new_symbols: NewSymbols) -> None:
        """Sends that span of candles ahead of each new symbol's ticks. Call it before `run`."""
        self._warm_start = WarmStart(self.status.name, self.link.candles(), span_seconds, new_symbols)
        self._warm_start.expect(self.symbols)

    def follow(self, symbols: Sequence[str]) -> None:
        """Changes the symbols on the open connection. One that was refused is asked for again."""
        added = [symbol for symbol in symbols if symbol not in self._traded]
        self.symbols, self._asked = list(symbols), list(symbols)
        self._traded = {symbol: self._traded.get(symbol, False) for symbol in symbols}
        self.status.refused_symbols.clear()
        self._ledger.follow(symbols)
        if self._warm_start:
            self._warm_start.expect(added)
        self.link.follow(symbols)
        self._unchecked.put_nowait(added)
        self._changed.set()
        self._arrived.set()

    async def run(self, sink: Sink) -> None:
        send: Sink = functools.partial(self._store, sink=sink)
        async with asyncio.TaskGroup() as tasks:
            if self._warm_start:
                tasks.create_task(self._warm_start.run(send))
                send = self._warm_start.send
            tasks.create_task(self._stay_connected())
            tasks.create_task(self._deliver(send))
            while True:
                tasks.create_task(self._name_quiet_symbols(await self._unchecked.get()))

    async def _stay_connected(self) -> None:
        failures = 0
        while True:
            self._changed.clear()
            if not self.symbols:
                self.status.state, self.status.fault = (
                    "connected",
                    None,
                )  # With nothing to do, it is not down.
                await self._changed.wait()
                continue
            began, ticks = time.monotonic(), self.status.trades + self.status.quotes
            if await self._connect():
                await asyncio.sleep(began + self.pace.retry - time.monotonic())
            else:
                self._ledger.interrupt()
                failures = 0 if self.status.trades + self.status.quotes > ticks else failures + 1
                await self._pause(began, failures)
            self.status.reconnects += 1

    async def _pause(self, began: float, failures: int) -> None:
        """Waits for the next attempt. After a refusal, other symbols are tried without the long wait."""
        refused = self.status.state == "refused"
        spacing = _AFTER_REFUSAL if refused else backoff(self.pace.retry, failures)
        wait = max(began + spacing - time.monotonic(), random.uniform(0, self.pace.retry / 4))
        level = logging.ERROR if refused else logging.WARNING
        log.log(level, "%s: %s; trying again in %.1f s", self.status.name, self.status.fault, wait)
        self._changed.clear()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(wait):
                await (self._changed.wait() if refused else asyncio.Future())
                await asyncio.sleep(self.pace.retry)

    async def _connect(self) -> bool:
        """Runs one connection until it ends, and notes why. Returns True if the market was only quiet."""
        status = self.status
        self._subscribed = False
        connection = asyncio.create_task(self._dial())
        try:
            answering = await self._until_silent(connection)
            silence = f"no trade or heartbeat for {self._patience:g} s"
            self._silences, self._signs_of_life = self._silences + 1, 0
            if answering:
                log.info("%s: %s, though pings are answered; subscribing afresh", status.name, silence)
                return True
            status.state, status.fault = "down", silence
        except Refused as error:
            status.state, status.fault = "refused", one_line(error)
        except Interrupted as error:
            status.state, status.fault = "down", one_line(error)
        except Exception as error:  # A fault in one venue's library must not end the service.
            log.exception("%s: unexpected fault", status.name)
            status.state, status.fault = "down", one_line(repr(error))
        finally:
            connection.cancel()
            await asyncio.gather(connection, return_exceptions=True)
        return False

    async def _dial(self) -> None:
        # A mistyped symbol is left out, since some venues hang up on it. One that has traded may come back.
        refused = self.status.refused_symbols
        hopeful = [name for name in self.symbols if self._traded[name] or name not in refused]
        self._asked = hopeful or list(self.symbols)
        await self.link(tuple(self._asked), self.pace, self._receive)

    async def _until_silent(self, connection: asyncio.Task[None]) -> bool:
        """Waits for a silence, and says whether the connection still works. Raises the connection's error."""
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(self._patience) as self._watchdog:
                    await asyncio.wait([connection])
            signs = self._signs_of_life
            answering = self._subscribed and not connection.done() and await self.link.answers()
            if connection.done():
                connection.result()
            if signs == self._signs_of_life:
                return answering

    @property
    def _patience(self) -> float:
        """Doubles with each silence, so that a thin or closed market is not redialled all night."""
        return min(self.pace.silence * 2 ** min(self._silences, 20), _LONGEST_SILENCE)

    async def _receive(self, news: list[News]) -> None:
        alive = [self._note(item) for item in news]
        if self._backlog > _BACKLOG:
            self._reschedule(None)
            self._room.clear()
            await self._room.wait()
        elif not any(alive):
            return
        self._signs_of_life += 1
        if self._signs_of_life == _LIVELY:
            self._silences = 0
        self._subscribed = True
        self._reschedule(asyncio.get_running_loop().time() + self._patience)
        if not self.status.up:
            self.status.state, self.status.fault = "connected", None
            log.info("%s: connected", self.status.name)

    def _reschedule(self, when: float | None) -> None:
        with contextlib.suppress(RuntimeError):  # The watchdog has fired, or the source is stopping.
            self._watchdog.reschedule(when)

    def _note(self, item: News) -> bool:
        """Act on one piece of news, and say whether it shows that the subscription is alive."""
        match item:
            case Trade() | Quote() | Reached() if item.symbol in self._traded:
                self._enter(item)
                return True
            case Filtered():
                self.status.filtered += 1
                return True
            case Notice(text):
                log.warning("%s: %s", self.status.name, one_line(text))
            case Unreadable(reason):
                self._count_invalid(reason)
            case SymbolRefused(symbol, reason) if symbol in self._asked:
                self._asked.remove(symbol)
                self.status.refused_symbols[symbol] = one_line(reason)
                log.error("%s: the symbol %s was refused: %s", self.status.name, symbol, one_line(reason))
                if not self._asked:
                    raise Refused("every symbol was refused")
        return isinstance(item, Subscribed)

    def _enter(self, item: Trade | Quote | Reached) -> None:
        self._ledger.add(item, time.monotonic())
        self._backlog += 1
        self._arrived.set()
        if isinstance(item, Trade):
            self._traded[item.symbol] = True
            self.status.last_trade_at = time.time()
            self.status.refused_symbols.pop(item.symbol, None)

    def _count_invalid(self, reason: str) -> None:
        self.status.invalid += 1
        if (count := self.status.invalid).bit_count() == 1:  # Log the 1st, 2nd, 4th, 8th...
            log.warning(
                "%s: dropped a bad message (%d so far): %s", self.status.name, count, one_line(reason)
            )

    async def _deliver(self, sink: Sink) -> None:
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(HOLE_SECONDS / 4 if self._ledger.holding else None):
                    await self._arrived.wait()
            self._arrived.clear()
            batch, self._backlog = self._ledger.take(time.monotonic()), 0
            self._room.set()
            if len(batch):
                await sink(batch)

    async def _store(self, batch: TickBatch, sink: Sink) -> None:
        failures = 0
        while True:
            try:
                await sink(batch)
                return
            except Exception as error:
                log.warning("%s: cannot store its trades yet: %s", self.status.name, one_line(error))
                await asyncio.sleep(backoff(0.1, min(failures, 5)))
                failures += 1

    async def _name_quiet_symbols(self, symbols: list[str]) -> None:
        """Some venues accept any symbol, so that silence is the only sign of a mistyped one."""
        waited = 0
        while waited < 2:
            await asyncio.sleep(_QUIET_CHECK_SECONDS)
            waited += self.status.up
        refused = self.status.refused_symbols
        if quiet := [name for name in symbols if self._traded.get(name) is False and name not in refused]:
            advice = "check the spelling, and that the market is open"
            log.warning("%s: no trades yet for %s: %s", self.status.name, ", ".join(quiet), advice)
