import numpy as np
import pytest
from pytest import approx
from scipy.optimize import minimize_scalar

from tests.support.options import DIVIDEND, HESTON, RATE, assert_no_arbitrage, heston_chain
from tickvol_kernels import fit_surface, price_options
from tickvol_kernels.options.shapes import Shape, find_arbitrage
from tickvol_kernels.options.smoothers import Smoother
from tickvol_kernels.options.ssvi import Ssvi

YEARS = np.array([0.1, 0.25, 0.5, 1, 2])
SSVI = Ssvi(YEARS, 0.04 * YEARS, eta=1, rho=-0.6)


def sampled():
    k = np.linspace(-0.4, 0.4, 17)
    return np.tile(k, 4), np.repeat(YEARS[1:], 17), np.concatenate([SSVI.vols(k, t) for t in YEARS[1:]])


@pytest.mark.parametrize(
    ("k", "years", "implied", "local"),
    [
        (0.0, 1, 0.2, 0.193669536),
        (-0.3, 1, 0.286445340, 0.353305459),
        (0.2, 1, 0.161094040, 0.143129479),
        (-0.1, 0.25, 0.260055348, 0.308023231),
    ],
)
def test_ssvi_and_its_local_volatility(k, years, implied, local):
    assert SSVI.vols(np.array([k]), years) == approx([implied], abs=1e-9)
    assert SSVI.local_vols(np.array([k]), years) == approx([local], abs=1e-7)


def test_the_kernel_mean_and_local_line_agree_with_statsmodels():
    corner = np.array([-0.4])
    found = [Smoother(*sampled(), degree, (0.05, 0.25)).vols(corner, 0.25)[0] for degree in (0, 1)]
    assert [*found, SSVI.vols(corner, 0.25)[0]] == approx([0.372010, 0.399135, 0.400938], abs=1e-6)


def test_the_local_quadratic_and_price_kernel_minimise_their_errors():
    k, years, vols = sampled()
    x, t = k + 0.12, years - 0.4
    weights = np.exp(-((x / 0.05) ** 2 + (t / 0.25) ** 2) / 2)
    design = np.array([x**0, x, t, x * x, x * t, t * t]).T * np.sqrt(weights)[:, None]

    def prices(sigma):
        return price_options("black", {"sigma": sigma}, strike=np.exp(k), years=years, forward=1).price

    by_prices = minimize_scalar(lambda sigma: weights @ (prices(sigma) - prices(vols)) ** 2, (0.2, 0.3)).x
    found = [
        Smoother(k, years, vols, each, (0.05, 0.25)).vols(np.array([-0.12]), 0.4)[0] for each in (2, None)
    ]
    assert found == approx([np.linalg.lstsq(design, vols * np.sqrt(weights))[0][0], by_prices], abs=1e-7)


class Svi(Shape):
    """A slice with a known butterfly arbitrage, whose total variance falls after a year."""

    def vols(self, k, years):
        w = -0.041 + 0.1331 * (0.306 * (k - 0.3586) + np.hypot(k - 0.3586, 0.4153))
        return np.sqrt(w * min(years, 1 / years) / years)


def test_arbitrage_is_found_where_it_is():
    found = find_arbitrage(Svi(), np.array([1.0, 2.0]), [-1.5, -1.5], [1.5, 1.5])
    [butterfly] = [each for each in found if each["kind"] == "butterfly" and each["years"] == 1]
    assert [butterfly["from_k"], butterfly["to_k"]] == approx([0.643, 1.257], abs=0.008)
    assert {each["years"] for each in found if each["kind"] == "calendar"} == {1.5, 2}
    assert Svi().dupire(np.linspace(0.5, 1.5, 1001), 1)[1].min() == approx(-0.03286, abs=1e-5)
    with np.errstate(invalid="ignore"):
        assert np.isnan(Svi().local_vols(np.array([0.9]), 0.999)).all()


