"""Tracks which instruments exist and which have gone quiet, for the feed, REST and metrics alike."""

import asyncio
import math
import time
from collections.abc import Callable, Mapping
from contextlib import suppress

from tickvol.api.pacing import read_in_slices, slices
from tickvol.core.spans import SECOND, parse_span
from tickvol.store import Activity, Message, Store, StoreError

# All chosen.
# Trades come in bursts, so a silence must be many usual gaps long before it means anything.
_USUAL_GAPS = 20
_UNKNOWN_PACE_SECONDS = 300.0  # The silence allowed while an instrument's usual gap is unknown.
_POLL_SECONDS, _POLL_SECONDS_AN_INSTRUMENT = 0.25, 1e-4  # The wait between readings is the longer of these.
_FRESH_SECONDS, _FRESH_SECONDS_AN_INSTRUMENT = 0.02, 2e-5  # A reading is reused for the sum of these.
_SILENCE_SECONDS = 1.0  # A newer message than a reading this old may have ended a silence.
_CALENDAR_MEMORY_SECONDS = 60.0


def _closed(calendars: set[str], now: float, grace: float) -> set[str]:
    """The calendars that are closed, or opened too lately for a silence to count."""
    from tickvol.core.calendars import is_open

    moments = (int(now * SECOND), int((now - grace) * SECOND))
    return {name for name in calendars if not all(is_open(name, moment) for moment in moments)}


class StatusMonitor:
    """Reads the store's activity table, and works out each instrument's status from it."""

    def __init__(self, store: Store, stale_after: str) -> None:
        self.activity: Mapping[str, Activity] = {}
        """The activity table, by symbol, as last read. Each reading replaces it whole."""
        self.silent: dict[str, str] = {}
        """The symbols whose own status is overruled, as `stale`, `closed` or `failed`."""
        self.on_change: Callable[[str, str], None] = lambda symbol, status: None
        self._store = store
        self._least_silence = parse_span(stale_after) / SECOND
        self._read_at = -math.inf
        self._reading: asyncio.Task[StoreError | None] | None = None
        self._calendars: dict[str, str | None] = {}
        self._calendars_expire = 0.0

    def status(self, symbol: str) -> str:
        return self.silent.get(symbol) or ("warming" if self.activity[symbol].progress < 1 else "live")

    def age_seconds(self, symbol: str) -> float | None:
        """Returns the time since the symbol's ticks were last processed, or None if none have been."""
        activity = self.activity.get(symbol)
        if activity is None or not activity.processed_at:
            return None
        return round(max(0.0, time.time() - activity.processed_at), 3)

    def predates(self, message: Message) -> bool:
        """Whether the symbol has been born, or has ended a silence, since the last reading."""
        seen = self.activity.get(message.symbol)
        return seen is None or (message.seq > seen.seq and time.time() - seen.processed_at > _SILENCE_SECONDS)

    def settings_changed(self, symbol: str) -> None:
        self._calendars.pop(symbol, None)

    async def refresh(self, *, exact: bool = False) -> None:
        """Brings the table and the statuses up to date.

        Unless `exact`, a recent reading will do, so that reading takes a bounded share of the time. Raises
        StoreError.
        """
        fresh_for = _FRESH_SECONDS + _FRESH_SECONDS_AN_INSTRUMENT * len(self.activity)
        wanted = time.monotonic() - (0 if exact else fresh_for)
        while self._read_at < wanted:
            if self._reading is None or self._reading.done():
                self._reading = asyncio.create_task(self._read())
            if error := await asyncio.shield(self._reading):
                raise StoreError(str(error))

    async def watch(self) -> None:
        """Refreshes until cancelled, so that subscribers hear of a change even if nobody asks."""
        try:
            while True:
                with suppress(StoreError):
                    await self.refresh()
                await asyncio.sleep(max(_POLL_SECONDS, _POLL_SECONDS_AN_INSTRUMENT * len(self.activity)))
        finally:
            if self._reading:
                self._reading.cancel()

    async def _read(self) -> StoreError | None:
        """Reads the table once and announces each changed status. Returns the store's error, if any."""
        started, now, failure = time.monotonic(), time.time(), None
        activity = self.activity
        try:
            activity = await self._store.activity()
        except StoreError as error:
            failure = error  # Carry on all the same: without its store, an instrument does go stale.
        silent = await self._overruled(activity, now)
        before, self.activity, self.silent = self.silent, activity, silent
        changed = {symbol for symbol, _ in before.items() ^ silent.items()} & activity.keys()
        async for symbols in slices(list(changed)):
            for symbol in symbols:
                self.on_change(symbol, self.status(symbol))
        if failure is None:
            self._read_at = started
        return failure

    async def _overruled(self, activity: Mapping[str, Activity], now: float) -> dict[str, str]:
        """Finds the symbols that are stale, closed or failed."""
        recently = now - self._least_silence
        quiet = [
            symbol
            for symbol, seen in activity.items()
            if 0 < seen.processed_at < recently and now - seen.processed_at > self._allowed_silence(seen)
        ]
        calendars = await self._calendars_of(quiet, now)
        names = {name for name in calendars.values() if name}
        closed = await asyncio.to_thread(_closed, names, now, self._least_silence) if names else ()
        silent = {symbol: "closed" if calendars.get(symbol) in closed else "stale" for symbol in quiet}
        return silent | {symbol: "failed" for symbol, seen in activity.items() if seen.failed}

    @staticmethod
    def _allowed_silence(seen: Activity) -> float:
        gap = seen.usual_gap_seconds
        return _UNKNOWN_PACE_SECONDS if math.isnan(gap) else _USUAL_GAPS * gap

    async def _calendars_of(self, symbols: list[str], now: float) -> dict[str, str | None]:
        """Returns each symbol's calendar, from memory where it was read lately."""
        known = {symbol: self._calendars[symbol] for symbol in symbols if symbol in self._calendars}
        expired = now > self._calendars_expire
        if expired:
            self._calendars_expire = now + _CALENDAR_MEMORY_SECONDS
        if wanted := [symbol for symbol in symbols if expired or symbol not in known]:
            with suppress(StoreError):
                async for _, reports in read_in_slices(self._store.reports, wanted):
                    known |= {symbol: report.settings.get("calendar") for symbol, report in reports.items()}
        self._calendars = known
        return known
