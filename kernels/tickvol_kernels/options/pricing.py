"""Prices, Greeks and implied volatilities of European options, on whole arrays."""

import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtr

from tickvol_kernels.estimation.interface import Fit
from tickvol_kernels.numerics.checks import Floats, checked_choice, checked_count, checked_seed
from tickvol_kernels.options.black import black_values, implied_sds
from tickvol_kernels.options.duan import duan_values
from tickvol_kernels.options.fourier import RESOLUTION, Bates, bates_values

_HESTON = ("v", "kappa", "theta", "sigma", "rho")
_JUMPS = ("jump_rate", "jump_mean", "jump_sd")
MODELS = {
    "black": ("sigma",),
    "heston": _HESTON,
    "merton": ("sigma", *_JUMPS),
    "bates": (*_HESTON, *_JUMPS),
    "duan": ("omega", "alpha", "beta", "lambda", "h"),
}

_BUMP = 1e-3  # Chosen: the relative step of finite differences, whose error is then about a millionth.
_MOST_STEPS = 100_000  # Chosen: of a simulated path.
_ROUNDING = 4e-16  # Derived: the relative error of an intrinsic value.
_REASONS = np.array(
    [
        None,
        "the strike is not a positive number",
        "the time to expiry is not a positive number",
        "the forward or spot is not a positive number, or a rate is missing",
        "the price is missing",
        "the price is below the option's intrinsic value",
        "the price is not below its upper bound: the discounted forward for a call, or strike for a put",
        "the time value is too small to imply a volatility",
        "the model cannot be evaluated at this strike and expiry",
        "sigma is not a positive number",
    ],
    dtype=object,
)
_STRIKE, _YEARS, _FORWARD, _MISSING, _BELOW, _ABOVE, _NO_TIME_VALUE, _FAILED, _SIGMA = range(1, len(_REASONS))


@dataclass(frozen=True)
class ImpliedVols:
    """Arrays in the arguments' shape. Where `vol` is NaN, `reason` says why; elsewhere it is None."""

    vol: Floats
    reason: NDArray[np.object_]


@dataclass(frozen=True)
class OptionPrices:
    """Arrays in the arguments' shape. Where `price` or `implied_vol` is NaN, `reason` says why.

    `delta` and `gamma` are to the spot or the forward, whichever was given, and `theta` (a year) and `rho`
    hold that one fixed. `vega` is to today's volatility: `sigma`, or √v under Heston and Bates.
    """

    price: Floats
    implied_vol: Floats
    reason: NDArray[np.object_]
    delta: Floats | None = None
    gamma: Floats | None = None
    vega: Floats | None = None
    theta: Floats | None = None
    rho: Floats | None = None
    standard_error: Floats | None = None  # Of a simulated price.


def flat_arrays(**given: ArrayLike) -> tuple[tuple[int, ...], list[Floats]]:
    """The shape that these arguments broadcast to, and each of them flattened at that size."""
    arrays = []
    for name, values in given.items():
        try:
            arrays.append(np.asarray(values, dtype=np.float64))
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be numbers: {error}") from None
    try:
        shape = np.broadcast(*arrays).shape
    except ValueError:
        shapes = ", ".join(f"{name} {a.shape}" for name, a in zip(given, arrays, strict=True) if a.ndim)
        raise ValueError(f"the arrays' shapes do not match: {shapes}") from None
    return shape, [np.full(shape, each).ravel() for each in arrays]


def is_positive(values: Floats) -> NDArray[np.bool_]:
    return (values > 0) & (values < np.inf)


class _Terms:
    """The options' terms as flat arrays, with a `fault` for each: an index into `_REASONS`."""

    def __init__(self, forward: ArrayLike | None, spot: ArrayLike | None, **terms: ArrayLike) -> None:
        if (forward is None) == (spot is None):
            raise ValueError("give either the forward or the spot")
        self.on_spot = spot is not None
        level: Any = {"spot": spot} if self.on_spot else {"forward": forward}
        self.shape, arrays = flat_arrays(**level, **terms)
        self.underlying, self.strike, self.years, put, self.rate, dividend, self.extra = arrays
        if not self.on_spot and dividend.any():
            raise ValueError("a forward already allows for dividends: give the spot, or no dividend")
        if ((put != 0) & (put != 1)).any():
            raise ValueError("put must be true or false")
        self.sign = 1 - 2 * put
        self.carry = self.rate - dividend if self.on_spot else dividend
        self.forward = self.underlying * np.exp(self.carry * self.years) if self.on_spot else self.underlying
        self.discount = np.exp(-self.rate * self.years)
        self.k = np.log(self.strike / self.forward)
        self.intrinsic = np.maximum(self.sign * (self.forward - self.strike), 0)
        self.fault = np.zeros(len(put), dtype=np.intp)
        self.refuse(~is_positive(self.strike), _STRIKE)
        self.refuse(~is_positive(self.years), _YEARS)
        self.refuse(~is_positive(self.forward * self.discount), _FORWARD)

    def refuse(self, rows: NDArray[np.bool_], fault: int) -> None:
        if rows.any():
            self.fault[rows & (self.fault == 0)] = fault

    def vols(self, values: Floats, floor: Floats | float) -> Floats:
        """Implied volatilities. A value that is not above `floor` gets none."""
        vols = implied_sds(self.k, values) / np.sqrt(self.years)
        self.refuse(~(values > floor) | np.isnan(vols), _NO_TIME_VALUE)
        vols[self.fault != 0] = np.nan
        return vols.reshape(self.shape)


