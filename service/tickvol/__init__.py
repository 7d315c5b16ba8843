"""Real-time volatility from trades."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tickvol.offline.backtest.library import backtest
    from tickvol.offline.portfolio.library import covariance, risk
    from tickvol.offline.realised.library import realised, signature
    from tickvol.offline.realised.tables import plot_signature
    from tickvol.offline.replay.library import Replayed, replay
    from tickvol.stream import Stream

__all__ = [
    "Replayed",
    "Stream",
    "backtest",
    "covariance",
    "plot_signature",
    "realised",
    "replay",
    "risk",
    "signature",
]

# The function: its module.
_FUNCTIONS = {
    "Stream": "tickvol.stream",
    "Replayed": "tickvol.offline.replay.library",
    "backtest": "tickvol.offline.backtest.library",
    "covariance": "tickvol.offline.portfolio.library",
    "plot_signature": "tickvol.offline.realised.tables",
    "realised": "tickvol.offline.realised.library",
    "replay": "tickvol.offline.replay.library",
    "risk": "tickvol.offline.portfolio.library",
    "signature": "tickvol.offline.realised.library",
}


def __getattr__(name: str) -> Any:
    """Loads a function on first use, so that the client and `--help` start without polars or numba."""
    if name not in _FUNCTIONS:
        raise AttributeError(f"module 'tickvol' has no attribute {name!r}")
    return getattr(importlib.import_module(_FUNCTIONS[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
