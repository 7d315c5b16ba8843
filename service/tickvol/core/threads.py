"""Slow work off the event loop."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import TypeVar

_T = TypeVar("_T")
_NAME = "tickvol-background"


async def in_background(work: Callable[[], _T]) -> _T:
    """Like `asyncio.to_thread`, except that the process need not wait for a long compile before it exits."""
    outcome: Future[_T] = Future()
    outcome.set_running_or_notify_cancel()

    def run() -> None:
        try:
            outcome.set_result(work())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=run, name=_NAME, daemon=True).start()
    return await asyncio.wrap_future(outcome)


async def to_completion(work: Callable[[], _T]) -> _T:
    """Runs `work` in a thread. Cancelling waits for it to end, so the caller may then use what it changes."""
    running = asyncio.get_running_loop().run_in_executor(None, work)
    try:
        return await asyncio.shield(running)
    finally:
        while not running.done():
            with suppress(asyncio.CancelledError):
                await asyncio.wait([running])


def still_working() -> bool:
    return any(thread.name == _NAME for thread in threading.enumerate())
