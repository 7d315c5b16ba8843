import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.engines import engine, estimates, events, feed, run, table
from tests.support.inputs import bars_of, quotes_of
from tests.support.markets import SECOND, market
from tickvol.core.batch import Kind, TickBatch
from tickvol.core.instruments import InstrumentSettings
from tickvol.engine import Engine
from tickvol.engine.snapshot.schema import fields_of

SETTINGS = {
    "A": InstrumentSettings(horizons=("1m",)),
    "B": InstrumentSettings(
        clock="ticks:5", particles=100, resampling="regularised", gate_kernel="silverman"
    ),
    "C": InstrumentSettings(clock="trade", reorder_window="500ms", headline="particle"),
}


def with_quotes_and_bars(trades, random):
    """Bars at first, overlapping the trades. Quotes, some of them bad, then come and go among those."""
    quotes = quotes_of(
        trades[250:480], random.choice([2e-4, 1e-3, 0.1, -0.01], 230, p=[0.9, 0.04, 0.03, 0.03])
    )
    bars = np.concatenate([bars_of(trades[:120], 2), bars_of(trades[500:540], 1)])
    bars["symbol"] = trades["symbol"][0]
    bars["price"][random.random(len(bars)) < 0.05] *= 1.1
    return np.concatenate([bars, trades[100:300], quotes, trades[380:500], trades[540:]])


