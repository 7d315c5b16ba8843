import io
import json
import re
from collections import Counter

import msgspec
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import tickvol as library
from tests.support.cli import tickvol
from tests.support.recorded import SECOND, START_NS, recording
from tickvol.core.batch import RECORD, TickBatch
from tickvol.core.instruments import InstrumentTable
from tickvol.engine import Engine
from tickvol.messages import Estimate, Event
from tickvol.offline.replay import marks
from tickvol.sources.files import ticks as tick_reader

FIXED_COLUMNS = "ts_ns,symbol,status,vol,vol_lo,vol_hi,variance,q01,q05,q95,q99,"
TICKS = recording()


@pytest.fixture(autouse=True)
def no_config(monkeypatch):
    monkeypatch.delenv("TICKVOL_CONFIG", raising=False)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    TICKS.write_csv(path := tmp_path_factory.mktemp("replay") / "ticks.csv")
    return path


@pytest.fixture(scope="module")
def messages():
    """What the engine says when it is given the ticks directly, a few at a time."""
    engine = Engine(InstrumentTable(), epoch="replay")
    records = np.zeros(len(TICKS), RECORD)
    for name in ("ts_ns", "price", "size"):
        records[name] = TICKS[name]
    records["symbol"] = TICKS["symbol"] == "B"
    batches = (TickBatch(["A", "B"], part) for part in np.array_split(records, 97))
    return [message for batch in batches for message in engine.process(batch).messages()]


def replayed(*arguments):
    finished = tickvol("replay", *arguments)
    assert finished.status == 0, finished.err
    assert finished.out.startswith(FIXED_COLUMNS)
    return pl.read_csv(io.StringIO(finished.out), infer_schema_length=None)


def test_there_is_a_row_for_each_of_the_engines_estimates_in_time_order(path, messages):
    estimates = sorted((m for m in messages if isinstance(m, Estimate)), key=lambda m: (m.ts_ns, m.symbol))
    rows = replayed(path).select(
        "ts_ns", "symbol", "status", "seq", "vol", "vol_hi", "variance", "q01", "seconds"
    )
    assert len(estimates) > 500
    assert rows.rows() == [
        (m.ts_ns, m.symbol, m.status, m.seq, m.vol, m.vol_hi, m.next.variance, m.next.q01, m.next.seconds)
        for m in estimates
    ]


def test_events_are_written_and_counted_in_the_summary(path, messages, tmp_path):
    finished = tickvol("replay", path, "--events", tmp_path / "e.jsonl", "--out", tmp_path / "rows.parquet")
    written = [json.loads(line) for line in (tmp_path / "e.jsonl").read_text().splitlines()]
    events = [msgspec.to_builtins(message) for message in messages if isinstance(message, Event)]
    assert sorted(written, key=lambda e: e["symbol"]) == sorted(events, key=lambda e: e["symbol"])
    kinds = Counter(event["kind"] for event in events)
    assert finished.out == ""
    assert "Replayed 4,500 ticks of 2 symbols" in finished.err
    assert f"{kinds['jump']} jump, {kinds['outlier']} outlier" in finished.err
    assert re.search(r"RiskMetrics.*\n(.*\n)* +5s +\d+ +[-+][\d.]+ +[\d.]+% +[\d.]+%", finished.err)
    assert_frame_equal(pl.read_parquet(tmp_path / "rows.parquet"), replayed(path), check_dtypes=False)