@np.errstate(all="ignore")
def implied_vol(
    price: ArrayLike,
    *,
    strike: ArrayLike,
    years: ArrayLike,
    forward: ArrayLike | None = None,
    spot: ArrayLike | None = None,
    put: ArrayLike = False,
    rate: ArrayLike = 0.0,
    dividend: ArrayLike = 0.0,
) -> ImpliedVols:
    """Black's volatility for each price. One that has none gets NaN and a reason, and spoils no other."""
    t = _Terms(forward, spot, strike=strike, years=years, put=put, rate=rate, dividend=dividend, price=price)
    values = (t.extra / t.discount - t.intrinsic) / t.forward
    rounding = _ROUNDING * (t.intrinsic > 0) * (1 + t.intrinsic / t.forward)
    t.refuse(np.isnan(t.extra), _MISSING)
    t.refuse(values < -rounding, _BELOW)
    t.refuse(t.extra >= t.discount * np.where(t.sign > 0, t.forward, t.strike), _ABOVE)
    return ImpliedVols(t.vols(values, rounding), _REASONS[t.fault].reshape(t.shape))


def _from_fit(model: str, fit: Fit) -> dict[str, float]:
    """Heston's estimates, with the variance filtered after the last return. They hold no risk premium."""
    if not model == fit.model == "heston":
        raise ValueError(
            f"only heston is priced from a fit: for {model}, give {', '.join(MODELS.get(model, ()))}"
        )
    return {name: fit.values[name] for name in MODELS[model] if name != "v"} | {
        "v": float(fit.run_filter().extra["variance"][-1])
    }


def _checked_parameters(model: str, given: Mapping[str, Any]) -> dict[str, Any]:
    names = MODELS[checked_choice("option model", model, MODELS)]
    if unknown := [name for name in given if name not in names]:
        raise ValueError(f"{model} has no parameter {unknown[0]!r}: it takes {', '.join(names)}")
    if missing := [name for name in names if name not in given]:
        raise ValueError(f"{model} needs a value for {', '.join(missing)}")
    if model == "black" and np.ndim(given["sigma"]):
        return dict(given)
    positive = {"kappa", "h", "v" if "v" in names else "sigma"}
    for name, value in given.items():
        if not isinstance(value, numbers.Real) or not math.isfinite(value):
            raise ValueError(f"{name} must be a finite number, not {value!r}")
        if name == "rho" and not -1 < float(value) < 1:
            raise ValueError(f"rho must be above -1 and below 1, not {value}")
        if name in positive and value <= 0:
            raise ValueError(f"{name} must be positive, not {value}")
        if name not in ("rho", "jump_mean", "lambda") and value < 0:
            raise ValueError(f"{name} must not be negative, not {value}")
    return {name: float(value) for name, value in given.items()}


# Each of these gives the `value`, and if asked its Greeks: undiscounted, for a forward of one, and of the
# out-of-the-money option.


def _black(k: Floats, years: Floats, sigma: Floats, greeks: bool) -> dict[str, Floats]:
    sd = sigma * np.sqrt(years)
    found = {"value": black_values(k, sd)}
    if greeks:
        d, sign = sd / 2 - k / sd, np.where(k >= 0, 1, -1)
        density = np.exp(-d * d / 2) / math.sqrt(2 * math.pi)
        found |= {"delta": sign * ndtr(sign * d), "gamma": density / sd}
        found |= {"vega": density * np.sqrt(years), "theta": -density * sd / (2 * years)}
    return found


