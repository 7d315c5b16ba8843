"""Sharing a filter's work among cores. Instruments are independent, so the results are identical."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np

from tickvol.engine.state import Array

_MOST_CORES = 4  # Chosen.
_CORES = min(
    len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, _MOST_CORES
)
_LEAST_SHARE = 50_000  # Chosen, in particle-steps: about four times what waking a thread costs.


@functools.cache
def _threads() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_MOST_CORES - 1, "particles")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_threads.cache_clear)  # A child has none of its parent's threads.


def share_out(run: Callable[[Array], None], rows: Array, particle_steps: int) -> None:
    """Call `run` on parts of `rows`, with -1 in place of the rows that are another part's."""
    shares = min(_CORES, particle_steps // _LEAST_SHARE)
    if shares < 2:
        run(rows)
        return
    own, *others = (np.where(rows % shares == share, rows, -1) for share in range(shares))
    futures = [_threads().submit(run, other) for other in others]
    try:
        run(own)
    finally:
        wait(futures)
    for future in futures:
        future.result()
