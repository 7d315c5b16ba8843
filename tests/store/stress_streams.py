"""Stresses a server's streams with entries of every size that we write: python -m tests.store.stress_streams

Valkey's XADD can keep a pointer to a node that it has freed (valkey-io/valkey#4705). Whether it does depends
on the allocator: glibc must have given the node pages of its own, and the node must end within a few bytes of
a page's end. So this writes entries of random sizes and of those, and compares each stream with a copy.
GLIBC_TUNABLES=glibc.malloc.mmap_threshold=12288 makes the fault far more likely.
"""

import argparse
import math
import random
import subprocess
import tempfile
from collections import deque
from functools import partial

import redis

from tests.support.stores import RedisServer

SMALLEST, LARGEST = 40, 500_000  # Bytes: a short order, and 4,096 ticks with as many long symbols.
PAGE = 4_096
OVERHEADS = range(30, 110)  # Bytes that the server and the allocator may add to an entry's data.
ADD = "return redis.call('XADD', KEYS[1], '*', 'after', ARGV[1], 'appended', ARGV[2], 'data', ARGV[3])"


def stress(server, seed, writes, largest=LARGEST):
    """Raises if the server dies, or if a stream differs from what was written, before or after a restart."""
    rng = random.Random(seed)
    noise = rng.randbytes(2 * largest)
    streams = {f"stream:{index}": deque() for index in range(6)}
    with server.client() as client:
        while writes > 0:
            # Like a busy log, a run is of one size or of sizes near it.
            typical = math.exp(rng.uniform(math.log(SMALLEST), math.log(largest)))
            spread = rng.choice([0, 0.01, 0.3, 1])
            if typical > PAGE and rng.random() < 0.5:
                typical, spread = typical // PAGE * PAGE - rng.choice(OVERHEADS), 0
            keys = rng.sample(sorted(streams), rng.randint(1, 3))
            for _ in range(rng.choice([1, 3, 10, 30, 120 if typical < 5_000 else 5])):
                size = min(largest, int(typical * rng.lognormvariate(0, spread)))
                start, key = rng.randrange(largest), rng.choice(keys)
                _add(client, rng, key, streams[key], noise[start : start + size])
                writes -= 1
            for key in keys:
                _trim(client, rng, key, streams[key])
        _compare(client, streams)
    server.restart()
    with server.client() as client:
        _compare(client, streams)


def first_writes(server, size):
    """Writes a few entries in one transaction, and restarts.

    glibc maps large blocks only until it has freed one, so the first transaction that a server takes or loads
    is the most exposed.
    """
    data = random.Random(size).randbytes(size)
    with server.client() as client, client.pipeline() as transaction:
        for index in range(1, 7):
            transaction.xadd("log", {"data": data}, f"{index}-0")
        streams = {"log": [(at, data) for at in transaction.execute()]}
        _compare(client, streams)
    server.restart()
    with server.client() as client:
        _compare(client, streams)


def _add(client, rng, key, copy, data):
    if rng.random() < 0.7:
        at = client.eval(ADD, 1, key, copy[-1][0] if copy else "0-0", rng.randrange(10**9), data)
    else:
        at = client.xadd(key, {"data": data})
    copy.append((at, data))


def _trim(client, rng, key, copy):
    if not copy or (rng.random() < 0.6 and len(copy) < 300):
        return
    _compare(client, {key: copy})
    keep, approximate = rng.choice([0, 1, rng.randrange(len(copy))]), rng.random() < 0.3
    if keep and rng.random() < 0.5:
        removed = client.xtrim(key, minid=copy[-keep][0], approximate=approximate)
    else:
        removed = client.xtrim(key, maxlen=keep, approximate=approximate)
    for _ in range(removed):
        copy.popleft()


def _compare(client, streams):
    for key, copy in streams.items():
        if [(at, fields[b"data"]) for at, fields in client.xrange(key)] != list(copy):
            raise AssertionError(f"{key} differs from what was written")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--redis-server", help="the server's binary; by default, the embedded one")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--writes", type=int, default=20_000, help="for each seed")
    parser.add_argument("--largest", type=int, default=LARGEST, help="the largest entry, in bytes")
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help="a server option")
    arguments = parser.parse_args()
    options = {"appendfsync": "no"} | dict(each.split("=", 1) for each in arguments.set)
    largest = arguments.largest
    trials = {
        "seed": [
            partial(stress, seed=n, writes=arguments.writes, largest=largest) for n in range(arguments.seeds)
        ],
        "first write": [partial(first_writes, size=largest // PAGE * PAGE - n) for n in OVERHEADS],
    }
    failed = {
        kind: sum(_fails(trial, arguments.redis_server, options) for trial in trials[kind]) for kind in trials
    }
    for kind, count in failed.items():
        print(f"{count} of {len(trials[kind])} {kind}s failed")
    return any(failed.values())


def _fails(trial, binary, options):
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        RedisServer(folder, binary, **options) as server,
    ):
        try:
            trial(server)
        except (redis.RedisError, AssertionError, KeyError, subprocess.TimeoutExpired) as error:
            print(f"{trial.keywords}: {str(error).splitlines()[0]}", flush=True)
            return True
        finally:
            server.kill()  # A corrupted server may never stop by itself.
    return False


if __name__ == "__main__":
    raise SystemExit(main())
