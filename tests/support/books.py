"""Correlated ticks that are not simultaneous, and what a portfolio makes of them with nothing in its way."""

import msgspec
import numpy as np
import polars as pl

from tickvol.core.batch import RECORD, TickBatch
from tickvol.core.instruments import InstrumentSettings
from tickvol.core.spans import SECOND
from tickvol.engine import Engine
from tickvol.engine.portfolio import Aligner, Book, Sampler

START_NS = 1_700_006_400 * SECOND  # a Wednesday's midnight, UTC
HOUR_NS = 3_600 * SECOND
SECOND_SD = 1e-4


def ticks(seed, hours, gaps, correlation=lambda hour: 0.8, half_spread=2e-4, trading=None):
    """A frame in time order. `gaps` has each symbol's mean seconds between trades.

    All pairs have the same correlation. `trading` may give a symbol a test of the hour, for when it trades.
    """
    noise, seconds = np.random.default_rng(seed), int(hours * 3_600)
    common, share = noise.standard_normal(seconds), correlation(np.arange(seconds) / 3_600)
    frames = []
    for symbol, gap in gaps.items():
        moves = np.sqrt(share) * common + np.sqrt(1 - share) * noise.standard_normal(seconds)
        times = np.sort(noise.uniform(0, seconds, int(seconds / gap)))
        if trading and symbol in trading:
            times = times[trading[symbol](times / 3_600)]
        log_prices = SECOND_SD * moves.cumsum()[times.astype(int)]
        prices = 100 * np.exp(log_prices + half_spread * noise.choice([-1, 1], len(times)))
        stamps = START_NS + (times * SECOND).astype(np.int64)
        frames.append(pl.DataFrame({"ts_ns": stamps, "symbol": symbol, "price": prices}))
    return pl.concat(frames).sort("ts_ns")


def batch_of(frame):
    symbols, places = np.unique(frame["symbol"].to_numpy(), return_inverse=True)
    records = np.zeros(len(frame), RECORD)
    records["ts_ns"], records["price"], records["symbol"] = frame["ts_ns"], frame["price"], places
    return TickBatch(symbols.tolist(), records)


def rows_of(batch, positions, cuts=()):
    """The closed rows' samples, with the batch split at these places."""
    sampler, aligner = Sampler(Engine(lambda _: InstrumentSettings())), Aligner(Book(positions))
    sampler.follow(list(positions))
    for records in np.split(batch.records, cuts):
        if samples := sampler.process(TickBatch(batch.symbols, records), lambda _: None):
            aligner.add(samples)
    return aligner.close(aligner.reached)


def learnt(frame, positions):
    book = Book(positions)
    book.apply(rows_of(batch_of(frame), positions))
    return book


def plain(message):
    return msgspec.json.decode(msgspec.json.encode(message))
