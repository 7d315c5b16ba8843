"""The words of the OpenAPI document: units, the meanings of fields and parameters, errors and examples."""

import ast
import inspect
from collections.abc import Iterator
from itertools import pairwise
from types import ModuleType
from typing import Any

from tickvol import messages
from tickvol.api import schemas
from tickvol.core import portfolios

_UNITS = """A volatility is annualised, as a fraction: 0.52 is 52% a year. A `variance` is not annualised: it
is the expected squared log-return over the stated span. Times in answers are integer nanoseconds since 1970,
UTC, which JavaScript rounds. Spans are written `250ms`, `5s`, `1m`, `1h`, `1d` or `1w`. A value that is not
known yet is `null` or absent.

A refusal has a status from 400 up, and a body such as `{"detail": "unknown symbol 'SPX'"}`."""

_TIME = "RFC 3339 with an offset, or an epoch in seconds, milliseconds, microseconds or nanoseconds"
_LOSS = "By level. A long position's loss, as a positive fraction of its value"

# A field's own docstring comes first; then its entry as `Schema.field`; then the one for its name alone.
_FIELDS = {
    "symbol": "Up to 64 printable characters, without `,` or `*`.",
    "epoch": "Changes when the numbering starts again.",
    "seq": "The message's number within its epoch, from 1, with no holes.",
    "ts": f"{_TIME}.",
    "ts_ns": "Nanoseconds since 1970, UTC.",
    "last_trade_ts_ns": "The last trade's time, in nanoseconds since 1970, UTC.",
    "status": "`warming`, `live`, `stale`, `closed` or `failed`.",
    "price": "In the instrument's own currency.",
    "log_return": "Of the bar that has just ended.",
    "vol": "The volatility now: annualised, as a fraction. 0.52 is 52% a year.",
    "vol_lo": "The lower end of the 90% band of `vol`, in the same units.",
    "vol_hi": "The upper end of the 90% band of `vol`, in the same units.",
    "vol_30d": "The next 30 days' volatility: annualised over 365 days, as a fraction.",
    "seconds_per_year": "The year of `vol`: 31,536,000, or under a calendar its trading seconds.",
    "seconds": "The span's length, in seconds.",
    "age_seconds": "The time since its ticks were last processed, in seconds.",
    "lag_seconds": "How far the workers are behind ingest, in seconds.",
    "variance": "The expected squared log-return over the span, jumps included. Not annualised.",
    "next": "The forecast for the next bar.",
    "filters": "By filter, its own annualised `vol` and one-step `variance`.",
    "kind": "`outlier`, `jump`, `shift`, `gap`, `late` or `clock`.",
    "horizon": "A span such as `1h`, or trading days such as `1td`.",
    "progress": "How far warming has got, from 0 to 1.",
    "not_live": "The status of each symbol that is not `live`.",
    "detail": "The cause, in one line.",
    **{f"q{point:02}": f"The {point}% quantile of the log-return." for point in (1, 5, 95, 99)},
    "Ack.seq": "That of the frame which it answers.",
    "Ticks.seq": "The sender's own number for the frame, which the answer repeats.",
    "Health.status": "A word for the process's state.",
    "Forecast.vol": "The volatility over the span, jumps included: annualised, as a fraction.",
    "Forecast.value_at_risk": f"{_LOSS}. That of `0.99` is passed 1 time in 100.",
    "Forecast.expected_shortfall": f"{_LOSS}: the mean of those past the value at risk.",
    "Risk.variance": "Of profit and loss over the horizon, in the positions' currency squared.",
    "Risk.value_at_risk": "By level. A loss in the positions' currency, as a positive amount.",
    "Risk.expected_shortfall": "By level. The mean loss past the value at risk, in the positions' currency.",
    "PositionRisk.value": "Its market value, negative for a short.",
    "Covariance.covariance": "Of log-returns over the horizon, in the order of `symbols`. Not annualised.",
    "Covariance.correlation": "From -1 to 1, in the order of `symbols`.",
}

