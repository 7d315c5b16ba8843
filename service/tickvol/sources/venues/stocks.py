"""What the two feeds of US stocks share: which hours count."""

from collections.abc import Mapping
from datetime import datetime, time
from zoneinfo import ZoneInfo

from tickvol.sources.venues.candles import Candle, RestCandles
from tickvol.sources.venues.conditions import kept_conditions

_NEW_YORK = ZoneInfo("America/New_York")
_OPEN, _CLOSE = time(9, 30), time(16)
_EXTENDED_HOURS = "T"  # The sale condition.


class Hours:
    """Quotes and candles have no sale conditions, so the clock tells the extended hours."""

    def __init__(self, environ: Mapping[str, str]) -> None:
        self._extended = _EXTENDED_HOURS in kept_conditions(environ).letters

    def include(self, epoch_seconds: int) -> bool:
        return self._extended or _OPEN <= datetime.fromtimestamp(epoch_seconds, _NEW_YORK).time() < _CLOSE


class StockCandles(RestCandles):
    page = 10_000
    short_pages = True

    def __init__(self, url: str, stream: str, environ: Mapping[str, str]) -> None:
        super().__init__(url, stream, environ)
        self._hours = Hours(environ)

    def wanted(self, candle: Candle) -> bool:
        return self._hours.include(candle.start)
