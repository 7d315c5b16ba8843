"""Real-time volatility from trades."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tickvol.offline.replay.library import replay

__all__ = ["replay"]


def __getattr__(name: str) -> Any:
    """Loads `replay` on first use, so that the client and `--help` start without polars or numba."""
    if name != "replay":
        raise AttributeError(f"module 'tickvol' has no attribute {name!r}")
    from tickvol.offline.replay.library import replay

    return replay


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
