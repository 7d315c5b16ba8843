"""Which feeds keep pace with the wall clock, and how far behind it they run.

A trade's delay is the time at which it was stored, less its own stamp. A feed keeps pace if its trades are
fresh, or if its least delay has held steady for a while. A file sent at full speed does neither, so its
bars are closed by its trades alone and its messages are the same on every run.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

PACE = np.dtype([(name, "f8") for name in ("began", "seen_at", "count", "least", "most", "delay")])
"""A run of observations, the range of their least delays, and the delay to allow."""

_FRESH = (-0.25, 1.5)  # Chosen: the range of delays, in seconds, at which a trade is fresh.
_WIDEST_RANGE = 1.5  # Chosen, in seconds: past it a new run begins.
_STEADY = 0.2  # Chosen: the widest steady range, as a share of the run's length.
_LEAST_SECONDS, _LEAST_COUNT = 2.0, 3  # Chosen: the shortest run that can be steady.
_STRAY_SECONDS = 10.0  # Chosen: a trade this much older than its neighbours says nothing of the next ones.
_HALF_LIFE = 10.0  # Chosen, in seconds: how fast a peak of delay is forgotten.
_LEAST_KEPT = 0.9  # Chosen: the share of that peak which one observation leaves, however late it comes.


def observe(
    paces: NDArray[Any], slots: NDArray[np.intp], stored_at: NDArray[np.float64], stamps: NDArray[np.float64]
) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """Takes in some trades. Returns the slots that had any, and their delays: NaN where there is no pace."""
    delays = stored_at - stamps
    least, most, now = np.full(len(paces), np.inf), np.full(len(paces), -np.inf), np.zeros(len(paces))
    np.minimum.at(least, slots, delays)
    np.maximum.at(most, slots, delays)
    np.maximum.at(now, slots, stored_at)
    touched = np.flatnonzero(now)
    least, most, now, pace = least[touched], most[touched], now[touched], paces[touched]

    fresh = (least > _FRESH[0]) & (most < _FRESH[1])
    low, high = np.minimum(pace["least"], least), np.maximum(pace["most"], least)
    goes_on = (pace["count"] > 0) & (high - low <= _WIDEST_RANGE)
    pace["least"], pace["most"] = np.where(goes_on, low, least), np.where(goes_on, high, least)
    pace["began"] = np.where(goes_on, pace["began"], now)
    pace["count"] = np.where(goes_on, pace["count"] + 1, 1)

    # The delay to allow is a peak that decays, since a sender that batches delivers some trades later.
    most = np.where(fresh | (goes_on & (most - least < _STRAY_SECONDS)), most, least)
    kept = np.clip(0.5 ** (np.maximum(now - pace["seen_at"], 0) / _HALF_LIFE), _LEAST_KEPT, 1) * goes_on
    pace["delay"] = most + kept * np.maximum(pace["delay"] - most, 0)
    pace["seen_at"] = now
    paces[touched] = pace

    length = now - pace["began"]
    steady = (pace["count"] >= _LEAST_COUNT) & (length >= _LEAST_SECONDS)
    steady &= pace["most"] - pace["least"] <= _STEADY * length
    return touched, np.where(fresh | steady, pace["delay"], np.nan)
