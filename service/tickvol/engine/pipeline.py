"""One batch's way through the compiled stages: tape, season, filters, forecast, numbering."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from tickvol.engine.cores import share_out
from tickvol.engine.state import Array, Bank, State, erase
from tickvol_kernels.live import sequence as batching
from tickvol_kernels.live.filters.interface import EXTRAS
from tickvol_kernels.live.forecast.stage import RESULT, forecast_bars
from tickvol_kernels.live.records import BAR, BARS, EVENT, EVENTS, RUNGS
from tickvol_kernels.live.season import mark_season
from tickvol_kernels.live.trades.tape import read_tape

_CHUNK = 2_048  # bars; few enough to stay in the processor's cache from stage to stage
_FIELDS = list(BAR.names or ())
_FROM_BAR_STAGES = [name for name in _FIELDS[_FIELDS.index("season") :] if name not in ("key", "step")]


@dataclass(slots=True)
class Chunk:
    """What a run of records gave: a row a bar, and events placed among them."""

    results: Array
    ladders: Array
    filters: dict[str, Array]
    events: Array
    broken: list[int]  # rows of instruments whose numbers were not finite


class Pipeline:
    def __init__(
        self, state: State, keep_events: Callable[[Array], Array], start_afresh: Callable[[int], None]
    ) -> None:
        self._state, self._keep_events, self._start_afresh = state, keep_events, start_afresh
        self._bars = np.zeros(_CHUNK, BAR)
        self._events = np.zeros(3 * _CHUNK, EVENT)  # The particle filter can add two for each bar.
        self._tape_events = self._events[:_CHUNK]
        self._written = np.zeros(2, np.int64)

    def run(self, rows: Array, records: Array) -> Iterator[Chunk]:
        """`rows` gives each of the batch's symbols its instrument's row, or -1."""
        arrays, written = self._state.arrays, self._written
        while len(records):
            done = read_tape(
                arrays["tape"],
                arrays["ids"],
                arrays["order"],
                arrays["rival"],
                rows,
                records,
                self._bars,
                self._tape_events,
                written,
            )
            records = records[done:]
            if written[BARS] or written[EVENTS]:
                try:
                    yield self._finish(self._bars[: written[BARS]])
                finally:
                    erase(self._bars[: written[BARS]])
                    erase(self._events[: written[EVENTS]])
                    written[:] = 0

    def _finish(self, bars: Array) -> Chunk:
        arrays, written = self._state.arrays, self._written
        chunk = self._estimate(bars)
        particle = chunk.filters["particle"]
        batching.add_particle_events(bars, particle, arrays["options"], self._events, written)
        events = self._events[: written[EVENTS]]
        if len(events):
            events = self._keep_events(events[np.argsort(events["position"], kind="stable")])
        batching.number(arrays["tape"], chunk.results, events)
        chunk.events = events
        return chunk

    def _estimate(self, bars: Array) -> Chunk:
        """Runs the bar stages. An instrument whose numbers break starts afresh from its very next bar."""
        chunk, withheld = self._run_stages(bars)
        places, results = np.arange(len(bars)), chunk.results
        while withheld:
            failed = np.flatnonzero(results["withheld"])
            rows, first = np.unique(results["instrument"][failed], return_index=True)
            later = np.zeros(len(places), np.bool_)
            for row, place in zip(rows.tolist(), failed[first].tolist(), strict=True):
                self._start_afresh(row)
                chunk.broken.append(row)
                later[place + 1 :] |= results["instrument"][place + 1 :] == row
            bars["started"][places[failed[first]]] = 0  # Its filters raise no event.
            places = places[later]
            again = bars[places]
            for name in _FROM_BAR_STAGES:
                again[name] = 0
            redone, withheld = self._run_stages(again)
            results = redone.results
            bars[places], chunk.results[places], chunk.ladders[places] = again, results, redone.ladders
            for name, table in redone.filters.items():
                chunk.filters[name][places] = table
        return chunk

    def _run_stages(self, bars: Array) -> tuple[Chunk, int]:
        arrays = self._state.arrays
        mark_season(arrays["season"], bars)
        filters: dict[str, Array] = {}
        named = np.zeros((len(bars), EXTRAS))
        for bank in self._state.banks.values():  # The Gaussian filter's was the first to be made.
            if bank.name not in filters:
                filters[bank.name] = np.zeros((len(bars), bank.columns))
            self._filter(bank, bars, filters[bank.name])
            if bank.headlines:
                chosen = bank.headline[bars["instrument"]]
                named[chosen] = filters[bank.name][chosen, :EXTRAS]

        results, ladders = np.empty(len(bars), RESULT), np.empty((len(bars), 3, RUNGS))
        gaussian, particle = filters["gaussian"], filters["particle"]
        withheld = forecast_bars(
            arrays["outlook"], arrays["rungs"], bars, gaussian, particle, named, results, ladders
        )
        return Chunk(results, ladders, filters, self._events[:0], []), withheld

    def _filter(self, bank: Bank, bars: Array, out: Array) -> None:
        own, options = bank.rows.arrays, self._state.arrays["options"]
        if bank.name == "gaussian":
            bank.filter.run(own["state"], own["cloud"], bank.row_of[bars["instrument"]], bars, options, out)
            return
        rows = np.empty(len(bars), np.int64)
        if count := batching.choose_rows(bank.row_of, bars, rows):
            particle_steps = count * own["cloud"].shape[2] if bank.members > 1 else 0
            share_out(
                lambda some: bank.filter.run(own["state"], own["cloud"], some, bars, options, out),
                rows,
                particle_steps,
            )
        batching.carry_forward(bank.row_of, bars, rows, own["latest"], out)
