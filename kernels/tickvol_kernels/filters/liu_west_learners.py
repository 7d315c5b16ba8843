"""How each model's parameters and data are put into a cloud's units, and read back."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from tickvol_kernels.filters.interface import Forecast, Problem, forecast_from_paths
from tickvol_kernels.filters.vasicek import forecast_level
from tickvol_kernels.models.heston import draw_paths, recover_noises, stationary_law
from tickvol_kernels.numerics.checks import Floats
from tickvol_kernels.steps.liu_west import priors, step, sweeps
from tickvol_kernels.steps.liu_west.cloud import STATE, Cloud
from tickvol_kernels.steps.liu_west.memory import HURST_GRID, LARGEST_NOISE, Memory

_Map = Callable[[Any], Any]


class Coordinate(NamedTuple):
    row: int
    into: _Map  # From the parameter to the cloud's row.
    back: _Map


def _linear(row: int, origin: float, unit: float) -> Coordinate:
    return Coordinate(row, lambda value: (value - origin) / unit, lambda free: origin + free * unit)


def _logarithmic(row: int, unit: float) -> Coordinate:
    least = math.exp(-sweeps.WIDEST_LOG)
    return Coordinate(
        row,
        lambda value: np.log(np.maximum(value / unit, least)),
        lambda free: np.exp(np.clip(free, -sweeps.WIDEST_LOG, sweeps.WIDEST_LOG)) * unit,
    )


def _bounded(row: int, low: float, high: float) -> Coordinate:
    middle, half = (low + high) / 2, (high - low) / 2
    return Coordinate(
        row,
        lambda value: np.arctanh((value - middle) / half),
        lambda free: middle + half * np.tanh(np.clip(free, -sweeps.WIDEST_ATANH, sweeps.WIDEST_ATANH)),
    )


def _typical_size(values: Floats, elapsed: Floats) -> float:
    """The deviation over a usual step, by a mean size that one wild value cannot carry off."""
    sizes = np.abs(values) / np.sqrt(elapsed)
    return float(np.minimum(sizes, 5 * np.median(sizes)).mean()) * math.sqrt(math.pi / 2)


class Learner(abc.ABC):
    """The units of one stretch of a series: a cloud sees (value − origin)/scale, and time in `tempo`s."""

    model: ClassVar[int]
    prior: ClassVar[Floats]

    def __init__(self, problem: Problem, tempo: float, scale: float, origin: float) -> None:
        self.problem, self.tempo, self.scale, self.origin = problem, tempo, scale, origin
        self.dt = problem.values.get("dt", 1.0) * tempo

    @classmethod
    def surprises(cls, series: Floats) -> Floats:
        """What shows the series' scale."""
        return series

    @classmethod
    def suited_to(cls, problem: Problem, rows: np.ndarray, tempo: float) -> "Learner":
        """With units taken from the given rows of the series."""
        elapsed = np.ones(len(rows)) if problem.elapsed is None else problem.elapsed[rows] / tempo
        scale = _typical_size(cls.surprises(problem.returns)[rows], elapsed)
        return cls(
            problem, tempo, scale, float(np.median(problem.returns[rows])) * (cls.model == step.VASICEK)
        )

    @property
    def drag(self) -> float:
        return 0.0

    @abc.abstractmethod
    def coordinates(self) -> dict[str, Coordinate]: ...

    @abc.abstractmethod
    def start(self, cloud: Cloud, known: bool, rng: np.random.Generator) -> None:
        """Set the state to suit the parameters, which are all fixed if `known`."""

    @abc.abstractmethod
    def state(self, mean: Floats, deviation: Floats) -> tuple[Floats, Floats]:
        """The reported state, from the cloud's."""

    @abc.abstractmethod
    def forecast(
        self, cloud: Cloud, chosen: np.ndarray, memory: Memory, horizon: int, rng: np.random.Generator
    ) -> Forecast:
        """Follow one path from each chosen particle."""

    def values_of(self, cloud: Cloud, chosen: np.ndarray) -> dict[str, Floats]:
        """A column of each parameter."""
        rows = cloud[:, chosen, None].astype(np.float64)
        return {name: each.back(rows[each.row]) for name, each in self.coordinates().items()}