# By name: the meaning, and an example.
_PARAMETERS: dict[str, tuple[str, Any]] = {
    "symbol": ("An instrument's symbol. It may hold `/`.", "BTC-USD"),
    "symbols": ("Symbols and globs, with commas between.", "BTC-USD,ETH-*"),
    "name": ("A portfolio's name.", "hedged"),
    "venue": ("A running source's venue.", "binance"),
    "producer": ("A name for one rising run of `seq`, which makes resending safe.", "desk-1"),
    "horizon": ("A span up to `30d`, or `1td` to `20td` in trading days.", "1h"),
    "levels": ("More levels for value at risk and expected shortfall, between 0.5 and 1.", "0.975,0.999"),
    "start": (f"Where the forecast starts: {_TIME}.", "2026-03-02T14:30:00Z"),
    "from": (f"The earliest time, included: {_TIME}.", "2026-03-02T14:30:00Z"),
    "to": ("The latest time, included, written as `from` is.", "2026-03-02T21:00:00Z"),
    "every": ("The span between rows, rounded up to whole minutes.", "5m"),
    "format": ("`json` or `csv`.", "csv"),
    "after": ("Only messages whose `seq` is above this.", 8811),
    "limit": ("The most messages or rows in the answer.", 100),
    "last": ("Only this many of the newest messages.", 10),
    "seconds": ("How far back to go, in seconds.", 900),
}

_STAMP = {"ts_ns": 1790000005000000000, "status": "live"}
_QUANTILES = {"q01": -5.6e-4, "q05": -3.2e-4, "q95": 3.2e-4, "q99": 5.5e-4}
_LEVELS = {"price": 64210.5, "vol": 0.52, "vol_lo": 0.41, "vol_hi": 0.66, "vol_30d": 0.47}
_ESTIMATE = {
    "type": "estimate",
    "symbol": "BTC-USD",
    "epoch": "k3x9",
    "seq": 8812,
    **_STAMP,
    **_LEVELS,
    "last_trade_ts_ns": 1790000004870000000,
    "log_return": -1.1e-4,
    "seconds_per_year": 31536000,
    "next": {"seconds": 5.0, "variance": 4.3e-8, **_QUANTILES},
    "filters": {"gaussian": {"vol": 0.51, "variance": 4.2e-8}},
}
_COUNTS = {"ticks": 52310, "late": 0, "duplicates": 2, "outliers": 1, "held": 0, "progress": 1.0}
_INSTRUMENT = {"symbol": "BTC-USD", "status": "live", **_COUNTS, "age_seconds": 0.2}
_POSITIONS = {"IBM": 1e6, "SPY": -1.5e6}
_RISK = {
    "type": "risk",
    "portfolio": "hedged",
    "epoch": "p7q2",
    "seq": 391,
    **_STAMP,
    "horizon": "1td",
    "variance": 1.0e8,
    "value_at_risk": {"0.95": 15900.0, "0.99": 25700.0},
    "expected_shortfall": {"0.95": 22100.0, "0.99": 32900.0},
    "degrees_of_freedom": 6.0,
    "not_live": {},
    "positions": {
        "IBM": {"value": 1e6, "share": 0.4, "beta": 1.0, "status": "live"},
        "SPY": {"value": -1.5e6, "share": 0.6, "beta": -1.0, "status": "live"},
    },
}
_SUMS = {"realised_variance": 4.9e-7, "gap_variance": 0.0, "bars": 12, "seconds": 60}

# By schema. Each is shown with the requests and answers of that shape.
_EXAMPLES: dict[str, Any] = {
    "Ack": {"type": "ack", "seq": None, "accepted": 1, "rejected": []},
    "Estimate": _ESTIMATE,
    "Estimates": {"estimates": [_ESTIMATE]},
    "Forecast": {
        "symbol": "BTC-USD",
        **_STAMP,
        "seconds": 5.0,
        "seconds_per_year": 31536000,
        "variance": 4.3e-8,
        "vol": 0.52,
        **_QUANTILES,
        "value_at_risk": {"0.95": 3.2e-4, "0.99": 5.6e-4},
        "expected_shortfall": {"0.95": 4.7e-4, "0.99": 7.4e-4},
    },
    "History": {"epoch": "k3x9", "first_seq": 1, "last_seq": 8812, "messages": [_ESTIMATE]},
    "Series": {"rows": [{"ts_ns": 1790000040000000000, **_LEVELS, **_SUMS}], "every": "1m", "notes": []},
    "Instruments": {"instruments": [_INSTRUMENT]},
    "Instrument": {**_INSTRUMENT, "clock": "time:5s"},
    "InstrumentSettings": {"clock": "auto"},
    "PortfolioSettings": {"positions": _POSITIONS},
    "Portfolios": {
        "portfolios": [
            {"name": "hedged", "status": "live", "positions": _POSITIONS, "horizon": "1td", "limit": 50000.0}
        ]
    },
    "Risk": _RISK,
    "RiskHistory": {"epoch": "p7q2", "first_seq": 1, "last_seq": 391, "messages": [_RISK]},
    "Covariance": {
        "portfolio": "hedged",
        **_STAMP,
        "horizon": "1td",
        "symbols": list(_POSITIONS),
        "not_live": {},
        "covariance": [[1.6e-4, 8e-5], [8e-5, 8e-5]],
        "correlation": [[1.0, 0.707], [0.707, 1.0]],
    },
}
_RISK_ROW = {"ts_ns": 1790000040000000000, "variance": 1.0e8, "seconds": 60} | {
    f"{figure}_{level[2:]}": amount
    for figure in ("value_at_risk", "expected_shortfall")
    for level, amount in _RISK[figure].items()  # type: ignore[attr-defined]
}
# By operation, where that of its schema would mislead.
_OWN_EXAMPLES = {"risk_series": {"rows": [_RISK_ROW], "every": "1m", "notes": []}}


