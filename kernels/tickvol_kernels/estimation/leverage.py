"""Leverage by sampling interval: ρ fitted to one price history at many bar lengths, and in tick time."""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tickvol_kernels.estimation.interface import Estimate, plain
from tickvol_kernels.estimation.sv_likelihood import gaussian_maximum
from tickvol_kernels.estimation.text import aligned, number
from tickvol_kernels.filters.interface import Problem
from tickvol_kernels.models import find_model
from tickvol_kernels.numerics.checks import Floats, checked_choice, checked_count, checked_series

MODELS = ("svl", "svl2")
_BARS = (1, 5, 15, 60, 300, 900, 3600, 14_400, 86_400)
_TICKS = (1, 10, 100, 1000, 10_000)
_LEAST_RETURNS, _MOST_RETURNS = 200, 20_000
_SHORTEST_CLOSURE = 1800  # seconds
_MOST_IDLE = 0.5
_LEAST_PERSISTENCE = 0.8  # A half-life of three returns.


@dataclass(frozen=True)
class Rung:
    """One clock: bars of `size` seconds or trades. `idle` is the share of them in which no price moved."""

    clock: str
    size: float
    returns: int
    idle: float
    rho: Estimate | None
    notes: tuple[str, ...]

    @property
    def label(self) -> str:
        if self.clock == "ticks":
            return f"ticks:{self.size:.0f}"
        units = {"d": 86_400, "h": 3600, "m": 60, "s": 1}
        unit = next((name for name, length in units.items() if self.size % length == 0), "ms")
        return f"time:{self.size / units.get(unit, 0.001):.10g}{unit}"


@dataclass(frozen=True)
class Leverage:
    model: str
    rungs: tuple[Rung, ...]

    def to_dict(self) -> dict[str, Any]:
        return plain(asdict(self))

    def summary(self) -> str:
        rows, notes = [["clock", "returns", "idle", "rho", "sd", "2.5%", "97.5%"]], []
        for rung in self.rungs:
            rho = rung.rho
            figures = (rho.estimate, rho.sd, rho.low, rho.high) if rho else (None,) * 4
            counts = f"{rung.returns:,}", number(rung.idle, ".0%")
            rows.append([rung.label, *counts, *(number(each, ".3f") for each in figures)])
            notes += [f"{rung.label}: {note}" for note in rung.notes]
        return "\n".join([aligned(rows), *[""] * bool(notes), *notes])

    def __str__(self) -> str:
        return self.summary()


def _returns(bar: Floats, log_prices: Floats, closures: Floats) -> tuple[Floats, Floats]:
    """Returns from each bar's last price, and their lengths in bars. `closures` counts those so far.

    The model cannot make a zero return, so a bar that is empty or unchanged lengthens the next return.
    One that spans a closure is left out, and so is the last bar, which may be unfinished.
    """
    ends = np.flatnonzero(np.diff(bar))
    ends = ends[(np.diff(log_prices[ends], prepend=np.nan) != 0) | (np.diff(closures[ends], prepend=0) != 0)]
    unbroken = np.diff(closures[ends]) == 0
    return np.diff(log_prices[ends])[unbroken], np.diff(bar[ends])[unbroken]


def _rung(model: str, clock: str, size: float, returns: Floats, lengths: Floats) -> Rung:
    returns, lengths = returns[-_MOST_RETURNS:], lengths[-_MOST_RETURNS:]
    idle = float(1 - len(lengths) / lengths.sum()) if len(lengths) else math.nan
    if len(returns) < _LEAST_RETURNS:
        return Rung(clock, size, len(returns), idle, None, (f"needs at least {_LEAST_RETURNS} returns",))
    # Real ticks never follow the model, so only sandwich errors are honest.
    with np.errstate(all="ignore"):
        best = gaussian_maximum(
            Problem(find_model(model), {}, returns, lengths / lengths.mean()), sandwich=True
        )
    doubts = {
        "mostly idle, so the price grid and bid-ask bounce may outweigh leverage": idle > _MOST_IDLE,
        "the fit finds fat tails and no lasting volatility, which pulls rho towards zero": (
            best.values["phi"] < _LEAST_PERSISTENCE
        ),
    }
    notes = tuple(text for text, applies in doubts.items() if applies)
    rho = best.space.estimates(best.point, best.covariance)["rho"]
    if math.isnan(rho.sd):
        return Rung(clock, size, len(returns), idle, None, ("these returns do not determine rho", *notes))
    return Rung(clock, size, len(returns), idle, rho, best.warnings + notes)


def leverage(
    seconds: ArrayLike,
    prices: ArrayLike,
    *,
    model: str = "svl",
    bars: Sequence[float] | None = None,
    ticks: Sequence[int] | None = None,
    progress: Callable[[str], None] | None = None,
) -> Leverage:
    """Fit ρ to clean trades, on bars of each length in seconds and of each number of trades.

    Without `bars` or `ticks`, it takes every usual size that gives enough returns. Each fit uses at most the
    latest 20,000 returns. `progress` is told each clock as it is done.
    """
    checked_choice("model for leverage", model, MODELS)
    times, levels = checked_series("times", seconds), checked_series("prices", prices)
    if len(times) != len(levels):
        raise ValueError(f"there are {len(times)} times for {len(levels)} prices")
    if levels.min() <= 0 or (gaps := np.diff(times, prepend=times[0])).min() < 0:
        raise ValueError("prices must be positive, and in time order")
    automatic = bars is None and ticks is None
    if not all(0.001 <= each < math.inf for each in bars or ()):
        raise ValueError("a bar must be at least a millisecond long")
    clocks = [("time", float(each)) for each in sorted(set(_BARS if automatic else bars or ()))]
    clocks += [
        ("ticks", checked_count("ticks", each, 1, 10**9))
        for each in sorted(set(_TICKS if automatic else ticks or ()))
    ]

    closure = max(_SHORTEST_CLOSURE, 100 * float(np.median(gaps[gaps > 0]) if gaps.any() else 0))
    log_prices, rungs = np.log(levels), []
    for clock, size in clocks:
        bar = (times if clock == "time" else np.arange(len(times), dtype=float)) // size
        closures = np.cumsum(gaps > max(closure, 4 * size if clock == "time" else 0), dtype=float)
        returns, lengths = _returns(bar, log_prices, closures)
        # Bars far shorter than the time between moves would only repeat one another.
        if not automatic or len(returns) >= max(_LEAST_RETURNS, lengths.sum() / 10):
            rungs.append(_rung(model, clock, size, returns, lengths))
            if progress:
                progress(rungs[-1].label)
    if not any(rung.returns >= _LEAST_RETURNS for rung in rungs):
        raise ValueError(
            f"no clock gives {_LEAST_RETURNS} returns that are not zero: there are too few price moves"
        )
    return Leverage(model, tuple(rungs))
