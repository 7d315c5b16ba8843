"""The engine: which instruments there are, and what can be asked of each."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tickvol.core.batch import RECORD, TickBatch, are_ticks
from tickvol.core.instruments import PRICE_SOURCES, Clock, InstrumentSettings
from tickvol.core.spans import SECOND, Horizon, parse_span
from tickvol.engine import snapshot as snapshots
from tickvol.engine.events import CLOCK_KINDS, clock_in_use
from tickvol.engine.forecasts import ForecastState, pack_now, pack_plan
from tickvol.engine.output import Output, status_of
from tickvol.engine.pipeline import Pipeline
from tickvol.engine.reorder import NO_TRADES, Reorderer
from tickvol.engine.state import Array, Instrument, State
from tickvol.engine.weekly import Weekly
from tickvol.errors import StateError
from tickvol.messages import Event, InstrumentReport, Score
from tickvol_kernels.live import marks, sequence, stages
from tickvol_kernels.live.forecast import stage as forecast
from tickvol_kernels.live.portfolio import samples
from tickvol_kernels.live.trades import tape

_NOT_FINITE = "its filters' state was no longer finite, so it is warming again"
# Tuned: a bar costs about 10 µs at these particles, and a new instrument about 300 µs.
_QUICK_TICKS, _QUICK_PARTICLES, _QUICK_FIRST_TICKS = 8_192, 1_024, 64


class Restored(NamedTuple):
    symbol: str
    warming: list[str]
    """The filters whose stored state could not be migrated, and which start again."""


class Engine:
    """Turns batches of ticks into messages, for any number of instruments. It is not thread-safe.

    Given `settings_for`, it creates an instrument in `epoch` at a symbol's first trade. Otherwise the caller
    must `configure` each of a batch's `newcomers` first. `horizon_ns` is that of the forecasts in
    `Output.table`, and `without` switches off parts of the method, for measuring what they add. With
    `every_ns`, it also forecasts from each multiple of that span, for `Output.from_marks`.
    """

    def __init__(
        self,
        settings_for: Callable[[str], InstrumentSettings] | None = None,
        horizon_ns: Horizon | int | None = None,
        *,
        epoch: str = "",
        without: int = 0,
        every_ns: int | None = None,
    ) -> None:
        self._settings_for, self._epoch = settings_for, epoch
        self._horizon = None if horizon_ns is None else Horizon.of(horizon_ns)
        self._rows: dict[str, int] = {}
        self._instruments: dict[int, Instrument] = {}
        self._state = State(self._horizon)
        self._weekly = Weekly(self._state, self._horizon, every_ns)
        self._reorderer = Reorderer()
        self._pipeline = Pipeline(self._state, self._instruments, without, self._weekly)

    def __contains__(self, symbol: str) -> bool:
        return symbol in self._rows

    @property
    def symbols(self) -> list[str]:
        return list(self._rows)

    def newcomers(self, batch: TickBatch) -> list[str]:
        """The symbols that have a tick in the batch, and no instrument."""
        if all(map(self._rows.__contains__, batch.symbols)):
            return []
        traded = np.unique(batch.records["symbol"][are_ticks(batch.records)]).tolist()
        return [batch.symbols[index] for index in traded if batch.symbols[index] not in self._rows]

    def process(self, batch: TickBatch) -> Output:
        """Takes a batch through every stage, and returns its estimates and events.

        The caller must have checked that trades' prices are finite and positive. How the ticks are split into
        batches changes no result. Raises KeyError, with nothing changed, for a trade of an unknown symbol
        if there is no `settings_for`, and ValueError for a record of an unknown kind.
        """
        records = batch.records
        if not records.flags.carray:  # numba would compile everything again for a read-only or strided array.
            records = records.copy()
        rows = [self._rows.get(symbol, -1) for symbol in batch.symbols]
        if -1 in rows:
            for symbol in self.newcomers(batch):
                if self._settings_for is None:
                    raise KeyError(f"the instrument {symbol!r} has not been configured")
                self.configure(symbol, self._settings_for(symbol))
            rows = [self._rows.get(symbol, -1) for symbol in batch.symbols]
        if self._reorderer.windows:
            records = self._reorderer(rows, records)
        chunks = list(self._pipeline.run(np.array(rows, np.int64), records))
        present = {row: self._instruments[row] for row in rows if row >= 0} if chunks else {}
        failures = {present[row].symbol: _NOT_FINITE for chunk in chunks for row in chunk.broken}
        return Output(chunks, present, self._horizon is not None, failures)

    def process_one(self, symbol: str, record: bytes) -> Output | None:
        """Does `process` for one record of an existing instrument, whose `symbol` field must be zero.

        It gives None in place of an empty output, which spares most ticks all but one compiled call.
        """
        row = self._rows[symbol]
        if row in self._reorderer.windows:
            return self.process(TickBatch([symbol], np.frombuffer(record, RECORD)))
        if (chunk := self._pipeline.run_one(row, record)) is None:
            return None
        failures = {symbol: _NOT_FINITE} if chunk.broken else {}
        return Output([chunk], {row: self._instruments[row]}, self._horizon is not None, failures)

    def may_be_slow(self, batch: TickBatch) -> bool:
        """Whether processing it could take tens of milliseconds: it is large, or may meet heavy filters."""
        if len(batch) > _QUICK_TICKS or sum(width for _, width in self._state.banks) > _QUICK_PARTICLES:
            return True
        return len(batch) > _QUICK_FIRST_TICKS and not all(map(self._rows.__contains__, batch.symbols))

    def configure(self, symbol: str, settings: InstrumentSettings, epoch: str | None = None) -> None:
        """Creates the instrument, in `epoch`, or changes its settings and keeps what it has learnt."""
        if symbol in self._rows:
            epoch = self.epoch(symbol)
        else:
            self._rows[symbol] = self._state.take()
        row, clock = self._rows[symbol], Clock.parse(settings.clock)
        instrument = self._place(symbol, self._epoch if epoch is None else epoch, settings, row)
        self._weekly.replan(row)
        tape.set_clock(self._state.arrays["trades"], row, CLOCK_KINDS.index(clock.kind), clock.size)
        self._configure_inputs(instrument)
        if settings.start is not None and not stages.activity(self._state.arrays, [row])["ticks"][0]:
            start = settings.start.model_dump()
            for stage, own in self._state.parts(instrument).values():
                if own.dtype == stage.state:
                    stage.start_warm(own[0], start)

    def settings(self, symbol: str) -> InstrumentSettings:
        return self._instruments[self._rows[symbol]].settings

    def epoch(self, symbol: str) -> str:
        return self._instruments[self._rows[symbol]].epoch

    def renumber(self, symbol: str, epoch: str, seq: int) -> None:
        """Moves the instrument to another epoch. `seq` is the last number used in it."""
        row = self._rows[symbol]
        self._instruments[row] = replace(self._instruments[row], epoch=epoch)
        sequence.resume(self._state.arrays["sequence"][row], seq)

    def carry_on(self, symbol: str, published: Any, published_ns: int, events: Sequence[Event] = ()) -> None:
        """Takes up the `seq` and counts that were `published`, where a replay has led to others.

        No estimate will be given for a bar that ends by `published_ns`, and none of the latest published
        `events` will be given again.
        """
        own = self._state.records(self._rows[symbol])
        sequence.resume(own["sequence"], published["seq"], published_ns)
        # A replay that holds more trades has yet to decide on some that the published messages cover.
        is_behind = self.activity([symbol])["held"][0] > published["held"]
        reported_ns = max((each.ts_ns - (not is_behind) for each in events), default=0)
        verdicts = [each for each in events if each.kind == "jump" or each.cause == "price"]
        held = [each for each in verdicts[-1:] if is_behind and each.ts_ns > tape.accepted_ns(own["trades"])]
        price, is_jump = (held[0].price or 0.0, held[0].kind == "jump") if held else (0.0, False)
        sequence.leave_out_events(own["sequence"], reported_ns, price, is_jump)
        counts = (published[name] for name in ("late", "duplicates", "outliers"))
        tape.set_counts(own["trades"], own["ids"], *counts)

    def forget(self, symbol: str) -> None:
        if (row := self._rows.pop(symbol, None)) is not None:
            self._release(row)

    def snapshot(self, symbol: str) -> bytes:
        """The instrument's settings and whole state, for `restore` in this or any later version."""
        instrument = self._instruments[self._rows[symbol]]
        waiting = self._reorderer.waiting.get(instrument.row, NO_TRADES)
        return snapshots.pack(instrument, self._state.parts(instrument), waiting)

    def restore(self, data: bytes) -> Restored:
        """Replaces or creates a snapshot's instrument. If it raises StateError, nothing has changed."""
        snapshot, row = snapshots.unpack(data), self._state.take()
        if len(snapshot.waiting):
            self._reorderer.waiting[row] = snapshot.waiting
        instrument = self._place(snapshot.symbol, snapshot.epoch, snapshot.settings, row)
        try:
            warming = snapshots.fill(self._state.parts(instrument), snapshot)
        except StateError:
            self._release(row)
            raise
        self._configure_inputs(instrument)  # A snapshot from before these settings does not hold them.
        if "week" not in snapshot.parts:
            stages.start_week(self._state.records(row))
        self.forget(snapshot.symbol)
        self._rows[snapshot.symbol] = row
        return Restored(snapshot.symbol, warming)

    def activity(self, symbols: Sequence[str]) -> Array:
        """An ACTIVITY record for each symbol. Trades in a reorder window count as consumed and held."""
        rows = [self._rows[symbol] for symbol in symbols]
        out = stages.activity(self._state.arrays, rows)
        if self._reorderer.windows:
            self._reorderer.add_to_activity(rows, out)
        return out

    def open_marks(self, symbols: Sequence[str]) -> tuple[list[int], list[Any]]:
        """Each symbol's latest admitted stamp, and the sums of its last bar's minute and hour."""
        arrays, rows = self._state.arrays, [self._rows[symbol] for symbol in symbols]
        latest = stages.activity(arrays, rows)["latest_ts_ns"]
        return latest.tolist(), marks.open_sums(arrays["marks"], rows).tolist()

    def report(self, symbol: str) -> InstrumentReport:
        """Its counts, settings, learnt parameters and scorecard."""
        instrument = self._instruments[self._rows[symbol]]
        own = self._state.records(instrument.row)
        seen = dict(zip(stages.ACTIVITY.names or (), self.activity([symbol]).item(), strict=True))
        calendar = instrument.settings.calendar if seen["latest_ts_ns"] else None
        return InstrumentReport(
            symbol=symbol,
            status=status_of(calendar, seen["progress"], seen["latest_ts_ns"]),
            **{name: seen[name] for name in ("ticks", "late", "duplicates", "outliers", "held", "progress")},
            clock=clock_in_use(seen["clock"], seen["bar_size"]),
            settings=instrument.settings.model_dump(mode="json"),
            parameters=stages.parameters(own, instrument.seconds_per_year),
            scorecard=[Score(*row) for row in forecast.scores(own["forecast"])],
        )

    def outlook(self, symbol: str) -> bytes | None:
        """What `forecast` needs to answer any horizon from any time; None before the first estimate."""
        return (now := self.outlook_now(symbol)) and now + self.outlook_plan(symbol)

    def outlook_now(self, symbol: str) -> bytes | None:
        """The small first part of the outlook, which changes with each bar."""
        instrument = self._instruments[row := self._rows[symbol]]
        if (latest := forecast.latest(self._state.arrays["forecast"][row])) is None:
            return None
        now = self._state.arrays["week"]["now"][row : row + 1]
        if now["end_ns"][0] != latest.end_ns:  # It was restored from a version without the weekly stage.
            now = now.copy()
            now["end_ns"], now["term_structure"] = latest.end_ns, latest.term_structure
        status = status_of(instrument.settings.calendar, latest.progress, latest.last_trade_ns)
        return pack_now(status, latest.end_ns, instrument.seconds_per_year, now)

    def outlook_plan(self, symbol: str) -> bytes:
        """The rest of the outlook, which changes only when `plan_revision` does."""
        week = self._state.arrays["week"][(row := self._rows[symbol]) : row + 1]
        return pack_plan(self._instruments[row], week["plan"], week["rule"][0])

    def plan_revision(self, symbol: str) -> int:
        return int(self._state.arrays["week"]["plan"]["revision"][self._rows[symbol]])

    def mark_until(self, symbol: str, end_ns: int) -> Iterator[Array]:
        """Forecasts from the marks between its last bar and `end_ns`, as MARK records. No tick may follow."""
        return self._weekly.mark_until(self._rows[symbol], end_ns)

    def forecast_state(self, symbol: str) -> ForecastState | None:
        """Its forecasts for any horizon from any later time; None before the first estimate."""
        stored = self.outlook(symbol)
        return None if stored is None else ForecastState.read(stored, symbol)

    def read_last_bars(self, symbols: Sequence[str], out: Array) -> None:
        """Writes each symbol's last bar into a portfolio's SAMPLE, with a `ts_ns` of 0 if it has none."""
        rows = np.array([self._rows.get(symbol, -1) for symbol in symbols], np.int64)
        samples.read_last_bars(self._state.arrays["trades"], self._state.arrays["forecast"], rows, out)

    def calibration(self, symbol: str) -> dict[str, Any]:
        """Settings that start this instrument warm. Empty if it has not itself finished warming."""
        start = stages.calibration(self._state.records(self._rows[symbol]))
        return {} if start is None else {"start": start}

    def _place(self, symbol: str, epoch: str, settings: InstrumentSettings, row: int) -> Instrument:
        instrument = self._instruments[row] = Instrument.of(symbol, epoch, settings, row)
        self._state.configure(instrument)
        self._reorderer.set_window(row, parse_span(settings.reorder_window, allow_zero=True))
        return instrument

    def _configure_inputs(self, instrument: Instrument) -> None:
        price_from = PRICE_SOURCES.index(instrument.settings.price_from)
        tape.configure(self._state.arrays["trades"][instrument.row], price_from, instrument.seconds_per_year)

    def _release(self, row: int) -> None:
        del self._instruments[row]
        self._reorderer.forget(row)
        self._state.give_back(row)


def warm_up(
    settings: Iterable[InstrumentSettings] = (), progress: Callable[[str], None] | None = None
) -> None:
    """Compiles, or loads from the cache, every kernel that these settings need."""
    records = np.zeros(40, RECORD)
    records["ts_ns"] = (1_700_000_000 + np.arange(len(records))) * SECOND
    records["price"] = 100 + np.sin(np.arange(len(records)) / 3) / 100
    optional = dict.fromkeys(name for each in settings for name in each.filters)
    for filters in [(), *((name,) for name in optional)]:
        if progress:
            progress(f"the {filters[0]} filter" if filters else "the engine")
        engine = Engine()
        engine.configure("A", InstrumentSettings(filters=filters, reorder_window="1ms"))
        engine.process(TickBatch(["A"], records)).messages()
        engine.report("A")
        if state := engine.forecast_state("A"):
            state.variance(SECOND, 0)
