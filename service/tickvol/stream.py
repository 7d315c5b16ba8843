"""The engine inside the caller's own process: ticks in and messages out, with no server."""

import math
import operator
import os
import secrets
import struct
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from time import time_ns
from typing import Any

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from tickvol.api.ingest.frames import MAX_LEAD_NS, checked_batch
from tickvol.client import packing
from tickvol.client.types import Bar, Quote, Tick
from tickvol.core.batch import RECORD, Kind, TickBatch, id_key
from tickvol.core.spans import SECOND, Horizon
from tickvol.engine import Engine, Output, flag_stamped_ahead, forecast, warm_up
from tickvol.errors import StateError, TickvolError
from tickvol.messages import Estimate, Event, Forecast, InstrumentReport
from tickvol.offline.replay.plan import Plan

Messages = list[Estimate | Event]

_pack_trade = struct.Struct("<qddQ8x").pack  # One RECORD, as is the next.
_pack_quote = struct.Struct("<qddff4xI").pack
_QUOTE = Kind.QUOTE.value
_WRONG_TYPE = (TypeError, ValueError, ArithmeticError, struct.error)
_LARGEST_SIZE = 1e38  # Derived: a quote's sizes are float32.
_LEVELS = (0.5, 0.999_99)  # As in the forecast route.
_LATEST_START_NS = 7_258_118_400 * SECOND  # The year 2200, as in that route.
_SNAPSHOT = b"TKVS\x01"  # The format's name and version. A MessagePack array of snapshots follows.


