"""The embedded server's own log: why it ended, and the logs of those that died."""

import os
import re
import signal
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

NAME = "store.log"
# Both are tuned. A crash report takes about 30 kB.
_KEPT_LOGS = 5
_KEPT_BYTES = 2**19
_MOST_CAUSE_CHARACTERS = 400
_CRASH = re.compile(r"crashed by signal|==> .*is not true|Guru Meditation|Out Of Memory")
_ADVICE = re.compile(r"WARNING|Warning: no config")


def _tail(folder: Path) -> bytes:
    with suppress(FileNotFoundError), (folder / NAME).open("rb") as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - _KEPT_BYTES))
        return file.read()
    return b""


def cause_of_end(folder: Path, status: int | None) -> str:
    """Why the server ended, from its log and its exit status, if that is known."""
    lines = _tail(folder).decode(errors="replace").splitlines()
    words = [line.partition(" # ")[2] or line for line in lines if line.strip() and not _ADVICE.search(line)]
    if crash := next(filter(_CRASH.search, words), None):
        return crash[:_MOST_CAUSE_CHARACTERS]
    if status is not None and status < 0:
        return f"it got signal {-status} ({signal.strsignal(-status)})"
    return words[-1][:_MOST_CAUSE_CHARACTERS] if words else "it gave no reason"


def keep(folder: Path) -> Path:
    """Moves the log's end to `store.log.1`, and earlier ones down. Returns that path."""
    paths = [folder / f"{NAME}.{number}" for number in range(1, _KEPT_LOGS + 1)]
    for newer, older in reversed(list(pairwise(paths))):
        with suppress(OSError):
            newer.replace(older)
    with suppress(OSError):  # A full disk must not stop the server from being started again.
        paths[0].write_bytes(_tail(folder))
        (folder / NAME).unlink()
    return paths[0]
