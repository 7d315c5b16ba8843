"""The filters that follow the Gaussian one, and the table that names them.

A filter's module is loaded on first use, so that its name can be checked without numba.
"""

import functools
import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tickvol_kernels.live.filters.interface import LiveFilter

# The name that users give and that snapshots store: (the module here, the LiveFilter in it).
LIVE_FILTERS = {
    "egarch": ("garch", "EGARCH_FILTER"),
    "garch": ("garch", "GARCH_FILTER"),
    "gaussian-linear": ("one_factor", "GAUSSIAN_LINEAR"),
    "gjr": ("garch", "GJR_FILTER"),
    "heston": ("liu_west", "HESTON"),
    "jump-trend": ("jump_trend", "FILTER"),
    "liu-west": ("liu_west", "LIU_WEST"),
    "particle": ("particle", "FILTER"),
    "regime": ("regime", "FILTER"),
    "svl": ("one_factor", "SVL"),
    "svlj": ("one_factor", "SVLJ"),
}


def live_filter_names() -> tuple[str, ...]:
    """Every filter that an estimate can show. `gaussian` is a stage of its own, and always runs."""
    return tuple(sorted(["gaussian", *LIVE_FILTERS]))


@functools.cache
def find_live_filter(name: str) -> "LiveFilter":
    module, attribute = LIVE_FILTERS[name]
    return getattr(importlib.import_module(f"{__name__}.{module}"), attribute)
