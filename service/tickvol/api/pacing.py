"""Divides long work on the event loop into slices, so that no request holds up the others.

All long work shares one time budget for each pass of the loop, so a hundred large requests at once delay a
small one no more than a single large one does. Threads would not help: the work holds the GIL.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import asynccontextmanager
from functools import lru_cache
from typing import TypeVar

_T = TypeVar("_T")

# All tuned, with benchmarks/stalls.py.
_BUDGET_SECONDS = 0.005
_SLICE_ITEMS = 128  # Matching this many symbols against 100 globs takes a few milliseconds.
_READ_SYMBOLS = 500
_MOST_READS = 2
_LONGEST_READ_SECONDS = 0.05


class _Budget:
    """One event loop's share of time for long work."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self.queue = asyncio.Lock()
        self.reads = asyncio.Semaphore(_MOST_READS)
        self._loop = loop
        self._ends: float | None = None  # In `perf_counter` seconds; None until long work starts in a pass.

    def has_time(self) -> bool:
        """Whether long work may go on in this pass of the loop. The first call in a pass starts the clock."""
        if self._ends is None:
            self._ends = time.perf_counter() + _BUDGET_SECONDS
            self._loop.call_soon(self._renew)
        return time.perf_counter() < self._ends

    def _renew(self) -> None:
        self._ends = None


_budget = lru_cache(maxsize=8)(_Budget)


async def pause() -> None:
    """Returns at once while the budget lasts, and otherwise after other tasks have had their turn."""
    budget = _budget(asyncio.get_running_loop())
    if not budget.has_time():
        async with budget.queue:
            await asyncio.sleep(0)
        budget.has_time()


async def slices(items: Sequence[_T], size: int = _SLICE_ITEMS) -> AsyncIterator[Sequence[_T]]:
    """Gives the items `size` at a time, pausing before each slice unless there is only one."""
    for start in range(0, len(items), size):
        if len(items) > size:
            await pause()
        yield items[start : start + size]


@asynccontextmanager
async def large_read() -> AsyncIterator[None]:
    """Limits the large reads of the store in flight, whose replies would otherwise all be decoded at once.

    A slow read stops counting, so that one silent shard cannot hold up reads of the others.
    """
    loop = asyncio.get_running_loop()
    reads, released = _budget(loop).reads, False

    def release() -> None:
        nonlocal released
        if not released:
            released = True
            reads.release()

    await reads.acquire()
    timer = loop.call_later(_LONGEST_READ_SECONDS, release)
    try:
        yield
    finally:
        timer.cancel()
        release()


async def read_in_slices(
    read: Callable[[Sequence[str]], Awaitable[Mapping[str, _T]]], symbols: Sequence[str]
) -> AsyncIterator[tuple[Sequence[str], Mapping[str, _T]]]:
    """Gives each slice of the symbols, with what `read` found for it in the store."""
    if 0 < len(symbols) <= _SLICE_ITEMS:
        yield symbols, await read(symbols)
        return
    async for some in slices(symbols, _READ_SYMBOLS):
        async with large_read():
            found = await read(some)
        yield some, found
