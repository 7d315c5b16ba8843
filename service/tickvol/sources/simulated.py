"""A simulated market with the faults of a real one, whose true volatility is known.

For each instrument, with v its annualised variance and dt one step in years:

    log p'  = log p + √(v dt) z + jump
    log v'  = mean + φ (log v − mean) + σ (ρ z + √(1 − ρ²) w) + a rise with each jump

The instruments are correlated through one market factor m: z = b m + √(1 − b²) e, where b is the listing's
loading, and a share b² of its jumps are the market's.

Trades come at random, faster when volatility is high, at the bid or the ask around p. A few are bad prints.
A quoted instrument sends its bid and ask instead.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tickvol.core.batch import RECORD, TickBatch, bar_records, quote_records
from tickvol.core.calendars import SECONDS_PER_YEAR
from tickvol.core.spans import SECOND

REMEMBERED_SECONDS = 7_200

# Paths are drawn a minute at a time, so that they do not depend on when they are asked for.
_STEPS_A_SECOND = 50
_STEPS = 60 * _STEPS_A_SECOND
_HALF_LIFE_SECONDS = 600  # Chosen: of a shock to volatility.
_LOG_VARIANCE_SD = 0.7
_RISE_AT_A_JUMP = 0.8  # in log-variance
_JUMPS_A_SECOND = 1 / 900
_BAD_PRINTS_A_SECOND = 1 / 300
_JUMP_SIZES = (15, 30)  # Chosen: the least and most, in standard deviations of a second.

# Earlier days are drawn as bars, a day at a time and in longer steps. All chosen.
_DAY_SECONDS = 86_400
_BAR_SECONDS = 60
_STEPS_A_BAR = 60


@dataclass(frozen=True, slots=True)
class Listing:
    symbol: str
    price: float
    tick: float
    vol: float
    leverage: float  # ρ
    trades_a_second: float
    loading: float = 0.0  # b: its shocks' correlation with the market factor's
    quoted: bool = False


LISTINGS = (
    Listing("sim:COIN", 64_000, tick=0.5, vol=0.50, leverage=-0.3, trades_a_second=10, loading=0.5),
    Listing(
        "sim:FX", 1.085, tick=0.00001, vol=0.08, leverage=0.0, trades_a_second=5, loading=-0.4, quoted=True
    ),
    Listing("sim:INDEX", 5_200, tick=0.1, vol=0.17, leverage=-0.8, trades_a_second=7, loading=0.97),
    Listing("sim:OIL", 75, tick=0.01, vol=0.40, leverage=-0.4, trades_a_second=4, loading=0.35),
    Listing("sim:STOCK", 180, tick=0.01, vol=0.32, leverage=-0.6, trades_a_second=5, loading=0.9),
    Listing("sim:THIN", 12, tick=0.001, vol=0.85, leverage=-0.5, trades_a_second=0.5, loading=0.6),
)


def _either_way(random: np.random.Generator, least: float, most: float, count: int) -> NDArray[np.float64]:
    return random.uniform(least, most, count) * random.choice((-1, 1), count)


class _Shocks:
    """A run of steps: each one's standard normal shock, and its jump, which is mostly zero."""

    def __init__(
        self, random: np.random.Generator, steps: int, step_seconds: float, jumps_a_second: float
    ) -> None:
        self.step_seconds, self.jumps_a_second = step_seconds, jumps_a_second
        self.normal = random.standard_normal(steps)
        jumping = random.random(steps) < jumps_a_second * step_seconds
        self.jumps = jumping * _either_way(random, *_JUMP_SIZES, steps)


