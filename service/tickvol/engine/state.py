"""Where instruments' state lives: arrays with a row an instrument."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tickvol.core.calendars import seconds_per_year
from tickvol.core.instruments import DEFAULT_FILTERS, InstrumentSettings, parse_horizon
from tickvol.core.spans import SECOND
from tickvol_kernels.live import find_live_filter, season
from tickvol_kernels.live.filters.interface import EXTRAS, OPTIONS
from tickvol_kernels.live.forecast.stage import OUTLOOK, RUNG
from tickvol_kernels.live.records import RUNGS
from tickvol_kernels.live.trades import ids, screen, tape
from tickvol_kernels.numerics.simd import LANES

Array = NDArray[Any]


@dataclass(frozen=True, slots=True)
class Instrument:
    """What does not change from tick to tick. A new epoch or new settings make a new one."""

    symbol: str
    epoch: str
    settings: InstrumentSettings
    row: int
    seconds_per_year: int
    horizons: tuple[tuple[str, float], ...]
    banks: dict[str, int]  # each filter that it runs, with the length of its cloud

    @classmethod
    def of(cls, symbol: str, epoch: str, settings: InstrumentSettings, row: int) -> "Instrument":
        horizons = tuple((span, parse_horizon(span) / SECOND) for span in settings.horizons)
        width = -(-settings.particles // LANES) * LANES
        names = (*DEFAULT_FILTERS, *settings.filters)
        banks = {name: width if find_live_filter(name).cloud_rows else 0 for name in names}
        return cls(symbol, epoch, settings, row, seconds_per_year(settings.calendar), horizons, banks)


def erase(rows: Array) -> None:
    rows.reshape(-1).view(np.uint8)[:] = 0  # Far quicker than field by field.


class Rows:
    """Arrays that grow together. A row is all zeros when it is handed out."""

    def __init__(self, **kinds: tuple[Any, tuple[int, ...]]) -> None:
        self.arrays = {name: np.zeros((1, *shape), dtype) for name, (dtype, shape) in kinds.items()}
        self._free = [0]
        self.capacity = 1

    def take(self) -> int:
        if not self._free:
            # The system gives zeroed pages only when they are touched, so spare rows cost no memory.
            self._free = list(range(2 * self.capacity - 1, self.capacity - 1, -1))
            self.capacity *= 2
            for name, old in self.arrays.items():
                grown = self.arrays[name] = np.zeros((self.capacity, *old.shape[1:]), old.dtype)
                grown[: len(old)].reshape(-1).view(np.uint8)[:] = old.reshape(-1).view(np.uint8)
        return self._free.pop()

    def give_back(self, row: int) -> None:
        for array in self.arrays.values():
            erase(array[row : row + 1])
        self._free.append(row)


class Bank:
    """One filter's state, for the instruments that run it with one number of particles."""

    def __init__(self, name: str, width: int) -> None:
        self.name, self.filter = name, find_live_filter(name)
        self.columns = EXTRAS + len(self.filter.extras)
        self.rows = Rows(
            state=(self.filter.state, ()),
            cloud=(np.float32, (self.filter.cloud_rows, width)),
            latest=(np.float64, (self.columns,)),
        )
        self.row_of = np.full(1, -1, np.int64)  # by the instrument's row
        self.headline = np.zeros(1, np.bool_)
        self.members = self.headlines = 0

    def fit(self, capacity: int) -> None:
        if (more := capacity - len(self.row_of)) > 0:
            self.row_of = np.append(self.row_of, np.full(more, -1))
            self.headline = np.append(self.headline, np.zeros(more, np.bool_))


BankKey = tuple[str, int]


class State:
    def __init__(self) -> None:
        self.rows = Rows(
            tape=(tape.TAPE, ()),
            ids=(ids.TABLES, ()),
            order=(tape.ORDER, ()),
            rival=(screen.RIVAL, ()),
            season=(season.PATTERN, ()),
            outlook=(OUTLOOK, ()),
            rungs=(RUNG, (RUNGS,)),
            options=(OPTIONS, ()),
        )
        self.arrays = self.rows.arrays
        self.banks: dict[BankKey, Bank] = {}

    def take(self) -> int:
        row = self.rows.take()
        for bank in self.banks.values():
            bank.fit(self.rows.capacity)
        return row

    def enrol(self, row: int, keys: list[BankKey], headline: str) -> None:
        """Run just these filters for the instrument. Those that it already runs keep their state."""
        for key in keys:
            if key not in self.banks:
                self.banks[key] = Bank(*key)
                self.banks[key].fit(self.rows.capacity)
        for key, bank in list(self.banks.items()):
            wanted, held = key in keys, int(bank.row_of[row])
            if wanted and held < 0:
                bank.row_of[row] = bank.rows.take()
            elif held >= 0 and not wanted:
                bank.rows.give_back(held)
                bank.row_of[row] = -1
            bank.members += wanted - (held >= 0)
            bank.headlines += (wanted and bank.name == headline) - bool(bank.headline[row])
            bank.headline[row] = wanted and bank.name == headline
            if not bank.members:
                del self.banks[key]

    def give_back(self, row: int) -> None:
        self.enrol(row, [], "")
        self.rows.give_back(row)

    def parts(self, instrument: Instrument, *names: str) -> dict[str, Array]:
        """Views, each with one row, of the named parts of what the instrument has learnt, or of all."""
        parts = {}
        for name in names or self._part_names(instrument):
            owner, _, own_name = name.rpartition(".")
            arrays, row = self.arrays, instrument.row
            if owner:
                bank = self.banks[owner, instrument.banks[owner]]
                arrays, row = bank.rows.arrays, bank.row_of[row]
            parts[name] = arrays[own_name][row : row + 1]
        return parts

    def _part_names(self, instrument: Instrument) -> list[str]:
        own = [name for name in self.arrays if name != "options"]
        return own + [
            f"{owner}.{name}" for owner in instrument.banks for name in ("state", "cloud", "latest")
        ]
