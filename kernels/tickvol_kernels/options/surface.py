"""A volatility surface fitted to a chain of quotes, with all that is reported about it."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tickvol_kernels.numerics.checks import Floats, checked_choice
from tickvol_kernels.options.black import implied_sds
from tickvol_kernels.options.calibration import HestonCalibration, calibrate_heston
from tickvol_kernels.options.chain import Smile, boards, smiles
from tickvol_kernels.options.index import implied_variance, index_30d
from tickvol_kernels.options.mixture import fit_mixture
from tickvol_kernels.options.pricing import flat_arrays, is_positive
from tickvol_kernels.options.shapes import Shape, find_arbitrage
from tickvol_kernels.options.smoothers import SMOOTHERS, Smoother
from tickvol_kernels.options.ssvi import fit_ssvi

METHODS = ("mixture", "ssvi", *SMOOTHERS)

_BANDWIDTH = (0.02, 0.02)  # Chosen: the smoothers' default, in k and in years.
_GRID = np.arange(-4, 5) / 2  # Chosen: the reported strikes, in at-the-money standard deviations.
_MOST_EXPIRIES = 500  # Chosen: more than any exchange lists on one underlying.
_POOR_FIT = 0.75  # Chosen: a smaller share of quotes inside their spread gets a note.
_LARGE_ERROR = 0.1  # Chosen: so does an error above this share of the median volatility.
# Heston's model is fitted where a diffusion can hope to fit. All three are chosen.
_HESTON_YEARS = 7 / 365  # The shortest expiry, if two or more are this long.
_HESTON_SDS = 2.0  # The furthest strike, in standard deviations at its own volatility.
_HESTON_QUOTES = 25  # The most of each expiry, so that each weighs about the same.


def plain(value: Any) -> Any:
    """The same data for JSON: lists for arrays, and None for NaN."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {name: plain(each) for name, each in value.items()}
    if isinstance(value, list):
        return [plain(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@dataclass(frozen=True)
class Surface:
    """A fitted surface. `quotes` holds a column for each fact about the quotes that were fitted."""

    method: str
    expiries: list[dict[str, Any]]
    index_30d: float
    rmse_vol: float
    inside_spread: float
    arbitrage: list[dict[str, Any]]
    heston: HestonCalibration | None
    quotes: dict[str, np.ndarray]
    set_aside: dict[str, int]
    notes: list[str]
    _shape: Shape = field(repr=False)

    def forward(self, years: ArrayLike) -> Floats:
        """Log-linear between expiries, and the nearest expiry's outside them."""
        times, forwards = np.array([(each["years"], each["forward"]) for each in self.expiries]).T
        return np.exp(np.interp(np.asarray(years, dtype=float), times, np.log(forwards)))

    def implied_vol(self, strike: ArrayLike, years: ArrayLike) -> Floats:
        return self._evaluate(self._shape.vols, strike, years)

    def local_vol(self, strike: ArrayLike, years: ArrayLike) -> Floats:
        """Dupire's local volatility. It is NaN where the surface has arbitrage."""
        return self._evaluate(self._shape.local_vols, strike, years)

    @np.errstate(all="ignore")
    def _evaluate(self, at: Callable[[Floats, float], Floats], strike: ArrayLike, years: ArrayLike) -> Floats:
        shape, (strikes, times) = flat_arrays(strike=strike, years=years)
        found, valid = np.full(len(times), np.nan), is_positive(strikes) & is_positive(times)
        for time in np.unique(times[valid]):
            rows = valid & (times == time)
            found[rows] = at(np.log(strikes[rows] / self.forward(time)), float(time))
        return found.reshape(shape)

    def to_dict(self) -> dict[str, Any]:
        """What `tickvol surface --json` prints."""
        report = {name: value for name, value in vars(self).items() if name != "_shape"}
        return plain(
            report | {"quotes": len(self.quotes["k"]), "heston": self.heston and asdict(self.heston)}
        )


def _shape(method: str, chain: list[Smile], bandwidth: tuple[float, float] | None) -> Shape:
    if method in SMOOTHERS:
        if len(widths := bandwidth or _BANDWIDTH) != 2 or not all(0 < each < math.inf for each in widths):
            raise ValueError("the bandwidth is two positive numbers: one in log-moneyness, one in years")
        k, years, vols = np.hstack([[s.k, np.full(len(s.k), s.years), s.vols] for s in chain])
        return Smoother(k, years, vols, SMOOTHERS[method], widths)
    if bandwidth:
        raise ValueError(f"{method} takes no bandwidth: that is for {', '.join(SMOOTHERS)}")
    prior = fit_ssvi(chain)
    return prior if method == "ssvi" else fit_mixture(chain, prior)


def _fitted_quotes(smile: Smile, shape: Shape) -> dict[str, np.ndarray]:
    values, root_years = shape.values(smile.k, smile.years), math.sqrt(smile.years)
    return {
        "years": np.full(len(values), smile.years),
        "strike": smile.strikes,
        "put": smile.put,
        "k": smile.k,
        "bid_vol": implied_sds(smile.k, smile.bids) / root_years,
        "mid_vol": smile.vols,
        "ask_vol": implied_sds(smile.k, smile.asks) / root_years,
        "fitted_vol": np.nan_to_num(shape.vols(smile.k, smile.years)),
        "has_spread": smile.bids < smile.asks,
        "inside": (smile.bids <= values) & (values <= smile.asks),
    }


def _scores(quotes: dict[str, np.ndarray]) -> dict[str, Any]:
    inside = quotes["inside"][quotes["has_spread"]]
    return {
        "rmse_vol": float(np.sqrt(np.mean((quotes["fitted_vol"] - quotes["mid_vol"]) ** 2))),
        "inside_spread": float(inside.mean()) if len(inside) else math.nan,
    }


def _expiry(smile: Smile, shape: Shape, quotes: dict[str, np.ndarray]) -> dict[str, Any]:
    atm_vol = float(shape.vols(np.zeros(1), smile.years)[0])
    k = _GRID * atm_vol * math.sqrt(smile.years)
    k = k[(k == 0) | ((smile.k.min() <= k) & (k <= smile.k.max()))]
    return {
        "years": smile.years,
        "forward": float(smile.forward),
        "atm_vol": atm_vol,
        "discount": float(smile.discount),
        "implied_variance": implied_variance(smile) * smile.years,
        "quotes": len(smile.k),
        **_scores(quotes),
        "strikes": smile.forward * np.exp(k),
        "implied_vol": shape.vols(k, smile.years),
        "local_vol": shape.local_vols(k, smile.years),
    }


def _heston(chain: list[Smile], notes: list[str]) -> HestonCalibration | None:
    long_enough = [smile for smile in chain if smile.years >= _HESTON_YEARS]
    columns = []
    for s in long_enough if len(long_enough) > 1 else chain:
        rows = np.flatnonzero(np.abs(s.k) <= _HESTON_SDS * s.vols * math.sqrt(s.years))
        rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), _HESTON_QUOTES)).round().astype(int)]
        columns.append([s.vols[rows], np.exp(s.k[rows]), np.full(len(rows), s.years)])
    vols, strikes, years = np.hstack(columns)
    try:
        fitted = calibrate_heston(vols, strike=strikes, years=years, forward=1.0)
    except ValueError as error:
        notes.append(str(error))
        return None
    if not fitted.converged or len(chain) < 3:
        notes.append("these quotes do not fix all of Heston's parameters")
    return fitted


