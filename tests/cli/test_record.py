"""`tickvol record`, against a real service and against a feed from a later version."""

import json
import sys
import threading

import duckdb
import polars as pl
import pytest
from websockets.sync.server import serve

from tests.api.harness import Api, walk
from tests.support.cli import tickvol
from tests.support.service import Process, Service, wait_until
from tickvol.offline.record import folder as folders
from tickvol.offline.record.folder import Folder, Received, Stream
from tickvol.offline.record.rows import to_row

DAY_NS = 86_400 * 10**9


class Recording(Process):
    def __init__(self, out, url):
        self.out, self._url, self._log = out, url, out.with_suffix(".log")

    def start(self):
        self._spawn([sys.executable, "-m", "tickvol", "record", "--out", self.out, "--url", self._url])

    def rows(self, count):
        def read():
            assert self.running, self.log()
            return any(self.out.glob("*.parquet")) and len(pl.read_parquet(self.out)) >= count

        wait_until(read)
        return pl.read_parquet(self.out)


def rebuilt(row):
    """The message that a row came from, but for its nulls."""
    message = json.loads(row.pop("extra") or "{}")
    for name, value in row.items():
        if name.startswith("next_") and value is not None:
            message.setdefault("next", {})[name.removeprefix("next_")] = value
        elif name != "recorded_ns" and value is not None:
            message[name.removeprefix("lost_")] = value
    return message


def without_nulls(message):
    known = {name: value for name, value in message.items() if value is not None}
    if step := known.pop("next", None):
        known["next"] = without_nulls(step)
    return known