@pytest.mark.parametrize("clock", ["auto", "ticks:7"])
def test_every_gives_the_latest_estimate_at_each_multiple_from_first_tick_to_last(path, monkeypatch, clock):
    estimates = replayed(path, "--clock", clock).rows(named=True)
    monkeypatch.setattr(marks, "WINDOW_ROWS", 50)
    monkeypatch.setattr(tick_reader, "BATCH_TICKS", 333)
    for name, value in (("PAGE_ROWS", 8), ("MERGE_ROWS", 16)):
        monkeypatch.setattr(f"tickvol.core.spool.{name}", value)
    expected, step = [], 7 * SECOND
    for (symbol,), own in TICKS.group_by("symbol"):
        for mark in range(-(-own["ts_ns"][0] // step) * step, own["ts_ns"][-1] + 1, step):
            known = [
                row
                for row in estimates
                if row["symbol"] == symbol and row["ts_ns"] <= mark and row["last_trade_ts_ns"] < mark
            ]
            last = known[-1] if known else {"status": "warming", "seq": None, "vol": None}
            expected.append((mark, symbol, last["status"], last["seq"], last["vol"]))
    rows = replayed(path, "--clock", clock, "--every", "7s")
    assert rows.select("ts_ns", "symbol", "status", "seq", "vol").rows() == sorted(expected)


@pytest.mark.parametrize("clock", ["auto", "time:1s", "ticks:3", "trade"])
def test_nothing_stamped_at_or_after_a_mark_changes_its_row(clock):
    ticks = TICKS.filter(symbol="B").head(1_600)
    whole = library.replay(ticks, every="1s", clock=clock)
    stamp = pl.col("ts_ns")
    # Marks just after bad prints and jumps, while the engine is still judging them, and after a pause.
    for row in (150, 490, 200, 511, 820, 1499):
        mark = (ticks["ts_ns"][row] // SECOND + 1) * SECOND
        for later in (pl.col("price") * 1.1, pl.lit(ticks["price"][row - 2])):
            other = ticks.with_columns(price=pl.when(stamp < mark).then("price").otherwise(later))
            rows = library.replay(other, every="1s", clock=clock)
            assert_frame_equal(rows.filter(stamp <= mark), whole.filter(stamp <= mark), check_exact=True)


def test_a_horizon_changes_only_the_forecast(path):
    short, long = (
        replayed(path, "--every", "1m", "--horizon", span).drop_nulls("variance") for span in ("10s", "5m")
    )
    assert (short["seconds"].unique().item(), long["seconds"].unique().item()) == (10, 300)
    assert short["vol"].equals(long["vol"])
    assert (long["variance"] > short["variance"]).all()


def test_the_clock_flag_beats_the_config_which_the_environment_may_name(path, tmp_path, monkeypatch):
    (config := tmp_path / "c.toml").write_text('port = 9\n[instruments."A*"]\nclock = "time:20s"\n')
    configured = replayed(path, "--config", config)
    assert configured.filter(symbol="A")["seconds"].unique().to_list() == [20]
    monkeypatch.setenv("TICKVOL_CONFIG", str(config))
    assert_frame_equal(replayed(path), configured)
    assert replayed(path, "--clock", "time:3s")["seconds"].unique().to_list() == [3]


def test_marks_after_the_close_say_so():
    close = 1_699_995_600 * SECOND  # 16:00 in New York, during B's long pause.
    ticks = TICKS.filter(symbol="B").with_columns(pl.col("ts_ns") - START_NS + close - 1_000 * SECOND)
    rows = library.replay(ticks, every="1m", config={"calendar": "XNYS"})
    assert (rows["status"] == "closed").to_list() == (rows["ts_ns"] >= close).to_list()


@pytest.mark.parametrize("arguments", [[], ["--every", "1d"]])
def test_one_tick_gives_a_header_and_a_warming_summary(tmp_path, arguments):
    TICKS.head(1).write_csv(tmp_path / "one.csv")
    finished = tickvol("replay", tmp_path / "one.csv", *arguments)
    assert (finished.status, finished.out.count("\n")) == (0, 1)
    assert "B: warming" in finished.err


def test_the_plot_shows_each_symbols_price_band_and_events(tmp_path):
    odd = r"$\frac$ <b>"
    lone = TICKS.head(1).with_columns(symbol=pl.lit("lone"))
    pl.concat([TICKS.with_columns(pl.col("symbol").replace("A", odd)), lone]).write_csv(tmp_path / "a.csv")
    assert tickvol("replay", tmp_path / "a.csv", "--plot", tmp_path / "a.svg").status == 0
    picture = (tmp_path / "a.svg").read_text()
    for label in (r"$\frac$ &lt;b&gt;", "B", "lone", "price", "90% band", "jump", "outlier"):
        assert f"<!-- {label} -->" in picture


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--every 5", "--every: '5' is not a span"),
        ("--horizon 31d", "--horizon: the horizon '31d' is past the limit"),
        ("--clock fast", "--clock: 'fast' is not a clock"),
        ("--config none.toml", "cannot read the config file"),
        ("--plot a.bmp", ".png"),
        ("--out a.csv --events a.csv", "another output"),
        ("--events -", "cannot share standard output"),
        ("--every 0.001ms --out a.csv", "choose a longer span"),
    ],
)
def test_a_mistake_ends_in_one_line_and_leaves_no_file(path, tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    finished = tickvol("replay", path, *arguments.split())
    assert (finished.status, finished.out, finished.err.count("\n")) == (1, "", 1)
    assert cause in finished.err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("command", ["replay", "calibrate"])
def test_too_many_symbols_are_refused_before_the_engine_holds_them(tmp_path, command):
    path = tmp_path / "junk.csv"
    path.write_text("symbol,ts,price\n" + "".join(f"S{i},1700000000,1\n" for i in range(20_001)))
    refused = tickvol(command, path)
    assert (refused.status, refused.out) == (1, "")
    assert "20,001 symbols, past the limit of 20,000" in refused.err.splitlines()[-1]


def test_the_limit_on_symbols_comes_from_the_flag_and_then_the_config(tmp_path):
    (path := tmp_path / "two.csv").write_text("symbol,ts,price\nA,1700000000,1\nB,1700000000,1\n")
    (config := tmp_path / "one.toml").write_text("max_instruments = 1")
    assert "--max-instruments" in tickvol("replay", path, "--config", config).err
    assert tickvol("replay", path, "--config", config, "--max-instruments", 2).status == 0
    assert "above zero" in tickvol("replay", path, "--max-instruments", 0).err
