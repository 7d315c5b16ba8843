"""A chain from a known model, and a test for arbitrage that shares no code with the product."""

import numpy as np
from scipy.special import ndtr

from tickvol_kernels import price_options

HESTON = {"v": 0.04, "kappa": 2.0, "theta": 0.06, "sigma": 0.6, "rho": -0.6}
RATE, DIVIDEND = 0.05, 0.02


def heston_chain(days=(14, 28, 35, 91, 365), half_spread=0.02):
    grids = np.meshgrid(np.array(days) / 365, np.arange(60, 141, 2.5), [False, True], indexing="ij")
    terms = dict(zip(("years", "strike", "put"), (grid.ravel() for grid in grids), strict=True))
    price = price_options("heston", HESTON, **terms, spot=100, rate=RATE, dividend=DIVIDEND).price
    return terms | {"bid": np.maximum(price - half_spread, 0), "ask": price + half_spread}


def assert_no_arbitrage(surface):
    """Reprices the surface's volatilities at, between and beyond the expiries, and past the quotes."""
    expiries = np.array([each["years"] for each in surface.expiries])
    knots = np.r_[expiries[0] / 10, expiries, 1.5 * expiries[-1]]
    scale = surface.expiries[0]["atm_vol"] * np.sqrt(expiries[0])
    ends = np.arcsinh(1.2 * np.array([surface.quotes["k"].min(), surface.quotes["k"].max()]) / scale)
    k = scale * np.sinh(np.linspace(*ends, 700))
    strikes, earlier = np.exp(k), 0
    for years in np.interp(np.arange(3 * len(knots) - 2) / 3, np.arange(len(knots)), knots):
        sd = surface.implied_vol(surface.forward(years) * strikes, years) * np.sqrt(years)
        assert np.isfinite(sd[np.abs(k) < scale]).all()
        d = sd / 2 - k / sd
        sign = np.where(k < 0, -1, 1)  # Puts below the forward lose less to rounding.
        # Where the time value underflows, there is no volatility.
        values = np.nan_to_num(sign * (ndtr(sign * d) - strikes * ndtr(sign * (d - sd))))
        slopes = (np.diff(values) - np.diff(np.minimum(strikes, 1))) / np.diff(strikes)  # Of the calls.
        assert np.diff(slopes).min() > -1e-10, years
        assert slopes.min() > -1 - 1e-10 and slopes.max() < 1e-10, years
        assert (values - earlier).min() > -1e-11, years
        earlier = values
