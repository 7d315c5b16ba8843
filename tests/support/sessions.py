"""A simulated stock exchange whose variance is known for every minute and every closure."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tickvol.core.batch import RECORD

MINUTE_VARIANCE = 2e-7
NIGHT_VARIANCE = 100 * MINUTE_VARIANCE
OPENING_FACTOR = 4  # of the variance in the first half hour


@dataclass
class Exchange:
    zone: str
    records: np.ndarray

    def ns(self, local):
        return pd.Timestamp(local, tz=self.zone).value

    def until(self, local):
        """The records up to a local time, and a clock that closes the last bar."""
        records = self.records[self.records["ts_ns"] < self.ns(local)]
        return np.append(records, np.array([(self.ns(local), 0, np.nan, 0, 0, 1)], RECORD))


def exchange(first, last, zone="America/New_York", sessions=(("09:30", "16:00"),), seed=0, moves=()):
    """A trade in the middle of each open minute of each weekday. `moves` adds returns at local times."""
    rng, stamps, variances = np.random.default_rng(seed), [], []
    for day in pd.bdate_range(first, last).strftime("%F"):
        for number, (opens, closes) in enumerate(sessions):
            minutes = pd.date_range(
                f"{day} {opens}", f"{day} {closes}", freq="min", tz=zone, inclusive="left"
            )
            variance = np.full(len(minutes), MINUTE_VARIANCE)
            if not number:
                variance[:30] *= OPENING_FACTOR
                variance[0] = NIGHT_VARIANCE
            stamps.append(minutes.as_unit("ns").asi8 + 30 * 10**9)
            variances.append(variance)
    records = np.zeros(sum(map(len, stamps)), RECORD)
    records["ts_ns"], returns = np.concatenate(stamps), rng.normal(0, np.sqrt(np.concatenate(variances)))
    for local, move in moves:
        returns[np.searchsorted(records["ts_ns"], pd.Timestamp(local, tz=zone).value)] += move
    records["price"] = 100 * np.exp(returns.cumsum())
    return Exchange(zone, records)
