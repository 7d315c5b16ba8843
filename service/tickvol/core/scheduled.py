"""The setting `scheduled`: releases and earnings whose times are known in advance."""

import datetime
from typing import Annotated

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, field_validator

MOST_EVENTS, MOST_NAMES = 1_000, 16  # Chosen.
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_LAST_YEAR = 2_200  # Chosen: within the range of nanosecond stamps.
_SECONDS_BELOW = 10**11  # Derived: a larger epoch is in a finer unit.


class Scheduled(BaseModel):
    """An event. `move` is the standard deviation of the log-return that it adds; by default it is learnt."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    name: Annotated[str, Field(min_length=1, max_length=64)]
    at: AwareDatetime
    move: Annotated[float, Field(ge=0, le=1)] | None = None

    @field_validator("at", mode="before")
    @classmethod
    def _epoch(cls, at: object) -> object:
        while isinstance(at, int | float) and _SECONDS_BELOW <= at < 2**63:
            at /= 1_000
        return at

    @field_validator("at")
    @classmethod
    def _in_range(cls, at: datetime.datetime) -> datetime.datetime:
        if not _EPOCH.year <= at.year <= _LAST_YEAR:
            raise ValueError(f"it must be from {_EPOCH.year} to {_LAST_YEAR}")
        return at

    @property
    def at_ns(self) -> int:
        return (self.at - _EPOCH) // datetime.timedelta(microseconds=1) * 1_000
