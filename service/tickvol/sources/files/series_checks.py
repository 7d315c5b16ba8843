"""Values in a return series that no market gave: codes for missing data, wrong units and splits."""

from collections.abc import Callable

import numpy as np
import polars as pl
from numpy.typing import NDArray

from tickvol.sources.files.report import Report

_CODES = (-99.99, -999.0, -999.9, -999.99, -9999.0, -9999.99, -99999.0)
_POSSIBLE_CODES = (-66.0, -77.0, -88.0, -99.0, -99.9, 99.99, 999.0, 999.99, 9999.0, 99999.0)  # CRSP's first.
_CODE_IN_USUAL = 5.0  # Chosen: a code is at least this many times the median absolute return.
_CODE_IN_LARGEST = 5.0  # Chosen: a possible code is one if it is this many times the largest other value.
_LEAST_LEAP = 0.35  # Chosen: a little under the log-return of a three-for-two split.
_LEAP_IN_USUAL = 12.0  # Chosen, in median absolute returns: about eight standard deviations.
_OUTLIER_IN_USUAL = 60.0  # Chosen likewise: October 1987 was about 45.
_MOST_WARNINGS = 5


def missing_codes(returns: pl.Series) -> pl.Series:
    """Marks the values that data libraries write for a return that is missing."""
    is_code, is_possible = returns.is_in(_CODES), returns.is_in(_POSSIBLE_CODES)
    others = np.abs(returns.filter(~is_code & ~is_possible).to_numpy())
    usual, largest = (np.median(others), others.max()) if len(others) else (0.0, 0.0)
    # In basis points or in money, -999 may be just a bad day.
    return (is_code & (returns.abs() > _CODE_IN_USUAL * usual)) | (
        is_possible & (returns.abs() > _CODE_IN_LARGEST * largest)
    )


def warn_of_leaps(
    returns: NDArray[np.float64], are_of_prices: bool, place: Callable[[int], str], report: Report
) -> None:
    """Names the returns that are too large to believe. They stay in the series, since some are real."""
    sizes = np.abs(returns)
    if np.count_nonzero(sizes) < 3:
        return
    usual = float(np.median(sizes[sizes > 0]))
    limit = max(_LEAST_LEAP, _LEAP_IN_USUAL * usual) if are_of_prices else _OUTLIER_IN_USUAL * usual
    leaps, warnings = np.flatnonzero(sizes > limit).tolist(), 0
    while leaps and warnings < _MOST_WARNINGS:
        at, warnings = leaps.pop(0), warnings + 1
        if not are_of_prices:
            report.note(
                f"warning: the value at {place(at)}, {returns[at]:g}, is {sizes[at] / usual:,.0f} times the "
                "usual size: if it is a mistake, it will distort a fit"
            )
        elif leaps[:1] == [at + 1] and abs(returns[at] + returns[at + 1]) < sizes[at] / 4:
            ratio = np.exp((returns[at] - returns[leaps.pop(0)]) / 2)
            report.note(
                f"warning: the price at {place(at)} is {ratio:.3g} times its neighbours': "
                "if it is in another unit or mistyped, it will distort a fit"
            )
        else:
            report.note(
                f"warning: the price at {place(at)} is {np.exp(returns[at]):.3g} times the one before: "
                "if that is a split or a change of unit, it will distort a fit, so use adjusted prices"
            )
    if leaps:
        report.note(f"warning: {len(leaps):,} more returns are as far out")
