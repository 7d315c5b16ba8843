"""The parts of a process that its routes share."""

import asyncio

from tickvol.api.activity import StatusMonitor
from tickvol.api.feed.hub import Hub
from tickvol.api.feed.risks import Standings
from tickvol.api.ingest.sessions import Ingest
from tickvol.api.portfolios import PortfolioReadings
from tickvol.api.readiness import Readiness
from tickvol.settings import Settings
from tickvol.store import Store


class Context:
    """Builds each shared part once. `compiled` is set when the kernels can be called."""

    def __init__(self, settings: Settings, store: Store, compiled: asyncio.Event) -> None:
        self.settings = settings
        self.store = store
        self.compiled = compiled
        self.readiness = Readiness(store, settings.role, compiled)
        self.monitor = StatusMonitor(store, settings.stale_after)
        self.hub = Hub(store, self.monitor)
        self.portfolios = PortfolioReadings(store, self.monitor)
        self.standings = Standings(store, self.portfolios)
        self.ingest = Ingest(store, settings)
