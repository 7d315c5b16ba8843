"""The engine: which instruments there are, and what can be asked of each."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tickvol.core.batch import RECORD, TickBatch
from tickvol.core.calendars import open_seconds
from tickvol.core.instruments import Clock, InstrumentSettings
from tickvol.core.spans import SECOND, parse_span
from tickvol.engine import learnt
from tickvol.engine import snapshot as snapshots
from tickvol.engine.ahead import are_trades
from tickvol.engine.events import CLOCK_KINDS, clock_in_use
from tickvol.engine.forecasts import pack_outlook
from tickvol.engine.output import Output, status_of
from tickvol.engine.pipeline import Pipeline
from tickvol.engine.reorder import NO_TRADES, Reorderer
from tickvol.engine.state import Array, Instrument, State, erase
from tickvol.errors import StateError
from tickvol.messages import InstrumentReport
from tickvol_kernels.live.records import SILENCE
from tickvol_kernels.live.trades.tape import ACTIVITY, SILENCE_SECONDS, read_activity, set_clock
from tickvol_kernels.steps.cusum import cusum_threshold

_NOT_FINITE = "its filters' state was no longer finite, so it is warming again"
# Tuned: a bar costs about 10 µs at these particles, and a new instrument about 300 µs.
_QUICK_TICKS, _QUICK_PARTICLES, _QUICK_FIRST_TICKS = 8_192, 1_024, 64


class Engine:
    """`settings_for` and `epoch_for` are asked once, at a symbol's first trade. Not thread-safe."""

    def __init__(
        self,
        settings_for: Callable[[str], InstrumentSettings],
        epoch_for: Callable[[str], str],
        horizon_ns: int | None = None,
        *,
        without: int = 0,  # parts of the method to switch off, for measuring what they add
    ) -> None:
        self._settings_for, self._epoch_for, self._without = settings_for, epoch_for, without
        self._horizon = None if horizon_ns is None else horizon_ns / SECOND
        self._rows: dict[str, int] = {}
        self._instruments: dict[int, Instrument] = {}
        self._state = State()
        self._reorderer = Reorderer()
        self._pipeline = Pipeline(self._state, self._without_closures, self._start_afresh)

    def __contains__(self, symbol: str) -> bool:
        return symbol in self._rows

    @property
    def symbols(self) -> list[str]:
        return list(self._rows)

    def process(self, batch: TickBatch) -> Output:
        records = batch.records
        if not records.flags.carray:  # numba would compile everything again for a read-only or strided array.
            records = records.copy()
        rows = [self._rows.get(symbol, -1) for symbol in batch.symbols]
        if -1 in rows:
            records = self._admit_new(batch.symbols, rows, records)
        if self._reorderer.windows:
            records = self._reorderer(rows, records)
        chunks = list(self._pipeline.run(np.array(rows, np.int64), records))
        present = {row: self._instruments[row] for row in rows if row >= 0} if chunks else {}
        failures = {present[row].symbol: _NOT_FINITE for chunk in chunks for row in chunk.broken}
        return Output(chunks, present, self._horizon, failures)

    def may_be_slow(self, batch: TickBatch) -> bool:
        """Whether processing it could take tens of milliseconds: it is large, or may meet heavy filters."""
        if len(batch) > _QUICK_TICKS or sum(width for _, width in self._state.banks) > _QUICK_PARTICLES:
            return True
        return len(batch) > _QUICK_FIRST_TICKS and not all(map(self._rows.__contains__, batch.symbols))

    def _admit_new(self, symbols: list[str], rows: list[int], records: Array) -> Array:
        """Create instruments at their first trade, and drop what came for them before it."""
        unknown = np.array(rows)[records["symbol"]] < 0
        trades = np.flatnonzero(unknown & are_trades(records))
        indices, first = np.unique(records["symbol"][trades], return_index=True)
        born = np.full(len(symbols), len(records))
        born[indices] = trades[first]
        for index in indices.tolist():
            self.configure(symbols[index], self._settings_for(symbols[index]))
            rows[index] = self._rows[symbols[index]]
        early = unknown & (np.arange(len(records)) < born[records["symbol"]])
        return records[~early] if early.any() else records

    def _without_closures(self, events: Array) -> Array:
        """A silence is no gap if the instrument's calendar had the market closed for nearly all of it."""
        keep = np.ones(len(events), np.bool_)
        for i in np.flatnonzero(events["kind"] == SILENCE):
            event = events[i]
            if (calendar := self._instruments[event["instrument"]].settings.calendar) is not None:
                keep[i] = (
                    open_seconds(calendar, int(event["stamp_ns"]), int(event["ts_ns"])) > SILENCE_SECONDS
                )
        return events[keep]

    def _start_afresh(self, row: int) -> None:
        """Forget what an instrument's later stages have learnt. Its counts and numbering go on."""
        for name, part in self._state.parts(self._instruments[row]).items():
            if name not in ("tape", "ids", "order", "rival"):
                erase(part)

    def _place(self, symbol: str, epoch: str, settings: InstrumentSettings, row: int) -> Instrument:
        instrument = self._instruments[row] = Instrument.of(symbol, epoch, settings, row)
        self._state.enrol(row, list(instrument.banks.items()), settings.headline)
        self._state.arrays["options"][row] = (
            settings.gate,
            cusum_threshold(float(settings.steps_between_false_alarms)),
            settings.gate_kernel == "silverman",
            settings.resampling == "regularised",
        )
        return instrument

    def configure(self, symbol: str, settings: InstrumentSettings) -> None:
        """Create the instrument, or change its settings and keep what it has learnt."""
        if is_new := symbol not in self._rows:
            epoch, row = self._epoch_for(symbol), self._state.take()
            self._rows[symbol] = row
        else:
            epoch, row = self.epoch(symbol), self._rows[symbol]
        instrument = self._place(symbol, epoch, settings, row)
        self._reorderer.set_window(row, parse_span(settings.reorder_window, allow_zero=True))
        tapes, clock = self._state.arrays["tape"], Clock.parse(settings.clock)
        if is_new:
            tapes[row]["instrument"], tapes[row]["without"] = row, self._without
        set_clock(tapes, row, CLOCK_KINDS.index(clock.kind), clock.size)
        if settings.start is not None and tapes[row]["ticks"] == 0:
            learnt.start_warm(self._state.parts(instrument), settings.start)

    def settings(self, symbol: str) -> InstrumentSettings:
        return self._instruments[self._rows[symbol]].settings

    def epoch(self, symbol: str) -> str:
        return self._instruments[self._rows[symbol]].epoch

    def renumber(self, symbol: str, epoch: str, seq: int) -> None:
        """`seq` is the last number used."""
        row = self._rows[symbol]
        self._instruments[row] = replace(self._instruments[row], epoch=epoch)
        self._state.arrays["tape"][row]["seq"] = seq

    def forget(self, symbol: str) -> None:
        if (row := self._rows.pop(symbol, None)) is not None:
            self._release(row)

    def _release(self, row: int) -> None:
        del self._instruments[row]
        self._reorderer.forget(row)
        self._state.give_back(row)

    def snapshot(self, symbol: str) -> bytes:
        instrument = self._instruments[self._rows[symbol]]
        parts = self._state.parts(instrument)
        parts["tape"] = parts["tape"].view(np.uint8).copy().view(parts["tape"].dtype)
        parts["tape"]["instrument"] = 0  # The row is this engine's business alone.
        return snapshots.pack(
            instrument, parts | {"waiting": self._reorderer.waiting.get(instrument.row, NO_TRADES)}
        )

    def restore(self, data: bytes) -> str:
        """Replace or create the snapshot's instrument, and give its symbol. A StateError changes nothing."""
        symbol, epoch, settings, stored = snapshots.unpack(data)
        row = self._state.take()
        parts = self._state.parts(self._place(symbol, epoch, settings, row))
        waiting = np.zeros(len(stored.get("waiting", b"")) // RECORD.itemsize, RECORD)
        try:
            snapshots.fill(parts | {"waiting": waiting}, stored)
        except StateError:
            self._release(row)
            raise
        parts["tape"]["instrument"] = row
        if "order" not in stored:  # The first release kept its queue of leaps in the tape.
            for name in ("leap_ns", "leap_price"):
                parts["order"][name][0, :3] = parts["tape"][name][0]
        if len(waiting):
            self._reorderer.waiting[row] = waiting
        self._reorderer.set_window(row, parse_span(settings.reorder_window, allow_zero=True))
        self.forget(symbol)
        self._rows[symbol] = row
        return symbol

    def activity(self, symbols: Sequence[str]) -> Array:
        """Counts and times for each symbol. `due_ns` is when a CLOCK record would change something, or 0."""
        rows = [self._rows[symbol] for symbol in symbols]
        out = np.empty(len(rows), ACTIVITY)
        arrays = self._state.arrays
        read_activity(arrays["tape"], arrays["order"], arrays["outlook"], np.array(rows, np.int64), out)
        if self._reorderer.windows:
            for each, row in zip(out, rows, strict=True):
                if (window_ns := self._reorderer.windows.get(row)) is not None:
                    waiting = self._reorderer.waiting.get(row, NO_TRADES)["ts_ns"]
                    each["ticks"] += len(waiting)
                    each["held"] += len(waiting)
                    each["latest_ts_ns"] = waiting.max(initial=each["latest_ts_ns"])
                    due = [ts_ns for ts_ns in (each["due_ns"], *waiting[:1]) if ts_ns]
                    each["due_ns"] = min(due) + window_ns if due else 0
        return out

    def report(self, symbol: str) -> InstrumentReport:
        instrument = self._instruments[self._rows[symbol]]
        parts = self._state.parts(instrument, "tape", "season", "rungs", "gaussian.state")
        _, ticks, late, duplicates, outliers, held, latest_ns, _, _, progress = self.activity([symbol]).item()
        tape = parts["tape"][0]
        return InstrumentReport(
            symbol,
            status_of(instrument.settings.calendar if latest_ns else None, progress, latest_ns),
            *(ticks, late, duplicates, outliers, held, progress),
            clock_in_use(int(tape["clock"]), int(tape["bar_size"])),
            instrument.settings.model_dump(mode="json"),
            learnt.parameters(parts, instrument.seconds_per_year),
            learnt.scorecard(parts),
        )

    def outlook(self, symbol: str) -> bytes | None:
        """What `forecast` needs to answer any horizon; None before the first estimate."""
        instrument = self._instruments[self._rows[symbol]]
        _, _, bars, end_ns, last_ns, _, progress, *_, ladder = self._state.arrays["outlook"].item(
            instrument.row
        )
        if not bars:
            return None
        status = status_of(instrument.settings.calendar, progress, last_ns)
        return pack_outlook(status, end_ns, instrument.seconds_per_year, ladder)

    def calibration(self, symbol: str) -> dict[str, Any]:
        """Settings that start this instrument warm. Empty if it has not itself finished warming."""
        start = learnt.warm_start(self._state.parts(self._instruments[self._rows[symbol]]))
        return {} if start is None else {"start": start}


def warm_up(
    settings: Iterable[InstrumentSettings] = (), progress: Callable[[str], None] | None = None
) -> None:
    """Compile, or load from the cache, every kernel that these settings need."""
    records = np.zeros(40, RECORD)
    records["ts_ns"] = (1_700_000_000 + np.arange(len(records))) * SECOND
    records["price"] = 100 + np.sin(np.arange(len(records)) / 3) / 100
    optional = dict.fromkeys(name for each in settings for name in each.filters)
    for filters in [(), *((name,) for name in optional)]:
        if progress:
            progress(f"the {filters[0]} filter" if filters else "the engine")
        chosen = InstrumentSettings(filters=filters, reorder_window="1ms")
        engine = Engine(lambda _, chosen=chosen: chosen, lambda _: "")  # type: ignore[misc]
        engine.process(TickBatch(["A"], records)).messages()
        engine.report("A")
