"""The fault run: rounds of seeded load and faults on every deployment. See docs/fault-run.md."""

import argparse
import multiprocessing
import os
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, as_completed

from tests.system.faults import oracle, rounds
from tests.system.faults.sites import SITES

_ROUND_FAULTS = 84  # Tuned: 1,000 faults are twelve rounds, which pair each deployment with each width.


def _options():
    parser = argparse.ArgumentParser(prog="python -m tests.system.faults", description=__doc__)
    parser.add_argument("--faults", type=int, default=1_000, help="in all")
    parser.add_argument("--seed", type=int, default=1, help="the first round's; each later one adds 1")
    parser.add_argument("--jobs", type=int, default=4, help="rounds at a time")
    parser.add_argument("--deployment", choices=SITES, help="by default, each in turn")
    parser.add_argument("--embedded", dest="deployment", action="store_const", const="embedded")
    parser.add_argument("--redis-server", help="by default the seed picks Valkey or the system's own")
    options = parser.parse_args()
    if min(options.faults, options.jobs) < 1:
        parser.error("--faults and --jobs must be at least 1")
    return options


def main():
    options, began = _options(), time.monotonic()
    oracle.compile_kernels(oracle.optional_filters())
    count = -(-options.faults // _ROUND_FAULTS)
    names = [options.deployment] if options.deployment else list(SITES)[::-1]  # The slowest goes first.
    faults, load, failed = Counter(), Counter(), 0
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        sizes = [len(range(i, options.faults, count)) for i in range(count)]
        jobs = [
            pool.submit(rounds.attempt, names[i % len(names)], size, options.seed + i, options.redis_server)
            for i, size in enumerate(sizes)
        ]
        try:
            for job in as_completed(jobs):
                tally, report = job.result()
                print(report, flush=True)
                failed += tally is None
                if tally:
                    faults.update(tally.faults)
                    load.update(tally.load)
        finally:
            pool.shutdown(cancel_futures=True)
    for title, counter in (("Faults", faults), ("Load", load)):
        print(f"\n{title}", *(f"{counter[name]:>12,}  {name}" for name in sorted(counter)), sep="\n")
    seconds, cpu_seconds = time.monotonic() - began, sum(os.times()[:4])
    print(
        f"\n{count - failed} of {count} rounds passed, with {faults.total():,} faults, "
        f"in {seconds:.0f} s and {cpu_seconds:.0f} s of CPU"
    )
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
