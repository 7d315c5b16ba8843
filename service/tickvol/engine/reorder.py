"""The trades that instruments with a `reorder_window` are holding back."""

import numpy as np

from tickvol.core.batch import RECORD
from tickvol.engine.state import Array
from tickvol_kernels.live.trades.reorder import reorder

NO_TRADES = np.zeros(0, RECORD)


class Reorderer:
    def __init__(self) -> None:
        # Both are by row. A window that was set to zero stays until its trades have left.
        self.windows: dict[int, int] = {}
        self.waiting: dict[int, Array] = {}

    def set_window(self, row: int, window_ns: int) -> None:
        if window_ns or row in self.waiting:
            self.windows[row] = window_ns
        else:
            self.windows.pop(row, None)

    def forget(self, row: int) -> None:
        self.windows.pop(row, None)
        self.waiting.pop(row, None)

    def add_to_activity(self, rows: list[int], activity: Array) -> None:
        """Counts these instruments' waiting trades, and delays by the window what the clock may close."""
        for each, row in zip(activity, rows, strict=True):
            if (window_ns := self.windows.get(row)) is not None:
                waiting = self.waiting.get(row, NO_TRADES)["ts_ns"]
                each["ticks"] += len(waiting)
                each["held"] += len(waiting)
                each["latest_ts_ns"] = waiting.max(initial=each["latest_ts_ns"])
                due = [ts_ns for ts_ns in (each["due_ns"], *waiting[:1]) if ts_ns]
                each["due_ns"] = min(due) + window_ns if due else 0

    def __call__(self, rows: list[int], records: Array) -> Array:
        """The records that may go on now. Each symbol's are in order, though no longer interleaved."""
        indices = [index for index, row in enumerate(rows) if row in self.windows]
        if not indices:
            return records
        affected = np.isin(records["symbol"], indices)
        own = records[affected]
        own = own[np.argsort(own["symbol"], kind="stable")]
        bounds = np.searchsorted(own["symbol"], np.add.outer(indices, [0, 1]))
        released = [
            self._pass(rows[i], i, own[start:stop]) for i, (start, stop) in zip(indices, bounds, strict=True)
        ]
        return np.concatenate([records[~affected], *released])

    def _pass(self, row: int, symbol: int, records: Array) -> Array:
        if not len(records):
            return records
        waiting, window_ns = self.waiting.pop(row, NO_TRADES), self.windows[row]
        queue = np.concatenate([waiting, records])
        if window_ns:
            out = np.empty(len(queue), RECORD)
            count, first, stop = reorder(queue, len(waiting), records, window_ns, out)
            if stop > first:
                self.waiting[row] = queue[first:stop].copy()
                self.waiting[row]["symbol"] = 0
            queue = out[:count]
        else:
            del self.windows[row]
        queue["symbol"] = symbol
        return queue
