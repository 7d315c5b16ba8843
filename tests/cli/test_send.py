import csv
import io
import re
import time

import polars as pl
import pytest

from tests.support.cli import tickvol
from tests.support.inputs import bars_of, quotes_of
from tests.support.markets import market
from tests.support.service import Service, wait_until
from tests.support.trades import walk
from tickvol.cli import send
from tickvol.client import Client, Estimate, Unreachable
from tickvol.client.packing import batch_of_ticks
from tickvol.core.batch import TickBatch, bar_columns, quote_columns


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    tokens = {"admin_tokens": "admin", "ingest_tokens": "feed"}
    with Service(tmp_path_factory.mktemp("service"), **tokens, max_instruments=3) as service:
        service.http.headers["Authorization"] = "Bearer admin"
        yield service


@pytest.fixture(autouse=True)
def no_instruments_left(service):
    yield
    for instrument in service.get("/v1/instruments")["instruments"]:
        service.http.delete(f"/v1/instruments/{instrument['symbol']}").raise_for_status()


def run(service, *arguments):
    return tickvol("send", *arguments, "--url", service.ws_url, "--token", "admin")


def saved(path, ticks):
    path.write_text("symbol,ts_ns,price\n" + "".join(f"{t.symbol},{t.ts_ns},{t.price}\n" for t in ticks))
    return path


def test_a_real_file_gives_the_estimates_that_replay_gives(service, real_data):
    path = real_data / "ticks" / "btcusdt.csv.gz"
    sent = run(service, path)
    assert (sent.status, sent.out) == (0, "")
    assert "Stored 19,904 ticks" in sent.err

    (instrument,) = service.get("/v1/instruments")["instruments"]
    assert instrument["ticks"] == 19_904

    rows = list(csv.DictReader(io.StringIO(tickvol("replay", path).out)))
    symbol = instrument["symbol"]
    with Client(service.url, token="admin", timeout=60) as client:
        served = [each for each in client.history(symbol, limit=10_000) if isinstance(each, Estimate)]
    assert len(rows) > 100
    assert [(each.ts_ns, each.vol) for each in served] == [
        (int(row["ts_ns"]), float(row["vol"]) if row["vol"] else None) for row in rows
    ]


def test_files_of_bars_quotes_and_trades_give_the_estimates_that_replay_gives(service, tmp_path):
    trades = market(1, 4_200, pace=1.0).records
    bars = bars_of(trades[:3_600])[:-1]
    trades = trades[trades["ts_ns"] >= bars["ts_ns"][-1]]
    quotes = quotes_of(trades[:300])
    tables = {
        "bars": {"ts_ns": bars["ts_ns"], **bar_columns(bars)},
        "quotes": {
            "ts_ns": quotes["ts_ns"],
            **{side: quote_columns(quotes)[side] for side in ("bid", "ask")},
        },
        "trades": {name: trades[200:][name] for name in ("ts_ns", "price")},
    }
    paths = [tmp_path / f"{name}.csv" for name in tables]
    for path, columns in zip(paths, tables.values(), strict=True):
        pl.DataFrame({name: column.copy() for name, column in columns.items()} | {"symbol": "A"}).write_csv(
            path
        )
    assert f"Stored {len(bars) + len(trades) + 100:,} ticks" in run(service, *paths).err

    rows = pl.read_csv(io.StringIO(tickvol("replay", *paths).out))
    with Client(service.url, token="admin", timeout=60) as client:
        served = [each for each in client.history("A", limit=10_000) if isinstance(each, Estimate)]
    assert [(each.ts_ns, each.vol) for each in served] == rows.select("ts_ns", "vol").rows()
    assert rows["ts_ns"][: len(bars)].to_list() == bars["ts_ns"].tolist()
    assert served[len(bars)].spread == rows["spread"][len(bars)] == pytest.approx(2e-4)


def test_ticks_older_than_the_instrument_are_counted_and_the_remedy_works(service, tmp_path):
    ticks = walk("OLD", 100)
    assert "late" not in run(service, saved(tmp_path / "newer.csv", ticks[60:])).err
    older = saved(tmp_path / "older.csv", [*ticks[:50], *walk("OTHER", 5)])
    for _ in range(2):
        sent = run(service, older)
        assert sent.status == 0
        assert re.search(
            r"dropped 50 as late.*: OLD \(50\)\n.*delete the instrument.*reorder_window", sent.err
        )
        service.http.delete("/v1/instruments/OTHER").raise_for_status()
    service.http.delete("/v1/instruments/OLD").raise_for_status()
    assert "late" not in run(service, older).err


def test_a_token_that_cannot_read_still_sends_and_is_told_what_it_misses(service, tmp_path):
    sent = tickvol("send", saved(tmp_path / "a.csv", walk("A", 3)), "--url", service.url, "--token", "feed")
    assert sent.status == 0
    assert "could not be counted: this token lacks the read scope" in sent.err


def test_speed_spreads_the_ticks_over_time(service, tmp_path):
    began = time.monotonic()
    assert run(service, saved(tmp_path / "a.csv", walk("paced", 101)), "--speed", 20).status == 0
    assert time.monotonic() - began >= 0.5
    service.wait_for_ticks("paced", 101)


class Clock:
    now = 0.0

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds + 0.002


@pytest.mark.parametrize(("busy_for", "waits", "warns"), [(0, 0, False), (3, 3, False), (60, 10, True)])
def test_it_waits_a_while_for_its_own_ticks_to_be_filtered(monkeypatch, capsys, busy_for, waits, warns):
    monkeypatch.setattr(send, "time", clock := Clock())
    send._await_filtering(lambda: clock.now if clock.now < busy_for else 0.01)  # Others keep sending.
    assert waits <= clock.now < waits + 0.1
    assert ("workers are behind" in capsys.readouterr().err) == warns


def test_a_service_that_is_not_ready_is_named_and_is_no_failure(capsys):
    def compiling():
        raise Unreachable("the kernels are still compiling")

    send._await_filtering(compiling)
    assert "still compiling" in capsys.readouterr().err


def test_pacing_sends_nothing_early_and_does_not_drift(monkeypatch):
    monkeypatch.setattr(send, "time", clock := Clock())
    whole = batch_of_ticks(walk("A", 1_000))
    batches = [TickBatch(["A"], whole.records[:300]), TickBatch(["A"], whole.records[300:])]
    times = [clock.now for batch in send._paced(batches, 10) for _ in batch.records]
    assert len(times) == 1_000
    assert all(-1e-9 <= sent - number / 100 < 0.01 for number, sent in enumerate(times))


def test_rejected_ticks_are_counted_by_reason(service, tmp_path):
    some = run(service, saved(tmp_path / "some.csv", [tick for name in "ABCD" for tick in walk(name, 5)]))
    assert some.status == 0
    assert "Stored 15 ticks" in some.err
    assert re.search("rejected 5: .*max_instruments", some.err)
    every = run(service, saved(tmp_path / "every.csv", walk("E", 5)))
    assert every.status == 1
    assert re.search("rejected every tick: .*max_instruments", every.err)
    wait_until(lambda: len(service.get("/v1/instruments")["instruments"]) == 3)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [(["--token", "wrong"], "HTTP 401"), (["--speed", "0"], "--speed"), (["--speed", "nan"], "--speed")],
)
def test_a_mistake_is_named(service, tmp_path, flags, cause):
    sent = tickvol("send", saved(tmp_path / "a.csv", walk("A", 3)), "--url", service.url, *flags)
    assert sent.status == 1
    assert cause in sent.err.splitlines()[-1]
