import numpy as np
import pytest

from benchmarks.inputs import bounced, score
from tests.support.engines import engine, estimates, events, feed, run, signal
from tests.support.inputs import bars_of, quotes_of
from tests.support.markets import SECOND, START_NS, market
from tickvol.core.batch import Kind, TickBatch, bar_columns, bar_records
from tickvol.engine import flag_stamped_ahead

HOUR, DAY = 3_600, 86_400
TRADES = market(1, DAY, spread=0, pace=1.0).records
BARS = bars_of(TRADES)
JOIN = 1_200  # The bar after which trades take over.
LATER = TRADES[TRADES["ts_ns"] >= BARS["ts_ns"][JOIN - 1]]


def scaled(bars, where, factor):
    bars = bars.copy()
    bars["price"][where] *= factor
    return bars


@pytest.mark.parametrize(
    ("seconds", "persistence"), [(1, 1_800), (60, 4 * HOUR), (HOUR, 5 * DAY), (DAY, 40 * DAY)]
)
def test_the_level_is_unbiased_and_its_band_covers(seconds, persistence):
    options = {"pace": 20 / seconds, "step": seconds / 2, "persistence": persistence}
    markets = [market(seed, 6_000 * seconds, **options) for seed in range(6)]
    ratio, covered = np.mean(
        [score(bars_of(m.records, seconds), m, 1_000 * seconds) for m in markets], axis=0
    )
    assert ratio == pytest.approx(1, abs=0.05)
    assert 0.85 < covered < 0.95


@pytest.mark.parametrize("clock", ["auto", "ticks:50", "time:5m"])
def test_each_bar_gives_one_estimate_at_once(clock):
    messages, report = run(BARS, clock=clock)
    assert [(e.ts_ns, e.price) for e in estimates(messages)] == BARS[["ts_ns", "price"]].tolist()
    assert (report.ticks, report.clock, report.status) == (len(BARS), "time:1m", "live")
    assert estimates(messages)[-1].next.seconds == 60


def test_repeated_late_and_unsound_bars_are_counted_and_move_nothing():
    unsound = bar_records([BARS["ts_ns"][500]], 60, 100, 99, 101, 100)
    messages, report = run(np.concatenate([BARS[:500], BARS[400:500], unsound, BARS[500:]]))
    assert messages == run(BARS)[0]
    assert (report.late, report.duplicates, report.outliers) == (99, 1, 1)


def test_missing_and_filler_bars_are_not_zero_returns():
    missing = np.random.default_rng(2).random(len(BARS)) < 0.6
    missing[0] = False
    closes = BARS["price"][np.maximum.accumulate(np.where(missing, 0, np.arange(len(BARS))))]
    filled = np.where(missing, bar_records(BARS["ts_ns"], 60, closes, closes, closes, closes, 0), BARS)
    messages = run(filled)[0]
    assert messages == run(BARS[~missing])[0]
    assert np.mean([e.vol for e in estimates(messages)[100:]]) == pytest.approx(0.6, rel=0.1)


def test_bars_of_two_lengths_count_each_minute_once():
    both = np.concatenate([bars_of(TRADES, 300), BARS])
    found = estimates(run(both[both["ts_ns"].argsort(kind="stable")])[0])
    assert len(found) == len(BARS)
    assert np.mean([e.vol for e in found[100:]]) == pytest.approx(0.6, rel=0.1)


@pytest.mark.parametrize("factor", [1.03, 0.1, 1e200])
def test_a_bad_bar_is_set_aside_and_a_real_move_is_a_jump(factor):
    usual = estimates(run(BARS)[0])[505].vol
    for where, kind, lost in ((500, "outlier", 1), (slice(500, None), "jump", 0)):
        messages, report = run(scaled(BARS, where, factor))
        (event,) = events(messages, kind, ts_ns=BARS["ts_ns"][500], cause="price" if lost else None)
        assert event.log_return == pytest.approx(np.log(factor), abs=0.005)
        assert (report.outliers, len(estimates(messages))) == (lost, len(BARS) - lost)
        assert estimates(messages)[505].vol == pytest.approx(usual, rel=0.35)


def test_a_bad_first_bar_or_a_bad_high_leaves_no_mark():
    columns = bar_columns(BARS)
    columns["high"][500] *= 2
    usual = estimates(run(BARS)[0])
    assert estimates(run(bar_records(BARS["ts_ns"], **columns))[0])[500].vol == pytest.approx(
        usual[500].vol, rel=0.1
    )
    assert estimates(run(scaled(BARS, 0, 100))[0])[30].vol == pytest.approx(usual[30].vol, rel=0.3)


