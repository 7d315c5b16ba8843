"""Compares the compiled parser with the general decoder, on random frames, sound and damaged.

NUMBA_BOUNDSCHECK=1 TICKVOL_CACHE_DIR=$(mktemp -d) python -m tests.api.fuzz_parser ROUNDS [SEED]
"""

import math
import random
import sys
from datetime import datetime, timedelta, timezone
from decimal import Decimal

from tickvol.api.ingest import compiled
from tickvol.api.ingest.frames import decode_frames

LATEST_NS = 4_200_000_000 * 10**9
MAX_TICKS = 60
ODD = [
    *[
        "null",
        "true",
        "false",
        "nul",
        "nulll",
        "truee",
        "NaN",
        "Infinity",
        "-1",
        "-0",
        "0",
        "0.0",
        "00",
        "01",
        "1.",
        ".5",
        "1e",
        "1e+",
        "1E2",
        "1e999",
        "1e-999",
        "+1",
        "1_0",
    ],
    *[
        "[]",
        "{}",
        "[1]",
        '""',
        '"',
        '1"',
        '"1',
        '"',
        '"007"',
        '"1.0"',
        '"1e3"',
        '"nan"',
        '"-1"',
        '"a,b"',
        '"a*"',
        '"é"',
        '"\\u0041"',
        '"\\""',
        '"\x7f"',
        '"null"',
    ],
    *map(
        str, (2**53 + 1, 2**63 - 1, 2**63, 2**64, 10**18 - 1, 10**18, 9 * 10**18 - 1, 10**11, 10**14, 10**17)
    ),
    *('"' + "x" * length + '"' for length in (64, 65)),
    "1e9000000000000000000",
    "1e-8999999999999999999",
    str(LATEST_NS),
    str(LATEST_NS + 1),
]
KEYS = [
    "symbol",
    "ts",
    "ts_ns",
    "price",
    "size",
    "id",
    "bid",
    "ask",
    "bid_size",
    "ask_size",
    "seconds",
    "close",
    "open",
    "seq",
    "ticks",
    "side",
    "xbid_size",
]
BYTES = b'{}[]",:.-+eE0123456789 \t\n\\\x00\x0c\x7f\x80\xffnTZ'


def number(rng):
    form = rng.randrange(6)
    value = 10 ** rng.uniform(-5, 9)
    if form == 0:
        return repr(value)
    if form == 1:
        return f"{value + 1:.{rng.randrange(9)}f}"
    if form == 2:
        return f"{value:.{rng.randrange(16)}{rng.choice('eE')}}"
    if form == 3:  # As near to halfway between two floats as these digits allow.
        return f"{Decimal(value) + Decimal(math.ulp(value)) / 2:.{rng.choice((17, 18))}g}"
    return str(rng.randrange(1, 10 ** rng.randrange(1, 16 if form == 4 else 19)))