class Sv(Learner):
    model, prior = step.SV, priors.SV

    def coordinates(self) -> dict[str, Coordinate]:
        if self.problem.values.get("phi", 1) <= 0:
            raise ValueError(f"liu-west needs a positive phi, not {self.problem.values['phi']:g}")
        rate = _logarithmic(sweeps.RATE, 1 / self.tempo)
        return {
            "mu": _linear(sweeps.LEVEL, self._log_unit(), 1.0),
            "phi": Coordinate(
                rate.row, lambda phi: rate.into(-np.log(phi)), lambda free: np.exp(-rate.back(free))
            ),
            "sigma": _logarithmic(sweeps.SIGMA, 1 / math.sqrt(self.tempo)),
        }

    def _log_unit(self) -> float:
        return 2 * math.log(self.scale) - math.log(self.tempo)

    def start(self, cloud: Cloud, known: bool, rng: np.random.Generator) -> None:
        if known:
            deviation = self.problem.values["sigma"] / math.sqrt(1 - self.problem.values["phi"] ** 2)
            cloud[STATE] = rng.normal(cloud[sweeps.LEVEL], deviation)

    def state(self, mean: Floats, deviation: Floats) -> tuple[Floats, Floats]:
        return mean + self._log_unit(), deviation

    def forecast(
        self, cloud: Cloud, chosen: np.ndarray, memory: Memory, horizon: int, rng: np.random.Generator
    ) -> Forecast:
        mu, phi, sigma = (column[:, 0] for column in self.values_of(cloud, chosen).values())
        x, states = (
            cloud[STATE, chosen].astype(np.float64) + self._log_unit(),
            np.empty((len(chosen), horizon)),
        )
        span = 1.0 if self.problem.elapsed is None else self.problem.elapsed[-1]
        for ahead in range(horizon):
            kept, span = phi**span, 1.0
            spread = sigma * np.sqrt((1 - kept**2) / (1 - phi**2))
            x = states[:, ahead] = mu + kept * (x - mu) + spread * rng.standard_normal(len(chosen))
        return forecast_from_paths(np.exp(states / 2) * rng.standard_normal(states.shape), states)


class Heston(Learner):
    model, prior = step.HESTON, priors.HESTON

    @property
    def drag(self) -> float:
        return self.scale / 2

    @property
    def unit(self) -> float:
        """The variance that the cloud calls one."""
        return self.scale * self.scale / self.dt

    def coordinates(self) -> dict[str, Coordinate]:
        return {
            "mu": _linear(sweeps.DRIFT, 0.0, self.scale / self.dt),
            "kappa": _logarithmic(sweeps.RATE, 1 / self.dt),
            "theta": _logarithmic(sweeps.LEVEL, self.unit),
            "sigma": _logarithmic(sweeps.SIGMA, self.scale / self.dt),
            "rho": _bounded(sweeps.RHO, -1, 1),
        }

    def start(self, cloud: Cloud, known: bool, rng: np.random.Generator) -> None:
        if known:
            cloud[STATE] = rng.gamma(*stationary_law(self.problem.values), cloud.shape[1]) / self.unit

    def state(self, mean: Floats, deviation: Floats) -> tuple[Floats, Floats]:
        return mean + np.log(self.unit), deviation

    def _noises(
        self,
        values: dict[str, Floats],
        chosen: np.ndarray,
        memory: Memory,
        horizon: int,
        rng: np.random.Generator,
    ) -> Floats:
        return rng.standard_normal((2, len(chosen), horizon))

    def forecast(
        self, cloud: Cloud, chosen: np.ndarray, memory: Memory, horizon: int, rng: np.random.Generator
    ) -> Forecast:
        values, start = (
            self.values_of(cloud, chosen),
            np.abs(cloud[STATE, chosen], dtype=np.float64) * self.unit,
        )
        spans = np.full(horizon, self.problem.values["dt"])
        returns, variances = draw_paths(
            values, start, spans, *self._noises(values, chosen, memory, horizon, rng)
        )
        return forecast_from_paths(returns, np.log(variances), prices=True)


