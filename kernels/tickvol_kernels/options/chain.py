"""From a chain's quotes to each expiry's forward, discount factor and smile."""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tickvol_kernels.numerics.checks import Floats
from tickvol_kernels.options.black import implied_sds

_FEWEST_QUOTES = 3  # Chosen: of an expiry that is kept.
_SMALLEST_VALUE = 2e-7  # Chosen: far below any exchange's tick, so only a model's prices are smaller.
_SMALLEST_SHARE = 0.005  # Chosen: of an intrinsic value. A smaller time value is mostly the forward's error.
_PARITY_STRIKES = 40  # Chosen: how many strikes near the money give the forward.
_RATE_SD = 0.01  # Chosen: how far an expiry's interest rate is expected to lie from the chain's.
_PLAUSIBLE_RATES = (-0.1, 1.0)  # Chosen.
_ROUNDS = 5  # Chosen: of reweighting against outliers.


@dataclass(frozen=True)
class Board:
    """One expiry's quotes by rising strike. Row 0 of a table is the calls', and row 1 the puts'."""

    years: float
    strikes: Floats
    bids: Floats  # Zero where there is none.
    asks: Floats  # NaN where there is none.
    forwards: Floats  # Each quote's own, or NaN.
    rate: float  # NaN unless it was given.
    spot: float  # The same.
    in_index: bool  # Whether the 30-day index prefers this expiry.

    @property
    def mids(self) -> Floats:
        return (self.bids + self.asks) / 2


@dataclass(frozen=True)
class Smile:
    """The quotes of one expiry that are fitted: one a strike, as values."""

    board: Board
    forward: float
    discount: float
    strikes: Floats
    put: NDArray[np.bool_]
    k: Floats
    bids: Floats
    asks: Floats
    vols: Floats  # At the mid.

    @property
    def years(self) -> float:
        return self.board.years


def _median(values: Floats) -> float:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) else math.nan


def boards(quotes: dict[str, Floats], set_aside: Counter[str]) -> list[Board]:
    """Groups quotes by expiry, and counts those that cannot be used."""
    years, strike, ask = quotes["years"], quotes["strike"], quotes["ask"]
    bid = np.where(np.isnan(quotes["bid"]), 0, quotes["bid"])
    usable = np.ones(len(years), dtype=bool)
    for reason, bad in {
        "no strike, expiry or type": ~(strike > 0)
        | ~np.isfinite(years + strike)
        | ~np.isin(quotes["put"], (0, 1)),
        "expired": years <= 0,
        "negative price": (bid < 0) | (ask < 0),
        "no ask": ~np.isfinite(ask) | (ask == 0),
        "bid above ask": bid > ask,
    }.items():
        set_aside[reason] += int(np.sum(usable & bad))
        usable &= ~bad
    found = []
    for expiry in np.unique(years[usable]):
        rows = np.flatnonzero(usable & (years == expiry))
        strikes, columns = np.unique(strike[rows], return_inverse=True)
        tables = np.full((3, 2, len(strikes)), np.nan)
        tables[:, quotes["put"][rows].astype(int), columns] = bid[rows], ask[rows], quotes["forward"][rows]
        set_aside["repeated later in the chain"] += len(rows) - int(np.isfinite(tables[1]).sum())
        rate, spot = _median(quotes["rate"][rows]), _median(quotes["spot"][rows])
        in_index = bool(np.any(quotes["in_index"][rows] == 1))
        found.append(Board(float(expiry), strikes, tables[0], tables[1], tables[2], rate, spot, in_index))
    return found


