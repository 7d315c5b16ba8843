"""Large requests give the same answers as small ones, in bounded slices. `benchmarks.stalls` times them."""

import asyncio
import json
import struct
import time
import tracemalloc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.api.harness import START_MS, ask, receive
from tests.support.service import wait_until
from tickvol.api import pacing
from tickvol.api.feed.interest import Interest
from tickvol.api.ingest import frames, parsing, scanning
from tickvol.api.ingest.parsing import MAX_TICK_BYTES, BadFrame
from tickvol.api.sockets import direct
from tickvol.client import Client, Refused

GOOD = '{"symbol":"A","ts":1700000000123,"price":10.5}'


def read(data):
    (parcel,) = filter(None, frames.read_frames([data], 2**24, 100_000))
    return parcel


def outcome(data):
    if isinstance(parcel := read(data), BadFrame):
        return "unreadable"
    batch = parcel.batch
    rows = [(batch.symbols[row[4]], row[:2]) for row in batch.records.tolist()]
    return parcel.envelopes, rows, parcel.rejected


awkward = st.text('[]{},:"\\é tick', max_size=6)
values = st.recursive(
    awkward | st.floats() | st.none(),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(awkward | st.just("ticks"), inner, max_size=2)
    ),
    max_leaves=4,
)
tick = st.fixed_dictionaries(
    {"symbol": awkward, "ts": st.just(START_MS), "price": st.floats(1, 2) | values}, optional={"x": values}
)


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.lists(tick | values, max_size=12), values, st.integers(0, 2), st.sampled_from(["", ",", "]", '"']))
def test_a_frame_read_in_slices_is_the_frame_read_whole(ticks, extra, form, damage):
    frame = [ticks, {"seq": 3, "ticks": ticks}, {"x": extra, "ticks": ticks, "y": [1, 2], "seq": 4}][form]
    text = json.dumps(frame)
    text = text[:-1] + damage + text[-1]
    whole = outcome(text)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(frames, "MAX_TICK_BYTES", 0)
        patch.setattr(parsing, "_PLAIN_BYTES", 0)
        patch.setattr(frames, "_SLICE", 3)
        patch.setattr(parsing, "MAX_TICK_BYTES", max(len(json.dumps(each)) for each in [extra, *ticks]) + 60)
        patch.setattr(
            scanning, "_SCAN_BYTES", text.find('"ticks": [', len(json.dumps(extra)) * (form > 1)) + 25
        )
        assert outcome(text) == whole


@pytest.mark.parametrize(
    "value",
    [lambda: "[" + "[[[[]]]]," * 400_000 + "0]", lambda: "1" * 2**22, lambda: '"' + '\\"' * 2**21 + '"'],
    ids=["nested arrays", "number", "string"],
)
def test_a_huge_tick_costs_only_itself_and_is_never_built(value):
    huge = f'{{"symbol":"A","price":1,"ts":{value()}}}'
    data = f'{{"ticks":[{GOOD},{huge},{GOOD}],"seq":7}}'.encode()
    tracemalloc.start()
    try:
        parcel = read(data)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (parcel.envelopes[0].seq, len(parcel.batch)) == (7, 2)
    assert parcel.rejected == {1: ("malformed", f"tick is past the limit of {MAX_TICK_BYTES} bytes")}
    assert peak < 24 * 2**20
    assert f"limit of {MAX_TICK_BYTES} bytes" in str(read(huge))


@pytest.mark.parametrize("item", [GOOD, "{}"], ids=["good", "bad"])
def test_a_long_frame_pauses_every_few_thousand_ticks(item):
    *pauses, parcel = frames.read_frames([f"[{','.join([item] * 30_000)}]"], 2**24, 100_000)
    assert len(parcel.batch) + len(parcel.rejected) == 30_000
    assert len(pauses) >= 10


