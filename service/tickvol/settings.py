"""The service's settings: from flags, then TICKVOL_* variables, then the TOML file, then defaults."""

import os
import tomllib
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    SecretStr,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)
from pydantic_settings import (
    BaseSettings,
    EnvSettingsSource,
    NoDecode,
    PydanticBaseSettingsSource,
    SettingsConfigDict,
    SettingsError,
)

from tickvol.core.instruments import InstrumentTable, explain
from tickvol.core.portfolios import PortfolioSettings, check_name
from tickvol.core.spans import SECOND, parse_span
from tickvol.errors import TickvolError


def _split_on(separator: str | None) -> BeforeValidator:
    def split(value: Any) -> Any:
        items = value.split(separator) if isinstance(value, str) else value
        if not isinstance(items, list | tuple):
            return items
        stripped = [item.strip() if isinstance(item, str) else item for item in items]
        return [item for item in stripped if item != ""]

    return BeforeValidator(split)


_Tokens = Annotated[tuple[SecretStr, ...], NoDecode, _split_on(",")]
_Names = Annotated[tuple[str, ...], NoDecode, _split_on(",")]
_Count = Annotated[int, Field(ge=1, le=10**12)]
_MOST_MINUTES = "92d"  # Chosen: a series' index of blocks is written again each minute, and is then 11 kB.


class Settings(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix="TICKVOL_", env_ignore_empty=True, extra="forbid", frozen=True, hide_input_in_errors=True
    )

    role: Literal["all", "api", "worker", "source"] = "all"
    host: str = "127.0.0.1"
    port: Annotated[int, Field(ge=0, le=65_535)] = 8000
    sources: Annotated[tuple[str, ...], NoDecode, _split_on(None)] = ()  # A source's own text holds commas.
    instruments: dict[str, dict[str, Any]] = Field(default_factory=dict)

    data_dir: Path = Path("tickvol-data")
    fsync: Literal["always", "everysec", "no"] = "always"
    redis: SecretStr | None = None
    partitions: Annotated[int, Field(ge=1, le=1024)] | None = None
    store_timeout: str = "30s"

    read_tokens: _Tokens = ()
    ingest_tokens: _Tokens = ()
    admin_tokens: _Tokens = ()
    no_auth: bool = False
    allowed_origins: _Names = ()
    allowed_hosts: _Names = ()
    tls_cert: Path | None = None
    tls_key: Path | None = None

    max_frame_bytes: _Count = 16 * 2**20
    max_frame_ticks: _Count = 100_000
    max_connections: _Count = 10_000
    max_subscriptions: _Count = 50_000
    max_instruments: _Count = 20_000
    max_producers: _Count = 100_000
    max_backlog: _Count = 250_000
    history: _Count = 100_000
    max_history: _Count = 200_000
    metric_symbols: Annotated[int, Field(ge=0)] = 1_000
    stale_after: str = "10s"

    series_minutes: str = "7d"
    series_hours: str = "366d"
    portfolios: dict[str, dict[str, Any]] = Field(default_factory=dict)
    max_portfolios: Annotated[int, Field(ge=0, le=200)] = 100

    warm_start: str = "28d"  # The span of candles that a source fetches for a new symbol, or "off".
    source_quotes: bool = False

    log_format: Literal["text", "json"] = "text"
    log_level: Literal["debug", "info", "warning", "error"] = "info"

    @field_validator("store_timeout", "stale_after")
    @classmethod
    def _span(cls, text: str) -> str:
        parse_span(text)
        return text

    @field_validator("series_minutes", "series_hours")
    @classmethod
    def _retention(cls, text: str, info: ValidationInfo) -> str:
        if parse_span(text) > parse_span(_MOST_MINUTES) and info.field_name == "series_minutes":
            raise ValueError(f"minutes can be kept for at most {_MOST_MINUTES}: `tickvol record` keeps more")
        return text

    @field_validator("warm_start")
    @classmethod
    def _span_or_off(cls, text: str) -> str:
        if text != "off" and not parse_span("5m") <= parse_span(text) <= parse_span("366d"):
            raise ValueError("it must be a span from 5m to 366d, or off")
        return text

    @field_validator("log_level", mode="before")
    @classmethod
    def _either_case(cls, level: Any) -> Any:
        return level.lower() if isinstance(level, str) else level

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.role != "all" and self.redis is None:
            raise ValueError(f"the role {self.role!r} needs --redis, to share a store with the other roles")
        if self.role == "source" and not self.sources:
            raise ValueError("the role 'source' needs at least one --source")
        if self.tls_key and not self.tls_cert:
            raise ValueError("tls_key needs tls_cert")
        return self

    @classmethod
    def settings_customise_sources(
        cls, settings_cls: type[BaseSettings], *args: Any, **sources: PydanticBaseSettingsSource
    ) -> tuple[PydanticBaseSettingsSource, ...]:
        return (sources["init_settings"],)  # load() reads the environment, so that nothing else does.

    @classmethod
    def load(cls, config: Path | None = None, **flags: Any) -> Self:
        """Settings from every place, or a TickvolError that names the fault. A flag of None was not given."""
        config = config or (Path(named) if (named := os.environ.get("TICKVOL_CONFIG")) else None)
        given = {name: value for name, value in flags.items() if value is not None}
        try:
            values = (read_config(config) if config else {}) | EnvSettingsSource(cls)() | given
            if values.get("role") in ("worker", "source") and "host" not in values:
                values.setdefault("port", 0)  # It serves only health checks, and may be beside an API.
            settings = cls(**values)
        except ValidationError as error:
            raise TickvolError(explain(error)) from None
        except SettingsError as error:
            raise TickvolError(f"a TICKVOL_* variable cannot be read: {error}") from None
        _ = settings.instrument_table  # Its faults should come now, not with the first tick.
        _ = settings.portfolio_table
        return settings

    @cached_property
    def instrument_table(self) -> InstrumentTable:
        return InstrumentTable(self.instruments)

    @cached_property
    def portfolio_table(self) -> dict[str, PortfolioSettings]:
        table = {}
        for name, keys in self.portfolios.items():
            try:
                table[check_name(name)] = PortfolioSettings.checked(keys)
            except TickvolError as error:
                raise TickvolError(f"portfolios.{name[:70]}: {error}") from None
        return table

    @property
    def warm_start_seconds(self) -> int:
        return 0 if self.warm_start == "off" else parse_span(self.warm_start) // SECOND

    @property
    def store_timeout_seconds(self) -> float:
        return parse_span(self.store_timeout) / SECOND


def read_config(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise TickvolError(f"cannot read the config file {path}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise TickvolError(f"the config file {path} is not valid TOML: {error}") from None
