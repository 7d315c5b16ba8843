import numpy as np
import pytest

from benchmarks.scoring import load
from tests.support.engines import engine, estimates, events, feed, run, vol_at
from tests.support.markets import SECOND, START_NS, YEAR, market, trades


@pytest.mark.parametrize("prints", [8, 40])
def test_a_run_of_stray_prints_within_milliseconds_is_no_jump(prints):
    calm = market(1, 1_200, spread=0).records
    strays = np.repeat(calm[3_000:3_001], prints)
    strays["price"] *= 0.99
    strays["ts_ns"] += np.arange(prints) * (calm["ts_ns"][3_001] - calm["ts_ns"][3_000]) // 1_000
    messages, report = run(np.insert(calm, 3_001, strays))
    assert not events(messages, "jump")
    assert report.outliers == prints
    assert estimates(messages)[-1].next.variance == pytest.approx(
        estimates(run(calm)[0])[-1].next.variance, rel=0.01
    )


def test_a_jump_is_accepted_even_if_stamps_stand_still():
    records = market(1, 600, spread=0).records
    records["price"][2_000:] *= 1.1
    records["ts_ns"][2_000:] = records["ts_ns"][2_000]
    assert len(events(run(records)[0], "jump")) == 1


def test_few_jumps_in_spy_s_regular_hours_are_gone_five_seconds_later(real_data):
    records = load("spy", folder=real_data / "ticks")
    gone = 0
    for jump in events(feed(engine(), records).events(), "jump"):
        if 13.5 * 3_600 <= jump.ts_ns / SECOND % 86_400 < 20 * 3_600:
            later = np.median(
                records["price"][: np.searchsorted(records["ts_ns"], jump.ts_ns + 5 * SECOND)][-5:]
            )
            gone += np.log(later / jump.reference_price) / jump.log_return < 0.5
    assert gone <= 2


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("gap", "vol"), [(2, 3.0), (0.5, 1.0), (1, 10.0)])
@pytest.mark.parametrize("bounces", [True, False])
def test_a_broken_peg_is_seen_within_three_minutes(bounces, gap, vol, seed):
    random, seconds = np.random.default_rng(seed), np.arange(0, 2_700, gap)
    moves = random.normal(0, vol * np.sqrt(gap / YEAR), len(seconds)) * (seconds >= 2_400)
    flips = random.random(len(seconds)) < (0.5 if bounces else 0.01)
    messages, _ = run(trades(seconds, np.round(np.exp(moves.cumsum()) + 1e-4 * flips, 4)))
    broke_ns = START_NS + 2_400 * SECOND
    assert vol_at(messages, broke_ns) < 0.15
    assert vol / 2 < vol_at(messages, broke_ns + 180 * SECOND) < 2 * vol
    assert any(
        0 < each.ts_ns - broke_ns <= 180 * SECOND for each in events(messages, "shift", direction="up")
    )


def changed(factor, until=np.inf):
    return market(
        2, 4_200, spread=0, leverage=0, factor=lambda at: np.where((at >= 3_600) & (at < until), factor, 1)
    ).records


@pytest.mark.parametrize("factor", [0.4, 2.5])
def test_a_shift_carries_the_level_before_and_after(factor):
    messages, _ = run(changed(factor))
    shift = events(messages, "shift")[0]
    assert shift.vol_before == pytest.approx(0.6, rel=0.15)
    assert shift.vol_after == pytest.approx(vol_at(messages, shift.ts_ns))
    assert (shift.vol_after / shift.vol_before) ** (1 if factor > 1 else -1) > 1.5
    assert abs(shift.cusum) > shift.threshold


@pytest.mark.parametrize(("factor", "until"), [(1.25, np.inf), (3, 3_604)])
def test_a_small_change_or_a_brief_burst_raises_no_shift(factor, until):
    messages, _ = run(changed(factor, until), steps_between_false_alarms=100)
    assert max(abs(each.filters["particle"]["cusum"] or 0) for each in estimates(messages)[3_600:]) > 3
    assert not events(messages, "shift")
