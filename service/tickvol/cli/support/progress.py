"""What commands say on standard error while they work."""

import functools
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_SECONDS_BETWEEN_LINES = 5  # Chosen.


def say(text: str) -> None:
    """One line on standard error. A file's control characters must not reach the terminal."""
    print("".join(c if c.isprintable() else repr(c)[1:-1] for c in text), file=sys.stderr)


@contextmanager
def progress(title: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with each amount done: a bar on a terminal, else a line now and then."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            yield functools.partial(bar.advance, bar.add_task(title, total=total))
        return
    done, due = 0, time.monotonic() + _SECONDS_BETWEEN_LINES

    def advance(amount: int) -> None:
        nonlocal done, due
        done += amount
        if time.monotonic() >= due:
            say(f"{title}: {min(done / total, 1):.0%}" if total else f"{title}: {done:,}")
            due = time.monotonic() + _SECONDS_BETWEEN_LINES

    yield advance


@contextmanager
def explaining_a_slow_start() -> Iterator[None]:
    timer = threading.Timer(_SECONDS_BETWEEN_LINES, say, ["Compiling the engine; later runs start faster."])
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
