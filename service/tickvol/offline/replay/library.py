"""The engine as a function from a data frame to a data frame."""

import datetime
import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, get_args, get_type_hints

import msgspec
import polars as pl

from tickvol.errors import TickvolError
from tickvol.messages import Event, Score
from tickvol.offline.frames import Note, frame_options, over_ticks
from tickvol.offline.replay.plan import Plan
from tickvol.sources.files import Ticks

_FORECAST_COLUMNS = ("variance", "q01", "q05", "q95", "q99", "seconds", "open_seconds")
_TYPES = {str: pl.String, int: pl.Int64, float: pl.Float64, bool: pl.Boolean}


class Replayed(NamedTuple):
    """The frames that `replay` gives with `full=True`."""

    rows: Any
    events: Any
    """A row an event, with a column for each field of `tickvol.messages.Event`."""
    scorecard: Any
    """A row for each symbol and horizon, with the fields of `tickvol.messages.Score`, as the replay ended."""


def _table(kind: type, messages: Sequence[msgspec.Struct]) -> pl.DataFrame:
    """A typed column for each of the messages' fields, even if there are no messages."""
    schema = {
        name: _TYPES[(get_args(hint) or [hint])[0]]
        for name, hint in get_type_hints(kind).items()
        if name[0] != "_"
    }
    return pl.DataFrame(
        {name: [getattr(each, name) for each in messages] for name in schema}, schema, strict=False
    )


def replay(
    frame: Any,
    *,
    every: str | None = None,
    horizon: str | None = None,
    clock: str | None = None,
    config: str | os.PathLike[str] | Mapping[str, Any] | None = None,
    columns: Mapping[str, str] | None = None,
    symbol: str | None = None,
    timezone: str | None = None,
    date: datetime.date | None = None,
    time_format: str | None = None,
    max_instruments: int | None = None,
    stamp: str | None = None,
    bar_length: str | None = None,
    where: Mapping[str, object] | None = None,
    horizons: Sequence[str] = (),
    full: bool = False,
) -> Any:
    """Runs the service's engine over a pandas or polars frame of ticks, and returns a frame of estimates.

    The rows and the options are those of `tickvol replay`, and the result is of the same library as `frame`.
    `config` is the path of a TOML file, or a mapping of instrument settings for every symbol. `columns` maps
    roles to names, as in `{"time": "when"}`. What had to be assumed or left out is told in warnings.
    Each of `horizons` adds its forecast's columns, such as `variance_1h`. With `full`, the result is a
    `Replayed`, which also has the events and the scorecard.
    Raises `tickvol.errors.TickvolError` if the frame or an option cannot be understood, or if there are more
    symbols than `max_instruments`, which is by default the service's setting of that name.
    """
    plan = Plan.checked(config, clock, every, horizon, max_instruments)
    if isinstance(horizons, str):
        raise TickvolError(f"horizons is a list of spans, not the text {horizons!r}")
    further = {span: Plan.checked(config, clock, every, span, max_instruments) for span in horizons}
    options = frame_options(columns, symbol, timezone, date, time_format, stamp, bar_length, where)

    def work(ticks: Ticks, note: Note) -> list[pl.DataFrame]:
        from tickvol.offline.replay.run import Replay

        run = Replay(ticks, plan, note)
        events: list[Event] = []
        rows = pl.concat(
            run.frames((lambda output, *_: events.extend(output.events())) if full else None), rechunk=True
        )
        # The engine is deterministic, so each further pass gives the same rows with another forecast.
        for span, other in further.items():
            parts = Replay(ticks, other, lambda _: None).frames()
            forecasts = pl.concat(
                part.select(pl.col(_FORECAST_COLUMNS).name.suffix(f"_{span}")) for part in parts
            )
            rows = rows.hstack(forecasts)
        if not full:
            return [rows]
        scores = [
            (name, each)
            for name in run.symbols
            if name in run.engine
            for each in run.engine.report(name).scorecard
        ]
        symbols = pl.Series("symbol", [name for name, _ in scores], pl.String)
        scorecard = _table(Score, [each for _, each in scores]).insert_column(0, symbols)
        return [rows, _table(Event, events).sort("ts_ns", "symbol", maintain_order=True), scorecard]

    frames = over_ticks("replay", frame, options, work)
    return Replayed(*frames) if full else frames[0]
