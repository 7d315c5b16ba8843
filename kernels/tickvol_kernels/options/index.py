"""Model-free implied variance and the 30-day index, by the method of Cboe's VIX."""

import math

import numpy as np

from tickvol_kernels.numerics.checks import Floats
from tickvol_kernels.options.chain import Smile

_MONTH = 30 / 365
_REACH = 7 / 365  # Chosen, as Cboe's window: an expiry this near to 30 days may stand alone.


def _with_bids(bids: Floats, outwards: np.ndarray) -> np.ndarray:
    """The listed strikes that have a bid, up to the first two in a row that have none."""
    listed = outwards[np.isfinite(bids[outwards])]
    none = bids[listed] == 0
    end = np.argmax(np.append(none[:-1] & none[1:], True))
    return listed[~none & ((np.arange(len(listed)) < end) | (end == len(listed) - 1))]


def implied_variance(smile: Smile) -> float:
    """The variance a year that the expiry's strip of options prices. NaN if a wing has no quotes."""
    board, mids = smile.board, smile.board.mids
    pairs = np.flatnonzero((board.bids > 0).all(axis=0))
    forward = smile.forward
    if len(pairs) and np.isnan(board.forwards).all():
        nearest = pairs[np.argmin(np.abs(mids[0] - mids[1])[pairs])]
        by_cboe = board.strikes[nearest] + (mids[0, nearest] - mids[1, nearest]) / smile.discount
        # Cboe's forward rests on one pair, so it is used only if the other pairs bear it out.
        if abs(by_cboe - forward) <= (board.asks - board.bids)[:, nearest].sum():
            forward = by_cboe
    if not len(below := np.flatnonzero((board.strikes <= forward) & (board.bids[1] > 0))):
        return math.nan
    centre = below[-1]
    puts = _with_bids(board.bids[1], np.arange(centre)[::-1])[::-1]
    calls = _with_bids(board.bids[0], np.arange(centre + 1, len(board.strikes)))
    if not len(puts) or not len(calls):
        return math.nan
    middle = mids[:, centre].mean()
    if not board.bids[0, centre] > 0:  # Parity stands in for the call.
        middle = mids[1, centre] + smile.discount * (forward - board.strikes[centre]) / 2
    strikes = board.strikes[np.r_[puts, centre, calls]]
    prices = np.r_[mids[1, puts], middle, mids[0, calls]] / smile.discount
    strip = 2 * np.sum(np.gradient(strikes) / strikes**2 * prices)
    return float(strip - (forward / board.strikes[centre] - 1) ** 2) / smile.years


def index_30d(years: Floats, variances: Floats) -> float:
    """The volatility to 30 days, from the expiries on either side. NaN if they do not reach it."""
    years, variances = years[variances > 0], variances[variances > 0]
    if len(years) and years[0] <= _MONTH <= years[-1]:
        return math.sqrt(np.interp(_MONTH, years, years * variances) / _MONTH)
    if len(years) and (gaps := np.abs(years - _MONTH)).min() <= _REACH:
        return math.sqrt(variances[np.argmin(gaps)])
    return math.nan
