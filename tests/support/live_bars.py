"""Runs one optional live filter straight on moves, with no engine."""

import numpy as np

from tickvol_kernels.live.filters import find_live_filter
from tickvol_kernels.live.filters.interface import OPTIONS
from tickvol_kernels.live.records import BAR, EXTRAS


def bars_of(moves, variance, **fields):
    bars = np.zeros(len(moves), BAR)
    bars["move"], bars["path"], bars["prior_mean"] = moves, np.cumsum(moves), np.log(variance)
    bars["exposure"] = bars["elapsed"] = bars["season"] = 1
    bars["step"] = bars["started"] = np.arange(1, len(moves) + 1)
    for name, values in fields.items():
        bars[name] = values
    return bars


def run_live(name, bars, states=None):
    """Its output, by column name."""
    chosen = find_live_filter(name)
    states = np.zeros(1, chosen.state) if states is None else states
    out, rows = np.zeros((len(bars), EXTRAS + len(chosen.extras))), np.zeros(len(bars), np.int64)
    chosen.run(states, np.zeros((1, 0, 64), np.float32), rows, bars, np.zeros(1, OPTIONS), out)
    return dict(zip(("level", "level_sd", "step", *chosen.extras), out.T, strict=True))
