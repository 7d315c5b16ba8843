"""The lasting faults that keep this process from doing its work. Any one of them fails readiness."""

import logging

log = logging.getLogger("tickvol.store")


class Health:
    def __init__(self) -> None:
        self.faults: dict[str, str] = {}
        """The reason why each failing activity fails."""

    def fail(self, activity: str, reason: str) -> None:
        """Notes that an activity, such as "Partition 3", is failing. It is logged once."""
        if activity not in self.faults:
            log.error("%s is failing: %s", activity, reason)
        self.faults[activity] = reason

    def recover(self, activity: str) -> None:
        if self.faults.pop(activity, None) is not None:
            log.info("%s is working again", activity)