def test_nothing_is_missed_or_repeated_when_either_side_is_killed(tmp_path):
    config = '[instruments."*"]\nclock = "time:1m"\nparticles = 64'
    symbols, sent = ["A", '=B/"x"'], 0

    def trade(*names):
        nonlocal sent
        for name in names:
            service.http.post("/v1/ticks", json=walk(name, 2_000, sent, 20_000)).raise_for_status()
        sent += 2_000

    with Service(tmp_path, config=config) as service, Recording(tmp_path / "out", service.url) as recording:
        trade("A")
        recording.rows(600)
        trade("A")
        recording.kill()
        trade(*symbols)
        recording.start()
        recording.rows(2_000)
        trade(*symbols)
        service.kill()
        recording.kill()
        recording.start()  # It must wait for the service.
        service.start()
        trade(*symbols)
        service.wait_for_ticks("A", sent)
        service.wait_for_ticks(symbols[1], 6_000)
        expected = [
            message
            for name in sorted(symbols)
            for message in service.get(f"/v1/history/{name}?limit=10000")["messages"]
        ]
        recording.rows(len(expected))
        assert recording.stop() == 0
    rows = pl.read_parquet(recording.out)
    assert list(map(rebuilt, rows.sort("symbol", "seq").to_dicts())) == list(map(without_nulls, expected))
    days = duckdb.sql(
        "select filename, min(ts_ns), max(ts_ns), count(*) from read_parquet($1, filename=true) group by 1",
        params=[f"{recording.out}/*.parquet"],
    ).fetchall()
    assert sum(count for *_, count in days) == len(expected)
    assert all(first // DAY_NS == last // DAY_NS for _, first, last, _ in days)
    assert len({first // DAY_NS for _, first, _, _ in days}) == 4


def test_losses_and_resets_are_recorded_once(tmp_path):
    with Api(tmp_path / "data", history=50) as api:
        last = api.trade("A", 2_000)
        wait_until(lambda: api.get("/v1/history/A")["first_seq"] > 1)
        first = api.get("/v1/history/A")["first_seq"]
        with Recording(tmp_path / "out", api.url) as recording:
            recording.rows(last - first + 2)
            assert (
                "another `tickvol record`" in tickvol("record", "--out", recording.out, "--url", api.url).err
            )
            api.http.delete("/v1/instruments/A")
            recording.rows(last - first + 3)
            recording.kill()
            again = api.trade("A", 40)
            recording.start()
            rows = recording.rows(last - first + 3 + again).sort("recorded_ns")
    assert rows["seq"].to_list() == [None, *range(first, last + 1), None, *range(1, again + 1)]
    lost, reset = rows.filter(pl.col("seq").is_null()).to_dicts()
    assert rebuilt(lost) == {"type": "lost", "symbol": "A", "from": 1, "to": first - 1}
    assert rebuilt(reset) == {"type": "reset", "symbol": "A", "epoch": rows["epoch"][-1]}
    assert f"Messages 1 to {first - 1} of 'A' were no longer in history" in recording.log()


def test_fields_and_types_of_a_later_version_are_kept(tmp_path):
    head = {"symbol": "A", "epoch": "e", "ts_ns": DAY_NS}
    later = [
        head | {"type": "estimate", "seq": 1, "skew": [1, None], "next": {"q01": -0.1, "q10": -0.05}},
        head | {"type": "smile", "seq": 2, "price": {"bid": 1}, "vol": "high", "extra": 2**63},
        {"type": "risk", "portfolio": "A", "epoch": "p", "seq": 1, "ts_ns": DAY_NS, "variance": 4.0},
        {"type": "notice", "text": "closing early"},
    ]

    requests = []

    def feed(socket):
        requests.extend(json.loads(socket.recv()) for _ in range(2))
        for message in [{"type": "subscribed"}, {"type": "heartbeat"}, *later, later[0]]:
            socket.send(json.dumps(message))
        socket.send(json.dumps({"type": "error", "reason": "that is all"}))

    with serve(feed, "127.0.0.1", 0) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        recording = Recording(tmp_path / "out", url := f"ws://127.0.0.1:{server.socket.getsockname()[1]}")
        with recording:
            assert recording.wait() == 1
        kept = pl.read_parquet(recording.out)
        notice = later.pop()  # An unnumbered message cannot be told from a new one.
        assert tickvol("record", "--out", recording.out, "--url", url).status == 1
    assert pl.read_parquet(recording.out).equals(kept)
    assert [(each["symbols"], each.get("portfolios"), each["after"]["A"]) for each in requests[2:]] == [
        (["*"], None, {"epoch": "e", "seq": 2}),
        ([], ["*"], {"epoch": "p", "seq": 1}),
    ]
    assert recording.log().endswith("tickvol: that is all\n")
    assert list(map(rebuilt, kept.sort("recorded_ns").to_dicts())) == [*later, notice]


@pytest.mark.parametrize("writes", range(1, 14))
def test_a_crash_between_the_files_of_one_batch_leaves_cursors_that_match(tmp_path, monkeypatch, writes):
    days = {"A": [0, 1, 0, 2, 2, 1, 12, 0], "B": [11, 2, 3, 4, 5, 6, 7, 8]}  # Time can go back.
    messages = [
        Received(to_row({"symbol": name, "seq": seq}, 0), day * DAY_NS, Stream("symbol", name), ("e", seq))
        for name in days
        for seq, day in enumerate(days[name], 1)
    ]
    write, left = Folder._write, iter(range(writes))
    with monkeypatch.context() as patch, Folder(tmp_path) as folder, pytest.raises(StopIteration):
        patch.setattr(folders, "_FILE_ROWS", 2)
        patch.setattr(Folder, "_write", lambda *given: (next(left), write(*given)))
        folder.add(messages)
    with Folder(tmp_path) as folder:
        folder.add([each for each in messages if each.place > folder.cursors.get(each.stream, ("e", 0))])
    assert sorted(pl.read_parquet(tmp_path)["symbol", "seq"].rows()) == [
        (name, seq) for name in days for seq in range(1, 9)
    ]


def test_a_damaged_file_is_named(tmp_path):
    (tmp_path / "2026-01-05-000001.parquet").write_text("PAR1")
    result = tickvol("record", "--out", tmp_path, "--url", "ws://127.0.0.1:1")
    assert result.status == 1
    assert "2026-01-05-000001.parquet, which is damaged" in result.err