def test_a_known_model_is_recovered_from_its_quotes():
    surface = fit_surface(**heston_chain(half_spread=0.002))
    for each in surface.expiries:
        assert each["forward"] == approx(100 * np.exp((RATE - DIVIDEND) * each["years"]), rel=1e-6)
        assert each["discount"] == approx(np.exp(-RATE * each["years"]), rel=1e-6)
    assert surface.inside_spread == 1 and surface.arbitrage == []
    assert surface.heston.parameters == approx(HESTON, rel=1e-3)
    kappa_t = HESTON["kappa"] * 30 / 365
    assert surface.index_30d == approx(np.sqrt(0.06 + 0.02 * np.expm1(-kappa_t) / kappa_t), rel=0.02)

    # Between expiries, against Dupire's formula on the model's own prices.
    years, strikes = 31.5 / 365, np.array([92.0, 100, 105])
    forward = surface.forward(years)
    truth = price_options("heston", HESTON, strike=strikes, years=years, forward=forward, greeks=True)
    assert surface.implied_vol(strikes, years) == approx(truth.implied_vol, abs=5e-4)
    local = np.sqrt(-2 * truth.theta / (forward**2 * truth.gamma))
    assert surface.local_vol(strikes, years) == approx(local, rel=0.03)


@pytest.mark.parametrize("method", ["mixture", "ssvi"])
@pytest.mark.parametrize("seed", range(3))
def test_quotes_full_of_arbitrage_give_a_surface_with_none(method, seed):
    chain, random = heston_chain(), np.random.default_rng(seed)
    noise = np.exp(random.normal(0, 0.1, len(chain["bid"])))
    chain["bid"], chain["ask"] = chain["bid"] * noise, chain["ask"] * noise
    chain["years"] = np.where(chain["years"] == 1, 0.05, chain["years"])  # A year's variance in 18 days.
    surface = fit_surface(**chain, method=method)
    assert surface.arbitrage == [] and any("inside the spread of only" in note for note in surface.notes)
    assert_no_arbitrage(surface)


@pytest.mark.parametrize(
    "model",
    [
        {"v": 4, "kappa": 2, "theta": 5, "sigma": 3, "rho": 0.3},  # The far calls carry much of the mean.
        {"v": 0.04, "kappa": 0.5, "theta": 0.04, "sigma": 1, "rho": -0.9},  # The density is sharp.
    ],
)
def test_extreme_models_are_followed_with_no_arbitrage(model):
    years = np.array([0.012, 0.013, 0.2, 1, 2.5])[:, None, None]
    strike = np.exp(np.sqrt(model["v"] * years) * np.linspace(-4, 3, 30)[:, None])
    terms = {"strike": strike, "years": years, "put": [False, True]}
    price = price_options("heston", model, **terms, forward=1).price
    surface = fit_surface(**terms, bid=price, ask=price)
    assert surface.arbitrage == [] and surface.rmse_vol < 0.01 * np.sqrt(model["v"])
    assert_no_arbitrage(surface)


def test_bad_quotes_cost_only_themselves():
    chain = heston_chain()
    clean = fit_surface(**chain)
    rows = np.flatnonzero((chain["years"] == 91 / 365) & ~chain["put"] & (chain["strike"] > 101))
    chain["bid"][rows[0]] += 3
    chain["ask"][rows[0]] += 3
    chain["bid"][rows[2]] = 50
    chain["bid"][rows[3]], chain["ask"][rows[3]] = 500, 501
    chain["strike"][rows[4]] = np.nan
    dirty = fit_surface(**chain)
    for reason in "bid above ask", "outside the no-arbitrage bounds", "no strike, expiry or type":
        assert dirty.set_aside[reason] == clean.set_aside.get(reason, 0) + 1
    strikes = np.arange(85, 115)
    assert dirty.implied_vol(strikes, 91 / 365) == approx(clean.implied_vol(strikes, 91 / 365), abs=5e-4)


def test_calls_alone_need_a_forward_or_a_spot():
    chain = heston_chain(days=[91])
    calls = {name: column[~chain["put"]] for name, column in chain.items()}
    with pytest.raises(ValueError, match="no forward, spot or put-call pair"):
        fit_surface(**calls)
    surface = fit_surface(**calls, forward=100 * np.exp(0.03 * 91 / 365), rate=RATE)
    assert surface.expiries[0]["atm_vol"] == approx(fit_surface(**chain).expiries[0]["atm_vol"], abs=1e-4)
    assert surface.to_dict()["index_30d"] is None