def _fourier(k: Floats, years: Floats, p: dict[str, float], greeks: bool) -> dict[str, Floats]:
    merton = "v" not in p
    vol = p["sigma"] if merton else math.sqrt(p["v"])

    def values(k: Floats = k, years: Floats = years, vol: float = vol) -> Floats:
        steady = {"kappa": 1.0, "theta": vol**2, "sigma": 0.0, "rho": 0.0} if merton else {}
        return bates_values(k, years, Bates(**p | steady | {"v": vol**2}))

    def slope(at: Callable[[float], Floats]) -> Floats:
        return (at(1 + _BUMP) - at(1 - _BUMP)) / (2 * _BUMP)

    found = {"value": (value := values())}
    if greeks:
        step = _BUMP * np.maximum(vol * np.sqrt(years), np.minimum(value, 1))
        # A step across the forward changes which option is out of the money, and parity changes it back.
        up, down = (
            values(moved) + np.maximum(np.where(k >= 0, -1, 1) * np.expm1(moved), 0)
            for moved in (k + step, k - step)
        )
        first = (up - down) / (2 * step)
        gamma = np.maximum((up - 2 * value + down) / step**2 - first, 0)
        found |= {"delta": value - first, "gamma": gamma}
        found["vega"] = slope(lambda scale: values(vol=vol * scale)) / vol
        found["theta"] = -slope(lambda scale: values(years=years * scale)) / years
    return found


def _in_currency(t: _Terms, unit: dict[str, Floats]) -> dict[str, Floats]:
    """The price and Greeks of the options as they were given."""
    scale = t.discount * t.forward
    found = {"price": (price := scale * unit["value"] + t.discount * t.intrinsic)}
    found |= {name: scale * unit[name] for name in ("vega", "standard_error") if name in unit}
    if "delta" in unit:
        exposure = scale * (unit["delta"] + t.sign * ((t.k < 0) == (t.sign > 0)))
        found |= {"delta": exposure / t.underlying, "rho": t.years * (t.on_spot * exposure - price)}
    if "gamma" in unit:
        found["gamma"] = scale * unit["gamma"] / t.underlying**2
        found["theta"] = scale * unit["theta"] + t.rate * price - t.carry * exposure
    return {name: values.reshape(t.shape) for name, values in found.items()}


@np.errstate(all="ignore")
def price_options(
    model: str,
    parameters: Mapping[str, Any] | Fit,
    *,
    strike: ArrayLike,
    years: ArrayLike,
    forward: ArrayLike | None = None,
    spot: ArrayLike | None = None,
    put: ArrayLike = False,
    rate: ArrayLike = 0.0,
    dividend: ArrayLike = 0.0,
    greeks: bool = False,
    paths: int = 200_000,
    steps_per_year: int = 252,
    seed: int = 0,
) -> OptionPrices:
    """Price European options. One with bad terms gets NaN and a reason; bad parameters raise ValueError.

    Black's `sigma` may be an array. `paths`, `steps_per_year` and `seed` are for `duan`.
    """
    p = _checked_parameters(
        model, _from_fit(model, parameters) if isinstance(parameters, Fit) else parameters
    )
    sigma = p["sigma"] if model == "black" else 1.0
    t = _Terms(forward, spot, strike=strike, years=years, put=put, rate=rate, dividend=dividend, sigma=sigma)
    t.refuse(~is_positive(t.extra), _SIGMA)
    rows = np.flatnonzero(t.fault == 0)
    if model == "black":
        found = _black(t.k[rows], t.years[rows], t.extra[rows], greeks)
    elif model == "duan":
        steps = np.rint(t.years * checked_count("steps_per_year", steps_per_year, 1, 10**8)).clip(1)
        t.refuse(steps > _MOST_STEPS, _FAILED)
        rows = np.flatnonzero(t.fault == 0)
        paths = checked_count("paths", paths, 100, 10**8)
        value, error, delta = duan_values(t.k[rows], steps[rows], p, paths, checked_seed(seed))
        found = {"value": value, "standard_error": error} | ({"delta": delta} if greeks else {})
    else:
        rows = rows[np.argsort(t.years[rows], kind="stable")]
        found = _fourier(t.k[rows], t.years[rows], p, greeks)
    unit = {name: np.full(len(t.k), np.nan) for name in found}
    for name, values in found.items():
        unit[name][rows] = values
    t.refuse(np.isnan(unit["value"]), _FAILED)
    if model == "black":
        vols = np.where(t.fault == 0, t.extra, np.nan).reshape(t.shape)
    else:
        vols = t.vols(unit["value"], RESOLUTION)
    return OptionPrices(implied_vol=vols, reason=_REASONS[t.fault].reshape(t.shape), **_in_currency(t, unit))
