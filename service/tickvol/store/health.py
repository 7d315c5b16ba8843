"""The lasting faults that keep this process from doing its work. Any one of them fails readiness."""

import logging
import re
import time
from collections.abc import Callable
from dataclasses import dataclass

from tickvol.store.connections.connection import Full, StoreError, Unavailable

log = logging.getLogger("tickvol.store")

STORE = "The store"
"""The activity that fails when the store cannot be used at all."""
PROCESSING = "Processing ticks"
"""The activity that fails when any worker does, in whichever process."""
_REACHING = "Reaching the store"

# All tuned.
_LASTING_SECONDS = 2.0  # Failures that span this long, with no success among them, are a fault.
_OUTAGE_LAPSE_SECONDS = 8.0  # Longer than a silent server takes to time out.
_REFUSAL_LAPSE_SECONDS = 15.0
_MEMORY_SECONDS = 120.0  # Refusals that are further apart are unrelated.
_LONGEST_PUBLIC_REASON = 300

_PRIVATE = re.compile(
    r"""(?:(?<=store)|(?<=sentinel))\ at\ \S+?(?=:?\ |$)  # A server's address,
    | ,?\ with\ args\ beginning.* | \ script:\ \w{40}.*  # a quoted command,
    | (?<=\bUser)\ \S+ | (?<=not\ valid)\ for\ '.*  # a user's or a certificate's name,
    | \ \S*[\w\]]:\d+\b | \ '?\d+(?:\.\d+){3}\S* | \ '?/\S+  # and any other address or path.
    """,
    re.VERBOSE,
)


def public(reason: str) -> str:
    """The reason without addresses, paths or user names, for those who have shown no token."""
    return _PRIVATE.sub("", reason)[:_LONGEST_PUBLIC_REASON]


@dataclass(slots=True)
class _Failures:
    """An unbroken run of failures of one kind of request in one slot. Times are monotonic seconds."""

    first: float
    last: float
    activity: str = ""
    """The fault that it keeps up, once it has lasted."""


class Health:
    """A fault from `fail` stands until `recover`. The others also lapse when they stop recurring, because
    a process that is not ready may get no more of the requests that would show it to be well.
    """

    def __init__(self) -> None:
        self.faults: dict[str, str] = {}
        """The reason why each failing activity fails."""
        self.on_fault: Callable[[], None] = lambda: None
        self._failures: dict[tuple[str, int], _Failures] = {}
        self._lapses_at: dict[str, float] = {}

    def fail(self, activity: str, reason: str) -> None:
        """Notes that an activity, such as "Partition 3", is failing. It is logged and counted once."""
        if activity not in self.faults:
            log.error("%s is failing: %s", activity, reason)
            self.on_fault()
        self.faults[activity] = reason

    def recover(self, activity: str) -> None:
        """Notes that an activity works, whether or not it was failing."""
        self._lapses_at.pop(activity, None)
        if self.faults.pop(activity, None) is not None:
            log.info("%s is working again", activity)
            if activity == STORE:
                self._failures.clear()

    def fail_briefly(self, activity: str, reason: str, seconds: float = _REFUSAL_LAPSE_SECONDS) -> None:
        """As `fail`, but the fault lapses unless it recurs within this time."""
        self.fail(activity, reason)
        self._lapses_at[activity] = time.monotonic() + seconds

    def summary(self, *, own: bool = False) -> str | None:
        """The oldest fault, which is the likeliest cause of any others, as a clause.

        With `own`, what was learnt of other processes is left out, or two could keep each other unready.
        """
        for activity, reason in self.faults.items():
            if not (own and activity == PROCESSING):
                return f"{activity[0].lower()}{activity[1:]} is failing: {reason}"
        return None

    def refused(self, request: str, slot: int, error: StoreError) -> None:
        """Notes that a kind of request has failed. It becomes a fault if that goes on."""
        if isinstance(error, Full):
            return  # Readiness tests for room itself, and so knows at once when there is some.
        now, outage = time.monotonic(), isinstance(error, Unavailable)
        run = self._failures.get((request, slot))
        if run is None or now - run.last > (_OUTAGE_LAPSE_SECONDS if outage else _MEMORY_SECONDS):
            run = self._failures[request, slot] = _Failures(now, now)
        run.last = now
        if now - run.first >= _LASTING_SECONDS and STORE not in self.faults:
            run.activity = _REACHING if outage else request
            self.fail_briefly(
                run.activity, str(error), _OUTAGE_LAPSE_SECONDS if outage else _REFUSAL_LAPSE_SECONDS
            )

    def served(self, request: str, slot: int) -> None:
        """Notes that a kind of request has worked."""
        run = self._failures.pop((request, slot), None) if self._failures else None
        if run and run.activity and all(other.activity != run.activity for other in self._failures.values()):
            self.recover(run.activity)

    def expire(self) -> None:
        """Ends the faults that have not recurred. Call it every second or so."""
        now = time.monotonic()
        for activity in [activity for activity, at in self._lapses_at.items() if at <= now]:
            self.recover(activity)
            for run in self._failures.values():
                if run.activity == activity:
                    run.activity = ""
