"""The shapes of requests and answers, for the OpenAPI document."""

from typing import Any

import msgspec
from msgspec import Struct

from tickvol.core.instruments import InstrumentSettings
from tickvol.core.portfolios import PortfolioSettings
from tickvol.messages import Covariance, Estimate, Event, Forecast, InstrumentReport, Risk, Series


class Tick(Struct):
    """One trade. It needs `ts` or `ts_ns`."""

    symbol: str
    price: float | str
    ts: int | float | str | None = None
    ts_ns: int | str | None = None
    size: float | str | None = None
    id: int | str | None = None


class Quote(Struct):
    """The best bid and offer. It needs `ts` or `ts_ns`."""

    symbol: str
    bid: float | str | None
    ask: float | str | None
    ts: int | float | str | None = None
    ts_ns: int | str | None = None
    bid_size: float | str | None = None
    ask_size: float | str | None = None


class Bar(Struct):
    """A finished bar, from a second to a day long. It needs `ts` or `ts_ns`, which is its end."""

    symbol: str
    seconds: int
    close: float | str
    ts: int | float | str | None = None
    ts_ns: int | str | None = None
    open: float | str | None = None
    high: float | str | None = None
    low: float | str | None = None
    volume: float | str | None = None


class Ticks(Struct):
    ticks: list[Tick]  # `complete` adds quotes and bars, since msgspec has no untagged unions.
    seq: int | None = None


class Rejection(Struct, gc=False):
    index: int
    reason: str


class Ack(Struct, tag_field="type", tag="ack"):
    seq: int | None
    accepted: int
    rejected: list[Rejection]
    duplicate: bool = False


class Deleted(Struct):
    deleted: int


class SourceSymbols(Struct, forbid_unknown_fields=True):
    symbols: list[str]


class Source(Struct):
    """`applied` is false if the list is stored, but the source has not yet said that it follows it."""

    venue: str
    symbols: list[str]
    applied: bool


class Estimates(Struct):
    estimates: list[Estimate]


class History(Struct):
    epoch: str
    first_seq: int
    last_seq: int
    messages: list[Estimate | Event]
    first_ts_ns: int | msgspec.UnsetType | None = msgspec.UNSET
    """With `from` or `to`: the time of the oldest message that is held."""
    next_after: int | msgspec.UnsetType | None = msgspec.UNSET
    """With `from` or `to`: if the limit left later messages out, the `after` that gives them."""


class InstrumentSummary(Struct):
    symbol: str
    status: str
    ticks: int
    late: int
    duplicates: int
    outliers: int
    held: int
    progress: float
    age_seconds: float | None


class Instruments(Struct):
    instruments: list[InstrumentSummary]


class Instrument(InstrumentReport):
    age_seconds: float | None = None
    fault: str | None = None


class PortfolioSummary(Struct):
    name: str
    status: str
    positions: dict[str, float]
    horizon: str
    limit: float | None


class Portfolios(Struct):
    portfolios: list[PortfolioSummary]


class RiskHistory(Struct):
    epoch: str | None
    first_seq: int
    last_seq: int
    messages: list[Risk]


class Health(Struct):
    status: str
    lag_seconds: float | None = None


class Problem(Struct):
    detail: str


_TYPES = (
    Deleted,
    SourceSymbols,
    Source,
    Ticks,
    Quote,
    Bar,
    Ack,
    Estimates,
    Forecast,
    History,
    Instruments,
    Instrument,
    Health,
    Problem,
    Series,
)
_PORTFOLIO_TYPES = (Portfolios, PortfolioSettings, RiskHistory, Covariance)
_REFERENCE = "#/components/schemas/{name}"


def _reference(shape: type) -> dict[str, str]:
    return {"$ref": _REFERENCE.format(name=shape.__name__)}


def _json(schema: dict[str, Any]) -> dict[str, Any]:
    return {"application/json": {"schema": schema}}


def answers(shape: type | None) -> dict[int | str, dict[str, Any]]:
    refused = {"description": "Refused; `detail` names the cause", "content": _json(_reference(Problem))}
    return {"default": refused} | ({200: {"content": _json(_reference(shape))}} if shape else {})


_KINDS = [_reference(Tick), _reference(Quote), _reference(Bar)]
_FRAME = {"anyOf": [_reference(Ticks), *_KINDS, {"type": "array", "items": {"anyOf": _KINDS}}]}
TICKS_BODY = {"requestBody": {"required": True, "content": _json(_FRAME) | {"application/octet-stream": {}}}}
PORTFOLIO_BODY = {"requestBody": {"required": True, "content": _json(_reference(PortfolioSettings))}}
SOURCE_BODY = {"requestBody": {"required": True, "content": _json(_reference(SourceSymbols))}}
SETTINGS_BODY = {"requestBody": {"required": True, "content": _json(_reference(InstrumentSettings))}}


def complete(document: dict[str, Any]) -> dict[str, Any]:
    """Adds what FastAPI cannot see: the schemas of msgspec's structures, and the tokens."""
    _, schemas = msgspec.json.schema_components((*_TYPES, *_PORTFOLIO_TYPES), ref_template=_REFERENCE)
    schemas["Ticks"]["properties"]["ticks"]["items"] = {"anyOf": _KINDS}
    for name, keys in (
        ("Estimate", ("epoch", "ts_ns", "last_trade_ts_ns", "price")),
        ("Forecast", ("ts_ns", "seconds")),
    ):
        properties = schemas[name]["properties"]  # These are null until the instrument's first bar closes.
        properties |= {
            key: {"anyOf": [properties[key], {"type": "null"}]} for key in (*keys, "seconds_per_year")
        }
    settings = InstrumentSettings.model_json_schema(ref_template=_REFERENCE.replace("name", "model"))
    schemas |= settings.pop("$defs", {}) | {"InstrumentSettings": settings}
    components = document.setdefault("components", {})
    components["schemas"] = components.get("schemas", {}) | schemas
    components["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    document["security"] = [{"token": []}, {}]
    return document
