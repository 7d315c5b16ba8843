"""The size of lasting series in a real store, as it fills and then levels off.

    python -m benchmarks.series [--instruments 1000] [--minutes 7d] [--hours 366d] [--rows-only]

Time moves by the hour until the hours are full, and then by the minute until those are, with a third more of
each. A whole service takes a trade for each instrument at each step. At the defaults that is 25 million
estimates, so --rows-only spares the engine: it gives the worker's writer rows of random numbers instead.
"""

import argparse
import asyncio
from pathlib import Path

import numpy as np
import redis

from benchmarks.service.market import Market
from benchmarks.service.servers import scratch, started
from tests.support.in_process import inside
from tickvol.settings import Settings
from tickvol.store import Store
from tickvol.store.state.commit import Commit
from tickvol.store.state.series import SPANS_NS, Retention, SeriesWriter

_START_NS = 1_500_001_200 * 10**9
_LINES = 8  # For each span. The series is full after six.
_STEPS_A_WRITE = 96


def stages(settings):
    """The name, the span and the times of each line's steps."""
    now_ns = _START_NS
    for span, name in ((1, "hours"), (0, "minutes")):
        steps = -(-Retention.of(settings)[span] // (_LINES - 2))
        for line in range(1, _LINES + 1):
            times = now_ns + np.arange(1, steps + 1) * SPANS_NS[span]
            now_ns = int(times[-1])
            yield f"{line * steps:,} {name}", span, times


def report(name, client, instruments):
    size = sum(client.memory_usage(key, samples=0) for key in client.keys("*:series*"))
    whole = client.info("memory")["used_memory"]
    print(
        f"| {name} | {size / 1e6:,.1f} | {size / instruments / 1e3:,.0f} | {whole / 1e6:,.1f} |", flush=True
    )


def through_service(instruments, settings):
    market = Market(instruments)
    limits = {"series_minutes": settings.series_minutes, "series_hours": settings.series_hours}
    config = '[instruments."*"]\nclock = "time:1m"\nparticles = 64'
    with started(config=config, fsync="no", **limits) as service:
        for name, span, times in stages(settings):
            market._step_ns = SPANS_NS[span] // instruments
            market._start_ns = int(times[0]) - market.made * market._step_ns
            market.pour(service, market.binary_frames(len(times) * instruments))
            with redis.Redis(unix_socket_path=str(service.data_dir / "store.sock")) as client:
                report(name, client, instruments)


async def rows_only(instruments, settings):
    random = np.random.default_rng(1)
    async with Store.open(settings) as store:
        (partition,) = store.partitions_to_work()
        await partition.acquire()
        writer = SeriesWriter(partition.keys.series, Retention.of(settings))
        for name, span, times in stages(settings):
            for some in np.array_split(times, -(-len(times) // _STEPS_A_WRITE)):
                levels = np.exp(random.normal(0, 0.2, (len(some), 6))) * [100, 0.3, 0.2, 0.4, 0.3, 1e-7]
                values = np.column_stack([levels, np.zeros(len(some)), random.integers(1, 61, len(some))])
                commit, rows = Commit(partition.keys), list(zip(some.tolist(), values.tolist(), strict=True))
                for symbol in map(str, range(instruments)):
                    for mark_ns, row in rows:
                        writer.put(commit, symbol, span, mark_ns, row)
                writer.write(commit)
                await partition.commit(commit)
            with inside(store) as client:
                report(name, client, instruments)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--instruments", type=int, default=1_000)
    parser.add_argument("--minutes", default=Settings().series_minutes)
    parser.add_argument("--hours", default=Settings().series_hours)
    parser.add_argument("--rows-only", action="store_true")
    options = parser.parse_args()
    print("| After | Series, MB | An instrument, kB | Whole store, MB |\n|--:|--:|--:|--:|")
    with scratch() as folder:
        limits = Settings(
            data_dir=Path(folder), fsync="no", series_minutes=options.minutes, series_hours=options.hours
        )
        if options.rows_only:
            asyncio.run(rows_only(options.instruments, limits))
        else:
            through_service(options.instruments, limits)
