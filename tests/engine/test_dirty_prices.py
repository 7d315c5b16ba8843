import numpy as np
import pytest

from tests.support.engines import estimates, events, run, table, vol_at
from tests.support.markets import SECOND, START_NS, market, trades


@pytest.fixture(scope="module")
def calm():
    return market(1, 3_600, spread=0, leverage=0, bounce=2e-5).records


@pytest.mark.parametrize("prints", [1, 2, 3, 5])
@pytest.mark.parametrize("move", [1.1, 0.9])
def test_far_prints_that_do_not_last_are_outliers_and_move_nothing(calm, prints, move):
    dirty = calm.copy()
    dirty["price"][9_000 : 9_000 + prints] *= move
    messages, report = run(dirty)
    [outlier] = events(messages, "outlier", cause="price")
    assert (outlier.prints, report.outliers) == (prints, prints)
    assert outlier.log_return == pytest.approx(np.log(move), abs=1e-3)
    assert not events(messages, "jump")
    assert estimates(messages) == estimates_renumbered(
        np.delete(calm, range(9_000, 9_000 + prints)), messages
    )


def estimates_renumbered(records, like):
    clean = estimates(run(records)[0])
    for estimate, other in zip(clean, estimates(like), strict=True):
        estimate.seq = other.seq
    return clean


def test_an_instrument_that_begins_on_a_bad_print_is_not_scaled_by_it(calm):
    dirty = calm.copy()
    dirty["price"][0] *= 1.5
    messages, _ = run(dirty)
    assert events(messages, "outlier", cause="price")[0].price == dirty["price"][0]
    assert vol_at(messages, START_NS + 120 * SECOND) == pytest.approx(0.6, rel=0.3)


def test_a_far_move_that_lasts_is_a_jump_and_leaves_the_level_alone(calm):
    jumped = calm.copy()
    jumped["price"][9_000:] *= 1.1
    messages, report = run(jumped)
    [jump] = events(messages, "jump")
    assert jump.ts_ns <= jumped["ts_ns"][9_010]
    assert jump.log_return == pytest.approx(np.log(1.1), abs=1e-3)
    assert report.outliers == 0
    after = [estimate for estimate in estimates(messages) if estimate.ts_ns > jump.ts_ns]
    assert after[0].price == pytest.approx(jumped["price"][9_010], rel=1e-3)
    assert after[0].log_return == pytest.approx(np.log(1.1), abs=2e-3)
    assert all(estimate.vol == pytest.approx(0.6, rel=0.3) for estimate in after[:60])


@pytest.mark.parametrize("clock", ["auto", "time:5s", "ticks:20", "trade"])
@pytest.mark.parametrize(("factor", "direction"), [(5, "up"), (0.2, "down")])
@pytest.mark.parametrize("seed", [2, 3])
def test_a_lasting_change_of_volatility_is_followed_and_raises_a_shift(clock, factor, direction, seed):
    changed = market(
        seed, 8_000, spread=0, leverage=0, factor=lambda seconds: np.where(seconds < 7_200, 1, factor)
    )
    messages, _ = run(changed.records, clock=clock)
    change_ns = START_NS + 7_200 * SECOND
    assert any(
        0 < shift.ts_ns - change_ns < 120 * SECOND for shift in events(messages, "shift", direction=direction)
    )
    settled = [estimate for estimate in estimates(messages) if estimate.ts_ns > change_ns + 300 * SECOND]
    for name in ("gaussian", "particle"):
        assert np.median([each.filters[name]["vol"] for each in settled]) == pytest.approx(
            0.6 * factor, rel=0.25
        )
    assert np.median([each.vol for each in settled]) == pytest.approx(0.6 * factor, rel=0.25)


def test_a_steady_market_seldom_raises_an_event():
    messages, _ = run(market(4, 20_000, spread=0, bounce=5e-5, grid=0.01).records)
    assert len(messages) - len(estimates(messages)) <= 8


STILL = {
    "one price": lambda count: np.full(count, 100.0),
    "two in turn": lambda count: 100 + 0.05 * (np.arange(count) % 2),
    "two at random": lambda count: 100 + 0.05 * np.random.default_rng(5).integers(2, size=count),
}


