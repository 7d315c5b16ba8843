import numpy as np
import pytest

from tests.support.engines import engine, estimates, events, feed, run, signal, vol_at
from tests.support.markets import SECOND, START_NS, market, trades
from tickvol.core.batch import Kind, TickBatch
from tickvol.engine import flag_stamped_ahead

DAY = 86_400


@pytest.fixture(scope="module")
def calm():
    records = market(1, 1_800, spread=0, leverage=0).records
    records["id"] = np.arange(len(records)) + 1
    return records


def test_a_bar_ends_on_a_round_time_and_holds_the_trades_before_it():
    messages, _ = run(
        trades([1, 4.9, 5, 7, 21, 26], [100, 100.01, 100.02, 100.03, 100.04, 100.05]), clock="time:5s"
    )
    assert [((each.ts_ns - START_NS) / SECOND, each.price) for each in messages] == [
        (5, 100.01),
        (10, 100.03),
        (25, 100.04),
    ]
    assert messages[1].log_return == pytest.approx(np.log(100.03 / 100.01))


def test_tick_time_closes_a_bar_every_so_many_trades(calm):
    found = estimates(run(calm, clock="ticks:50")[0])
    assert [each.ts_ns for each in found] == calm["ts_ns"][49::50].tolist()
    assert found[-1].next.seconds == pytest.approx(10, rel=0.2)


def test_the_trade_clock_gives_one_estimate_for_each_distinct_stamp():
    found = estimates(run(trades([0, 0, 1, 1, 1, 1.5, 3], 100 + np.arange(7) / 100), clock="trade")[0])
    assert [((each.ts_ns - START_NS) / SECOND, each.price) for each in found] == [
        (0, 100.01),
        (1, 100.04),
        (1.5, 100.05),
    ]


@pytest.mark.parametrize(("pace", "clock"), [(20, "time:1s"), (0.4, "time:5s"), (0.02, "time:1m")])
def test_auto_picks_the_bar_from_the_pace(pace, clock):
    assert run(market(2, 2_000 / pace, pace=pace).records)[1].clock == clock


def test_auto_revises_the_bar_and_says_so():
    thin, busy = market(3, 7_200, pace=0.02).records, market(3, 600, pace=20).records
    busy["ts_ns"] += 7_200 * SECOND
    busy["price"] *= thin["price"][-1] / 100
    changes = events(run(np.concatenate([thin, busy]))[0], "clock")
    assert (changes[0].previous_clock, changes[0].clock, changes[-1].clock) == (
        "time:1s",
        "time:1m",
        "time:1s",
    )


def test_a_late_trade_is_counted_and_revises_nothing(calm):
    late = trades([100.5], [100.0], ids=10**6)
    messages, report = run(np.insert(calm, 3_000, late))
    assert (messages, report.late, report.ticks) == (run(calm)[0], 1, len(calm) + 1)


def test_trades_sent_newest_first_are_all_counted(calm):
    report = run(calm[::-1])[1]
    assert (report.ticks, report.late) == (len(calm), len(calm) - 1)


def test_a_reorder_window_gives_what_the_sorted_trades_give(calm):
    shuffled = calm[np.argsort(calm["ts_ns"] + np.random.default_rng(4).integers(SECOND, size=len(calm)))]
    assert run(shuffled)[1].late > 1_000
    messages, report = run(shuffled, reorder_window="1s")
    assert (report.late, report.ticks) == (0, len(calm))
    assert 0 < report.held < 30
    assert messages == run(calm)[0][: len(messages)]
    assert len(messages) > 1_700


def test_resent_trades_are_told_by_id(calm):
    messages, report = run(np.concatenate([calm[:3_000], calm[2_800:3_000], calm[2_999:]]))
    assert (messages, report.duplicates, report.late) == (run(calm)[0], 201, 0)


def test_a_resend_longer_than_the_memory_of_ids_applies_nothing_twice(calm):
    messages, report = run(np.concatenate([calm[:3_000], calm[1_000:]]), clock="ticks:50")
    assert report.duplicates + report.late == 2_000
    assert [(each.ts_ns, each.vol) for each in estimates(messages)] == [
        (each.ts_ns, each.vol) for each in estimates(run(calm, clock="ticks:50")[0])
    ]


