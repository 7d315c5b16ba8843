"""Learns correlations from instruments' past minutes, for members that join a portfolio late."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tickvol.engine.state import Array
from tickvol_kernels.live.portfolio import pairs
from tickvol_kernels.live.portfolio.samples import SAMPLE, STEP_NS


class Past(NamedTuple):
    """One member's minutes that had trades: the end of each, the last price, and the volatility then."""

    ts_ns: Array
    prices: Array
    vols: Array


def _samples(member: int, past: Past) -> Array:
    known = (past.prices > 0) & (past.vols > 0)
    samples = np.zeros(np.count_nonzero(known), SAMPLE)
    samples["member"], samples["ts_ns"], samples["row"] = (
        member,
        past.ts_ns[known],
        past.ts_ns[known] // STEP_NS,
    )
    samples["last_trade_ns"], samples["log_price"] = samples["ts_ns"] - 1, np.log(past.prices[known])
    # A volatility's year depends on the calendar, so its scale is taken from the returns themselves.
    squares = past.vols[known] ** 2
    ratios = np.diff(samples["log_price"]) ** 2 / np.diff(samples["row"]) / squares[:-1]
    samples["variance"] = squares * (ratios.mean() if len(ratios) else 0.0)
    return samples


def learn_pairs(pasts: Sequence[Past]) -> Array:
    """Gives a PAIR record for each pair of these members, ready to be observed afresh."""
    samples = np.concatenate([_samples(member, past) for member, past in enumerate(pasts)], dtype=SAMPLE)
    learnt = np.zeros(len(pasts) * (len(pasts) - 1) // 2, pairs.PAIR)
    in_order = samples[samples["row"].argsort(kind="stable")]
    pairs.learn(in_order, np.zeros(len(pasts), pairs.MEMBER), learnt, 1, np.zeros((0, 0, 0)))
    learnt["minute"] = learnt["earlier"] = 0
    return learnt
