"""What a model is: named parameters with their domains, and a simulator."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from tickvol_kernels.numerics.checks import Floats, checked_series

Values = dict[str, float]

MOST_SERIES = 50  # Chosen: a step's cost grows with the cube of their number.


@dataclass(frozen=True)
class Parameter:
    """A number between `low` and `high`. It may equal `low` only if `closed`."""

    name: str
    meaning: str
    low: float = -math.inf
    high: float = math.inf
    closed: bool = False
    default: float | None = None

    def checked(self, value: float) -> float:
        try:
            number = float(str(value) if isinstance(value, bool) else value)
        except (TypeError, ValueError, OverflowError):
            raise ValueError(f"{self.name} must be a number, not {value!r}") from None
        if not (self.low < number < self.high or (self.closed and number == self.low)):
            raise ValueError(f"{self.name} ({self.meaning}) must be {self._domain()}, not {number:g}")
        return number

    def _domain(self) -> str:
        limits = [f"{'at least' if self.closed else 'above'} {self.low:g}"] * math.isfinite(self.low)
        limits += [f"below {self.high:g}"] * math.isfinite(self.high)
        return " and ".join(limits) or "finite"

    def to_free(self, value: float) -> float:
        """Map the domain onto the whole real line, where optimisers and samplers work."""
        above = math.log(value - self.low) if math.isfinite(self.low) else None
        below = math.log(self.high - value) if math.isfinite(self.high) else None
        if above is None:
            return value if below is None else -below
        return above if below is None else (above - below) / 2

    def from_free(self, free: float) -> float:
        if math.isfinite(self.low) and math.isfinite(self.high):
            return (self.low + self.high + (self.high - self.low) * math.tanh(free)) / 2
        if math.isfinite(self.low):
            return self.low + math.exp(free)
        return self.high - math.exp(-free) if math.isfinite(self.high) else free


@dataclass(frozen=True)
class Simulation:
    """Simulated returns, the true log-variance behind each, and whatever else the model draws.

    The returns of several series have a column each, and their `log_variance` is that of their average.
    """

    returns: Floats
    log_variance: Floats
    extra: dict[str, np.ndarray] = field(default_factory=dict)

    def columns(self) -> dict[str, np.ndarray]:
        returns = {"return": self.returns}
        if self.returns.ndim == 2:
            returns = {f"return_{number}": each for number, each in enumerate(self.returns.T, 1)}
        return {**returns, "log_variance": self.log_variance, **self.extra}


@dataclass(frozen=True, kw_only=True)
class Model:
    name: str
    summary: str
    parameters: tuple[Parameter, ...]
    simulate: Callable[[Values, int, Floats | None, np.random.Generator], Simulation]
    default_method: str
    elapsed: Literal["refused", "optional", "required"] = "refused"
    check: Callable[[Values], None] | None = None  # Constraints that join several parameters.
    # The further parameters that some names imply: those of more lags, or of each of several series.
    implied: Callable[[tuple[str, ...]], tuple[Parameter, ...]] | None = None
    joint: bool = False  # Whether it describes several series, whose returns have a column each.

    def parameters_for(self, names: Collection[str]) -> tuple[Parameter, ...]:
        """The parameters of the model whose size suits these names."""
        return self.parameters + (self.implied(tuple(names)) if self.implied else ())

    def checked_returns(self, returns: ArrayLike) -> Floats:
        if not self.joint:
            return checked_series("returns", returns)
        table = np.asarray(returns)
        if table.ndim != 2 or not 2 <= table.shape[1] <= MOST_SERIES:
            raise ValueError(
                f"{self.name} needs a column of returns for each of 2 to {MOST_SERIES} series, "
                f"not an array of shape {table.shape}"
            )
        return np.column_stack(
            [checked_series(f"returns of series {number}", each) for number, each in enumerate(table.T, 1)]
        )

    def values(self, given: Mapping[str, float] | None, *, partial: bool = False) -> Values:
        """Validate parameters and add defaults. With `partial`, some may be left out, to be learnt."""
        known = {parameter.name: parameter for parameter in self.parameters_for(given or ())}
        defaults = {name: each.default for name, each in known.items() if each.default is not None}
        chosen = defaults | dict(given or {})
        if unknown := [name for name in chosen if name not in known]:
            raise ValueError(f"{self.name} has no parameter {unknown[0]!r}: it takes {', '.join(known)}")
        values = {name: each.checked(chosen[name]) for name, each in known.items() if name in chosen}
        missing = [f"{name} ({each.meaning})" for name, each in known.items() if name not in chosen]
        if missing and not partial:
            raise ValueError(f"{self.name} needs a value for {', '.join(missing)}")
        if self.check and not missing:
            self.check(values)
        return values

    def checked_elapsed(self, elapsed: ArrayLike | None, count: int | None) -> Floats | None:
        """The length of each of `count` steps, or None if all are one unit long."""
        if elapsed is None:
            if self.elapsed == "required":
                raise ValueError(f"{self.name} needs the elapsed time of each return")
            return None
        if self.elapsed == "refused":
            raise ValueError(f"{self.name} has equal steps, and takes no elapsed times")
        times = checked_series("elapsed times", elapsed)
        if count is not None and len(times) != count:
            raise ValueError(f"there are {len(times)} elapsed times for {count} returns")
        if len(bad := np.flatnonzero(times <= 0)):
            raise ValueError(f"elapsed times must be positive, but row {bad[0] + 1} has {times[bad[0]]:g}")
        return times