class FractionalHeston(Heston):
    prior = priors.FRACTIONAL

    def coordinates(self) -> dict[str, Coordinate]:
        return super().coordinates() | {
            "hurst_variance": _bounded(sweeps.HURST_VARIANCE, 0, 1),
            "hurst_price": _bounded(sweeps.HURST_PRICE, 0, 1),
        }

    def _noises(
        self,
        values: dict[str, Floats],
        chosen: np.ndarray,
        memory: Memory,
        horizon: int,
        rng: np.random.Generator,
    ) -> Floats:
        """Carry on each path's two remembered noises, by the predictors nearest its Hurst indices."""
        (remembered, copy), lags = memory.marks, len(memory.returns)
        variances = memory.variances[copy, chosen].astype(np.float64) * self.unit
        returns = memory.returns.astype(np.float64) * self.scale
        past = recover_noises(values, returns, np.abs(variances[:, 1:]), variances[:, :-1], self.dt)
        noises = np.concatenate(
            [rng.standard_normal((2, len(chosen), horizon)), past], axis=2
        )  # Newest first.
        np.clip(noises, -LARGEST_NOISE, LARGEST_NOISE, out=noises)
        hurst = np.array([values["hurst_variance"][:, 0], values["hurst_price"][:, 0]])
        places = np.searchsorted((HURST_GRID[1:] + HURST_GRID[:-1]) / 2, hurst)
        for ahead in range(horizon):
            if ahead == 0 or remembered + ahead <= lags:
                law = memory.table[remembered + ahead][places]
            at = horizon - 1 - ahead
            mean = np.einsum("npl,npl->np", law[..., :lags], noises[..., at + 1 : at + 1 + lags])
            noises[..., at] = mean + np.sqrt(law[..., lags]) * noises[..., at]
        return noises[..., horizon - 1 :: -1]


class Vasicek(Learner):
    model, prior = step.VASICEK, priors.VASICEK

    @classmethod
    def surprises(cls, series: Floats) -> Floats:
        return np.diff(series, prepend=series[0])

    def coordinates(self) -> dict[str, Coordinate]:
        return {
            "kappa": _logarithmic(sweeps.RATE, 1 / self.dt),
            "theta": _linear(sweeps.LEVEL, self.origin, self.scale),
            "sigma": _logarithmic(sweeps.SIGMA, self.scale / math.sqrt(self.dt)),
            "noise": _logarithmic(sweeps.NOISE, self.scale),
        }

    def start(self, cloud: Cloud, known: bool, rng: np.random.Generator) -> None:
        cloud[STATE] = cloud[sweeps.LEVEL]
        cloud[sweeps.STATE_VARIANCE] = np.exp(2 * cloud[sweeps.SIGMA] - cloud[sweeps.RATE]) / 2

    def state(self, mean: Floats, deviation: Floats) -> tuple[Floats, Floats]:
        return self.origin + mean * self.scale, deviation * self.scale

    def forecast(
        self, cloud: Cloud, chosen: np.ndarray, memory: Memory, horizon: int, rng: np.random.Generator
    ) -> Forecast:
        columns = cloud[:, chosen, None].astype(np.float64)
        mean, deviation = self.state(columns[STATE], np.sqrt(columns[sweeps.STATE_VARIANCE]))
        values = self.values_of(cloud, chosen) | {"dt": self.problem.values["dt"]}
        return forecast_level(values, mean, deviation**2, self.problem.returns[-1], horizon, len(chosen), rng)


LEARNERS: dict[str, type[Learner]] = {
    "sv": Sv,
    "heston": Heston,
    "fractional-heston": FractionalHeston,
    "vasicek": Vasicek,
}
