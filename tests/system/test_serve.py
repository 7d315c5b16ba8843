"""`tickvol serve` as an operator meets it."""

import csv
import io
import json
import os
import signal
import time

import pytest
from websockets.sync.client import connect

from tests.support.cli import tickvol
from tests.support.in_process import market
from tests.support.service import Service, wait_until
from tests.support.stores import RedisServer
from tests.support.traffic import Listener, Sender
from tests.system.faults import CONFIG, check_counts
from tickvol.store import formats
from tickvol.store.keys import PartitionKeys

SPY_TRADES = 1_887_460


def test_real_trades_through_the_service_equal_replay_and_outlast_a_restart(tmp_path, real_data):
    spy = real_data / "ticks" / "spy.csv.gz"
    with Service(tmp_path) as service, Listener([service], ["SPY"]) as listener:
        assert tickvol("send", spy, "--url", service.ws_url).status == 0
        service.wait_for_ticks("SPY", SPY_TRADES)
        last_seq = service.get("/v1/history/SPY?limit=1")["last_seq"]
        listener.wait_for(lambda: listener.notices or len(listener.messages["SPY"]) >= last_seq)
        estimates = [each | each["next"] for each in listener.messages["SPY"] if each["type"] == "estimate"]
        rows = list(csv.DictReader(io.StringIO(tickvol("replay", spy).out)))
        assert len(estimates) == len(rows) > 1_000
        for name in ("vol", "vol_lo", "vol_hi", "variance", "q01", "q05", "q95", "q99"):
            assert [each[name] for each in estimates] == [
                float(row[name]) if row[name] else None for row in rows
            ]
        assert [each["ts_ns"] for each in estimates] == [int(row["ts_ns"]) for row in rows]

        def readings():
            paths = ("/v1/vol/SPY", "/v1/forecast/SPY?horizon=5m", "/v1/instruments/SPY")
            return [service.get(path) | {"age_seconds": None, "status": None} for path in paths]

        before = readings()
        assert before[2]["ticks"] == SPY_TRADES
        service.restart()
        assert readings() == before
        start, price = before[0]["ts_ns"], before[0]["price"]
        more = [
            {"symbol": "SPY", "ts_ns": start + i * 10**10, "price": price + i % 3 / 100} for i in range(99)
        ]
        service.http.post("/v1/ticks", json=more)
        listener.wait_for(lambda: len(listener.messages["SPY"]) > last_seq)
        assert listener.messages["SPY"][last_seq]["seq"] == last_seq + 1
        assert listener.notices == []


def test_an_idle_store_is_no_error_and_a_frozen_one_fails_readiness_until_it_thaws(tmp_path):
    """Both last longer than any timeout or lease that the service has."""
    with (
        Service(tmp_path, config=CONFIG, log_format="json") as service,
        Listener([service], "AB") as listener,
    ):
        time.sleep(8)
        assert service.ready()
        assert {json.loads(line)["level"] for line in service.log().splitlines()} == {"info"}
        with Sender([service], "p", market("AB", 100_000), 20, 400) as sender:
            listener.wait_for(listener.count)
            os.kill(service.store_pid(), signal.SIGSTOP)
            try:
                wait_until(lambda: not service.ready())
                wait_until(lambda: "has not answered" in service.log())
                assert service.http.get("/healthz").is_success
            finally:
                os.kill(service.store_pid(), signal.SIGCONT)
            wait_until(service.ready)
            check_counts(service, ticks := sender.finish())
        listener.expect(ticks)


def test_sigterm_with_subscribers_still_open_saves_state_and_leaves_nothing_running(tmp_path):
    def descriptors():
        return len(os.listdir(f"/proc/{service.pid}/fd")) if os.path.isdir("/proc") else 0

    with Service(tmp_path, config=CONFIG) as service:
        with Sender([service], "p", market("AB", 200), 100, 10_000) as sender:
            check_counts(service, sender.finish())
        at_rest = descriptors()
        for _ in range(20):
            with connect(f"{service.ws_url}/v1/feed?symbols=QUIET", proxy=None) as feed:
                feed.recv(30)
        wait_until(lambda: descriptors() <= at_rest)
        store = service.store_pid()
        with connect(f"{service.ws_url}/v1/feed?symbols=QUIET", proxy=None):
            assert service.stop() == 0
        with pytest.raises(ProcessLookupError):
            os.kill(store, 0)
        assert "Traceback" not in service.log()
    with RedisServer(service.data_dir) as server, server.client() as client:
        keys = PartitionKeys(0, 1)
        offset = formats.position(client.hget(keys.head, "last"))
        assert [formats.SNAPSHOT.decode(data, "").at for data in client.hvals(keys.snapshots)] == [offset] * 2


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--role", "worker"], "needs --redis"),
        (["--role", "boss"], "'role'"),
        (["--port", "99999"], "'port'"),
        (["--config", "missing.toml"], "missing.toml"),
        (["--source", "nowhere:X"], "no venue is named"),
        (["--redis", "127.0.0.1"], "redis://"),
        (["--data-dir", "/dev/null/data"], "cannot use the data folder"),
    ],
)
def test_a_mistake_ends_with_one_line_that_names_it(tmp_path, flags, cause):
    finished = tickvol("serve", "--port", 0, "--data-dir", tmp_path, *flags)
    assert finished.status == 1
    assert cause in finished.err
    assert finished.err.count("\n") == 1
