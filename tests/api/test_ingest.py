import json
import math
import os
import signal
import threading
import time

import numpy as np
import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus

from tests.api.harness import START_MS, Api, ask, receive, walk
from tests.support.service import wait_until
from tickvol.core.batch import RECORD, TickBatch
from tickvol.core.wire import encode_frame


def ack(seq, accepted, rejected=None, **more):
    faults = [{"index": index, "reason": reason} for index, reason in (rejected or {}).items()]
    return {"type": "ack", "seq": seq, "accepted": accepted, "rejected": faults} | more


def binary(ticks, seq):
    records = np.array([(tick["ts"] * 10**6, tick["price"], math.nan, 0, 0, 0) for tick in ticks], RECORD)
    return encode_frame(TickBatch([ticks[0]["symbol"]], records), seq)


def anonymous(messages):
    return [message | {"symbol": None, "epoch": None} for message in messages]


def test_every_form_of_frame_gives_the_same_messages(api):
    ticks = walk("FORMS", 200)
    with api.connect("/v1/ingest") as link:
        for tick in ticks[:60]:
            link.send(json.dumps(tick))
        link.send(json.dumps(ticks[60:100]).encode())
        assert ask(link, binary(ticks[100:150], 7)) == ack(7, 50)
        assert ask(link, {"seq": 3, "ticks": ticks[150:190]}) == ack(3, 40)
    assert api.http.post("/v1/ticks", content=binary(ticks[190:], None)).json() == ack(None, 10)
    api.wait_for_ticks("FORMS", 200)
    assert api.trade("WHOLE", 200) >= 40
    assert anonymous(api.history("FORMS")) == anonymous(api.history("WHOLE"))


def test_frames_in_flight_are_answered_in_order_each_for_its_own_ticks(api):
    ticks, expected = walk("FLIGHT", 900), []
    with api.connect("/v1/ingest") as link:
        for seq in range(300):
            first, second, third = ticks[3 * seq : 3 * seq + 3]
            link.send(json.dumps({"seq": seq, "ticks": [first, first | {"price": 0}, second]}))
            link.send(json.dumps(third))
            expected.append(ack(seq, 2, {1: "price must be positive"}))
            if seq % 50 == 0:
                link.send(json.dumps(third | {"symbol": ""}))
                link.send("[]]")
                expected += [ack(None, 0, {0: "symbol must not be empty"}), "error"]
        replies = [receive(link) for _ in expected]
    assert [reply if reply["type"] == "ack" else reply["type"] for reply in replies] == expected
    api.wait_for_ticks("FLIGHT", 900)
    assert api.get("/v1/instruments/FLIGHT")["late"] == 0


def test_ticks_sent_just_before_closing_are_kept(api):
    with api.connect("/v1/ingest") as link:
        for tick in walk("PARTING", 500):
            link.send(json.dumps(tick))
    api.wait_for_ticks("PARTING", 500)
    assert api.ticks("PARTING") == 500


def test_bad_prices_are_refused_and_counted_and_leave_no_trace(api):
    counted = api.metric('ticks_rejected_total{reason="price"}')
    texts = [json.dumps(tick) for tick in walk("DIRTY", 200)]
    prices = ("null", '"NaN"', "1e999", "0", "-3")
    bad = [f'{{"symbol":"DIRTY","ts":{START_MS},"price":{price}}}' for price in prices]
    reply = api.http.post(
        "/v1/ticks", content=f"[{','.join([*bad, *texts[:100], *bad, *texts[100:]])}]"
    ).json()
    assert [fault["index"] for fault in reply["rejected"]] == [*range(5), *range(105, 110)]
    api.wait_for_ticks("DIRTY", 200)
    api.trade("CLEAN", 200)
    assert anonymous(api.history("DIRTY")) == anonymous(api.history("CLEAN"))
    wait_until(lambda: api.metric('ticks_rejected_total{reason="price"}') == counted + 10)


def test_neither_a_change_of_unit_nor_a_far_stamp_makes_later_trades_late(api):
    ticks = walk("UNITS", 120)
    for index, tick in enumerate(ticks):
        tick["ts"] = (tick["ts"] / 1_000, tick["ts"], tick["ts"] * 10**3, tick["ts"] * 10**6)[index % 4]
    ticks.insert(50, ticks[50] | {"ts": time.time() + 86_400})
    reply = api.http.post("/v1/ticks", json=ticks).json()
    assert reply == ack(None, 120, {50: "ts is more than an hour ahead of the service's clock"})
    api.wait_for_ticks("UNITS", 120)
    api.trade("MILLISECONDS", 120)
    assert anonymous(api.history("UNITS")) == anonymous(api.history("MILLISECONDS"))