class Stream:
    """Runs the service's engine on the ticks that it is given, and returns the messages that they cause.

    `config` is a mapping of instrument settings for every symbol, or the path of the service's TOML file.
    Making one loads the kernels. It stores nothing, starts no timer, and is not thread-safe.
    """

    def __init__(
        self,
        config: str | os.PathLike[str] | Mapping[str, Any] | None = None,
        *,
        max_instruments: int | None = None,
    ) -> None:
        plan = Plan.checked(config, None, max_instruments=max_instruments)
        self._settings_for, self._max_instruments = plan.instruments, plan.max_instruments
        warm_up([self._settings_for("")])
        self._engine = Engine()
        self.rejected: Counter[str] = Counter()
        """How many ticks have been refused, by reason."""

    @property
    def symbols(self) -> list[str]:
        return self._engine.symbols

    def trade(
        self, symbol: str, ts_ns: int, price: float, size: float | None = None, id: str | int | None = None
    ) -> Messages:
        """Takes one trade. Raises TickvolError, having used none of it, if the service would reject it."""
        record = None
        try:
            if 0 < price < math.inf and 0 < ts_ns <= time_ns() + SECOND and symbol in self._engine:
                key = 0 if id is None else id_key(id)
                if size is None or 0 <= size < math.inf:
                    record = _pack_trade(ts_ns, price, math.nan if size is None else size, key)
        except _WRONG_TYPE:
            pass
        if record is None:  # The full checks name the fault, or find that it is only new or unusual.
            return self._one(Tick(symbol, ts_ns, price, size, id))
        output = self._engine.process_one(symbol, record)
        return [] if output is None else _messages(output)

    def quote(
        self,
        symbol: str,
        ts_ns: int,
        bid: float | None,
        ask: float | None,
        bid_size: float | None = None,
        ask_size: float | None = None,
    ) -> Messages:
        """Takes one quote, as `trade` takes a trade. A side that is absent is None."""
        record = None
        try:
            if (
                0 < ts_ns <= time_ns() + SECOND
                and symbol in self._engine
                and (bid_size is None or 0 <= bid_size < _LARGEST_SIZE)
                and (ask_size is None or 0 <= ask_size < _LARGEST_SIZE)
            ):
                sizes = math.nan if bid_size is None else bid_size, math.nan if ask_size is None else ask_size
                record = _pack_quote(ts_ns, bid, ask, *sizes, _QUOTE)
        except _WRONG_TYPE:
            pass
        if record is None:
            return self._one(Quote(symbol, ts_ns, bid, ask, bid_size, ask_size))
        output = self._engine.process_one(symbol, record)
        return [] if output is None else _messages(output)

    def bar(
        self,
        symbol: str,
        ts_ns: int,
        seconds: int,
        open: float | None,
        high: float | None,
        low: float | None,
        close: float,
        volume: float | None = None,
    ) -> Messages:
        """Takes one finished bar that ends at `ts_ns`, as `trade` takes a trade."""
        return self._one(Bar(symbol, ts_ns, seconds, open, high, low, close, volume))

    def send(self, ticks: Tick | Quote | Bar | Iterable[Tick | Quote | Bar]) -> Messages:
        """Takes ticks of any kinds and symbols, in order. Bad ones are left out, with a warning.

        Raises TickvolError, having used none, if a field is of the wrong type.
        """
        return self._many(packing.batch_of_ticks(ticks))

    def send_arrays(
        self, symbol: str, ts_ns: ArrayLike, price: ArrayLike, size: ArrayLike | None = None
    ) -> Messages:
        """Like `send`, for one symbol's columns, with no Python per tick."""
        return self._many(packing.batch_of_arrays(symbol, ts_ns, price, size))

    def send_quotes(
        self,
        symbol: str,
        ts_ns: ArrayLike,
        bid: ArrayLike,
        ask: ArrayLike,
        bid_size: ArrayLike | None = None,
        ask_size: ArrayLike | None = None,
    ) -> Messages:
        """Like `send_arrays`, for quotes. NaN stands for a side that is absent."""
        return self._many(packing.batch_of_quotes(symbol, ts_ns, bid, ask, bid_size, ask_size))

    def send_bars(
        self,
        symbol: str,
        ts_ns: ArrayLike,
        seconds: ArrayLike,
        open: ArrayLike | None,
        high: ArrayLike | None,
        low: ArrayLike | None,
        close: ArrayLike,
        volume: ArrayLike | None = None,
    ) -> Messages:
        """Like `send_arrays`, for finished bars. `ts_ns` has their ends. `seconds` may be one number."""
        return self._many(packing.batch_of_bars(symbol, ts_ns, seconds, open, high, low, close, volume))

    def advance(self, ts_ns: int, symbols: str | Iterable[str] | None = None) -> Messages:
        """Says that the feed's time has reached `ts_ns`, which closes the bars that end by then.

        It applies to every symbol unless some are named. Ticks for a closed bar then come too late for it.
        """
        if not 0 < (ts_ns := _whole("ts_ns", ts_ns)) <= time_ns() + MAX_LEAD_NS:
            raise TickvolError("ts_ns must be after 1970, and at most an hour ahead of the clock")
        asked = self.symbols if symbols is None else [symbols] if isinstance(symbols, str) else symbols
        names = list(dict.fromkeys(map(self._known, asked)))
        due = self._engine.activity(names)["due_ns"]
        records = np.zeros(len(places := np.flatnonzero((due != 0) & (due <= ts_ns))), RECORD)
        records["ts_ns"], records["kind"], records["symbol"] = ts_ns, Kind.CLOCK.value, places
        return _messages(self._engine.process(TickBatch(names, records)))

    def forecast(
        self, symbol: str, horizon: str, from_ns: int | None = None, levels: Sequence[float] = ()
    ) -> Forecast | None:
        """Forecasts over a horizon like "5m", from the last estimate or `from_ns`. None until there is one.

        Value at risk and expected shortfall are given at 0.95, 0.99 and any other `levels`.
        """
        if not all(_LEVELS[0] < level <= _LEVELS[1] for level in levels):
            raise TickvolError(f"levels must be above {_LEVELS[0]} and at most {_LEVELS[1]}")
        if from_ns is not None and not 0 < (from_ns := _whole("from_ns", from_ns)) < _LATEST_START_NS:
            raise TickvolError("from_ns must be after 1970 and before 2200")
        outlook = self._engine.outlook(self._known(symbol))
        try:
            reach = Horizon.parse(str(horizon))
            return (
                None if outlook is None else forecast(outlook, symbol, reach, from_ns, [*map(float, levels)])
            )
        except ValueError as error:
            raise TickvolError(str(error)) from None

    def report(self, symbol: str) -> InstrumentReport:
        """Returns the instrument's counts, settings, learnt parameters and scorecard."""
        return self._engine.report(self._known(symbol))

    def forget(self, symbol: str) -> None:
        """Drops the instrument. If its symbol comes again, it starts afresh in a new epoch."""
        self._engine.forget(self._known(symbol))

    def snapshot(self) -> bytes:
        """Returns every instrument's settings and whole state, for `restore` in this or a later version."""
        return _SNAPSHOT + msgspec.msgpack.encode([self._engine.snapshot(symbol) for symbol in self.symbols])

    def restore(self, snapshot: bytes) -> None:
        """Replaces all instruments with a snapshot's. If it raises StateError, nothing has changed."""
        try:
            if bytes(snapshot[: len(_SNAPSHOT)]) != _SNAPSHOT:
                raise StateError("this is not a Stream's snapshot, or it is from a newer tickvol")
            parts = msgspec.msgpack.decode(snapshot[len(_SNAPSHOT) :], type=list[bytes])
        except (TypeError, msgspec.DecodeError):
            raise StateError("the snapshot is damaged, or is not bytes") from None
        engine = Engine()
        for symbol, warming in [engine.restore(part) for part in parts]:
            if warming:
                warnings.warn(f"{symbol!r}: these filters start again: {', '.join(warming)}", stacklevel=2)
        self._engine = engine

    def _known(self, symbol: str) -> str:
        if not isinstance(symbol, str) or symbol not in self._engine:
            raise TickvolError(f"unknown symbol {symbol!r:.70}")
        return symbol

    def _one(self, tick: Tick | Quote | Bar) -> Messages:
        batch, reasons = self._admit(packing.batch_of_ticks(tick))
        if reasons:
            raise TickvolError(reasons[0])
        return _messages(self._engine.process(batch))

    def _many(self, given: TickBatch) -> Messages:
        batch, reasons = self._admit(given)
        if reasons:
            position = min(reasons)
            summary = f"{len(reasons):,} of {len(given):,} ticks were left out"
            warnings.warn(f"{summary}; the first is number {position}: {reasons[position]}", stacklevel=3)
        return _messages(self._engine.process(batch))

    def _admit(self, given: TickBatch) -> tuple[TickBatch, dict[int, str]]:
        """Applies ingest's checks and creates instruments. Returns the good ticks, and faults by position."""
        if not all(isinstance(symbol, str) for symbol in given.symbols):
            raise TickvolError("symbol must be a string")
        now_ns = time_ns()
        batch, faults = checked_batch(given, now_ns + MAX_LEAD_NS)
        reasons = {position: fault.reason for position, fault in faults.items()}
        if newcomers := self._engine.newcomers(batch):
            room = max(self._max_instruments - len(self.symbols), 0)
            for symbol in newcomers[:room]:
                self._engine.configure(symbol, self._settings_for(symbol), secrets.token_hex(4))
            if len(newcomers) > room:
                kept = np.array([symbol in self._engine for symbol in batch.symbols])[batch.records["symbol"]]
                positions = np.delete(np.arange(len(given)), list(faults))[~kept].tolist()
                limit = (
                    f"the limit of {self._max_instruments:,} instruments has been reached (max_instruments)"
                )
                reasons |= dict.fromkeys(positions, limit)
                batch = TickBatch(batch.symbols, batch.records[kept])
        self.rejected.update(reasons.values())
        return flag_stamped_ahead(batch, [now_ns], [len(batch)]), reasons


def _whole(name: str, value: int) -> int:
    try:
        return operator.index(value)
    except TypeError:
        raise TickvolError(f"{name} must be a whole number of nanoseconds") from None


def _messages(output: Output) -> Messages:
    for symbol, reason in output.failures.items():
        warnings.warn(f"{symbol!r}: {reason}", stacklevel=3)
    return output.messages()