def stamp(rng):
    ns = rng.randrange(2 * 10**17, LATEST_NS)
    form = rng.randrange(4)
    if form == 0:
        return "ts_ns", str(ns)
    fraction = rng.choice(["", "." + str(rng.randrange(10**18)).zfill(18)[: rng.randrange(1, 19)]])
    if form < 3:
        return "ts", str(ns // 1000 ** rng.randrange(4)) + fraction
    zone = timezone(timedelta(minutes=rng.choice([0, rng.randrange(-1439, 1440)])))
    text = datetime.fromtimestamp(ns // 10**9, zone).isoformat()
    if rng.random() < 0.02:  # The ends of months, which may not exist.
        year = rng.choice((1970, 2000, 2023, 2024, 2100))
        text = f"{year}-{rng.randrange(14):02}-{rng.randrange(28, 33)}{text[10:]}"
    return "ts", f'"{text[:19]}{fraction}{text[19:].replace("+00:00", rng.choice(["Z", "+00:00"]))}"'


def joined(rng, brackets, items):
    space = rng.choice(["", "", " ", "\r\n\t"])
    return brackets[0] + space + f"{space},{space}".join(items) + space + brackets[1]


def members(rng, pairs):
    rng.shuffle(pairs)
    return joined(rng, "{}", [f'"{key}"{rng.choice([":", ": ", " : "])}{value}' for key, value in pairs])


def tick(rng, damage):
    needed, optional = rng.choice(
        [("price", ["size"]), ("price", ["size"]), ("bid", ["ask", "bid_size", "ask_size"])]
    )
    pairs = [
        stamp(rng),
        (needed, number(rng)),
        *((key, number(rng)) for key in optional if rng.random() < 0.7),
    ]
    if rng.random() < 0.5:
        pairs.append(("id", str(rng.randrange(10 ** rng.randrange(1, 19)))))
    pairs = [(key, f'"{text}"' if text[0] != '"' and rng.random() < 0.2 else text) for key, text in pairs]
    pairs.append(("symbol", f'"{rng.choice(["A", "AB", "BTC-USD ", "[{:"])}{"1" * rng.randrange(12)}"'))
    if rng.random() < 0.2:
        pairs.append(
            (rng.choice(["side", "exchange_name", "close"]), rng.choice(['"buy"', "true", "null", "-1.5"]))
        )
    if rng.random() < damage:
        key = pairs.pop(rng.randrange(len(pairs)))[0] if rng.random() < 0.6 else rng.choice(KEYS)
        pairs += [(key, rng.choice([*ODD, *["null", number(rng)] * 8]))] * rng.choice([0, 1, 1, 1, 2])
    return members(rng, pairs)


def frame(rng):
    count, form = (
        rng.choice([0, 1, 1, 1, 2, 3, 5, 45, 61] if rng.random() < 0.2 else [1, 2]),
        rng.randrange(4),
    )
    damage = rng.choice([0, 1]) / max(count, 1)
    text = joined(rng, "[]", [tick(rng, damage) for _ in range(count)]) if form else tick(rng, damage)
    if form > 1:
        pairs = [("ticks", text), ("seq", str(rng.randrange(2**53)))][: rng.choice([1, 2, 2])]
        if rng.random() < 0.1:
            pairs.append((rng.choice(["seq", "seq", *KEYS]), rng.choice(ODD)))
        text = members(rng, pairs)
    if rng.random() < 0.6:
        return rng.choice([text, text.encode()])
    data = bytearray(text.encode())
    for _ in range(rng.choice([1, 1, 2, 5])):
        at = rng.randrange(len(data) + 1)
        data[at : at + rng.choice([0, 1, 1, 1, 3, len(data)])] = rng.choices(BYTES, k=rng.randrange(2))
    return bytes(data)


def fuzz(rounds, seed):
    """Returns the numbers of rounds and of ticks that the compiled parser took. Fails at any difference."""
    compiled.load()
    rng, taken, ticks = random.Random(seed), 0, 0
    for _ in range(rounds):
        frames = [frame(rng) for _ in range(rng.choice([1, 1, 1, 2, 3]))]
        if (found := compiled.read(frames, LATEST_NS, MAX_TICKS)) is None:
            continue
        envelopes, batch = found
        (parcel,) = filter(None, decode_frames(frames, 2**24, MAX_TICKS, True, LATEST_NS))
        assert getattr(parcel, "rejected", parcel) == {}, frames
        assert (envelopes, batch.symbols) == (parcel.envelopes, parcel.batch.symbols), frames
        assert batch.records.tobytes() == parcel.batch.records.tobytes(), frames
        taken, ticks = taken + 1, ticks + len(batch)
    return taken, ticks


if __name__ == "__main__":
    rounds, seed = map(int, [*sys.argv[1:], 1][:2])
    print("No difference. Of {:,} rounds it took {:,}, with {:,} ticks.".format(rounds, *fuzz(rounds, seed)))
