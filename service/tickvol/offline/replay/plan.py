"""A replay's options, checked before any file is read."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, TypeVar

from tickvol.core.instruments import Clock, InstrumentTable
from tickvol.core.spans import Horizon, parse_span
from tickvol.errors import TickvolError
from tickvol.settings import Settings

Parsed = TypeVar("Parsed")
_MAX_INSTRUMENTS: int = Settings.model_fields["max_instruments"].default


def _parsed(option: str, parse: Callable[[str], Parsed], text: str | None) -> Parsed | None:
    try:
        return None if text is None else parse(str(text))
    except ValueError as error:
        raise TickvolError(f"--{option}: {error}") from None


@dataclass(frozen=True, slots=True)
class Plan:
    instruments: InstrumentTable
    every_ns: int | None = None
    horizon: Horizon | None = None
    max_instruments: int = _MAX_INSTRUMENTS

    @classmethod
    def checked(
        cls,
        config: str | os.PathLike[str] | Mapping[str, Any] | None,
        clock: str | None,
        every: str | None = None,
        horizon: str | None = None,
        max_instruments: int | None = None,
    ) -> Self:
        """`config` is the service's TOML file, or the settings of every instrument."""
        if max_instruments is not None and (type(max_instruments) is not int or max_instruments < 1):
            raise TickvolError("--max-instruments must be a whole number above zero")
        if isinstance(config, Mapping):
            tables: Mapping[str, Mapping[str, Any]] = {"*": config}
            limit = _MAX_INSTRUMENTS
        else:
            settings = Settings.load(None if config is None else Path(config))
            tables, limit = settings.instruments, settings.max_instruments
        overrides = {} if clock is None else {"clock": str(_parsed("clock", Clock.parse, clock))}
        return cls(
            InstrumentTable(tables, **overrides),
            _parsed("every", parse_span, every),
            _parsed("horizon", Horizon.parse, horizon),
            max_instruments or limit,
        )

    def check_symbols(self, count: int) -> None:
        """Raises TickvolError if the engine would have to hold more instruments than is allowed."""
        if count > self.max_instruments:
            raise TickvolError(
                f"the ticks have {count:,} symbols, past the limit of {self.max_instruments:,} instruments: "
                "check the symbol column, or raise --max-instruments (max_instruments), at about 50 kB each"
            )