def _docstrings(*modules: ModuleType) -> Iterator[tuple[str, str]]:
    """`Schema.field` and its text, for each field that is followed by a docstring."""
    for module in modules:
        for shape in ast.parse(inspect.getsource(module)).body:
            for pair in pairwise(shape.body) if isinstance(shape, ast.ClassDef) else ():
                match pair:
                    case ast.AnnAssign(target=ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                        yield f"{shape.name}.{name}", text.replace("None", "`null`")  # type: ignore[attr-defined]


def _errors(path: str, verb: str, operation: dict[str, Any]) -> Iterator[tuple[int, str]]:
    """The statuses with which this route may refuse, and when."""
    if path.startswith(("/v1", "/metrics")):
        reads = verb == "get" or path.endswith("/what-if")
        scope = "ingest" if path == "/v1/ticks" else "read" if reads else "admin"
        yield 401, "The service has tokens, and none that it knows was sent as `Authorization: Bearer`."
        yield 403, f"The token lacks the `{scope}` scope, or the request's `Host` or `Origin` is not allowed."
    if verb != "put" and ("{symbol}" in path or "{name}" in path):
        yield 404, f"There is no such {'instrument' if '{symbol}' in path else 'portfolio'}."
    if "{venue}" in path:
        yield 404, "No source of that name is running."
        yield 409, "The source runs an older version, which cannot change its symbols."
    if path == "/v1/backup":
        yield 409, "The store is external, or cannot be backed up now."
    if path == "/v1/ticks":
        yield 400, "The body cannot be read. One bad tick is no error: it is listed in `rejected`."
    if "requestBody" in operation:
        yield 413, "The body is too large."
    queries = any(each["in"] == "query" for each in operation.get("parameters", ()))
    if (queries or "requestBody" in operation) and path != "/v1/ticks":
        yield 422, "A parameter or the body is wrong. `detail` says which, and why."
    if path.startswith(("/v1", "/readyz")):
        yield 503, "The service is starting, or its store is away or full. Try again later."


def _describe_operation(path: str, verb: str, operation: dict[str, Any]) -> None:
    for parameter in operation.get("parameters", ()):
        if known := _PARAMETERS.get(parameter["name"]):
            parameter.setdefault("description", known[0])
            parameter.setdefault("example", known[1])
    responses = operation["responses"]
    for part in (operation.get("requestBody", {}), responses.get("200", {})):
        content = part.get("content", {}).get("application/json", {})
        shape = content.get("schema", {}).get("$ref", "").rpartition("/")[2]
        if example := _OWN_EXAMPLES.get(operation["operationId"]) or _EXAMPLES.get(shape):
            content["example"] = example
    refusal = schemas.answers(None)["default"]
    responses |= {str(code): refusal | {"description": text} for code, text in _errors(path, verb, operation)}


def describe(document: dict[str, Any]) -> dict[str, Any]:
    """Adds the words to a document that `schemas.complete` has finished, and returns it."""
    document["info"]["description"] += f"\n\n{_UNITS}"
    texts = _FIELDS | dict(_docstrings(messages, schemas, portfolios))
    for name, schema in document["components"]["schemas"].items():
        owner = "InstrumentReport" if name == "Instrument" else name  # It inherits those fields.
        for key, field in schema.get("properties", {}).items():
            if text := texts.get(f"{owner}.{key}") or texts.get(key):
                field.setdefault("description", text)
    for path, operations in document["paths"].items():
        for verb, operation in operations.items():
            _describe_operation(path, verb, operation)
    return document