def test_limits_hold_for_large_frames():
    many = read('{"ticks":[' + "0," * 100_000 + '0],"seq":9}')
    assert "max_frame_ticks" in str(many) and many.seq == 9
    assert len(read("[" + "0," * 99_999 + "0]").rejected) == 100_000
    assert "bytes" in read(f'[{GOOD},{{"symbol":"{"x" * 2**18}"}}]').rejected[1].reason
    assert "nested" in str(read("[" * 2**20))
    table = b"[" + b'"ab",' * 300_000 + b"broken"
    assert "max_frame_ticks" in str(read(struct.pack("<4sHHQII", b"TKVB", 1, 0, 0, len(table), 0) + table))


def test_many_long_jobs_share_one_budget_and_take_turns(monkeypatch):
    done, passes = [], []
    monkeypatch.setattr(time, "perf_counter", lambda: len(done) / 1000)  # Each slice takes a millisecond.

    async def job(name):
        async for _ in pacing.slices(range(30), 1):
            done.append(name)

    async def main():
        jobs = asyncio.gather(*map(job, range(50)))
        while not jobs.done():
            before = len(done)
            await asyncio.sleep(0)
            passes.append(len(done) - before)

    asyncio.run(main())
    assert len(done) == 1_500
    assert max(passes) <= 12
    assert len(set(done[:400])) == 50


def test_unsubscribing_globs_from_many_names_lets_others_run(monkeypatch):
    monkeypatch.setattr(pacing, "_BUDGET_SECONDS", 0)

    async def main():
        interest, passes = Interest(50_000), 0
        await interest.add(names := [f"S{i}" for i in range(5_000)], "all")
        removing = asyncio.create_task(interest.remove(["*1", "S2*", "S3"]))
        while not removing.done():
            await asyncio.sleep(0)
            passes += 1
        left = [name for name in names if name[-1] != "1" and name[1] != "2" and name != "S3"]
        assert await interest.among(set(names)) == left
        assert passes > 20

    asyncio.run(main())


def test_a_burst_of_tiny_frames_is_answered_whole_and_in_order(api, monkeypatch):
    monkeypatch.setattr(direct, "_UNPACK_SECONDS", 0)
    texts = [b'{"seq":%d,"ticks":[]}' % seq for seq in range(5_000)]
    with api.connect("/v1/ingest") as link:
        for _ in range(2):
            link.socket.sendall(
                b"".join(struct.pack("BB4x", 0x81, 0x80 | len(each)) + each for each in texts)
            )
            assert [receive(link)["seq"] for _ in texts] == list(range(5_000))


def test_thousands_of_instruments_are_listed_followed_and_deleted_by_glob(api):
    names = sorted(f"junk/{i}" for i in range(1_200))
    ticks = [
        {"symbol": name, "ts": START_MS + 500 * step, "price": 100 + step / 100}
        for step in range(8)
        for name in [*names, "kept"]
    ]
    ack = api.http.post("/v1/ticks", json=[*ticks, {}]).json()
    assert (ack["accepted"], [each["index"] for each in ack["rejected"]]) == (len(ticks), [len(ticks)])
    wait_until(lambda: sum(each["ticks"] for each in api.get("/v1/instruments")["instruments"]) == len(ticks))
    current = api.get("/v1/vol", symbols="junk*")["estimates"]
    assert [each["symbol"] for each in current] == names
    with api.connect("/v1/feed") as link:
        assert "max_subscriptions" in ask(link, {"type": "subscribe", "symbols": ["a"] * 300_000})["reason"]
        assert ask(link, {"type": "subscribe", "symbols": names})["type"] == "subscribed"
        assert [receive(link)["seq"] for _ in names] == [each["seq"] for each in current]
    with Client(api.url, timeout=60) as client:
        with pytest.raises(Refused, match="forget_matching"):
            client.forget("junk*")
        assert client.forget_matching("junk/*") == len(names)
        assert client.forget_matching("junk/*") == 0
        assert [each.symbol for each in client.instruments()] == ["kept"]
    assert api.http.delete("/v1/instruments/a,b*").status_code == 422