def dirty_tape(seed):
    """Three symbols' ticks, with bad prints, a jump, resends, disorder, leaps, silence and signals.

    Odd seeds have quotes and bars as well as trades.
    """
    random, parts = np.random.default_rng(seed), []
    for index in range(len(SETTINGS)):
        records = market(seed + index, 300, pace=2, bounce=1e-4, grid=0.01, bad_prints=0.01).records
        records["symbol"], records["id"] = index, np.arange(len(records)) + 1
        records["price"][200:] *= 1.05
        records["ts_ns"][400:] += 4_000 * SECOND
        records = with_quotes_and_bars(records, random) if seed % 2 else records
        parts += [records, records[random.random(len(records)) < 0.03]]
    tape = np.concatenate(parts)
    tape = tape[np.argsort(tape["ts_ns"] + random.integers(SECOND // 2, size=len(tape)))]
    tape["ts_ns"][random.random(len(tape)) < 0.005] += 900 * SECOND
    signals = random.choice([0, Kind.CLOCK, Kind.GAP], len(tape), p=[0.96, 0.035, 0.005])
    tape["kind"] = np.where(signals, signals, tape["kind"])
    return tape


def by_symbol(messages):
    return {symbol: [message for message in messages if message.symbol == symbol] for symbol in SETTINGS}


def new_engine():
    return Engine(SETTINGS.__getitem__, epoch="e")


@given(st.integers(0, 5), st.lists(st.tuples(st.integers(0, 1_900), st.booleans()), max_size=12))
def test_neither_the_split_into_batches_nor_a_restore_changes_a_message(seed, cuts):
    tape, whole = dirty_tape(seed), new_engine()
    expected = whole.process(TickBatch(list(SETTINGS), tape)).messages()

    running, messages, done = new_engine(), [], 0
    for cut, restart in [*sorted(cuts), (len(tape), False)]:
        messages += running.process(TickBatch(list(SETTINGS), tape[done:cut])).messages()
        done = max(done, cut)
        if restart:
            saved = [running.snapshot(symbol) for symbol in reversed(running.symbols)]
            running = Engine(lambda symbol: SETTINGS[symbol], epoch="e")
            for snapshot in saved:
                running.restore(snapshot)

    assert by_symbol(messages) == by_symbol(expected)
    for symbol, own in by_symbol(messages).items():
        assert [message.seq for message in own] == list(range(1, len(own) + 1))
        assert len(own) > 50
        assert running.snapshot(symbol) == whole.snapshot(symbol)


@pytest.mark.parametrize("seed", [0, 1])
def test_one_record_at_a_time_gives_the_same_messages(seed):
    tape, running = dirty_tape(seed), new_engine()
    messages = [
        each
        for i in range(len(tape))
        for each in running.process(TickBatch(list(SETTINGS), tape[i : i + 1])).messages()
    ]
    assert by_symbol(messages) == by_symbol(new_engine().process(TickBatch(list(SETTINGS), tape)).messages())


@pytest.mark.parametrize("clock", ["auto", "ticks:20", "trade"])
def test_changing_later_ticks_changes_no_earlier_forecast(clock):
    records = market(1, 2 * 86_400, pace=0.1, bounce=1e-4, grid=0.01, bad_prints=1e-3).records
    cut = 12_000
    changed = records.copy()
    changed["price"][cut:] *= np.exp(np.cumsum(np.random.default_rng(2).normal(0, 0.01, len(records) - cut)))
    changed["ts_ns"][cut:] += 7_000 * SECOND
    before, after = (table(each, 300 * SECOND, clock=clock) for each in (records, changed))
    earlier = int((before["last_trade_ts_ns"] < records["ts_ns"][cut]).sum()) - 1
    assert earlier > 500
    for name, column in before.items():
        np.testing.assert_array_equal(after[name][:earlier], column[:earlier])
    assert after["variance"][earlier + 20] != before["variance"][earlier + 20]


def test_sharing_particle_work_among_cores_changes_nothing(monkeypatch):
    records = np.repeat(market(2, 600).records, 5)
    records["symbol"] = np.arange(len(records)) % 5
    records["price"] **= 1 + records["symbol"] / 5
    runs = []
    for cores in (1, 3):
        monkeypatch.setattr("tickvol.engine.cores._CORES", cores)
        runs.append(engine().process(TickBatch(list("ABCDE"), records)).messages())
    assert runs[0] == runs[1]
    assert any(thread.name.startswith("particles") for thread in threading.enumerate())


def test_the_table_and_the_messages_agree():
    output = feed(engine(), market(3, 600).records)
    columns, found = output.table(), estimates(output.messages())
    for name in ("seq", "ts_ns", "vol", "vol_lo", "vol_hi", "price", "log_return"):
        np.testing.assert_array_equal(
            columns[name], np.array([getattr(each, name) for each in found], columns[name].dtype)
        )
    for name in ("seconds", "variance", "q01", "q05", "q95", "q99"):
        np.testing.assert_array_equal(
            columns[name], np.array([getattr(each.next, name) for each in found], float)
        )


def test_a_forgotten_instrument_leaves_nothing_for_the_next():
    records, running = market(4, 300).records, engine()
    feed(running, market(5, 300, vol=3).records)
    running.forget("A")
    assert "A" not in running
    assert feed(running, records).messages() == run(records)[0]


@pytest.mark.parametrize("clock", ["time:15s", "ticks:30", "trade"])
def test_a_new_clock_is_announced_and_keeps_what_was_learnt(clock):
    records, running = market(6, 3_600, spread=0).records, engine()
    last = feed(running, records[:9_000]).messages()[-1]
    running.configure("A", InstrumentSettings(clock=clock, particles=64))
    messages = feed(running, records[9_000:]).messages()
    assert (messages[0].seq, messages[0].previous_clock, messages[0].clock) == (
        last.seq + 1,
        "time:1s",
        clock,
    )
    assert len(events(messages, "clock")) == 1
    assert all(each.status == "live" for each in estimates(messages))
    assert np.median([each.vol for each in estimates(messages)[2:20]]) == pytest.approx(0.6, rel=0.3)


@pytest.mark.parametrize(("part", "field"), [("forecast", "horizons.realised"), ("gaussian", "mean")])
def test_an_instrument_whose_state_breaks_warms_again_however_the_batch_is_split(part, field):
    records, runs = np.repeat(market(7, 900).records, 2), []
    records["symbol"][1::2] = 1
    for pieces in (1, 2, 40):
        running = engine(filters=["garch"])
        running.process(TickBatch(["A", "B"], records[:4_000]))
        fields_of(part, running._state.arrays[part][:1])[field][...] = np.nan
        outputs = [
            running.process(TickBatch(["A", "B"], some)) for some in np.array_split(records[4_000:], pieces)
        ]
        assert [list(output.failures) for output in outputs if output.failures] == [["A"]]
        runs.append([message for output in outputs for message in output.messages()])
    assert runs[0] == runs[1] == runs[2]
    broken, spared = ([each for each in estimates(runs[0]) if each.symbol == symbol] for symbol in "AB")
    assert sum(each.vol is None for each in broken) <= 2
    assert (broken[3].status, broken[-1].status) == ("warming", "live")
    assert spared[-1].vol == estimates(run(records[::2])[0])[-1].vol
