import json

import numpy as np
import pytest

from tests.api.fuzz_parser import LATEST_NS, fuzz
from tests.api.harness import Api, walk
from tests.support.service import COMPILE_SECONDS, wait_until
from tickvol.api.ingest import compiled
from tickvol.api.ingest.frames import read_frames
from tickvol.api.ingest.parsing import MAX_SEQ, MAX_TICK_BYTES, BadFrame
from tickvol.core import wire
from tickvol.core.batch import MAX_SYMBOL_LENGTH, TickBatch, quote_records


@pytest.fixture(autouse=True)
def loaded():
    compiled.load()


def read(*frames):
    return compiled.read(frames, LATEST_NS, 100_000)


def test_whatever_it_takes_it_reads_as_the_general_decoder_does():
    taken, _ = fuzz(4_000, seed=0)
    assert 1_000 < taken < 3_000


def test_prices_with_all_their_digits_are_rounded_correctly():
    prices = 10 ** np.random.default_rng(0).uniform(-5, 12, 10_000)
    _, batch = read(
        json.dumps([{"symbol": f"S{i}", "ts": 1, "price": each} for i, each in enumerate(prices)])
    )
    assert batch.records["price"].tolist() == prices.tolist()
    assert batch.symbols == [f"S{i}" for i in range(10_000)]
    assert read('{"symbol":"A","ts":1,"price":9007199254740993}') is None  # It lies halfway between floats.


def test_its_limits_are_the_services():
    def frame(seq, length):
        return json.dumps({"seq": seq, "ticks": walk("A" * length, 1)})

    assert read(frame(MAX_SEQ, MAX_SYMBOL_LENGTH))
    assert not read(frame(MAX_SEQ + 1, 1)) and not read(frame(1, MAX_SYMBOL_LENGTH + 1))


def test_no_part_of_a_frame_is_taken_for_a_frame():
    text = json.dumps({"seq": 1, "ticks": walk("A", 2)})
    assert read(text, text)
    assert not any(read(text[:cut]) or read(text[:cut], text[cut:]) for cut in range(len(text)))
    assert not read(f"{text}\0{text}") and not read(f"{text}\0{text}", "")


@pytest.mark.parametrize("merge", [False, True])
@pytest.mark.parametrize("limits", [(2**24, 10_000), (2_000, 10_000), (2**24, 30)])
def test_a_mix_of_frames_gives_the_same_with_it_as_without(merge, limits, monkeypatch):
    good = [json.dumps({"seq": size, "ticks": walk("A", size)}) for size in (1, 20, 40, 1_500, 3_000, 1_500)]
    padded = json.dumps([*walk("A", 9), walk("B", 1)[0] | {"note": "x" * MAX_TICK_BYTES}])
    binary = wire.encode_frame(TickBatch(["Q"], quote_records(np.arange(1, 20), 1.0, 2.0)))
    frames = [*good, padded, *good[:2], "{", binary, *good, good[1].replace("A", "", 1), "é" * 300]

    def outcome():
        found = []
        for parcel in filter(None, read_frames(frames, *limits, merge=merge)):
            if isinstance(parcel, BadFrame):
                found.append(str(parcel))
                continue
            rows = ((parcel.batch.symbols[row["symbol"]], row.tobytes()[:32]) for row in parcel.batch.records)
            start = 0
            for envelope in parcel.envelopes:
                found += [
                    envelope,
                    *(parcel.rejected.get(start + i) or next(rows) for i in range(envelope.size)),
                ]
                start += envelope.size
        return found

    with_it = outcome()
    monkeypatch.setattr(compiled, "_kernel", None)
    assert with_it == outcome()


def test_a_service_loads_it_and_then_uses_it(tmp_path, monkeypatch):
    monkeypatch.setattr(compiled, "_kernel", None)
    with Api(tmp_path) as api:
        wait_until(compiled.is_loaded, COMPILE_SECONDS)
        monkeypatch.delattr("tickvol.api.ingest.frames.parse_frame")
        assert api.http.post("/v1/ticks", json=walk("A", 100)).json()["accepted"] == 100
