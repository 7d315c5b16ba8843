"""Turns instruments' zones, calendars, scheduled events and horizons into arrays for the kernels."""

import math
import threading
import zlib

import numpy as np

from tickvol.core import calendars, zones
from tickvol.core.instruments import InstrumentSettings
from tickvol.core.spans import Horizon
from tickvol_kernels.live.local_time import (
    DAY_NS,
    DAY_SLOTS,
    DAYS,
    FIRST_DAY,
    RULES,
    SESSIONS,
    SLOT_NS,
    SLOT_SECONDS,
    TIMETABLE_DAY,
)
from tickvol_kernels.live.records import Record, Records
from tickvol_kernels.live.week.state import SCHEDULED

_DAYS = np.arange(FIRST_DAY, FIRST_DAY + DAYS)
_SLOT_MINUTES = SLOT_SECONDS // 60


def _sessions(calendar: str) -> Records:
    """Each UTC day's sessions, as the slots at which they begin and end."""
    slots = (calendars.session_edges(calendar) + SLOT_NS // 2) // SLOT_NS
    midnights = np.append(_DAYS, _DAYS[-1] + 1) * (DAY_NS // SLOT_NS)
    cuts = np.unique(np.concatenate([slots.clip(midnights[0], midnights[-1]), midnights]))
    is_open = np.searchsorted(slots, cuts[:-1], side="right") % 2 == 1
    begins, ends = cuts[:-1][is_open], cuts[1:][is_open]
    day = begins // DAY_SLOTS
    place = np.minimum(np.arange(len(day)) - np.searchsorted(day, day), SESSIONS - 1)
    sessions = np.zeros((DAYS, SESSIONS, 2), np.int16)
    sessions[day - FIRST_DAY, place] = np.column_stack([begins, ends]) - day[:, None] * DAY_SLOTS
    return sessions


class _Timetables:
    """A row for each rule for summer time, and then one for each zone and calendar in use in this process."""

    def __init__(self) -> None:
        self.days = np.zeros((len(RULES), DAYS), TIMETABLE_DAY)
        for row, rule in enumerate(RULES):
            self.days["summer"][row] = zones.rule_minutes(rule, _DAYS) // _SLOT_MINUTES
        self._rows: dict[tuple[str | None, str | None], int] = {(None, None): 0}
        self._lock = threading.Lock()

    def row_of(self, timezone: str | None, calendar: str | None) -> int:
        """Finds or adds a row, so read `days` only afterwards. It is 0 if neither is given."""
        with self._lock:
            if (timezone, calendar) not in self._rows:
                added = np.zeros((1, DAYS), TIMETABLE_DAY)
                zone = timezone or calendars.zone_of(calendar or "")
                added["summer"] = zones.zone_minutes(zone, _DAYS) // _SLOT_MINUTES
                if calendar:
                    added["sessions"] = _sessions(calendar)
                self.days = np.concatenate([self.days, added])
                self._rows[timezone, calendar] = len(self.days) - 1
            return self._rows[timezone, calendar]


TIMETABLES = _Timetables()


class Schedules:
    """One engine's scheduled events, in one array. Instruments with the same list share its rows."""

    def __init__(self) -> None:
        self.events = np.zeros(0, SCHEDULED)
        self.most_horizons = 0
        self._firsts: dict[object, int] = {(): 0}

    def configure(self, option: Record, settings: InstrumentSettings, horizons: list[Horizon]) -> None:
        """Fills an instrument's CALENDAR_OPTIONS."""
        if settings.scheduled not in self._firsts:
            self._firsts[settings.scheduled] = len(self.events)
            rows = [
                (
                    each.at_ns,
                    zlib.crc32(each.name.encode()) or 1,
                    math.nan if each.move is None else each.move**2,
                )
                for each in settings.scheduled
            ]
            self.events = np.append(self.events, np.array(sorted(rows), SCHEDULED))
        option["timetable"] = TIMETABLES.row_of(settings.timezone, settings.calendar)
        option["has_calendar"] = settings.calendar is not None
        option["first_event"], option["events"] = self._firsts[settings.scheduled], len(settings.scheduled)
        option["horizon_count"] = len(horizons)
        if horizons:
            option["horizons"][: len(horizons)] = horizons
        self.most_horizons = max(self.most_horizons, len(horizons))
