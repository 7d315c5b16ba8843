"""What REST, the feed and the metrics say about portfolios.

Each request asks the store where the portfolio stands. Only the decoding of what has not changed is spared.
"""

import asyncio
import math
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from tickvol.api.activity import StatusMonitor
from tickvol.api.replies import Refusal
from tickvol.core.portfolios import LEVELS, PortfolioSettings
from tickvol.core.spans import SECOND, Horizon
from tickvol.messages import Risk
from tickvol.store import Store
from tickvol.store.keys import PortfolioKeys
from tickvol.store.portfolios.formats import VIEW, Stamp, Version

if TYPE_CHECKING:
    from tickvol.engine.portfolio import View

_BEHIND_SECONDS = 600.0  # Chosen: as long as the silence that makes a member stale.
_LATELY_SECONDS = 0.015  # Chosen: less than a PUT waits for its change to be taken up.


@dataclass(slots=True)
class Portfolio:
    """One version of a definition."""

    version: Version
    keys: PortfolioKeys
    settings: PortfolioSettings
    horizon: Horizon
    figures: "tuple[Stamp | None, View] | None" = None
    """As last decoded."""
    found_at: float = -math.inf
    """When the store last confirmed this version, in monotonic seconds."""
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)


def is_behind(age_seconds: float, delays: Iterable[float]) -> bool:
    """Whether figures of this age are far behind every member's feed, as while a portfolio catches up.

    A feed's delay is NaN unless it keeps pace with the wall clock, and then nothing can be told.
    """
    behind = False
    for delay in delays:
        if not (behind := age_seconds > delay + _BEHIND_SECONDS):
            break
    return behind


def unknown_portfolio(name: str) -> Refusal:
    return Refusal(404, f"unknown portfolio {name[:70]!r}")


class PortfolioReadings:
    def __init__(self, store: Store, monitor: StatusMonitor) -> None:
        self.store = store.portfolios
        self._monitor = monitor
        self._known: dict[str, Portfolio] = {}

    async def find(self, name: str) -> Portfolio:
        """Raises Refusal if there is no such portfolio."""
        if (portfolio := await self.at_version(name, await self.store.version(name))) is None:
            raise unknown_portfolio(name)
        portfolio.found_at = time.monotonic()
        return portfolio

    def found_lately(self, name: str) -> Portfolio | None:
        """Spares a run of what-ifs one read each. They use only the members' names, not their values."""
        known = self._known.get(name)
        return known if known and time.monotonic() - known.found_at < _LATELY_SECONDS else None

    async def versions(self) -> dict[str, Version]:
        """Every portfolio's, in order of name."""
        versions = await self.store.versions()
        self._known = {name: known for name, known in self._known.items() if name in versions}
        return dict(sorted(versions.items()))

    async def at_version(self, name: str, version: Version | None) -> Portfolio | None:
        """The portfolio at this version or a later one, or None if it is gone."""
        if (known := self._known.get(name)) and known.version == version:
            return known
        self._known.pop(name, None)
        if version is None or (found := await self.store.definition(name)) is None:
            return None
        version, settings = found[0], found[1].settings
        known = Portfolio(version, self.store.keys(name, version), settings, Horizon.parse(settings.horizon))
        return self._known.setdefault(name, known)

    async def figures(self, portfolio: Portfolio, horizon: Horizon) -> "tuple[Stamp | None, View]":
        """The latest, ready to answer for this horizon at once."""
        stamp = await self.store.stamp(portfolio.keys)
        if (known := portfolio.figures) and known[0] == stamp and known[1].is_prepared(horizon):
            return known
        async with portfolio.turn:  # Many requests may find the same news.
            if not (known := portfolio.figures) or known[0] != stamp:
                stamp, encoded = await self.store.view(portfolio.keys) or (None, None)
                known = portfolio.figures = stamp, await asyncio.to_thread(_decode, portfolio, encoded)
            await asyncio.to_thread(known[1].prepare, horizon)
            return known

    async def risk(
        self,
        portfolio: Portfolio,
        horizon: Horizon | None = None,
        levels: Sequence[float] = LEVELS,
        positions: Mapping[str, float] | None = None,
    ) -> Risk:
        """The risk of its own positions, or of others in its members."""
        horizon, settings = horizon or portfolio.horizon, portfolio.settings
        stamp, view = await self.figures(portfolio, horizon)
        risk = view.risk(
            positions or settings.positions, horizon, levels, await self.overruled(view, settings)
        )
        risk.portfolio, risk.limit = (
            portfolio.keys.name,
            settings.limit if horizon == portfolio.horizon else None,
        )
        risk.scorecard = view.scorecard
        if risk.status == "live":
            seen = map(self._monitor.activity.get, settings.positions)
            if is_behind(time.time() - view.ts_ns / SECOND, (each.delay_seconds for each in seen if each)):
                risk.status = "stale"
        if stamp:
            risk.epoch, risk.seq = stamp.epoch, stamp.seq
            risk.age_seconds = round(max(time.time() - stamp.committed_at, 0.0), 3)
        return risk

    async def overruled(self, view: "View", settings: PortfolioSettings) -> dict[str, str]:
        """The statuses that are known better from the wall clock than from the portfolio's last row."""
        await self._monitor.refresh()
        unseen = view.unknown
        if list(settings.positions) != view.symbols:
            unseen = [*view.unknown, *(settings.positions.keys() - view.places.keys())]
        return {
            symbol: "warming" for symbol in unseen if symbol in self._monitor.activity
        } | self._monitor.silent

    def silence(self, portfolio: Portfolio) -> str | None:
        """`stale` or `closed`, if the members' silence makes it so."""
        positions, silent = portfolio.settings.positions, self._monitor.silent
        held = [symbol for symbol, value in positions.items() if value] or positions
        statuses = set(map(silent.get, held))
        return "stale" if statuses & {"stale", "failed"} else "closed" if statuses == {"closed"} else None


def _decode(portfolio: Portfolio, encoded: bytes | None) -> "View":
    from tickvol.engine.portfolio import Book, View  # Loads numba, which must not hold up a health check.

    if encoded is None:
        return Book(portfolio.settings.positions).view()
    return View.decode(VIEW.decode(encoded, portfolio.keys))
