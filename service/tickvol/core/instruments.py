"""One instrument's settings, and the table that gives them per symbol or glob."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

from tickvol.core.calendars import session_edges
from tickvol.core.scheduled import MOST_EVENTS, MOST_NAMES, Scheduled
from tickvol.core.spans import SECOND, Horizon, format_span, parse_span
from tickvol.core.week_start import WeekStart
from tickvol.core.zones import find_zone
from tickvol.errors import TickvolError
from tickvol_kernels.live.filters import live_filter_names

_LONGEST_BAR_NS = 86_400 * SECOND  # Chosen.
MAX_REORDER_WINDOW_NS = 60 * SECOND  # Chosen.
PRICE_SOURCES = ("auto", "trades", "quotes")  # in the kernels' order
DEFAULT_FILTERS = ("gaussian", "particle")


@dataclass(frozen=True, slots=True)
class Clock:
    kind: Literal["auto", "time", "ticks", "trade"]
    size: int = 0  # nanoseconds or trades a bar

    @classmethod
    def parse(cls, text: str) -> "Clock":
        kind, _, size = text.strip().partition(":")
        if kind == "auto" and not size:
            return cls("auto")
        if kind == "trade" and not size:
            return cls("trade")
        if kind == "time" and size:
            if not 10**6 <= (length := parse_span(size)) <= _LONGEST_BAR_NS:
                raise ValueError(f"the clock {text!r} needs a bar from 1ms to 1d")
            return cls("time", length)
        if kind == "ticks" and re.fullmatch(r"[1-9][0-9]{0,6}", size):
            return cls("ticks", int(size))
        raise ValueError(f"{text[:40]!r} is not a clock: write auto, trade, or one like time:5s or ticks:50")

    def __str__(self) -> str:
        if self.kind == "time":
            return f"time:{format_span(self.size)}"
        return f"ticks:{self.size}" if self.kind == "ticks" else self.kind


_Positive = Annotated[float, Field(ge=1e-12, le=1e4)]
_Share = Annotated[float, Field(ge=0, le=1)]
_DAY_BINS = Field(min_length=288, max_length=288)


class WarmStart(BaseModel):
    """What `tickvol calibrate` found in an instrument's history. It applies to a new instrument."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    vol: _Positive
    bar_seconds: Annotated[float, Field(ge=1e-6, le=1e7)] = 1.0
    noise: _Share = 0.0
    price_move: _Positive | None = None
    factor_sds: Annotated[tuple[_Positive, ...], Field(min_length=5, max_length=5)] | None = None
    leverage: Annotated[float, Field(ge=-0.9, le=0.9)] = 0.0
    tail_weight: Annotated[float, Field(ge=1e-3, le=0.3)] | None = None
    season: Annotated[tuple[Annotated[float, Field(ge=0, le=1e4)], ...], _DAY_BINS] | None = None
    closed: Annotated[tuple[_Share, ...], _DAY_BINS] | None = None
    day: Annotated[int, Field(ge=0, le=200_000)] | None = None
    summer_time: Literal["none", "north-america", "europe", "australia"] = "none"
    week: WeekStart | None = None