@pytest.mark.parametrize("ids", [0, 7])
def test_equal_trades_with_no_id_or_an_unchanging_one_all_count(ids):
    messages, report = run(trades(np.repeat(np.arange(10), 4), np.full(40, 100.0), ids), clock="ticks:4")
    assert (len(messages), report.duplicates) == (10, 0)


def test_ids_that_go_round_stop_being_believed(calm):
    cycling = calm.copy()
    cycling["id"] = np.arange(len(calm)) % 10 + 1
    assert run(cycling)[1].duplicates < 10


@pytest.mark.parametrize("place", [0, 1, 3_000])
@pytest.mark.parametrize("ahead", [1_800, 400 * DAY])
@pytest.mark.parametrize("window", ["0s", "1s"])
def test_a_stamp_far_ahead_does_not_make_later_trades_late(calm, place, ahead, window):
    dirty = calm.copy()
    dirty["ts_ns"][place] += ahead * SECOND
    messages, report = run(dirty, reorder_window=window)
    assert events(messages, "outlier", cause="time")[0].stamp_ns == dirty["ts_ns"][place]
    assert report.late <= (2 if place == 0 else 0)
    assert calm["ts_ns"][-30] < estimates(messages)[-1].ts_ns <= calm["ts_ns"][-1]


def test_a_first_stamp_far_behind_costs_only_a_gap(calm):
    dirty = calm.copy()
    dirty["ts_ns"][0] = SECOND
    messages, _ = run(dirty)
    assert len(events(messages, "gap")) == 1
    assert vol_at(messages, START_NS + 200 * SECOND) == pytest.approx(0.6, rel=0.3)


@pytest.mark.parametrize("clock", ["auto", "time:5s", "ticks:20", "trade"])
@pytest.mark.parametrize("silence", [600, 3 * DAY])
def test_a_silence_is_reported_and_neither_fills_with_zeros_nor_blows_up(calm, silence, clock):
    broken = calm.copy()
    broken["ts_ns"][5_000:] += silence * SECOND
    broken["price"][5_000:] *= np.exp(2 * 0.6 * np.sqrt(silence / 365 / DAY))
    messages, report = run(broken, clock=clock)
    [gap] = events(messages, "gap")
    assert (gap.cause, gap.from_ts_ns, gap.ts_ns) == ("silence", *broken["ts_ns"][4_999:5_001])
    assert gap.seconds == pytest.approx(silence, abs=2)
    assert not [each for each in estimates(messages) if gap.from_ts_ns + 5 * SECOND < each.ts_ns < gap.ts_ns]
    resumed = [each.vol for each in estimates(messages) if each.ts_ns > gap.ts_ns]
    assert 0.35 < min(resumed) <= max(resumed) < 1.3
    assert report.late == 0


@pytest.mark.parametrize("move", [1.004, 1.01, 1.05])
def test_a_new_price_after_a_silence_is_no_outlier(calm, move):
    broken = calm.copy()
    broken["ts_ns"][5_000:] += 900 * SECOND
    broken["price"][5_000:] *= move
    messages, report = run(broken)
    assert (events(messages, "outlier"), report.outliers) == ([], 0)


def test_trades_that_a_source_knows_to_be_missing_are_reported(calm):
    gaps = np.concatenate([signal(Kind.GAP, calm["ts_ns"][99], 17), signal(Kind.GAP, calm["ts_ns"][99])])
    messages, report = run(np.insert(calm, 100, gaps))
    assert [(gap.cause, gap.missing) for gap in events(messages, "gap")] == [("source", 17), ("source", None)]
    assert report.ticks == len(calm)


def test_the_clock_closes_a_bar_as_the_next_trade_would_and_never_an_empty_one(calm):
    running = engine(clock="time:5s")
    feed(running, calm[:1_000])
    due_ns = running.activity(["A"])["due_ns"][0]
    assert not feed(running, signal(Kind.CLOCK, due_ns - 1))
    [closed] = feed(running, signal(Kind.CLOCK, due_ns)).messages()
    assert (
        closed
        == run(
            np.concatenate([calm[:1_000], trades([(due_ns - START_NS) / SECOND], [closed.price])]),
            clock="time:5s",
        )[0][-1]
    )
    assert not feed(running, signal(Kind.CLOCK, due_ns + 60 * SECOND))
    assert running.activity(["A"])["due_ns"][0] == 0