@pytest.mark.parametrize("first_seq", [0, 1, 2**53 - 3])
def test_a_named_producer_may_resend(api, first_seq):
    name = f"RESEND{first_seq}"
    frames = [{"seq": first_seq + index, "ticks": walk(name, 10, 10 * index)} for index in range(3)]
    with api.connect(f"/v1/ingest?producer={name}") as link:
        assert receive(link) == {"type": "hello", "last_seq": 0}
        assert [ask(link, frame) for frame in frames[:2]] == [ack(first_seq, 10), ack(first_seq + 1, 10)]
    with api.connect(f"/v1/ingest?producer={name}") as link:
        assert receive(link) == {"type": "hello", "last_seq": first_seq + 1}
        assert ask(link, frames[1]) == ack(first_seq + 1, 10, duplicate=True)
        assert ask(link, frames[2]) == ack(first_seq + 2, 10)
    assert api.http.post(f"/v1/ticks?producer={name}", json=frames[2]).json()["duplicate"] is True
    api.http.post("/v1/ticks", json=walk(name, 1, 30))
    api.wait_for_ticks(name, 31)
    assert api.ticks(name) == 31


def test_an_unreadable_post_or_producer_is_refused_with_the_cause(api):
    reply = api.http.post("/v1/ticks", content="{")
    assert (reply.status_code, reply.json()["type"]) == (400, "error")
    assert "not JSON" in reply.json()["reason"]
    with pytest.raises(InvalidStatus) as refusal:
        api.connect("/v1/ingest?producer=" + "p" * 129)
    assert b"1 to 128" in refusal.value.response.body


def test_each_limit_is_named_and_costs_only_what_is_past_it(tmp_path):
    limits = {"max_frame_bytes": 2_000, "max_frame_ticks": 5, "max_instruments": 2, "max_connections": 2}
    with Api(tmp_path, **limits) as api, api.connect("/v1/ingest") as link:
        assert "max_frame_bytes" in ask(link, " " * 2_001)["reason"]
        refusal = ask(link, {"seq": 4, "ticks": walk("A", 6)})
        assert "max_frame_ticks" in refusal["reason"] and refusal["seq"] == 4
        for body in (b" " * 2_001, iter([b" " * 1_500] * 2)):
            reply = api.http.post("/v1/ticks", content=body)
            assert reply.status_code == 413 and "max_frame_bytes" in reply.text

        assert ask(link, {"seq": 5, "ticks": walk("A", 1) + walk("B", 1)}) == ack(5, 2)
        reply = ask(link, {"seq": 6, "ticks": [{}, *walk("A", 1, 1), *walk("C", 1)]})
        assert (reply["accepted"], [fault["index"] for fault in reply["rejected"]]) == (1, [0, 2])
        assert "max_instruments" in reply["rejected"][1]["reason"]

        with api.connect("/v1/ingest") as second:
            with pytest.raises(InvalidStatus) as crowded:
                api.connect("/v1/feed")
            assert b"max_connections" in crowded.value.response.body
            with pytest.raises(ConnectionClosed) as closed:
                ask(second, " " * 5_000)
            assert closed.value.rcvd.code == 1009


def test_a_sender_is_slowed_while_no_worker_keeps_up_and_loses_nothing(tmp_path):
    ticks, acks = walk("PRESSED", 20_000), []
    with Api(tmp_path, worker=False, max_backlog=1_000) as api, api.connect("/v1/ingest") as link:

        def send():
            for seq in range(40):
                acks.append(ask(link, {"seq": seq, "ticks": ticks[500 * seq : 500 * seq + 500]}))

        sender = threading.Thread(target=send)
        sender.start()
        wait_until(lambda: acks and api.metric("lag_seconds") > 1)
        assert len(acks) < 40
        api.start_worker()
        sender.join()
        assert acks == [ack(seq, 500) for seq in range(40)]
        api.wait_for_ticks("PRESSED", 20_000)
        wait_until(lambda: api.metric("backpressure_seconds_total") > 0)


def test_a_sender_may_write_every_frame_before_reading_an_ack(api):
    with api.connect_narrowly("/v1/ingest") as link:
        for seq in range(25_000):
            link.send(f'{{"seq":{seq},"ticks":[]}}')
        link.send(json.dumps(walk("PATIENT", 1)))
        api.wait_for_ticks("PATIENT", 1)
        assert receive(link) == ack(0, 0)


def test_a_frame_that_cannot_be_stored_is_never_acknowledged(tmp_path):
    with Api(tmp_path, worker=False, store_timeout="1s") as api, api.connect("/v1/ingest") as link:
        assert ask(link, {"seq": 1, "ticks": walk("A", 1)}) == ack(1, 1)
        store = int((tmp_path / "store.pid").read_text())
        os.kill(store, signal.SIGSTOP)
        try:
            reply = ask(link, {"seq": 2, "ticks": walk("A", 1, 1)})
        finally:
            os.kill(store, signal.SIGCONT)
        assert (reply["type"], reply["seq"], reply["retry"]) == ("error", 2, True)
        with pytest.raises(ConnectionClosed) as closed:
            receive(link)
        assert closed.value.rcvd.code == 1013
