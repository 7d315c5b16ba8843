import numpy as np
import pytest

from tickvol.sources.simulated import (
    LISTINGS,
    REMEMBERED_SECONDS,
    SECONDS_PER_YEAR,
    SimulatedMarket,
    earlier_bars,
)

SECOND = 10**9
START = 1_700_000_040 * SECOND


@pytest.fixture(scope="module")
def market():
    market = SimulatedMarket(3, START)
    return market, market.advance(START + REMEMBERED_SECONDS * SECOND).records


def sampled(market, symbol, seconds):
    """Log-prices and true volatilities every so many seconds. A median of three drops the bad prints."""
    market, records = market
    trades = records[records["symbol"] == market.symbols.index(symbol)]
    marks, vols = (np.array(column)[::seconds] for column in market.truth(symbol, REMEMBERED_SECONDS))
    last = np.maximum(np.searchsorted(trades["ts_ns"], marks) - 1, 2)
    return np.log(np.median([trades["price"][last - back] for back in range(3)], axis=0)), vols


def test_a_seed_fixes_the_trades_however_they_are_asked_for():
    whole = SimulatedMarket(1, START).advance(START + 150 * SECOND).records
    market = SimulatedMarket(1, START)
    parts = [market.advance(START + ms * 10**6).records for ms in (0, 7, 60_000, 59_000, 60_020, 150_000)]
    assert np.array_equal(np.concatenate(parts), whole)
    assert np.all(np.diff(whole["ts_ns"]) >= 0)
    assert not np.array_equal(SimulatedMarket(2, START).advance(START + 150 * SECOND).records, whole)


@pytest.mark.parametrize("listing", LISTINGS, ids=lambda listing: listing.symbol)
def test_returns_are_as_large_as_the_true_volatility_says(market, listing):
    log_prices, vols = sampled(market, listing.symbol, 20)
    standardised = np.diff(log_prices) / (vols[:-1] * np.sqrt(20 / SECONDS_PER_YEAR))
    assert np.median(np.abs(standardised)) / 0.6745 == pytest.approx(1, abs=0.2)


def test_falling_prices_raise_volatility(market):
    log_prices, vols = sampled(market, "sim:INDEX", 20)
    assert np.corrcoef(np.sign(np.diff(log_prices)), np.sign(np.diff(vols)))[0, 1] < -0.4


def test_trades_bounce_jump_and_are_sometimes_bad(market):
    oil = market[1][market[1]["symbol"] == market[0].symbols.index("sim:OIL")]
    moves = np.diff(np.log(oil["price"]))
    bad = (np.abs(moves[:-1]) > 0.009) & (moves[:-1] * moves[1:] < -(0.009**2))
    assert 10 <= bad.sum() <= 45
    small = np.where(np.abs(moves) < 0.0005, moves, 0)
    assert np.corrcoef(small[:-1], small[1:])[0, 1] < -0.3
    log_prices, vols = sampled(market, "sim:COIN", 1)
    assert 2 <= np.sum(np.abs(np.diff(log_prices)) > 10 * vols[1:] / np.sqrt(SECONDS_PER_YEAR)) <= 20


def test_the_truth_never_runs_ahead_of_the_trades_and_never_changes():
    market = SimulatedMarket(1, START)
    assert market.truth("sim:FX", 10) == ([], [])
    market.advance(START + 3 * SECOND + 5)
    marks, vols = market.truth("sim:FX", 10)
    assert marks == [START + SECOND, START + 2 * SECOND, START + 3 * SECOND]
    market.advance(START + 100 * SECOND)
    assert market.truth("sim:FX", 99)[1][:2] == vols[1:]


def test_earlier_bars_lead_up_to_the_market_and_are_correlated_as_the_loadings_say():
    bars = earlier_bars(3, START, 6).records
    assert bars["ts_ns"][-1] == START
    assert np.all(np.diff(bars["ts_ns"]) >= 0)
    closes = bars["price"].reshape(-1, len(LISTINGS))
    assert closes[-1] == pytest.approx([listing.price for listing in LISTINGS])
    loadings = np.array([listing.loading for listing in LISTINGS])
    found = np.corrcoef(np.diff(np.log(closes), axis=0).T)
    pairs = np.triu_indices(len(LISTINGS), 1)
    # Each instrument's own changes of volatility weaken the correlation of the shocks.
    ratios = found[pairs] / np.outer(loadings, loadings)[pairs]
    assert np.all((ratios > 0.7) & (ratios < 1.1))


def test_trades_are_correlated_too(market):
    index, stock = (np.diff(sampled(market, symbol, 20)[0]) for symbol in ("sim:INDEX", "sim:STOCK"))
    assert np.corrcoef(index, stock)[0, 1] > 0.6
