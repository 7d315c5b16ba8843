"""What REST says about instruments. Numbers come from the store on each request, and are never cached:
with several API processes, a cache could give an answer older than one that the client already has.
"""

import asyncio
import math
import re
import time
from collections.abc import Sequence
from typing import Any

import msgspec

from tickvol.api.context import Context
from tickvol.api.feed.interest import Interest
from tickvol.api.pacing import read_in_slices, slices
from tickvol.api.replies import Refusal, json_text
from tickvol.core.calendars import SECONDS_PER_YEAR
from tickvol.core.spans import SECOND, Horizon
from tickvol.errors import TickvolError
from tickvol.messages import Estimate, Forecast, InstrumentReport, StepForecast
from tickvol.store import Message

_STATUS = re.compile(r',"status":"[a-z]+"')  # Inside a string, these quotes would be escaped.
_NEAR_NS = 86_400 * SECOND  # Derived: a stored forecast always has its days planned for a start this near.
_LONGEST_DELAY_SECONDS = 3_600.0  # Chosen: a feed further behind is a recording played at its own pace.


def unknown(symbol: str) -> Refusal:
    return Refusal(404, f"unknown symbol {symbol[:70]!r}")


class Readings:
    """Combines what the store holds with the monitor's statuses. It keeps no state of its own."""

    def __init__(self, context: Context) -> None:
        self._store = context.store
        self._monitor = context.monitor
        self._settings = context.settings

    async def estimate(self, symbol: str) -> str:
        """Returns a symbol's current estimate as JSON. Raises Refusal if the symbol is unknown."""
        await self._monitor.refresh()
        if (message := await self._store.estimate(symbol)) is None:
            return self._no_estimate_yet(symbol, await self.report(symbol))
        if self._monitor.predates(message):
            await self._monitor.refresh(exact=True)
        return self._with_status(message)

    async def symbols(self, names: list[str] | None) -> list[str]:
        """The instruments that these symbols and globs name, or all of them."""
        await self._monitor.refresh(exact=True)
        return sorted(self._monitor.activity) if names is None else await self._matching(names)

    async def estimates(self, names: list[str] | None) -> list[msgspec.Raw]:
        symbols, estimates = await self.symbols(names), list[msgspec.Raw]()
        async for some, texts in read_in_slices(self._estimate_texts, symbols):
            estimates += [msgspec.Raw(texts[symbol]) for symbol in some]
        return estimates

    async def _estimate_texts(self, symbols: Sequence[str]) -> dict[str, str]:
        current = await self._store.current(symbols)
        reports = await self._store.reports(symbol for symbol in symbols if symbol not in current)
        texts = {symbol: self._with_status(message) for symbol, message in current.items()}
        return {name: texts.get(name) or self._no_estimate_yet(name, reports.get(name)) for name in symbols}

    async def forecast(
        self, symbol: str, horizon: Horizon | None, from_ns: int | None = None, levels: Sequence[float] = ()
    ) -> Forecast | dict[str, Any]:
        """Forecasts over a horizon, by default the next step. Its numbers are null until there is one."""
        from tickvol.engine import forecasts  # Loads numba, which must not hold up the first health check.

        await self._monitor.refresh()
        outlook = await self._store.forecast_state(symbol)
        if outlook is not None and (reach := horizon or await self._next_step_ns(symbol)):
            last_ns = forecasts.ForecastState.read(outlook, symbol).ts_ns
            from_ns = self._default_start_ns(symbol, last_ns) if from_ns is None else from_ns
            asked = (outlook, symbol, reach, from_ns, levels)
            try:
                if abs(from_ns - last_ns) < _NEAR_NS:
                    result = forecasts.forecast(*asked)
                else:  # It may have to load a calendar.
                    result = await asyncio.to_thread(forecasts.forecast, *asked)
            except ValueError as error:
                raise Refusal(422, f"start: {error}") from None
            result.status = self._monitor.silent.get(symbol, result.status)
            return result
        report = await self.report(symbol)
        risks = dict.fromkeys(map(repr, sorted({*forecasts.LEVELS, *levels})))
        return (
            dict.fromkeys(Forecast.__struct_fields__)
            | self._warming(symbol, report)
            | {
                "seconds": horizon.span_ns / SECOND if horizon and horizon.span_ns else None,
                "value_at_risk": risks,
                "expected_shortfall": risks,
            }
        )

    def _default_start_ns(self, symbol: str, last_ns: int) -> int:
        """Now, if the feed keeps pace with the wall clock and is no recording; else the last estimate."""
        seen = self._monitor.activity.get(symbol)
        if seen is None or math.isnan(seen.delay_seconds) or seen.delay_seconds > _LONGEST_DELAY_SECONDS:
            return last_ns
        return max(time.time_ns(), last_ns)

    async def report(self, symbol: str) -> InstrumentReport:
        if (report := (await self._store.reports([symbol])).get(symbol)) is None:
            raise unknown(symbol)
        return report

    async def described(self, report: InstrumentReport) -> dict[str, Any]:
        await self._monitor.refresh(exact=True)
        symbol = report.symbol
        description = msgspec.structs.asdict(report) | {"age_seconds": self._monitor.age_seconds(symbol)}
        description["status"] = self._monitor.silent.get(symbol, report.status)
        if description["status"] == "failed":
            description["fault"] = await self._store.fault(symbol)
        return description

    async def instruments(self) -> list[dict[str, Any]]:
        summaries = []
        async for some in slices(await self.symbols(None)):
            summaries += self._summaries(some)
        return summaries

    def _summaries(self, symbols: Sequence[str]) -> list[dict[str, Any]]:
        return [
            {
                "symbol": symbol,
                "status": self._monitor.status(symbol),
                "ticks": seen.ticks,
                "late": seen.late,
                "duplicates": seen.duplicates,
                "outliers": seen.outliers,
                "held": seen.held,
                "progress": seen.progress,
                "age_seconds": self._monitor.age_seconds(symbol),
            }
            for symbol in symbols
            if (seen := self._monitor.activity.get(symbol))
        ]

    async def _matching(self, names: list[str]) -> list[str]:
        interest = Interest(self._settings.max_subscriptions)
        try:
            await interest.add(names, "latest")
        except TickvolError as error:
            raise Refusal(422, f"symbols: {error}") from None
        symbols = await interest.among(self._monitor.activity.keys())
        return sorted(symbols) if any("*" in name for name in names) else symbols

    async def _next_step_ns(self, symbol: str) -> int | None:
        message = await self._store.estimate(symbol)
        seconds = message and msgspec.json.decode(message.text, type=Estimate).next.seconds
        return max(1, round(seconds * SECOND)) if seconds else None

    def _with_status(self, message: Message) -> str:
        """The stored text with the status and age spliced in, which spares decoding it."""
        text = message.text
        if status := self._monitor.silent.get(message.symbol):
            text = _STATUS.sub(f',"status":"{status}"', text, count=1)
        age = self._monitor.age_seconds(message.symbol)
        return f'{text[:-1]},"age_seconds":{"null" if age is None else age}}}'

    def _warming(self, symbol: str, report: InstrumentReport | None) -> dict[str, Any]:
        has_calendar = report is not None and report.settings.get("calendar") is not None
        return {
            "symbol": symbol,
            "status": self._monitor.silent.get(symbol, "warming"),
            "seconds_per_year": None if has_calendar else SECONDS_PER_YEAR,
        }

    def _no_estimate_yet(self, symbol: str, report: InstrumentReport | None) -> str:
        seen = self._monitor.activity.get(symbol)
        blank = (
            {"type": "estimate"} | dict.fromkeys(Estimate.__struct_fields__) | self._warming(symbol, report)
        )
        known = {"seq": 0, "next": StepForecast(), "filters": {}, "progress": seen.progress if seen else 0.0}
        return json_text(blank | known | {"age_seconds": self._monitor.age_seconds(symbol)})
