"""Where instruments' state lives: arrays with a row an instrument."""

from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tickvol.core.calendars import seconds_per_year
from tickvol.core.instruments import InstrumentSettings
from tickvol.core.spans import Horizon
from tickvol.engine.timetables import Schedules
from tickvol_kernels.live.filters import find_live_filter
from tickvol_kernels.live.filters.interface import OPTIONS
from tickvol_kernels.live.interface import Stage
from tickvol_kernels.live.local_time import CALENDAR_OPTIONS
from tickvol_kernels.live.records import EXTRAS, Record
from tickvol_kernels.live.stages import STAGES
from tickvol_kernels.numerics.simd import LANES
from tickvol_kernels.steps.cusum import cusum_threshold

Array = NDArray[Any]


@dataclass(frozen=True, slots=True)
class Instrument:
    """What does not change from tick to tick. A new epoch or new settings make a new one."""

    symbol: str
    epoch: str
    settings: InstrumentSettings
    row: int
    seconds_per_year: int
    banks: dict[str, int]  # each filter that it runs, with the length of its cloud

    @classmethod
    def of(cls, symbol: str, epoch: str, settings: InstrumentSettings, row: int) -> "Instrument":
        width = -(-settings.particles // LANES) * LANES
        names = ("particle", *settings.filters)
        banks = {name: width if find_live_filter(name).cloud_rows else 0 for name in names}
        return cls(symbol, epoch, settings, row, seconds_per_year(settings.calendar), banks)


class Part(NamedTuple):
    """One instrument's share of one of a stage's arrays."""

    stage: Stage
    row: Array  # a view, with a first axis of length one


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
        self.columns = EXTRAS + len(self.filter.extras) + self.filter.unpublished
        self.rows = Rows(
            state=(self.filter.state, ()),
            cloud=(np.float32, (self.filter.cloud_rows, width)),
            latest=(np.float64, (self.columns,)),  # its last output
        )
        self.row_of = np.full(1, -1, np.int64)  # by the instrument's row
        self.members = 0


class State:
    """Every instrument's records: `arrays` by stage, and `banks` by filter and number of particles.

    Each instrument answers for the `horizon`, if there is one, after those of its settings.
    """

    def __init__(self, horizon: Horizon | None = None) -> None:
        self.schedules, self._horizons = Schedules(), [horizon] if horizon else []
        self._rows = Rows(
            **{name: (stage.state, ()) for name, stage in STAGES.items()},
            options=(OPTIONS, ()),
            calendar_options=(CALENDAR_OPTIONS, ()),
        )
        self.arrays = self._rows.arrays
        self.banks: dict[tuple[str, int], Bank] = {}
        self.headline_of = np.full(1, "blend", object)  # by the instrument's row
        self.headlines: Counter[str] = Counter()
        """How many instruments name each filter as their headline."""

    def take(self) -> int:
        """A zeroed row for a new instrument."""
        row = self._rows.take()
        self.headline_of = self._padded(self.headline_of, "blend")
        for bank in self.banks.values():
            bank.row_of = self._padded(bank.row_of, -1)
        return row

    def configure(self, instrument: Instrument) -> None:
        """Applies its settings. The filters that it already runs keep their state."""
        settings = instrument.settings
        self._enrol(instrument.row, list(instrument.banks.items()), settings.headline)
        horizons = [*map(Horizon.parse, settings.horizons), *self._horizons]
        self.schedules.configure(self.arrays["calendar_options"][instrument.row], settings, horizons)
        self.arrays["options"][instrument.row] = (
            settings.gate,
            cusum_threshold(float(settings.steps_between_false_alarms)),
            settings.gate_kernel == "silverman",
            settings.resampling == "regularised",
        )

    def give_back(self, row: int) -> None:
        self._enrol(row, [], "blend")
        self._rows.give_back(row)

    def records(self, row: int) -> dict[str, Record]:
        """Views of one instrument's records, by stage."""
        return {name: self.arrays[name][row] for name in STAGES}

    def parts(self, instrument: Instrument) -> dict[str, Part]:
        """All that an instrument has learnt, by the names that snapshots use."""
        row = instrument.row
        parts = {name: Part(stage, self.arrays[name][row : row + 1]) for name, stage in STAGES.items()}
        for name, width in instrument.banks.items():
            bank = self.banks[name, width]
            own = bank.row_of[row]
            for kind, array in bank.rows.arrays.items():
                parts[name if kind == "state" else f"{name}:{kind}"] = Part(bank.filter, array[own : own + 1])
        return parts

    def _padded(self, array: Array, value: Any) -> Array:
        more = self._rows.capacity - len(array)
        return np.append(array, np.full(more, value, array.dtype)) if more else array

    def _enrol(self, row: int, keys: list[tuple[str, int]], headline: str) -> None:
        for key in keys:
            if key not in self.banks:
                bank = self.banks[key] = Bank(*key)
                bank.row_of = self._padded(bank.row_of, -1)
        for key, bank in list(self.banks.items()):
            wanted, held = key in keys, int(bank.row_of[row])
            if wanted and held < 0:
                bank.row_of[row] = bank.rows.take()
            elif held >= 0 and not wanted:
                bank.rows.give_back(held)
                bank.row_of[row] = -1
            bank.members += wanted - (held >= 0)
            if not bank.members:
                del self.banks[key]
        if headline != self.headline_of[row]:
            self.headlines = self.headlines + Counter([headline]) - Counter([self.headline_of[row]])
            del self.headlines["blend"]
            self.headline_of[row] = headline
