"""The table of `tickvol watch`."""

import asyncio
import logging
from datetime import UTC, datetime

from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from tickvol.client import AsyncClient, Disconnected, Estimate, Event, Heartbeat, Message, Reset, Status
from tickvol.core.spans import SECOND

_COLOURS = {"live": "green", "warming": "yellow", "closed": "dim", "waiting": "dim"}
_NOTABLE_LAG = 1.0  # Chosen: a lag of more seconds than this is shown.


class Board:
    """What is known of each symbol, from the messages so far."""

    def __init__(self, names: list[str]) -> None:
        self._named = {name for name in names if "*" not in name}
        self._estimates: dict[str, Estimate] = {}
        self._events: dict[str, Event] = {}
        self._overruled: dict[str, str] = {}  # statuses that hold until the service lifts them
        self._outage: str | None = None
        self._lag = 0.0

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
                for known in (self._estimates, self._events, self._overruled):
                    known.pop(symbol, None)
            case Heartbeat(lag):
                self._lag = lag or 0.0
            case Disconnected(reason):
                self._outage = reason
                self._overruled.clear()  # The service repeats those that still hold.

    def render(self, most_rows: int | None = None) -> Group:
        table = Table(box=None, pad_edge=False, padding=(0, 1, 0, 0))
        for title in ("symbol", "status"):
            table.add_column(title, no_wrap=True)
        for title in ("price", "vol", "90% band", "UTC"):
            table.add_column(title, justify="right", no_wrap=True)
        table.add_column("last event")
        symbols = sorted(self._named | self._estimates.keys() | self._overruled.keys())
        for symbol in symbols[:most_rows]:
            table.add_row(*self._row(symbol))
        return Group(table, self._footer(len(symbols), table.row_count))

    def _row(self, symbol: str) -> list[Text]:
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
            Text(_percent(estimate.vol), "bold"),
            Text(band),
            Text(_time_of_day(estimate.ts_ns)),
            Text(f"{event.kind} {_time_of_day(event.ts_ns)}" if event else ""),
        ]

    def _footer(self, symbols: int, shown: int) -> Text:
        if self._outage:
            return Text(f"Reconnecting: {self._outage}", "red")
        if self._lag > _NOTABLE_LAG:
            return Text(f"The service is {self._lag:.0f} s behind its ticks", "red")
        if not symbols:
            return Text("No estimates yet: send ticks with `tickvol send FILE`, or serve a --source", "dim")
        if shown < symbols:
            return Text(f"and {symbols - shown:,} more: name symbols or globs to see them", "dim")
        return Text("vol is annualised", "dim")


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
        async for message in feed:
            board.note(message)
        await drawing


async def _redraw(board: Board, console: Console) -> None:
    with Live(console=console, auto_refresh=False) as live:
        while True:
            await asyncio.sleep(0.25)
            live.update(board.render(max(console.height - 3, 1)), refresh=True)


async def _reprint(board: Board, console: Console) -> None:
    """For a pipe or a file: the whole table, in each second in which it has changed."""
    console.width, printed = 200, ""
    while True:
        await asyncio.sleep(1)
        with console.capture() as captured:
            console.print(board.render())
        if (text := captured.get()) != printed:
            print(printed := text, flush=True)
