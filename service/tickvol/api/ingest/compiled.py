"""Reads JSON frames with the compiled parser, once that has been loaded off the event loop."""

import asyncio
import logging
import os
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from types import ModuleType

import numpy as np

from tickvol.api.ingest.parsing import Envelope
from tickvol.core.batch import RECORD, TickBatch
from tickvol.core.threads import in_background

log = logging.getLogger("tickvol.api")

LEAST_BYTES = 256  # Tuned: on less, the general decoder is as quick.
MOST_BYTES = 2**20  # Chosen: one call cannot pause, and this much takes a few milliseconds.
_COMPILE_SECONDS = 600  # Chosen: far longer than compiling takes.

_kernel: ModuleType | None = None


def load() -> None:
    """Compiles the parser, or takes it from the cache. That can take seconds, so call it in a thread."""
    global _kernel
    from tickvol_kernels.decoding import json_ticks

    _read(json_ticks, b"[]", 1, 0, 0)
    _kernel = json_ticks


def _load_beside_requests() -> None:
    """Has a child process fill the cache first. Compiling here would hold the GIL and numba's one lock."""
    from tickvol_kernels.decoding.json_ticks import read_ticks

    with suppress(OSError, AttributeError, subprocess.TimeoutExpired):  # `load` then compiles it itself.
        folder = Path(read_ticks.stats.cache_path)  # type: ignore[attr-defined]
        if not any(folder.glob("*read_ticks*.nbc")):
            subprocess.run(
                [sys.executable, "-P", "-c", f"import {__name__} as parser; parser.load()"],
                env=os.environ | {"TICKVOL_CACHE_DIR": str(folder.parent)},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                timeout=_COMPILE_SECONDS,
            )
    load()


async def load_parser_after(ready: asyncio.Event) -> None:
    """Loads it in the background. It waits for the engine, so that it does not delay start-up."""
    await ready.wait()
    try:
        await in_background(_load_beside_requests)
    except Exception:
        log.exception("The compiled JSON parser could not be loaded, so the slower one will go on serving")


def is_loaded() -> bool:
    return _kernel is not None


def read(
    frames: Sequence[str | bytes], latest_ns: int, max_ticks: int
) -> tuple[list[Envelope], TickBatch] | None:
    """Returns the frames' envelopes and ticks, or None if any frame needs the general decoder."""
    if _kernel is None:
        return None
    text = b"\0".join(
        [each.encode(errors="surrogatepass") if isinstance(each, str) else each for each in frames]
    )
    return _read(_kernel, text, len(frames), latest_ns, max_ticks)


def _read(
    kernel: ModuleType, text: bytes, count: int, latest_ns: int, max_ticks: int
) -> tuple[list[Envelope], TickBatch] | None:
    room = len(text) // kernel.SHORTEST_TICK + 1
    frames, words = np.empty((count, 2), np.int64), np.empty((room, kernel.RECORD_WORDS), np.int64)
    slots, totals = np.zeros(2 << room.bit_length(), np.int64), np.zeros(3, np.int64)
    names = np.empty(len(text), np.uint8)
    if not kernel.read_ticks(
        np.frombuffer(text, np.uint8), latest_ns, max_ticks, frames, words, slots, names, totals
    ):
        return None
    ticks, _, name_bytes = totals.tolist()
    envelopes = [
        Envelope(seq if seq >= 0 else None, seq != kernel.NO_ENVELOPE, size) for seq, size in frames.tolist()
    ]
    symbols = names[:name_bytes].tobytes().decode().split(",")[:-1]
    return envelopes, TickBatch(symbols, np.frombuffer(words[:ticks].tobytes(), RECORD))
