"""The table of `tickvol watch`."""

import asyncio
import logging
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime

from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from tickvol.client import (
    AsyncClient,
    Disconnected,
    Estimate,
    Event,
    Heartbeat,
    Message,
    Refused,
    Reset,
    Status,
    Unreachable,
)
from tickvol.core.spans import SECOND

_COLOURS = {"live": "green", "warming": "yellow", "closed": "dim", "waiting": "dim"}
_NOTABLE_LAG = 1.0  # Chosen: a lag of more seconds than this is shown.
_HORIZONS = ("1m", "15m", "1h", "1d", "1w", "30d")
_FORECAST_SECONDS = 5.0  # Chosen: the wait between rounds of forecasts.
_MOST_CURVES = 60  # Chosen: only the first rows get a term structure, since each costs a request a horizon.
_BLOCKS = "▁▂▃▄▅▆▇█"
_LEAST_CURVE_RANGE = 0.25  # Chosen, as a share of the highest volatility: a nearly flat curve looks flat.
_KEY = (
    "vol: now, for quotes and stops. vol_30d: next 30 days, for sizing and options.\n"
    f"Both are annualised. 1m→30d: forecast vol over {', '.join(_HORIZONS)}."
)
_FULL_WIDTH = 105  # Chosen, in characters: what a usual row with a shift takes.
_SPARE_LINES = 5  # Derived: the heading, three of footer, and the cursor's.


class Board:
    """What is known of each symbol, from the messages so far."""

    def __init__(self, names: list[str]) -> None:
        self._named = {name for name in names if "*" not in name}
        self._estimates: dict[str, Estimate] = {}
        self._events: dict[str, Event] = {}
        self._overruled: dict[str, str] = {}  # statuses that hold until the service lifts them
        self._outage: str | None = None
        self._lag = 0.0
        self.term_structures: dict[str, list[float | None]] = {}  # the forecast's vol at each of _HORIZONS

    def note(self, message: Message) -> None:
        self._outage = None
        match message:
            case Estimate():
                self._estimates[message.symbol] = message
            case Event():
                self._events[message.symbol] = message
            case Status(symbol, "live" | "warming"):
                self._overruled.pop(symbol, None)
            case Status(symbol, status):
                self._overruled[symbol] = status
            case Reset(symbol):
                for known in (self._estimates, self._events, self._overruled, self.term_structures):
                    known.pop(symbol, None)
            case Heartbeat(lag):
                self._lag = lag or 0.0
            case Disconnected(reason):
                self._outage = reason
                self._overruled.clear()  # The service repeats those that still hold.

    @property
    def symbols(self) -> list[str]:
        return sorted(self._named | self._estimates.keys() | self._overruled.keys())

    def render(self, most_rows: int | None = None, *, narrow: bool = False) -> Group:
        """With `narrow`, the band and the time are left out, so that each row fits on one line."""
        quoted = any(estimate.spread is not None for estimate in self._estimates.values())
        table = Table(box=None, pad_edge=False, padding=(0, 1, 0, 0))
        for title in ("symbol", "status"):
            table.add_column(title, no_wrap=True)
        for title in ("price", *("spread",) * quoted, "vol", "90% band", "vol_30d", "UTC"):
            table.add_column(title, justify="right", no_wrap=True)
        table.add_column("1m→30d", no_wrap=True)
        table.add_column("last event", no_wrap=narrow)
        symbols = self.symbols
        for symbol in symbols[:most_rows]:
            table.add_row(*self._row(symbol, quoted))
        if narrow:
            table.columns = [each for each in table.columns if each.header not in ("90% band", "UTC")]
        return Group(table, self._footer(len(symbols), table.row_count))

    def _row(self, symbol: str, quoted: bool) -> list[Text]:
        estimate, event = self._estimates.get(symbol), self._events.get(symbol)
        status = self._overruled.get(symbol) or (estimate.status if estimate else "waiting")
        status = "offline" if self._outage else status
        cells = [Text(symbol), Text(status, _COLOURS.get(status, "red"))]
        if estimate is None:
            return cells
        if status == "warming" and estimate.progress is not None:
            cells[1].append(f" {estimate.progress:.0%}")
        band = f"{_percent(estimate.vol_lo)}-{_percent(estimate.vol_hi)}" if estimate.vol else ""
        return [
            *cells,
            Text(f"{estimate.price:.10g}"),
            *[Text("" if estimate.spread is None else f"{estimate.spread * 1e4:.3g}bp")] * quoted,
            Text(_percent(estimate.vol), "bold"),
            Text(band),
            Text(_percent(estimate.vol_30d), "bold"),
            Text(_time_of_day(estimate.ts_ns)),
            Text(_curve(self.term_structures.get(symbol, ()))),
            Text(_describe(event) if event else ""),
        ]

    def _footer(self, symbols: int, shown: int) -> Text:
        if self._outage:
            return Text(f"Reconnecting: {self._outage}", "red")
        if self._lag > _NOTABLE_LAG:
            return Text(f"The service is {self._lag:.0f} s behind its ticks", "red")
        if not symbols:
            return Text("No estimates yet: send ticks with `tickvol send FILE`, or serve a --source", "dim")
        if shown < symbols:
            return Text(f"and {symbols - shown:,} more: name symbols or globs to see them\n{_KEY}", "dim")
        return Text(_KEY, "dim")


