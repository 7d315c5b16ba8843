"""The table of HTTP routers. A new subject is one file in its folder, and one line here."""

from collections.abc import Callable

from fastapi import APIRouter

from tickvol.api import page
from tickvol.api.context import Context
from tickvol.api.ingest import routes as ticks
from tickvol.api.rest import backup, estimates, history, instruments, operations, portfolios, series, sources

RouterFactory = Callable[[Context], APIRouter]

EVERY_ROLE: tuple[RouterFactory, ...] = (operations.health_routes,)

# Requests are matched, and the OpenAPI document is written, in this order.
API_ROLE: tuple[RouterFactory, ...] = (
    operations.metric_routes,
    lambda context: ticks.routes(context.store, context.settings),
    estimates.routes,
    history.routes,
    series.routes,
    instruments.routes,
    portfolios.routes,
    sources.routes,
    backup.routes,
    lambda context: page.routes(),
)
