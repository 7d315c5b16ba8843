"""Reference values are from 30- and 40-digit arithmetic and from QuantLib."""

import numpy as np
import pytest
from pytest import approx
from scipy.stats import norm, poisson

from tickvol_kernels import calibrate_heston, implied_vol, price_options


def heston(*values):
    return dict(zip(("v", "kappa", "theta", "sigma", "rho"), values, strict=True))


A = heston(0.0175, 1.5768, 0.0398, 0.5751, -0.5711)
B, C = heston(0.04, 0.5, 0.04, 1, -0.9), heston(0.04, 4, 0.04, 0.3, -0.7)
JUMPS = {"jump_rate": 0.5, "jump_mean": -0.1, "jump_sd": 0.15}
DUAN = {"omega": 2e-6, "alpha": 0.08, "beta": 0.9, "lambda": 0.2, "h": 1.5e-4}


@pytest.mark.parametrize(
    ("put", "strike", "years", "sigma", "price"),
    [
        (False, 100, 1, 0.2, 7.965567455406),
        (True, 80, 0.25, 0.35, 0.7492110713572),
        (False, 150, 30, 0.6, 87.77398175578),
        (False, 200, 0.25, 0.2, 4.082966631588e-12),
        (True, 50, 0.02, 0.3, 4.854626860883e-61),
        (False, 110, 0.5, 0.212121880586, 2.5),
        (True, 60, 0.1, 0.573106536473, 0.01),
        (False, 60, 0.1, 0.573106536473, 40.01),
        (False, 300, 0.05, 0.834122476274, 1e-8),
        (False, 100, 2, 3.642772735437, 99),
    ],
)
def test_black_and_its_inverse(put, strike, years, sigma, price):
    terms = {"strike": strike, "years": years, "forward": 100, "put": put}
    assert price_options("black", {"sigma": sigma}, **terms).price == approx(price, rel=1e-10, abs=0)
    assert implied_vol(price, **terms).vol == approx(sigma, abs=2e-12)


def test_the_inverse_holds_from_minutes_to_decades_and_far_into_the_wings():
    random = np.random.default_rng(0)
    sigma = np.exp(random.uniform(-8, 2.2, 50_000))
    strike = np.exp(sigma * random.normal(size=len(sigma)) * random.choice([0, 0.01, 1, 6], len(sigma)))
    terms = {"strike": strike, "years": 1, "forward": 1, "put": strike < 1}
    vols = implied_vol(price_options("black", {"sigma": sigma}, **terms).price, **terms).vol
    np.testing.assert_allclose(vols, sigma, rtol=1e-9)


def test_black_s_greeks():
    terms = {"spot": 100, "strike": 105, "years": 0.4, "rate": 0.05, "dividend": 0.02}
    p = price_options("black", {"sigma": 0.25}, **terms, greeks=True)
    assert [p.price, p.delta, p.gamma] == approx([4.680587257, 0.435455300, 0.024736652], abs=1e-9)
    assert [p.vega, p.theta] == approx([24.736652, -8.802540], abs=1e-6)


@pytest.mark.parametrize("level", ["spot", "forward"])
@pytest.mark.parametrize("model", ["black", "merton"])
def test_greeks_are_the_slopes_of_the_price(model, level):
    base = {level: 100.0, "years": 0.7, "rate": 0.04, "sigma": 0.3}

    def priced(name="rate", step=0.0):
        terms = base | {name: base[name] + step}
        parameters = {"sigma": terms.pop("sigma")} | (JUMPS if model == "merton" else {})
        options = {"strike": [80, 100, 100.01, 125], "put": [[False], [True]]}
        return price_options(model, parameters, **terms, **options, greeks=True)

    slopes = [("delta", level, "price", 1), ("gamma", level, "delta", 1), ("vega", "sigma", "price", 1)]
    for greek, name, of, sign in [*slopes, ("theta", "years", "price", -1), ("rho", "rate", "price", 1)]:
        step = 1e-4 * base[name]
        slope = (getattr(priced(name, step), of) - getattr(priced(name, -step), of)) / (2 * step)
        np.testing.assert_allclose(getattr(priced(), greek), sign * slope, rtol=1e-4, err_msg=greek)


def test_a_bad_quote_gets_a_reason_and_costs_only_itself():
    rows = [
        (2.5, 110, 0.5, None),
        (9, 90, 0.5, "below the option's intrinsic"),
        (100, 110, 0.5, "upper bound"),
        (10, 90, 0.5, "too small"),
        (np.nan, 110, 0.5, "missing"),
        (2.5, -1, 0.5, "strike"),
        (2.5, 110, 0, "time to expiry"),
    ]
    price, strike, years, reasons = zip(*rows, strict=True)
    found = implied_vol(price, strike=strike, years=years, forward=100)
    assert found.vol[0] == approx(0.212121880586) and found.reason[0] is None
    assert np.isnan(found.vol[1:]).all()
    assert all(words in reason for words, reason in zip(reasons[1:], found.reason[1:], strict=True))
    prices = price_options("heston", A, strike=[100, np.nan, 100, 900], years=[1, 1, -1, 0.01], forward=100)
    assert prices.price == approx([5.78515543438, np.nan, np.nan, 0], nan_ok=True, abs=1e-9)
    assert np.isnan(prices.implied_vol[1:]).all() and all(prices.reason[1:])


