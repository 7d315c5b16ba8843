"""Ticks in, messages out. The service and `replay` both run this, and it does no I/O."""

from tickvol.engine.ahead import flag_stamped_ahead
from tickvol.engine.engine import Engine, warm_up
from tickvol.engine.forecasts import ForecastState, forecast
from tickvol.engine.output import STATUSES, Output

__all__ = [
    "STATUSES",
    "Engine",
    "ForecastState",
    "Output",
    "flag_stamped_ahead",
    "forecast",
    "warm_up",
]
