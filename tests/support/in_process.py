"""For tests that run a store, and perhaps a worker, in their own event loop."""

import asyncio
import contextlib
import inspect
import time
import zlib

import msgspec
import numpy as np
import pytest
import redis

from tests.support.service import running_worker
from tickvol.core.batch import RECORD, TickBatch
from tickvol.settings import Settings
from tickvol.store import Store, StoreError
from tickvol.store.log.batches import select

START_NS = 1_600_000_000 * 10**9
BARS = {"*": {"clock": "ticks:10"}}


def market(symbols, count, seed=0, start_ns=START_NS, step_ns=10**7):
    """Random walks with historical stamps, the symbols taking turns. Each price is different."""
    symbols = list(symbols)
    random = np.random.default_rng([seed, zlib.crc32("".join(symbols).encode())])
    records = np.zeros(count, RECORD)
    records["symbol"] = np.arange(count) % len(symbols)
    records["ts_ns"] = start_ns + np.arange(count) * step_ns
    steps = random.normal(0, 1e-4, (-(-count // len(symbols)), len(symbols)))
    records["price"], records["size"] = 100 * np.exp(steps.cumsum(axis=0)).ravel()[:count], 1
    return TickBatch(symbols, records)


def part(batch, start, stop):
    return select(batch, np.arange(start, min(stop, len(batch))))


def without_epoch(text):
    message = msgspec.json.decode(text)
    del message["epoch"]
    return message


def undisturbed(batch, instruments=BARS):
    """Each symbol's messages from the engine alone, with no store."""
    from tickvol.core.instruments import InstrumentTable
    from tickvol.engine import Engine

    messages = {symbol: [] for symbol in batch.symbols}
    for message in Engine(InstrumentTable(instruments)).process(batch).messages():
        messages[message.symbol].append(without_epoch(msgspec.json.encode(message)))
    return messages


async def until(condition, seconds=60):
    """The first true value of a function or a coroutine function."""
    deadline = time.monotonic() + seconds
    while not (value := await result if inspect.isawaitable(result := condition()) else result):
        assert time.monotonic() < deadline, f"still waiting after {seconds} s"
        await asyncio.sleep(0.02)
    return value


async def send(store, batch, producer=None, seq=None):
    return await (await (await store.producer(producer)).submit(batch, seq))


async def caught_up(store):
    async def idle():
        with contextlib.suppress(StoreError):
            status = await store.status()
            return status.backlog == 0 and status.lag_seconds == 0

    await until(idle)


async def published(store, symbol):
    return [without_epoch(message.text) for message in (await store.history(symbol, 0, 10**6)).messages]


@contextlib.asynccontextmanager
async def working_store(**values):
    settings = Settings(**{"instruments": BARS} | values)
    async with Store.open(settings) as store, running_worker(store, settings):
        yield store


def inside(store):
    """An independent client of a store's embedded server."""
    return redis.Redis(unix_socket_path=store._client.address.node)


@pytest.fixture
def anyio_backend():
    return "asyncio", {"use_uvloop": True}
