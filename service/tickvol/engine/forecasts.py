"""An instrument's latest term structure, packed so that another process can answer any horizon."""

import math
import struct
import zlib
from dataclasses import dataclass

import numpy as np

from tickvol.core.spans import SECOND, Horizon
from tickvol.engine.output import STATUSES
from tickvol.engine.state import Array
from tickvol.errors import StateError
from tickvol.messages import Forecast
from tickvol_kernels.live.forecast.horizons import ROWS, interpolate
from tickvol_kernels.live.records import HORIZON_COUNT

_VERSION = 1
_HEAD = struct.Struct("<BBqq")  # version, status, ts_ns, seconds_per_year
_CHECKSUM = struct.Struct("<I")
_SIZE = _HEAD.size + ROWS * HORIZON_COUNT * 8 + _CHECKSUM.size

_TAIL_RATIO = 5  # Derived: 5% of returns lie beyond the inner quantile, and 1% beyond the outer.


def pack_term_structure(status: str, ts_ns: int, seconds_per_year: int, term_structure: Array) -> bytes:
    body = _HEAD.pack(_VERSION, STATUSES.index(status), ts_ns, seconds_per_year) + term_structure.tobytes()
    return body + _CHECKSUM.pack(zlib.crc32(body))


@dataclass(frozen=True, slots=True)
class ForecastState:
    """One instrument's forecasts as of its last bar, for any horizon from any later time.

    A horizon is a `Horizon`, or a span in nanoseconds.
    """

    status: str
    ts_ns: int
    seconds_per_year: int
    _term_structure: Array

    @classmethod
    def read(cls, stored: bytes, symbol: str) -> "ForecastState":
        """Reads what `Engine.outlook` or the store's `forecast_state` gave, or raises StateError."""
        body, checksum = stored[: -_CHECKSUM.size], stored[-_CHECKSUM.size :]
        if not body or checksum != _CHECKSUM.pack(zlib.crc32(body)):
            raise StateError(f"the stored forecast of {symbol!r} is damaged")
        if body[0] != _VERSION or len(stored) != _SIZE:
            raise StateError(
                f"the stored forecast of {symbol!r} is in format {body[0]}, from a newer tickvol"
            )
        _, status, ts_ns, year = _HEAD.unpack_from(body)
        term_structure = np.frombuffer(body, "<f8", offset=_HEAD.size).reshape(ROWS, HORIZON_COUNT)
        return cls(STATUSES[status], ts_ns, year, term_structure)

    def variance(self, horizon: Horizon | int, from_ns: int | None = None) -> float:
        """The variance from the last known price to the horizon's end, or NaN if it is not known yet."""
        if not self._term_structure[0, 0] > 0:
            return math.nan
        return float(interpolate(self._term_structure, self.seconds(horizon, from_ns))[0])

    def seconds(self, horizon: Horizon | int, from_ns: int | None = None) -> float:
        """The horizon's length on the wall clock."""
        span_ns, trading_days = Horizon.of(horizon)
        return span_ns / SECOND + trading_days * 86_400

    def open_seconds(self, horizon: Horizon | int, from_ns: int | None = None) -> float:
        """The trading time expected in the horizon."""
        return self.seconds(horizon, from_ns)

    def is_open(self, ts_ns: int) -> bool:
        """Whether the market is expected to be trading at this time."""
        return self.open_seconds(SECOND, ts_ns) > 1 / 2


def forecast(outlook: bytes, symbol: str, horizon_ns: int) -> Forecast:
    """Answers one horizon from what `Engine.outlook` gave. Raises StateError if that cannot be read."""
    state = ForecastState.read(outlook, symbol)
    ts_ns, year, term_structure = state.ts_ns, state.seconds_per_year, state._term_structure
    seconds = horizon_ns / SECOND
    head = (symbol, ts_ns, state.status, seconds, year)
    if not term_structure[0, 0] > 0:
        unknown: dict[str, float | None] = {"0.95": None, "0.99": None}
        return Forecast(*head, None, None, None, None, None, None, unknown, dict(unknown))

    variance, inner, outer = map(float, interpolate(term_structure, seconds))
    # Beyond each quantile the loss is taken to be exponential, at the rate that joins the two.
    tail = (outer - inner) / math.log(_TAIL_RATIO)
    losses = {"0.95": inner, "0.99": outer}
    return Forecast(
        *head,
        variance,
        math.sqrt(variance / seconds * year),
        -outer,
        -inner,
        inner,
        outer,
        {level: -math.expm1(-loss) for level, loss in losses.items()},
        {level: (tail - math.expm1(-loss)) / (1 + tail) for level, loss in losses.items()},
    )
