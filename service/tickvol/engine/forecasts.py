"""An instrument's latest term structure, packed so that another process can answer any horizon."""

import math
import struct
import zlib

import numpy as np

from tickvol.core.spans import SECOND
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


def forecast(outlook: bytes, symbol: str, horizon_ns: int) -> Forecast:
    """Answers one horizon from what `Engine.outlook` gave. Raises StateError if that cannot be read."""
    body, checksum = outlook[: -_CHECKSUM.size], outlook[-_CHECKSUM.size :]
    if not body or checksum != _CHECKSUM.pack(zlib.crc32(body)):
        raise StateError(f"the stored forecast of {symbol!r} is damaged")
    if body[0] != _VERSION or len(outlook) != _SIZE:
        raise StateError(f"the stored forecast of {symbol!r} is in format {body[0]}, from a newer tickvol")
    _, status, ts_ns, year = _HEAD.unpack_from(body)
    term_structure = np.frombuffer(body, "<f8", offset=_HEAD.size).reshape(ROWS, HORIZON_COUNT)
    seconds = horizon_ns / SECOND
    head = (symbol, ts_ns, STATUSES[status], seconds, year)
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