class _Instrument:
    def __init__(self, listing: Listing, random: np.random.Generator) -> None:
        self._listing, self._random = listing, random
        self._log_price = math.log(listing.price)
        self._excess = 0.0  # log v − mean
        self.vols: deque[float] = deque(maxlen=REMEMBERED_SECONDS + 60)  # at the end of each second

    def draw_path(self, market: _Shocks) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Each step's annualised volatility, and the log-price at its end."""
        loading, steps, seconds = self._listing.loading, len(market.normal), market.step_seconds
        own = _Shocks(self._random, steps, seconds, market.jumps_a_second)
        shocks = loading * market.normal + math.sqrt(1 - loading**2) * own.normal
        jumps = np.where(self._random.random(steps) < loading**2, np.sign(loading) * market.jumps, own.jumps)
        vol = self._listing.vol * np.exp(self._draw_excess(shocks, jumps != 0, market) / 2)
        sd_a_second = vol / math.sqrt(SECONDS_PER_YEAR)
        log_price = self._log_price + np.cumsum(sd_a_second * (shocks * math.sqrt(seconds) + jumps))
        self._log_price = log_price[-1]
        return vol, log_price

    def draw_minute(self, start_ns: int, market: _Shocks) -> NDArray[Any]:
        listing, random = self._listing, self._random
        vol, log_price = self.draw_path(market)
        self.vols.extend(vol[_STEPS_A_SECOND - 1 :: _STEPS_A_SECOND].tolist())

        pace = listing.trades_a_second * np.sqrt(vol / listing.vol)
        steps = np.flatnonzero(random.random(_STEPS) < pace / _STEPS_A_SECOND)
        ts_ns = start_ns + steps * (SECOND // _STEPS_A_SECOND)
        bid, ask = self._draw_quotes(np.exp(log_price[steps]))
        if listing.quoted:
            return quote_records(ts_ns, bid, ask)
        trades = np.zeros(len(steps), RECORD)
        trades["ts_ns"] = ts_ns
        trades["price"] = np.where(random.integers(2, size=len(steps)), ask, bid)
        trades["size"] = np.ceil(random.lognormal(2, 1, len(steps)))
        return trades

    def _draw_excess(
        self, shocks: NDArray[np.float64], jumps: NDArray[np.bool_], market: _Shocks
    ) -> NDArray[np.float64]:
        """Each step's log v − mean, which only earlier steps' shocks have moved."""
        persistence = 0.5 ** (market.step_seconds / _HALF_LIFE_SECONDS)  # φ
        rho, sigma = self._listing.leverage, _LOG_VARIANCE_SD * math.sqrt(1 - persistence**2)
        own = self._random.standard_normal(len(shocks))
        pushes = sigma * (rho * shocks + math.sqrt(1 - rho**2) * own)
        pushes += _RISE_AT_A_JUMP * (jumps - market.jumps_a_second * market.step_seconds)
        decay = persistence ** np.arange(1, len(shocks) + 1)
        path = np.concatenate(([self._excess], decay * (self._excess + np.cumsum(pushes / decay))))
        self._excess = path[-1]
        return path[:-1]

    def _draw_quotes(self, value: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The bid and the ask, a tick apart around each value. A few are far off."""
        listing, count = self._listing, len(value)
        bad = self._random.random(count) < _BAD_PRINTS_A_SECOND / listing.trades_a_second
        value = value * (1 + bad * _either_way(self._random, 0.01, 0.05, count))
        ticks = np.maximum(np.floor(value / listing.tick), 1)
        return np.round(ticks * listing.tick, 8), np.round((ticks + 1) * listing.tick, 8)


def earlier_bars(seed: int, end_ns: int, days: int) -> TickBatch:
    """One-minute bars of the same model, in time order. They end at the prices at which a market starts.

    They have no jumps. A bar hides a jump, so the filters would start from a level above the true one.
    """
    random = np.random.default_rng([seed, len(LISTINGS) + 1])
    a_day = _DAY_SECONDS // _BAR_SECONDS
    market = [_Shocks(random, a_day * _STEPS_A_BAR, _BAR_SECONDS / _STEPS_A_BAR, 0) for _ in range(days)]
    ends_ns = end_ns - np.arange(days * a_day)[::-1] * _BAR_SECONDS * SECOND
    parts = []
    for place, listing in enumerate(LISTINGS):
        instrument = _Instrument(listing, random)
        path = np.concatenate([instrument.draw_path(day)[1] for day in market])
        ticks = np.maximum(np.round(listing.price * np.exp(path - path[-1]) / listing.tick), 1)
        prices = np.round(ticks * listing.tick, 8).reshape(-1, _STEPS_A_BAR)
        ohlc = prices[:, 0], prices.max(axis=1), prices.min(axis=1), prices[:, -1]
        parts.append(bar_records(ends_ns, _BAR_SECONDS, *ohlc, symbol=place))
    return TickBatch([listing.symbol for listing in LISTINGS], _in_time_order(parts))


def _in_time_order(parts: list[NDArray[Any]]) -> NDArray[Any]:
    records = np.concatenate(parts)
    return records[np.argsort(records["ts_ns"], kind="stable")]


class SimulatedMarket:
    """The same seed gives the same trades, counted from `start_ns`, a whole second."""

    def __init__(self, seed: int, start_ns: int) -> None:
        self.now_ns = self._drawn_ns = start_ns
        self._instruments = {
            listing.symbol: _Instrument(listing, np.random.default_rng([seed, place]))
            for place, listing in enumerate(LISTINGS)
        }
        self._factor = np.random.default_rng([seed, len(LISTINGS)])
        self.symbols = list(self._instruments)
        self._coming = np.zeros(0, RECORD)

    def advance(self, until_ns: int) -> TickBatch:
        """The trades from the last call until this time, in time order."""
        self.now_ns = max(self.now_ns, until_ns)
        minutes = []
        while self._drawn_ns < self.now_ns:
            minutes.append(self._draw_minute())
        trades = np.concatenate([self._coming, *minutes]) if minutes else self._coming
        due, self._coming = np.split(trades, [np.searchsorted(trades["ts_ns"], self.now_ns)])
        return TickBatch(self.symbols, due)

    def truth(self, symbol: str, seconds: int) -> tuple[list[int], list[float]]:
        """The times and annualised volatilities of the last whole seconds, oldest first."""
        latest_ns = self.now_ns // SECOND * SECOND
        vols = list(self._instruments[symbol].vols)
        past = len(vols) - (self._drawn_ns - latest_ns) // SECOND
        vols = vols[max(past - seconds, 0) : past]
        return [latest_ns - back * SECOND for back in reversed(range(len(vols)))], vols

    def _draw_minute(self) -> NDArray[Any]:
        market = _Shocks(self._factor, _STEPS, 1 / _STEPS_A_SECOND, _JUMPS_A_SECOND)
        parts = [instrument.draw_minute(self._drawn_ns, market) for instrument in self._instruments.values()]
        for place, part in enumerate(parts):
            part["symbol"] = place
        self._drawn_ns += 60 * SECOND
        return _in_time_order(parts)
