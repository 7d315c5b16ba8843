"""Takes a batch through the compiled stages: trades, season, filters, forecast, week and sequence.

Each stage runs over a whole chunk of bars before the next, and none depends on where a chunk ends.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from tickvol.core.batch import RECORD
from tickvol.core.calendars import open_seconds
from tickvol.engine.cores import share_out
from tickvol.engine.state import Array, Bank, Instrument, State, erase
from tickvol.engine.timetables import TIMETABLES
from tickvol.engine.weekly import NO_FIGURES, Weekly, WeeklyFigures
from tickvol_kernels.live import local_time, marks, season, sequence, shifts
from tickvol_kernels.live.factors import gaussian
from tickvol_kernels.live.filters import particle
from tickvol_kernels.live.filters.interface import carry_forward, choose_rows
from tickvol_kernels.live.forecast.horizons import ROWS
from tickvol_kernels.live.forecast.stage import RESULT, forecast_bars
from tickvol_kernels.live.records import BAR, CURSOR, EVENT, EXTRAS, FROM_BAR_STAGES, HORIZON_COUNT, SILENCE
from tickvol_kernels.live.stages import LEARNING_FROM_BARS, STAGES
from tickvol_kernels.live.trades.order import SILENCE_SECONDS
from tickvol_kernels.live.trades.tape import read_tape

_CHUNK = 2_048  # Tuned: few enough bars to stay in the processor's cache from stage to stage.


@dataclass(slots=True)
class Chunk:
    """What a run of records gave: a row a bar, and events placed among them."""

    results: Array
    term_structures: Array
    filters: dict[str, Array]
    events: Array
    broken: list[int]  # rows of instruments whose numbers were not finite
    marks: Array | None = None  # the rows of lasting series that its bars finished
    weekly: WeeklyFigures = NO_FIGURES


class Pipeline:
    """Runs records through every stage.

    `instruments` are by row. `without` has the parts of the method that a benchmark switches off.
    """

    def __init__(
        self, state: State, instruments: Mapping[int, Instrument], without: int, weekly: Weekly
    ) -> None:
        self._state, self._instruments, self._weekly = state, instruments, weekly
        self._bars = np.zeros(_CHUNK, BAR)
        self._events = np.zeros(3 * _CHUNK, EVENT)  # The gate and the shifts can add two for each bar.
        self._trade_events, self._no_events = self._events[:_CHUNK], self._events[:0]
        self._marks = np.zeros(marks.ROWS_A_BAR * _CHUNK, marks.ROW)
        self._none_named = np.zeros((_CHUNK, EXTRAS))  # It stands in while every headline is the blend.
        self._cursor = np.zeros(1, CURSOR)
        self._cursor["without"] = without
        self._one_row, self._one_record = np.zeros(1, np.int64), np.zeros(1, RECORD)
        # Reading or writing a few values takes a fraction of the time through a memoryview.
        self._bars_written, self._events_written = self._cursor["bars"].data, self._cursor["events"].data
        self._row_view, self._record_bytes = self._one_row.data, self._one_record.view(np.uint8).data
        self._bar_bytes, self._event_bytes = self._bars.view(np.uint8).data, self._events.view(np.uint8).data

    def run(self, rows: Array, records: Array) -> Iterator[Chunk]:
        """Yields results. `rows` gives each of the batch's symbols its instrument's row, or -1."""
        while len(records):
            done, chunk = self._run_chunk(rows, records)
            if chunk is not None:
                yield chunk
            records = records[done:]

    def run_one(self, row: int, record: bytes) -> Chunk | None:
        """Does `run` for one record, whose `symbol` is zero."""
        self._row_view[0], self._record_bytes[:] = row, record
        return self._run_chunk(self._one_row, self._one_record)[1]

    def _run_chunk(self, rows: Array, records: Array) -> tuple[int, Chunk | None]:
        """Returns how many records were consumed, and their results if they had any."""
        arrays, bars, events = self._state.arrays, self._bars_written, self._events_written
        try:
            done = read_tape(
                arrays["trades"], arrays["ids"], rows, records, self._bars, self._trade_events, self._cursor
            )
            return done, self._finish(self._bars[: bars[0]]) if bars[0] or events[0] else None
        finally:
            if bars[0]:
                size = bars[0] * BAR.itemsize
                self._bar_bytes[:size], bars[0] = bytes(size), 0
            if events[0]:
                size = events[0] * EVENT.itemsize
                self._event_bytes[:size], events[0] = bytes(size), 0

    def _finish(self, bars: Array) -> Chunk:
        """Takes the trade stages' bars and events on to numbered results."""
        arrays = self._state.arrays
        local_time.mark_local_time(arrays["local_time"], arrays["calendar_options"], TIMETABLES.days, bars)
        chunk, withheld = self._run_bar_stages(bars)
        if withheld:
            self._restart_broken(bars, chunk)
        chunk.weekly = self._weekly.run(bars, chunk.results, chunk.term_structures)
        tables, sink = (chunk.filters["gaussian"], chunk.filters["particle"]), (self._events, self._cursor)
        particle.add_events(bars, chunk.filters["particle"], *sink)
        shifts.add_events(arrays["shifts"], bars, *tables, chunk.results, arrays["options"], *sink)
        if count := self._events_written[0]:
            events = self._events[:count]
            chunk.events = self._without_closures(events[np.argsort(events["position"], kind="stable")])
        repeats = sequence.number(arrays["sequence"], chunk.results, chunk.events)
        if finished := marks.add_bars(arrays["marks"], bars, chunk.results, self._marks):
            chunk.marks = self._marks[:finished].copy()
        if repeats:
            _drop_unnumbered(chunk)
        return chunk

    def _run_bar_stages(self, bars: Array) -> tuple[Chunk, int]:
        """Returns the results, and how many were withheld because they were not finite."""
        state, arrays, count = self._state, self._state.arrays, len(bars)
        season.mark_season(arrays["season"], bars)
        filters = {"gaussian": np.zeros((count, gaussian.COLUMNS))}
        gaussian.run(arrays["gaussian"], bars, filters["gaussian"])
        for bank in state.banks.values():
            if bank.name not in filters:
                filters[bank.name] = np.zeros((count, bank.columns))
            self._run_filter(bank, bars, filters[bank.name])

        named = np.zeros((count, EXTRAS)) if state.headlines else self._none_named
        for name in state.headlines:
            chosen = state.headline_of[bars["instrument"]] == name
            named[chosen] = filters[name][chosen, :EXTRAS]
        results, term_structures = np.empty(count, RESULT), np.empty((count, ROWS, HORIZON_COUNT))
        withheld = forecast_bars(
            arrays["forecast"],
            bars,
            filters["gaussian"],
            filters["particle"],
            named,
            results,
            term_structures,
        )
        return Chunk(results, term_structures, filters, self._no_events, []), withheld

    def _run_filter(self, bank: Bank, bars: Array, out: Array) -> None:
        own, options = bank.rows.arrays, self._state.arrays["options"]
        rows = np.empty(len(bars), np.int64)
        if count := choose_rows(bank.row_of, bars, rows):
            run, states, clouds = bank.filter.run, own["state"], own["cloud"]
            if count > 1 and bank.members > 1:
                share_out(
                    lambda some: run(states, clouds, some, bars, options, out), rows, count * clouds.shape[2]
                )
            else:
                run(states, clouds, rows, bars, options, out)
        carry_forward(bank.row_of, bars, rows, own["latest"], out)

    def _restart_broken(self, bars: Array, chunk: Chunk) -> None:
        """Starts each broken instrument afresh from its next bar, so the batch's length cannot matter."""
        places, results = np.arange(len(bars)), chunk.results
        while len(failed := np.flatnonzero(results["withheld"])):
            rows, first = np.unique(results["instrument"][failed], return_index=True)
            later = np.zeros(len(places), np.bool_)
            for row, place in zip(rows.tolist(), failed[first].tolist(), strict=True):
                self._forget_learning(row)
                chunk.broken.append(row)
                later[place + 1 :] |= results["instrument"][place + 1 :] == row
            bars["started"][places[failed[first]]] = 0  # Its filters raise no event.
            places = places[later]
            again = bars[places]
            for name in FROM_BAR_STAGES:
                again[name] = 0
            redone, _ = self._run_bar_stages(again)
            results = redone.results
            bars[places], chunk.results[places], chunk.term_structures[places] = (
                again,
                results,
                redone.term_structures,
            )
            for name, table in redone.filters.items():
                chunk.filters[name][places] = table

    def _forget_learning(self, row: int) -> None:
        for name, part in self._state.parts(self._instruments[row]).items():
            if name in LEARNING_FROM_BARS or name not in STAGES:
                erase(part.row)

    def _without_closures(self, events: Array) -> Array:
        """A silence is no gap if the instrument's calendar had the market closed for nearly all of it."""
        keep = np.ones(len(events), np.bool_)
        for i in np.flatnonzero(events["kind"] == SILENCE):
            event = events[i]
            if (calendar := self._instruments[event["instrument"]].settings.calendar) is not None:
                seconds = open_seconds(calendar, int(event["from_ts_ns"]), int(event["ts_ns"]))
                keep[i] = seconds > SILENCE_SECONDS
        return events[keep]


def _drop_unnumbered(chunk: Chunk) -> None:
    """Removes the results and events that were given no `seq`, and keeps the rest in their places."""
    chunk.events = chunk.events[chunk.events["seq"] > 0]
    kept = chunk.results["seq"] > 0
    chunk.events["position"] = np.append(0, kept.cumsum())[chunk.events["position"]]
    chunk.results, chunk.term_structures = chunk.results[kept], chunk.term_structures[kept]
    chunk.weekly = WeeklyFigures(chunk.weekly.steady[kept], chunk.weekly.asked[kept], chunk.weekly.from_marks)
    chunk.filters = {name: table[kept] for name, table in chunk.filters.items()}