@np.errstate(all="ignore")
def fit_surface(
    *,
    strike: ArrayLike,
    years: ArrayLike,
    put: ArrayLike,
    bid: ArrayLike,
    ask: ArrayLike,
    forward: ArrayLike = math.nan,
    spot: ArrayLike = math.nan,
    rate: ArrayLike = math.nan,
    in_index: ArrayLike = True,
    method: str = "mixture",
    bandwidth: tuple[float, float] | None = None,
) -> Surface:
    """Fit a surface to European options on one underlying, an element an option.

    A forward or rate that is NaN is found by put-call parity. For a price with no spread, give it as both
    bid and ask. Quotes that cannot be used are counted in `set_aside`; ValueError is raised if none can.
    The 30-day index uses the expiries marked `in_index`, or all if those do not reach 30 days.
    """
    checked_choice("method", method, METHODS)
    given = {"strike": strike, "years": years, "put": put, "bid": bid, "ask": ask}
    given |= {"forward": forward, "spot": spot, "rate": rate, "in_index": in_index}
    set_aside: Counter[str] = Counter()
    notes: list[str] = []
    listed = boards(dict(zip(given, flat_arrays(**given)[1], strict=True)), set_aside)
    if not (chain := smiles(listed, set_aside, notes)):
        reasons = "; ".join(f"{reason}: {count:,}" for reason, count in (+set_aside).most_common())
        raise ValueError(f"no expiry has enough usable quotes ({reasons or 'there are none'})")
    if len(chain) > _MOST_EXPIRIES:
        raise ValueError(f"there are {len(chain):,} times to expiry: give one moment's quotes")
    shape = _shape(method, chain, bandwidth)
    fitted = [_fitted_quotes(smile, shape) for smile in chain]
    quotes = {name: np.concatenate([each[name] for each in fitted]) for name in fitted[0]}
    expiries = [_expiry(smile, shape, each) for smile, each in zip(chain, fitted, strict=True)]
    times, variances = np.array([(each["years"], each["implied_variance"]) for each in expiries]).T
    marked = np.array([smile.board.in_index for smile in chain])
    index = index_30d(times[marked], (variances / times)[marked])
    if math.isnan(index) and math.isnan(index := index_30d(times, variances / times)):
        notes.append("there is no 30-day index: it needs puts and calls that expire around 30 days")
    if (scores := _scores(quotes))["inside_spread"] < _POOR_FIT:
        notes.append(f"the fit is inside the spread of only {scores['inside_spread']:.0%} of the quotes")
    elif scores["rmse_vol"] > _LARGE_ERROR * np.median(quotes["mid_vol"]):
        notes.append(f"the fit is {100 * scores['rmse_vol']:.1f} volatility points from the mids")
    lows, highs = np.array([(smile.k.min(), smile.k.max()) for smile in chain]).T
    return Surface(
        method=method,
        expiries=expiries,
        index_30d=index,
        **scores,
        arbitrage=find_arbitrage(shape, times, lows, highs),
        heston=_heston(chain, notes),
        quotes=quotes,
        set_aside=dict(+set_aside),
        notes=list(dict.fromkeys(notes)),
        _shape=shape,
    )