@pytest.mark.parametrize("clock", ["auto", "time:1s", "ticks:7", "trade"])
@pytest.mark.parametrize("moving_first", [False, True])
@pytest.mark.parametrize("kind", STILL)
def test_a_still_or_bouncing_price_is_not_volatility_and_real_movement_is_found_again(
    kind, moving_first, clock
):
    moving = market(6, 5_400, spread=0, leverage=0).records
    seconds = (moving["ts_ns"] - START_NS) / SECOND
    returns = np.diff(np.log(moving["price"]), prepend=np.log(100))
    still = (seconds < 3_600) & ((seconds > 1_200) | (not moving_first))
    prices = np.exp(np.cumsum(returns * ~still)) * np.where(still, STILL[kind](len(seconds)), 100)
    columns = table(trades(seconds, prices), clock=clock)

    known = ~np.isnan(columns["vol"])
    assert all(np.isfinite(columns[name][known]).all() for name in ("vol_lo", "vol_hi", "variance", "q99"))
    at = (columns["ts_ns"] - START_NS) / SECOND
    # Read naively, that bounce would be a volatility of 2.
    assert not (columns["vol"][(at > 3_000) & (at < 3_600)] > 0.12).any()
    assert np.median(columns["vol"][at > 4_500]) == pytest.approx(0.6, rel=0.25)


@pytest.mark.parametrize("scale", [2.0**-40, 1e-8, 1e9, 2.0**400])
def test_the_same_path_at_any_price_has_the_same_volatility(calm, scale):
    scaled = calm.copy()
    scaled["price"] *= scale
    for name in ("vol", "variance"):
        np.testing.assert_allclose(table(scaled)[name], table(calm)[name], rtol=1e-2)


@pytest.mark.parametrize("clock", ["auto", "ticks:3", "trade"])
def test_prices_at_random_over_every_magnitude_leave_all_finite_and_it_recovers(calm, clock):
    wild = calm.copy()
    wild["price"][3_000:3_600] = 10 ** np.random.default_rng(7).uniform(-300, 300, 600)
    messages, _ = run(wild, clock=clock)
    figures = [(each.vol, each.vol_hi, each.next.q99) for each in estimates(messages)[50:]]
    assert np.isfinite(np.array(figures, float)).all()
    assert estimates(messages)[-1].vol == pytest.approx(0.6, rel=0.3)


def assert_recovered(clean, dirty, from_seconds):
    """An hour on, the level and the forecasts are within 25% of those of an undisturbed run."""
    for horizon in (60, 300):
        good, bad = (table(each, horizon * SECOND) for each in (clean, dirty))
        late = [each["ts_ns"] > START_NS + (from_seconds + 3_500) * SECOND for each in (good, bad)]
        assert bad["vol"][late[1]].mean() == pytest.approx(good["vol"][late[0]].mean(), rel=0.25)
        ratio = bad["variance"][late[1]].mean() / good["variance"][late[0]].mean()
        assert np.sqrt(ratio) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("price", [1e-300, 50, 1e300])
@pytest.mark.parametrize("prints", [1, 5, 50])
def test_first_prices_of_any_magnitude_are_soon_forgotten(calm, price, prints):
    dirty = calm.copy()
    dirty["price"][:prints] = price
    assert_recovered(calm, dirty, 0)
    messages, _ = run(dirty[:1_000])
    assert events(messages, "outlier", cause="price") or events(messages, "jump")
    assert all(each.vol for each in estimates(messages)[-100:])


@pytest.mark.parametrize(("gap", "prints"), [(0.05, 10), (0.05, 1), (0.003, 5), (10, 50)])
def test_two_feeds_at_different_prices_under_one_symbol_do_no_lasting_harm(gap, prints):
    clean = market(9, 5_400, pace=10, spread=0, leverage=0, bounce=2e-5).records
    seconds, dirty = (clean["ts_ns"] - START_NS) / SECOND, clean.copy()
    dirty["price"][(seconds > 1_800) & (seconds < 1_900) & (np.arange(len(clean)) // prints % 2 == 1)] *= (
        1 + gap
    )
    assert_recovered(clean, dirty, 1_800)
    messages, _ = run(dirty)
    assert len(events(messages, "outlier", cause="price")) > 5 > len(events(messages, "jump"))


def test_a_price_that_jumps_away_and_back_and_away_for_good_is_followed(calm):
    moved = calm.copy()
    moved["price"][9_000:9_020] *= 1.05
    moved["price"][9_040:] *= 1.05
    messages, _ = run(moved[:9_200])
    assert len(events(messages, "jump")) == 3
    assert estimates(messages)[-1].price == pytest.approx(moved["price"][9_199], rel=2e-3)