class InstrumentSettings(BaseModel):
    """Every key has a default that suits any market."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    clock: str = "auto"
    reorder_window: str = "0s"
    horizons: Annotated[tuple[str, ...], Field(max_length=8)] = ()
    calendar: str | None = None
    headline: str = "blend"
    filters: tuple[str, ...] = ()
    particles: Annotated[int, Field(ge=64, le=16_384)] = 512
    resampling: Literal["systematic", "regularised"] = "systematic"
    gate: Annotated[float, Field(ge=0, le=0.1)] = 1e-4
    gate_kernel: Literal["adaptive", "silverman"] = "adaptive"
    steps_between_false_alarms: Annotated[float, Field(ge=50, le=1e9)] = 10_000
    start: WarmStart | None = None
    price_from: Literal["auto", "trades", "quotes"] = "auto"
    timezone: str | None = None
    scheduled: Annotated[tuple[Scheduled, ...], Field(max_length=MOST_EVENTS)] = ()

    @field_validator("clock")
    @classmethod
    def _clock(cls, text: str) -> str:
        return str(Clock.parse(text))

    @field_validator("reorder_window")
    @classmethod
    def _reorder_window(cls, text: str) -> str:
        if parse_span(text, allow_zero=True) > MAX_REORDER_WINDOW_NS:
            raise ValueError(f"{text!r} is past the limit of 1m")
        return text

    @field_validator("horizons")
    @classmethod
    def _horizons(cls, spans: tuple[str, ...]) -> tuple[str, ...]:
        for span in spans:
            Horizon.parse(span)
        return spans

    @field_validator("calendar")
    @classmethod
    def _calendar(cls, name: str | None) -> str | None:
        if name is not None:
            session_edges(name)
        return name

    @field_validator("timezone")
    @classmethod
    def _timezone(cls, name: str | None) -> str | None:
        if name is not None:
            find_zone(name)
        return name

    @field_validator("scheduled")
    @classmethod
    def _scheduled(cls, events: tuple[Scheduled, ...]) -> tuple[Scheduled, ...]:
        if len({event.name for event in events if event.move is None}) > MOST_NAMES:
            raise ValueError(f"at most {MOST_NAMES} names can be learnt: reuse names, or give a move")
        return tuple(dict.fromkeys(events))

    @field_validator("filters")
    @classmethod
    def _filters(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        for name in names:
            if name not in (known := live_filter_names()):
                raise ValueError(f"{name[:40]!r} is not a live filter: choose from {', '.join(known)}")
        return tuple(name for name in dict.fromkeys(names) if name not in DEFAULT_FILTERS)

    @model_validator(mode="after")
    def _headline(self) -> Self:
        if self.headline not in (choices := ("blend", *DEFAULT_FILTERS, *self.filters)):
            raise ValueError(f"headline must be one of {', '.join(choices)}")
        return self

    @classmethod
    def checked(cls, values: Mapping[str, Any]) -> Self:
        """Settings from users' keys, or a TickvolError that names the key at fault."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            raise TickvolError(explain(error)) from None


def explain(error: ValidationError) -> str:
    """A validation error's first fault, as one line."""
    fault = error.errors()[0]
    key = ".".join(str(part) for part in fault["loc"])
    if fault["type"] == "extra_forbidden":
        return f"unknown setting {key!r}"
    reason = fault["msg"].removeprefix("Value error, ")
    return f"setting {key!r}: {reason}" if key else reason


def glob_pattern(glob: str) -> re.Pattern[str]:
    """`*` matches any run of characters, and all else itself. Use with `fullmatch`."""
    first, *rest = (re.escape(part) for part in glob.split("*"))
    if not rest:
        return re.compile(first)
    # Atomic groups keep a pattern with many stars from backtracking.
    return re.compile(first + "".join(f"(?>.*?{part})" for part in rest[:-1]) + f".*{rest[-1]}")


class InstrumentTable:
    """The `[instruments."GLOB"]` tables. Later globs override earlier ones, and an exact symbol all globs."""

    def __init__(self, tables: Mapping[str, Mapping[str, Any]] | None = None, **overrides: Any) -> None:
        ordered = sorted((tables or {}).items(), key=lambda item: "*" not in item[0])
        self._tables = [(glob_pattern(glob), dict(values)) for glob, values in ordered]
        self._overrides = overrides
        self._merged: dict[tuple[int, ...], InstrumentSettings] = {}
        self(symbol="")
        for glob, _ in ordered:
            try:
                self(glob)
            except TickvolError as error:
                raise TickvolError(f"instruments.{glob!r}: {error}") from None

    def __call__(self, symbol: str) -> InstrumentSettings:
        matches = tuple(i for i, (pattern, _) in enumerate(self._tables) if pattern.fullmatch(symbol))
        if matches not in self._merged:
            values = {key: value for i in matches for key, value in self._tables[i][1].items()}
            self._merged[matches] = InstrumentSettings.checked(values | self._overrides)
        return self._merged[matches]