@pytest.mark.parametrize("where", [0, 500])
def test_a_bar_with_a_wild_stamp_locks_nothing_out(where):
    bars = BARS.copy()
    bars["ts_ns"][where] += 300 * DAY * SECOND
    messages, report = run(bars)
    assert (report.late, report.outliers, len(events(messages, "outlier", cause="time"))) == (2, 1, 1)
    assert estimates(messages)[-1].vol == pytest.approx(0.6, rel=0.2)


def test_the_move_across_a_closure_is_not_the_level():
    bars = scaled(BARS, slice(700, None), 1.02)
    bars["ts_ns"][700:] += 17 * HOUR * SECOND
    messages, report = run(bars)
    assert [event.seconds for event in events(messages, "gap")] == [17 * HOUR]
    assert not events(messages, "jump")
    assert estimates(messages)[700].log_return == pytest.approx(0.02, abs=0.004)
    assert max(each.vol for each in estimates(messages)[700:720]) < 1.1
    assert report.outliers == 0


@pytest.mark.parametrize(("calendar", "days_a_year"), [(None, 365), ("XNYS", 252)])
def test_daily_closes_are_annualised_by_their_calendar(calendar, days_a_year):
    days = np.flatnonzero((np.arange(2_100) + 2) % 7 < 5)
    closes = 100 * np.exp(np.random.default_rng(3).normal(0, 0.01, len(days)).cumsum())
    bars = bar_records(START_NS + (days * DAY + 21 * HOUR) * SECOND, DAY, np.nan, np.nan, np.nan, closes)
    found = estimates(run(bars, calendar=calendar)[0])
    assert np.mean([each.vol for each in found[300:]]) == pytest.approx(0.01 * days_a_year**0.5, rel=0.06)


def test_an_unfinished_bar_waits_for_its_final_form():
    running, now_ns = engine(), int(BARS["ts_ns"][99]) - 30 * SECOND
    early = flag_stamped_ahead(TickBatch(["A"], scaled(BARS[:100], 99, 1.001)), [now_ns], [100])
    (event,) = events(running.process(early).messages(), "outlier", cause="time")
    assert event.stamp_ns == BARS["ts_ns"][99]
    assert estimates(feed(running, BARS[99:100]).messages())[0].price == BARS["price"][99]


@pytest.mark.parametrize(
    "then", [LATER, bounced(LATER, 1e-4, 1), quotes_of(LATER)], ids=["trades", "bounce", "quotes"]
)
def test_what_follows_bars_is_live_at_once_with_no_step(then):
    messages, report = run(np.concatenate([BARS[:JOIN], then]))
    last, *after = estimates(messages)[JOIN - 1 :]
    assert (report.late, report.outliers) == (0, 0)
    assert {each.status for each in after} == {"live"}
    assert after[0].vol == pytest.approx(last.vol, rel=0.05)
    soon = [each for each in after if each.ts_ns < last.ts_ns + 600 * SECOND]
    assert 0.45 < min(each.vol for each in soon) < max(each.vol for each in soon) < 0.8
    rates = [each.next.variance / each.next.seconds * each.seconds_per_year for each in soon]
    assert np.sqrt(np.mean(rates)) == pytest.approx(0.6, rel=0.25)


def test_tick_time_after_bars_starts_from_their_level():
    after = estimates(run(np.concatenate([BARS[:JOIN], LATER]), clock="ticks:20")[0])[JOIN:]
    assert {each.status for each in after} == {"live"}
    assert after[0].vol == pytest.approx(0.6, rel=0.2)


def test_bars_that_overlap_trades_do_no_harm_and_later_ones_fill_a_gap():
    first, rest = TRADES[:20_000], TRADES[20_000:]
    seen = BARS[BARS["ts_ns"] < first["ts_ns"][-1] + 60 * SECOND]
    messages, report = run(np.concatenate([first, seen, rest]))
    assert (messages, report.late) == (run(TRADES)[0], len(seen))

    messages = run(np.concatenate([first, BARS[:JOIN], LATER, signal(Kind.CLOCK, START_NS + DAY * SECOND)]))[
        0
    ]
    stamps = [each.ts_ns for each in estimates(messages)]
    assert stamps == sorted(set(stamps))
    assert set(BARS["ts_ns"][len(seen) : JOIN]) < set(stamps)
    assert not events(messages, "gap") + events(messages, "jump")
