"""The filters that run on the stream. Each is one file that defines FILTER, found by its name."""

import functools
import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tickvol_kernels.live.filters.interface import LiveFilter


_MODULES = {
    name: name.replace("-", "_")
    for name in ("egarch", "garch", "gaussian-linear", "gjr", "heston", "liu-west", "svl", "svlj")
}
_MODULES |= {
    "gaussian": "factors.gaussian",
    "jump-trend": "filters.jump_trend",
    "particle": "filters.particle",
}


def live_filter_names() -> tuple[str, ...]:
    return tuple(sorted(_MODULES))


@functools.cache
def find_live_filter(name: str) -> "LiveFilter":
    return importlib.import_module(f"{__name__}.{_MODULES[name]}").FILTER