def _curve(vols: Sequence[float | None]) -> str:
    """A block for each horizon, as high as its volatility. One with no forecast is blank."""
    known = [vol for vol in vols if vol is not None]
    if not any(known):
        return ""
    height = max(max(known) - min(known), _LEAST_CURVE_RANGE * max(known))
    lowest, top = (max(known) + min(known) - height) / 2, len(_BLOCKS) - 1
    return "".join(" " if vol is None else _BLOCKS[round(top * (vol - lowest) / height)] for vol in vols)


def _describe(event: Event) -> str:
    text = f"{event.kind} {_time_of_day(event.ts_ns)}"
    if event.vol_before is None or event.vol_after is None:
        return text
    return f"{text} {_percent(event.vol_before)}→{_percent(event.vol_after)}"


def _percent(fraction: float | None) -> str:
    return "" if fraction is None else f"{fraction:.1%}"


def _time_of_day(ts_ns: int) -> str:
    return f"{datetime.fromtimestamp(ts_ns // SECOND, UTC):%H:%M:%S}"


async def show(client: AsyncClient, names: list[str]) -> None:
    logging.getLogger("tickvol.client").setLevel(logging.ERROR)  # The table itself shows an outage.
    board, console = Board(names), Console()
    async with client, client.subscribe(names) as feed:
        drawing = asyncio.create_task((_redraw if console.is_interactive else _reprint)(board, console))
        drawing.add_done_callback(lambda _: asyncio.ensure_future(feed.close()))
        forecasting = asyncio.create_task(_read_term_structures(client, board))
        try:
            async for message in feed:
                board.note(message)
        finally:
            forecasting.cancel()
        await drawing


async def _read_term_structures(client: AsyncClient, board: Board) -> None:
    """A curve that cannot be read is left blank. The feed reports the outage."""
    while True:
        await asyncio.sleep(_FORECAST_SECONDS if board.term_structures else 1)
        for symbol in board.symbols[:_MOST_CURVES]:
            vols = []
            with suppress(Refused, Unreachable):
                forecasts = [await client.forecast(symbol, horizon) for horizon in _HORIZONS]
                vols = [forecast.vol if forecast else None for forecast in forecasts]
            board.term_structures[symbol] = vols


async def _redraw(board: Board, console: Console) -> None:
    with Live(console=console, auto_refresh=False) as live:
        while True:
            await asyncio.sleep(0.25)
            rows, narrow = max(console.height - _SPARE_LINES, 1), console.width < _FULL_WIDTH
            live.update(board.render(rows, narrow=narrow), refresh=True)


async def _reprint(board: Board, console: Console) -> None:
    """For a pipe or a file: the whole table, in each second in which it has changed."""
    console.width, printed = 200, ""
    while True:
        await asyncio.sleep(1)
        with console.capture() as captured:
            console.print(board.render())
        if (text := captured.get()) != printed:
            print(printed := text, flush=True)
