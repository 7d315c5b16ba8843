import numpy as np
import pytest

from benchmarks.inputs import bounced, score
from tests.support.engines import engine, estimates, events, feed, run
from tests.support.inputs import in_order, quotes_of
from tests.support.markets import SECOND, START_NS, market
from tickvol.core.batch import quote_records
from tickvol.core.instruments import InstrumentSettings

STEADY = market(1, 3_600, spread=0).records


def between(records, start, stop=np.inf):
    seconds = (records["ts_ns"] - START_NS) / SECOND
    return records[(seconds >= start) & (seconds < stop)]


def vols(messages, start, stop):
    return [e.vol for e in estimates(messages) if start <= (e.ts_ns - START_NS) / SECOND < stop]


@pytest.mark.parametrize("grid", [0.0, 0.02])
def test_the_level_is_unbiased_and_its_band_covers(grid):
    markets = [market(seed, 4 * 3_600) for seed in range(6)]
    ratio, covered = np.mean([score(quotes_of(m.records, 1e-5, grid), m, 3_600) for m in markets], axis=0)
    assert ratio == pytest.approx(1, abs=0.05)
    assert 0.85 < covered < 0.95


def test_the_price_is_the_mid_and_the_spread_follows_the_market_until_quotes_stop():
    spreads = np.where(np.arange(len(STEADY)) < 5_000, 2e-4, 5e-4)
    found = estimates(run(in_order(between(quotes_of(STEADY, spreads), 0, 2_000), between(STEADY, 2_000)))[0])
    assert found[500].price == pytest.approx(
        STEADY["price"][STEADY["ts_ns"] == found[500].last_trade_ts_ns][0]
    )
    assert [found[at].spread for at in (0, 500, 1_500)] == pytest.approx([2e-4, 2e-4, 5e-4])
    assert found[-1].spread is None
    assert {each.spread for each in estimates(run(STEADY)[0])} == {None}


def test_bad_quotes_are_counted_and_move_nothing():
    good, sides = quotes_of(STEADY), [(1.1, 1.05), (np.nan, 1.1), (0.9, np.nan), (0, 1), (-1, 1), (1, np.inf)]
    sides += [(0.999, 1.05), (1e-4, 1e3)]
    some = STEADY[100::20][: 50 * len(sides)]
    bid, ask = np.tile(sides, (50, 1)).T * some["price"]
    messages, report = run(in_order(good, quote_records(some["ts_ns"] + 1, bid, ask)))
    assert messages == run(good)[0]
    assert (report.ticks, report.outliers) == (len(good) + len(some), len(some))


def test_a_side_that_is_pulled_for_a_moment_is_no_move():
    quotes = quotes_of(STEADY, 1e-3)
    quotes["size"][500::40] *= 1.006
    assert np.mean(vols(run(quotes)[0], 600, 3_600)) == pytest.approx(0.6, rel=0.05)


def test_a_spread_that_stays_very_wide_is_believed():
    messages, report = run(quotes_of(STEADY, np.where(np.arange(len(STEADY)) < 5_000, 1e-4, 2e-2)))
    assert estimates(messages)[-1].spread == pytest.approx(2e-2)
    assert 200 < report.outliers < 400


@pytest.mark.parametrize("basis", [1.0, 1.004])
@pytest.mark.parametrize("half_spread", [5e-5, 5e-4])
def test_quotes_take_over_and_give_way_with_no_false_move(basis, half_spread):
    trades = bounced(STEADY, half_spread, 2)
    trades["price"] *= basis
    messages, report = run(in_order(between(quotes_of(STEADY, 2 * half_spread), 1_200, 2_400), trades))
    assert (report.late, report.outliers) == (0, 0)
    assert not events(messages, "jump")
    assert max(abs(each.log_return or 0) for each in estimates(messages)) < 2 * half_spread + 1.5e-3
    for start in (1_200, 1_500, 2_400, 2_700):  # With the wider spread, trades alone stray by a quarter.
        assert np.mean(vols(messages, start, start + 120)) == pytest.approx(0.6, rel=0.3)


def test_an_instrument_that_begins_with_a_trade_soon_has_the_level_of_its_quotes():
    messages = run(in_order(bounced(STEADY[::3], 5e-4, 2), quotes_of(STEADY, 1e-3)))[0]
    assert np.mean(vols(messages, 60, 180)) == pytest.approx(0.6, rel=0.2)


def source_of_last_price(records, **settings):
    price = estimates(run(records, **settings)[0])[-1].price
    return "trades" if price in records["price"][records["kind"] == 0] else "quotes"


def test_the_better_kind_gives_the_price_unless_a_setting_says_otherwise():
    trades, quotes = bounced(STEADY, 1e-4, 2), quotes_of(STEADY)
    both, trailing = in_order(quotes, trades), quotes_of(STEADY, 2e-5)
    trailing["ts_ns"] += 3 * SECOND
    assert source_of_last_price(both) == "quotes"
    assert source_of_last_price(both, price_from="trades") == "trades"
    assert source_of_last_price(in_order(quotes[::40], trades)) == "trades"
    assert source_of_last_price(in_order(quotes[::40], trades), price_from="quotes") == "quotes"
    assert source_of_last_price(in_order(trailing[:-50], STEADY)) == "trades"
    assert estimates(run(both, price_from="trades")[0])[-1].spread == pytest.approx(2e-4)


def test_the_setting_can_change_while_both_flow():
    trades, running = bounced(STEADY, 1e-4, 2), engine()
    trades["price"] *= 1.01
    both = in_order(quotes_of(STEADY), trades)
    running.configure("A", InstrumentSettings(price_from="quotes"))
    feed(running, both[:9_000])
    running.configure("A", InstrumentSettings(price_from="trades"))
    messages = feed(running, both[9_000:]).messages()
    assert estimates(messages)[5].price in trades["price"]
    assert not events(messages, "jump")


def test_two_feeds_with_different_delays_make_nothing_late():
    both = np.concatenate([quotes_of(STEADY), bounced(STEADY, 1e-4, 2)])
    arrivals = both["ts_ns"] + (both["kind"] == 0) * SECOND // 2
    assert run(both[arrivals.argsort(kind="stable")])[1].late == 0
