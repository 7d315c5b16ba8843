"""Reads members' past minutes from their lasting series."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from tickvol.engine.portfolio import STEP_NS
from tickvol.engine.portfolio.past import Past
from tickvol.errors import StateError
from tickvol.store import Store, StoreError
from tickvol.store.connections.client import retry
from tickvol.store.state.series_reader import Query

_MOST_MINUTES, _MOST_SAMPLES = 7 * 1_440, 300_000  # Chosen, so that a large book starts within seconds.
# A row's columns, in the order in which worker/series.py stores them.
_LEVELS, _SUMS = 5, 3
_PRICE, _VOL, _BARS = 0, 1, 7


async def read_pasts(store: Store, symbols: Sequence[str], row: int) -> list[Past]:
    """Each symbol's minutes up to this one. A damaged series gives none."""
    minutes, pasts = min(_MOST_MINUTES, _MOST_SAMPLES // len(symbols)), []
    query = Query(STEP_NS, (row - minutes + 1) * STEP_NS, row * STEP_NS, minutes, _LEVELS, _SUMS)
    for symbol in symbols:
        try:
            series = await retry(partial(store.series(symbol).read, query), faults=StoreError)
        except StateError:
            pasts.append(Past(np.zeros(0, np.int64), np.zeros(0), np.zeros(0)))
            continue
        traded = (series.values[:, _BARS] > 0) & (series.spans_ns == STEP_NS)
        pasts.append(
            Past(series.marks_ns[traded], series.values[traded, _PRICE], series.values[traded, _VOL])
        )
    return pasts