def test_signals_for_an_unknown_symbol_create_nothing():
    running = engine()
    assert not feed(running, np.concatenate([signal(Kind.CLOCK, START_NS), signal(Kind.GAP, START_NS)]))
    assert running.symbols == []


@pytest.mark.parametrize("count", [0, 1, 3])
def test_an_instrument_with_next_to_no_trades_is_warming(count):
    running = engine()
    running.configure("A", running._settings_for("A"))
    messages = feed(running, trades(2 * np.arange(count), 100 + np.arange(count) / 100)).messages()
    report = running.report("A")
    assert (report.status, report.ticks) == ("warming", count)
    assert all(each.status == "warming" and 0 <= each.progress < 0.2 for each in messages)


@pytest.mark.parametrize(("gap", "live_within"), [(0.05, 70), (60, 1_500), (900, 8 * 3_600)])
def test_warming_shows_progress_and_ends(gap, live_within):
    count = int(2 * live_within / gap)
    prices = 100 * np.exp(np.cumsum(np.random.default_rng(5).normal(0, 1e-4 * gap**0.5, count)))
    found = estimates(run(trades(gap * np.arange(count), prices))[0])
    warming = [each for each in found if each.status == "warming"]
    progress = [each.progress for each in warming]
    assert progress == sorted(progress) and progress[-1] > 0.8
    assert found[len(warming)].ts_ns - START_NS <= live_within * SECOND
    assert all(
        each.status == "live" and each.progress is None and each.vol > 0 for each in found[len(warming) :]
    )


def live(records, wall_ns, **settings):
    """As `run`, for records that were stored at those times by the wall clock."""
    running = engine(**settings)
    batch = flag_stamped_ahead(TickBatch(["A"], records), wall_ns.tolist(), [1] * len(records))
    return running.process(batch).messages(), running.report("A")


@pytest.mark.parametrize("window", ["0s", "1s"])
@pytest.mark.parametrize("ahead", [30, 59 * 60])
@pytest.mark.parametrize(("place", "count"), [(0, 3), (0, 200), (3_000, 3), (3_000, 200)])
def test_the_wall_clock_refutes_a_run_of_stamps_ahead_of_it(calm, place, count, ahead, window):
    dirty = calm.copy()
    dirty["ts_ns"][place : place + count] += ahead * SECOND
    messages, report = live(dirty, calm["ts_ns"], reorder_window=window)
    assert report.late <= 5 or (ahead, window) == (30, "1s")
    assert events(messages, "outlier", cause="time") or (ahead, window) == (30, "1s")
    assert calm["ts_ns"][-30] < estimates(messages)[-1].ts_ns <= calm["ts_ns"][-1]
    assert estimates(messages)[-1].vol == pytest.approx(0.6, rel=0.25)
    assert report.scorecard[0].forecasts > 1_000
    if place and count == 3 and ahead > 30:
        assert not events(messages, "gap")
        assert max(each.ts_ns for each in messages) <= calm["ts_ns"][-1]


def test_a_feed_whose_clock_steps_ahead_for_good_gives_what_a_replay_gives(calm):
    stepped = calm.copy()
    stepped["ts_ns"][3_000:] += 120 * SECOND
    assert live(stepped, calm["ts_ns"])[0] == run(stepped)[0]


def test_two_producers_out_of_step_raise_an_event_that_names_the_remedy():
    records = market(8, 120, pace=40).records
    arrival = records["ts_ns"] + np.arange(len(records)) % 2 * 300_000_000
    messages, report = run(records[np.argsort(arrival)])
    found = events(messages, "late")
    assert 1 <= len(found) <= 4 and report.late > 2_000
    assert 0.2 < found[0].seconds <= 0.3
    assert "reorder_window by 500ms" in found[0].remedy
    assert not events(run(records[np.argsort(arrival)], reorder_window="500ms")[0], "late")


def test_a_file_older_than_the_instrument_raises_an_event_and_strays_do_not(calm):
    found = events(run(np.concatenate([calm[5_000:], calm[:2_000]]))[0], "late")
    assert 1 <= len(found) <= 4 and "delete it" in found[0].remedy
    strays = calm.copy()
    strays["ts_ns"][100::100] -= 5 * SECOND
    assert not events(run(strays)[0], "late")


def test_a_record_of_an_unknown_kind_is_an_error(calm):
    odd = calm[:10].copy()
    odd["kind"][5] = 9
    with pytest.raises(ValueError, match="unknown kind"):
        run(odd)
