"""A simulated market with the faults of a real one, whose true volatility is known.

For each instrument, with v its annualised variance and dt one step in years:

    log p'  = log p + √(v dt) z + jump
    log v'  = mean + φ (log v − mean) + σ (ρ z + √(1 − ρ²) w) + a rise with each jump

Trades come at random, faster when volatility is high, at the bid or the ask around p. A few are bad prints.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tickvol.core.batch import RECORD, TickBatch
from tickvol.core.calendars import SECONDS_PER_YEAR
from tickvol.core.spans import SECOND

REMEMBERED_SECONDS = 7_200

# Paths are drawn a minute at a time, so that they do not depend on when they are asked for.
_STEPS_A_SECOND = 50
_STEPS = 60 * _STEPS_A_SECOND
_PERSISTENCE = 0.5 ** (1 / (600 * _STEPS_A_SECOND))  # φ: a shock to volatility halves in ten minutes.
_LOG_VARIANCE_SD = 0.7
_RISE_AT_A_JUMP = 0.8  # in log-variance
_JUMPS_A_SECOND = 1 / 900
_BAD_PRINTS_A_SECOND = 1 / 300


@dataclass(frozen=True, slots=True)
class Listing:
    symbol: str
    price: float
    tick: float
    vol: float
    leverage: float  # ρ
    trades_a_second: float


LISTINGS = (
    Listing("sim:COIN", 64_000, tick=0.5, vol=0.50, leverage=-0.3, trades_a_second=10),
    Listing("sim:FX", 1.085, tick=0.00001, vol=0.08, leverage=0.0, trades_a_second=5),
    Listing("sim:INDEX", 5_200, tick=0.1, vol=0.17, leverage=-0.8, trades_a_second=7),
    Listing("sim:OIL", 75, tick=0.01, vol=0.40, leverage=-0.4, trades_a_second=4),
    Listing("sim:STOCK", 180, tick=0.01, vol=0.32, leverage=-0.6, trades_a_second=5),
    Listing("sim:THIN", 12, tick=0.001, vol=0.85, leverage=-0.5, trades_a_second=0.5),
)


class _Instrument:
    def __init__(self, listing: Listing, random: np.random.Generator) -> None:
        self._listing, self._random = listing, random
        self._log_price = math.log(listing.price)
        self._excess = 0.0  # log v − mean
        self.vols: deque[float] = deque(maxlen=REMEMBERED_SECONDS + 60)  # at the end of each second

    def draw_minute(self, start_ns: int) -> NDArray[Any]:
        listing, random = self._listing, self._random
        shocks = random.standard_normal(_STEPS)
        jumps = random.random(_STEPS) < _JUMPS_A_SECOND / _STEPS_A_SECOND
        vol = listing.vol * np.exp(self._draw_excess(shocks, jumps) / 2)
        self.vols.extend(vol[_STEPS_A_SECOND - 1 :: _STEPS_A_SECOND].tolist())

        sd_a_second = vol / math.sqrt(SECONDS_PER_YEAR)
        moves = shocks / math.sqrt(_STEPS_A_SECOND) + jumps * self._either_way(15, 30, _STEPS)
        log_price = self._log_price + np.cumsum(sd_a_second * moves)
        self._log_price = log_price[-1]

        pace = listing.trades_a_second * np.sqrt(vol / listing.vol)
        steps = np.flatnonzero(random.random(_STEPS) < pace / _STEPS_A_SECOND)
        trades = np.zeros(len(steps), RECORD)
        trades["ts_ns"] = start_ns + steps * (SECOND // _STEPS_A_SECOND)
        trades["price"] = self._draw_prints(np.exp(log_price[steps]))
        trades["size"] = np.ceil(random.lognormal(2, 1, len(steps)))
        return trades

    def _draw_excess(self, shocks: NDArray[np.float64], jumps: NDArray[np.bool_]) -> NDArray[np.float64]:
        """Each step's log v − mean, which only earlier steps' shocks have moved."""
        rho, sigma = self._listing.leverage, _LOG_VARIANCE_SD * math.sqrt(1 - _PERSISTENCE**2)
        own = self._random.standard_normal(_STEPS)
        pushes = sigma * (rho * shocks + math.sqrt(1 - rho**2) * own)
        pushes += _RISE_AT_A_JUMP * (jumps - _JUMPS_A_SECOND / _STEPS_A_SECOND)
        decay = _PERSISTENCE ** np.arange(1, _STEPS + 1)
        path = np.concatenate(([self._excess], decay * (self._excess + np.cumsum(pushes / decay))))
        self._excess = path[-1]
        return path[:-1]

    def _draw_prints(self, value: NDArray[np.float64]) -> NDArray[np.float64]:
        listing, count = self._listing, len(value)
        bad = self._random.random(count) < _BAD_PRINTS_A_SECOND / listing.trades_a_second
        value = value * (1 + bad * self._either_way(0.01, 0.05, count))
        ticks = np.floor(value / listing.tick) + self._random.integers(2, size=count)  # the bid or the ask
        return np.round(np.maximum(ticks, 1) * listing.tick, 8)

    def _either_way(self, least: float, most: float, count: int) -> NDArray[np.float64]:
        return self._random.uniform(least, most, count) * self._random.choice((-1, 1), count)


class SimulatedMarket:
    """The same seed gives the same trades, counted from `start_ns`, a whole second."""

    def __init__(self, seed: int, start_ns: int) -> None:
        self.now_ns = self._drawn_ns = start_ns
        self._instruments = {
            listing.symbol: _Instrument(listing, np.random.default_rng([seed, place]))
            for place, listing in enumerate(LISTINGS)
        }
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
        parts = [instrument.draw_minute(self._drawn_ns) for instrument in self._instruments.values()]
        for place, part in enumerate(parts):
            part["symbol"] = place
        self._drawn_ns += 60 * SECOND
        trades = np.concatenate(parts)
        return trades[np.argsort(trades["ts_ns"], kind="stable")]