def _parity(board: Board, rate: float, rate_sd: float) -> tuple[float, float, float]:
    """The forward, the discount factor and the rate's precision, from call − put = discount × (F − K).

    The line is fitted robustly near the money, with a normal prior on the rate.
    """
    prior = math.exp(-rate * board.years)
    pairs = np.flatnonzero((board.bids > 0).all(axis=0))
    if not len(pairs):
        return math.nan, prior, 0.0
    strikes, gaps = board.strikes[pairs], (board.mids[0] - board.mids[1])[pairs]
    centre = float(np.median(strikes + gaps / prior))
    near = np.argsort(np.abs(strikes - centre))[:_PARITY_STRIKES]
    x, gaps = centre - strikes[near], gaps[near]
    noise = np.hypot(*(board.asks - board.bids)[:, pairs[near]]) / 2
    noise = np.maximum(noise, max(np.median(noise) / 2, 1e-6 * abs(centre)))
    level, discount, information = 0.0, prior, 0.0
    for _ in range(_ROUNDS):
        misses = (gaps - level - discount * x) / noise
        scale = max(1.5 * float(np.median(np.abs(misses))), 0.1)
        weights = 1 / ((noise * scale) ** 2 * (1 + (misses / (2 * scale)) ** 2))
        mean_x, mean_gap = weights @ x / weights.sum(), weights @ gaps / weights.sum()
        information = weights @ (x - mean_x) ** 2
        if rate_sd:
            firmness = (rate_sd * board.years) ** -2
            discount = (weights @ ((x - mean_x) * gaps) + firmness * prior) / (information + firmness)
        level = mean_gap - discount * mean_x
    return centre + level / discount, discount, information * board.years**2


def _chain_rate(chain: list[Board]) -> float:
    """The median of the expiries' rates by parity, weighted by precision. NaN if none gives one."""
    _, discounts, weights = np.array([_parity(board, 0.0, 1.0) for board in chain]).T
    rates = -np.log(discounts) / [board.years for board in chain]
    good = (weights > _RATE_SD**-2 / 25) & (rates > _PLAUSIBLE_RATES[0]) & (rates < _PLAUSIBLE_RATES[1])
    if not good.any():
        return math.nan
    return float(np.quantile(rates[good], 0.5, weights=weights[good], method="inverted_cdf"))


def _smile(board: Board, forward: float, discount: float, set_aside: Counter[str]) -> Smile:
    """Takes the out-of-the-money option at each strike, or the other one where that is not quoted."""
    columns = np.arange(len(board.strikes))
    side = (board.strikes < forward).astype(int)
    side = np.where(np.isnan(board.asks[side, columns]), 1 - side, side)
    forwards = np.where(board.forwards[side, columns] > 0, board.forwards[side, columns], forward)
    k = np.log(board.strikes / forwards)
    intrinsic = np.maximum((2 * side - 1) * np.expm1(k), 0)
    bids, asks = (
        each[side, columns] / (discount * forwards) - intrinsic for each in (board.bids, board.asks)
    )
    vols = implied_sds(k, (bids + asks) / 2) / math.sqrt(board.years)
    no_bid = board.bids[side, columns] == 0
    keep = (bids > 0) & np.isfinite(vols)
    set_aside["no bid"] += int(no_bid.sum())
    set_aside["outside the no-arbitrage bounds"] += int(np.sum(~keep & ~no_bid))
    negligible = keep & (asks < np.maximum(_SMALLEST_VALUE, _SMALLEST_SHARE * intrinsic))
    set_aside["next to no time value"] += int(negligible.sum())
    keep &= ~negligible
    kept = (each[keep] for each in (board.strikes, side == 1, k, bids, asks, vols))
    return Smile(board, forward, discount, *kept)


def smiles(chain: list[Board], set_aside: Counter[str], notes: list[str]) -> list[Smile]:
    """Each expiry that has a forward and enough quotes. A forward that was given is used as it is."""
    if not chain:
        return []
    if math.isnan(rate := _chain_rate(chain)):
        rate = 0.0
        if any(math.isnan(board.rate) for board in chain):
            notes.append("put-call parity does not fix the interest rate, so it is taken to be about zero")
    found = []
    for board in chain:
        prior = (rate, _RATE_SD) if math.isnan(board.rate) else (board.rate, 0.0)
        forward, discount, _ = _parity(board, *prior)
        if (given := _median(board.forwards)) > 0:
            forward = given
        elif not forward > 0 and board.spot > 0:
            forward = board.spot / discount
            notes.append("an expiry with no put-call pair takes its forward from the spot, with no dividend")
        if not (forward > 0 and discount > 0):
            set_aside["no forward, spot or put-call pair at its expiry"] += int(np.isfinite(board.asks).sum())
        elif len((smile := _smile(board, forward, discount, set_aside)).k) < _FEWEST_QUOTES:
            set_aside[f"under {_FEWEST_QUOTES} usable quotes at its expiry"] += len(smile.k)
        else:
            found.append(smile)
    return found
