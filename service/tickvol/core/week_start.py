"""The setting `start.week`, which `tickvol calibrate` writes for the weekly stage."""

from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field


def _exactly(count: int) -> Any:
    return Field(min_length=count, max_length=count)


_Positive = Annotated[float, Field(ge=1e-12, le=1e4)]
_Amounts = tuple[Annotated[float, Field(ge=0, le=1e9)], ...]
_Hours = Annotated[str, Field(pattern=r"^[Cc?oO]*$")]
_Tail = Annotated[float, Field(ge=0.1, le=10)]


class WeekStart(BaseModel):
    """The levels, hours and patterns that it had learnt, in the units of its state."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    slots: Annotated[float, Field(ge=1, le=1e12)]
    vols: Annotated[_Amounts, _exactly(7)]
    scale: _Positive
    usual_vol: Annotated[float, Field(ge=0, le=1e4)]
    gaps: Annotated[_Amounts, _exactly(3)]
    gap_counts: Annotated[_Amounts, _exactly(3)]
    tails: Annotated[tuple[tuple[_Tail, _Tail, Annotated[float, Field(ge=-0.5, le=0.5)]], ...], _exactly(3)]
    day_hours: Annotated[_Hours, _exactly(288)]
    week_hours: Annotated[_Hours, _exactly(2_016)]
    day_sums: Annotated[_Amounts, _exactly(288)]
    day_counts: Annotated[_Amounts, _exactly(288)]
    week_sums: Annotated[_Amounts, _exactly(168)]
    week_counts: Annotated[_Amounts, _exactly(168)]
    event_names: tuple[Annotated[int, Field(ge=1, lt=2**32)], ...] = ()
    event_moves: _Amounts = ()
    event_counts: _Amounts = ()