@pytest.mark.parametrize(
    ("parameters", "put", "strike", "years", "price", "vol"),
    [
        (A, False, 100, 1, 5.78515543438, 0.14513963),
        (A, False, 100, 10, 22.3189457912, 0.17928715),
        (A, True, 40, 1, 0.0190370954457, 0.33373982),
        (A, False, 250, 1, 2.22686593e-5, 0.20363020),
        (B, False, 130, 1, 0.00862857837677, 0.09424907),
        (B, False, 140, 10, 0.295774435798, 0.05845722),
        (B, False, 100, 30, 25.4424349538, 0.11848287),
        (C, False, 100, 1 / 365, 0.41750648053, 0.19994087),
        (C, True, 85, 7 / 365, 2.283978e-7, 0.23775858),
        (heston(0.36, 1, 0.36, 2.5, 0.6), False, 200, 5, 39.6838556317, 0.68139423),
        (heston(0.09, 2, 0.04, 1e-6, -0.5), False, 110, 1, 6.12200661977, 0.24822691),
    ],
)
def test_heston(parameters, put, strike, years, price, vol):
    found = price_options("heston", parameters, strike=strike, years=years, forward=100, put=put)
    assert found.price == approx(price, abs=1e-10)
    assert found.implied_vol == approx(vol, abs=2e-8)


def test_heston_s_delta_is_black_s_less_the_smile_s_slope():
    p = price_options("heston", A, strike=[99.99, 100, 100.01], years=1, forward=100, greeks=True)
    black = price_options("black", {"sigma": p.implied_vol[1]}, strike=100, years=1, forward=100, greeks=True)
    from_smile = black.delta - black.vega * (p.implied_vol[2] - p.implied_vol[0]) / 0.02
    assert [p.delta[1], from_smile, black.delta] == approx([0.624916, 0.624916, 0.528926], abs=1e-6)


@pytest.mark.parametrize(
    ("model", "parameters", "price"),
    [
        ("merton", {"sigma": 0.2, "jump_rate": 0.5, "jump_mean": np.log(0.85), "jump_sd": 0}, 9.058902),
        ("merton", {"sigma": 0.2, **JUMPS}, 9.164899),
        ("bates", A | JUMPS, 7.558073816),
    ],
)
def test_jumps(model, parameters, price):
    found = price_options(model, parameters, strike=100, years=1, forward=100).price
    assert found == approx(price, abs=1e-9 if model == "bates" else 1e-6)


def test_merton_agrees_with_its_poisson_sum_when_jumps_dominate():
    random, counts = np.random.default_rng(1), np.arange(400)[:, None]
    strikes = np.array([50, 90, 100, 115, 180])
    for _ in range(60):
        sigma, years, rate = np.exp(random.uniform([-4, -6, -3], [0, 1.5, 3]))
        mean, sd = random.uniform(-0.5, 0.3), random.choice([0, 0.02, 0.4])
        forwards = 100 * np.exp(counts * (mean + sd**2 / 2) - rate * years * np.expm1(mean + sd**2 / 2))
        total = np.sqrt(sigma**2 * years + counts * sd**2)
        d = np.log(forwards / strikes) / total + total / 2
        calls = poisson.pmf(counts, rate * years) * (forwards * norm.cdf(d) - strikes * norm.cdf(d - total))
        parameters = {"sigma": sigma, "jump_rate": rate, "jump_mean": mean, "jump_sd": sd}
        found = price_options("merton", parameters, strike=strikes, years=years, forward=100).price
        assert found == approx(calls.sum(axis=0), abs=1e-8), (parameters, years)


def test_duan():
    terms = {"strike": [90, 100], "put": [True, False], "years": 60 / 252, "forward": 100}
    found = price_options("duan", DUAN, **terms, paths=1_000_000, greeks=True)
    assert np.all(np.abs(found.price - [0.610, 3.514]) < 3 * np.hypot(found.standard_error, [0.001, 0.003]))
    assert found.standard_error.max() < 0.006
    assert found.delta[1] == approx(0.5327, abs=0.0015)
    runs = [price_options("duan", DUAN, **terms, paths=100, seed=seed).price[1] for seed in (1, 1, 2)]
    assert runs[0] == runs[1] != runs[2]


@pytest.mark.parametrize("truth", [A, C, heston(0.6, 3, 0.9, 2.5, 0.2)])
def test_calibration_recovers_the_parameters(truth):
    years = np.array([30, 60, 91, 182, 273, 365, 547, 730])[:, None] / 365
    terms = {"strike": 100 * np.exp(0.05 * np.arange(-6, 7) * np.sqrt(years)), "years": years, "forward": 100}
    fitted = calibrate_heston(price_options("heston", truth, **terms).implied_vol, **terms)
    assert fitted.parameters == approx(truth, abs=1e-6)
    assert fitted.converged and fitted.quotes == 104
    assert fitted.feller_ratio == approx(2 * truth["kappa"] * truth["theta"] / truth["sigma"] ** 2, rel=1e-5)
