import asyncio
import contextlib
import gc
import json
import socket
import time

import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.frames import Frame, Opcode
from websockets.sync.client import connect

from tests.api.harness import Api, ask, numbered, receive, receive_until, walk
from tests.support.service import Service, wait_until
from tickvol.api.feed import subscriber
from tickvol.api.sockets.direct import framed


def subscribe(link, *symbols, **more):
    reply = ask(link, {"type": "subscribe", "symbols": symbols} | more)
    assert reply["type"] == "subscribed"
    return reply


def subscribers():
    return [each for each in gc.get_objects() if type(each) is subscriber.Subscriber]


@pytest.mark.parametrize("size", [0, 125, 126, 65_535, 65_536])
def test_frames_are_those_that_the_websockets_library_would_write(size):
    text = "é" * (size // 2) + "x" * (size % 2)
    assert framed(text) == Frame(Opcode.TEXT, text.encode()).serialize(mask=False)


def test_a_symbol_yet_to_exist_is_followed_from_its_first_message(api):
    with api.connect("/v1/feed?symbols=NEW/USD,BORN-*&mode=all") as link:
        assert receive(link) == {"type": "subscribed", "symbols": ["NEW/USD", "BORN-*"], "mode": "all"}
        for symbol in ("NEW/USD", "BORN-1"):
            api.trade("UNWANTED", 20)
            messages = numbered(link, api.trade(symbol, 200))
            assert messages == api.history(symbol)
            assert [message["seq"] for message in messages] == list(range(1, len(messages) + 1))


def test_the_current_estimate_comes_first_and_live_messages_follow_it(api):
    api.trade("OLD", 100)
    current = api.get("/v1/vol/OLD")
    with api.connect("/v1/feed?mode=all") as link:
        assert subscribe(link, "OLD")["mode"] == "all"
        assert receive(link) | {"age_seconds": current["age_seconds"]} == current
        assert numbered(link, api.trade("OLD", 100)) == api.history("OLD")[current["seq"] :]


def test_a_subscriber_that_keeps_resuming_under_load_sees_every_seq_once(api):
    ticks, seen, after = walk("RESUME", 4_000), [], {"seq": 0}
    for start in range(0, len(ticks), 400):
        with api.connect("/v1/ingest") as sender, api.connect("/v1/feed") as link:
            sender.send(json.dumps(ticks[start : start + 200]))
            subscribe(link, "RESUME", mode="all", after={"RESUME": after})
            ask(sender, {"ticks": ticks[start + 200 : start + 400]})
            seen += [receive(link) for _ in range(90)]
        after = {"epoch": seen[-1]["epoch"], "seq": seen[-1]["seq"]}
    assert seen == api.history("RESUME")[:900]


def test_a_glob_in_after_places_the_symbols_that_have_no_position(api):
    last = {symbol: api.trade(symbol, 40) for symbol in ("AWAY-1", "AWAY-2")}
    with api.connect("/v1/feed") as link:
        subscribe(link, "AWAY-*", mode="all", after={"*": {"seq": 0}, "AWAY-1": {"seq": last["AWAY-1"]}})
        assert numbered(link, last["AWAY-2"]) == api.history("AWAY-2")


def test_after_unsubscribing_no_more_comes(api):
    with api.connect("/v1/feed?mode=all") as link:
        subscribe(link, "LEFT", "KEPT")
        assert ask(link, {"type": "unsubscribe", "symbols": ["LEFT"]})["type"] == "unsubscribed"
        api.trade("LEFT", 40)
        assert numbered(link, api.trade("KEPT", 40)) == api.history("KEPT")


@pytest.mark.parametrize("mode", ["all", "latest"])
def test_deleting_an_instrument_resets_subscribers_and_stale_cursors(api, mode):
    symbol = f"DELETED-{mode}"
    api.trade(symbol, 40)
    with api.connect(f"/v1/feed?symbols={symbol}&mode={mode}") as link:
        old = receive_until(link, lambda message: "seq" in message)[-1]
        api.http.delete(f"/v1/instruments/{symbol}").raise_for_status()
        last = api.trade(symbol, 80)
        epoch = api.get(f"/v1/vol/{symbol}")["epoch"]
        reset = {"type": "reset", "symbol": symbol, "epoch": epoch}
        assert epoch != old["epoch"]
        assert receive(link) == reset
        assert {message["epoch"] for message in numbered(link, last)} == {epoch}
    with api.connect("/v1/feed") as link:
        subscribe(link, symbol, mode="all", after={symbol: {"epoch": old["epoch"], "seq": old["seq"]}})
        assert receive(link) == reset
        assert numbered(link, last) == api.history(symbol)


def test_a_stale_cursor_is_reset_even_before_the_deleted_symbol_trades_again(api):
    api.trade("GONE", 40)
    old = api.get("/v1/vol/GONE")
    api.http.delete("/v1/instruments/GONE").raise_for_status()
    with api.connect("/v1/feed") as link:
        subscribe(link, "GONE", mode="all", after={"GONE": {"epoch": old["epoch"], "seq": old["seq"]}})
        reset = receive(link)
        messages = [receive(link) for _ in range(api.trade("GONE", 40))]
    assert reset == {"type": "reset", "symbol": "GONE", "epoch": messages[0]["epoch"]}
    assert messages == api.history("GONE")


def test_what_history_no_longer_holds_is_reported_lost(tmp_path):
    with Api(tmp_path, history=100) as api, api.connect("/v1/feed") as link:
        for _ in range(8):
            last = api.trade("A", 1_000)
        wait_until(lambda: len(api.history("A")) < 100 + 64)  # History is trimmed in chunks, a moment later.
        subscribe(link, "A", mode="all", after={"A": {"seq": 5}})
        lost = receive(link)
        assert lost == {"type": "lost", "symbol": "A", "from": 6, "to": api.history("A")[0]["seq"] - 1}
        assert [message["seq"] for message in numbered(link, last)] == list(range(lost["to"] + 1, last + 1))


def test_heartbeats_give_the_lag_even_with_no_subscription(api):
    with api.connect("/v1/feed") as link:
        beat = json.loads(link.recv(60))
    assert beat["type"] == "heartbeat" and beat["lag_seconds"] >= 0


@pytest.mark.parametrize(
    ("request_", "reason"),
    [
        ("{", "expected a subscribe"),
        ({"type": "dance"}, "expected a subscribe"),
        ({"type": "subscribe", "symbols": "A"}, "$.symbols"),
        ({"type": "subscribe", "symbols": ["A"], "mode": "some"}, "$.mode"),
        ({"type": "subscribe", "symbols": ["A,B"]}, "must not contain"),
        ({"type": "subscribe", "symbols": ["A"], "after": {"A": {"seq": -1}}}, "$.after"),
        ({"type": "subscribe", "symbols": [f"{n}*" for n in range(101)]}, "100 globs"),
        ({"type": "subscribe", "symbols": [*map(str, range(50_001))]}, "max_subscriptions"),
        (
            {"type": "subscribe", "symbols": ["*"], "after": {n: {} for n in range(50_001)}},
            "max_subscriptions",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_request_is_answered_with_its_cause_and_the_feed_goes_on(api, request_, reason):
    with api.connect("/v1/feed") as link:
        reply = ask(link, request_)
        assert reply["type"] == "error" and reason in reply["reason"]
        subscribe(link, "FINE")


def test_a_bad_address_is_refused_with_its_cause(api):
    with pytest.raises(InvalidStatus) as refusal:
        api.connect("/v1/feed?symbols=A&mode=some")
    assert b"latest or all" in refusal.value.response.body
    assert "is a websocket" in api.http.get("/v1/feed").json()["detail"]


def test_a_symbol_that_goes_quiet_turns_stale_everywhere_while_others_go_on(tmp_path):
    with Api(tmp_path, stale_after="2s") as api, api.connect("/v1/feed?symbols=QUIET") as link:
        api.trade("QUIET", 3_000, step_ms=20)

        def only_the_quiet_one_is_stale():
            api.trade("BUSY", 200, step_ms=20)
            link.ping()
            return [each["status"] == "stale" for each in api.get("/v1/instruments")["instruments"]] == [0, 1]

        wait_until(only_the_quiet_one_is_stale)
        status = receive_until(link, lambda message: message["type"] == "status")[-1]
        assert status == {"type": "status", "symbol": "QUIET", "status": "stale"}
        for route in ("vol", "forecast", "instruments"):
            assert api.get(f"/v1/{route}/QUIET")["status"] == "stale"
        assert api.get("/v1/vol", symbols="QUIET")["estimates"][0]["age_seconds"] >= 2
        assert api.metric('instrument_status{status="stale",symbol="QUIET"}') == 1
        with api.connect("/v1/feed?symbols=QUIET") as newcomer:
            assert [receive(newcomer)["type"] for _ in range(3)] == ["subscribed", "estimate", "status"]

        api.trade("QUIET", 1, step_ms=20)
        recovery = receive_until(link, lambda message: message["type"] == "status")[-1]
        assert recovery["status"] in ("warming", "live")


def test_subscribers_that_stop_reading_hold_little_delay_no_one_and_catch_up(tmp_path, monkeypatch):
    monkeypatch.setattr(subscriber, "WINDOW", 300)
    ticks = walk("A", 24_000)
    for tick in ticks[3_000::2_000]:
        tick["price"] *= 1.1
    with (
        Api(tmp_path) as api,
        api.connect_narrowly("/v1/feed?symbols=A&mode=all") as wants_all,
        api.connect_narrowly("/v1/feed?symbols=A") as wants_latest,
        api.connect("/v1/feed?symbols=A&mode=all") as prompt,
    ):
        held, seen = subscribers(), []
        for end in range(1_000, len(ticks) + 1, 1_000):
            api.http.post("/v1/ticks", json=ticks[end - 1_000 : end])
            api.wait_for_ticks("A", end)
            seen += numbered(prompt, api.get("/v1/history/A", limit=0)["last_seq"])
            assert max(len(each.outbox) for each in held) < 1_000
        assert len(seen) > 5_000 and seen == api.history("A")
        assert numbered(wants_all, len(seen)) == seen

        conflated = numbered(wants_latest, len(seen))
        events = [message for message in seen if message["type"] == "event"]
        assert len(events) >= 10 and len(conflated) < len(seen) / 4
        assert [message for message in conflated if message["type"] == "event"] == events
        assert (order := [message["seq"] for message in conflated]) == sorted(set(order))


def test_subscribers_to_a_quiet_symbol_leave_nothing_behind(api):
    def sessions():
        names = [task.get_coro().__qualname__ for task in asyncio.all_tasks(api.loop)]
        return sum(name.endswith(("run_asgi", "deliver", "_beat")) for name in names)

    wait_until(lambda: sessions() == 0)
    with contextlib.ExitStack() as stack:
        links = [stack.enter_context(api.connect("/v1/feed?symbols=NEVER")) for _ in range(20)]
        wait_until(lambda: sessions() >= 60)
        for abrupt in links[::2]:
            abrupt.socket.shutdown(socket.SHUT_RDWR)
    wait_until(lambda: sessions() == 0)
    assert api.metric("subscribers") == 0
    gc.collect()
    assert subscribers() == []


def test_sigterm_with_a_subscriber_still_open_ends_soon_with_state_saved(tmp_path):
    with Service(tmp_path, config='[instruments."*"]\nclock = "time:1s"', fsync="no") as service:
        service.http.post("/v1/ticks", json=walk("A", 400))
        service.wait_for_ticks("A", 400)
        before = service.get("/v1/history/A")
        with connect(f"{service.ws_url}/v1/feed?symbols=QUIET", proxy=None) as link:
            receive(link)
            started = time.monotonic()
            assert service.stop() == 0
            assert time.monotonic() - started < 20  # It takes about a second on an idle machine.
            with pytest.raises(ConnectionClosed) as closed:
                receive(link)
        assert closed.value.rcvd.code == 1012
        assert "Traceback" not in service.log()
        service.start()
        assert service.get("/v1/history/A") == before


def test_a_subscriber_that_has_stopped_reading_cannot_keep_the_service_from_stopping(tmp_path, caplog):
    with Api(tmp_path) as api, api.connect_narrowly("/v1/feed?symbols=A&mode=all"):
        api.trade("A", 8_000)
        api.stop()
    assert [record.getMessage() for record in caplog.records if record.levelname == "ERROR"] == []
