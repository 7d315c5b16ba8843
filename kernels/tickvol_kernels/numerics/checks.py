"""Checks on what callers pass in. Compiled kernels trust their arguments, so these come first."""

import numbers
import operator
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]


def checked_series(name: str, values: ArrayLike) -> Floats:
    """One contiguous column of finite numbers."""
    try:
        series = np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be numbers: {error}") from None
    if series.ndim != 1:
        raise ValueError(f"{name} must be one column, not an array of shape {series.shape}")
    if not len(series):
        raise ValueError(f"there are no {name}")
    if len(bad := np.flatnonzero(~np.isfinite(series))):
        raise ValueError(f"{name} have {len(bad)} missing or infinite values, the first in row {bad[0] + 1}")
    return series


def checked_count(name: str, value: Any, low: int, high: int) -> int:
    try:
        if low <= (count := operator.index(value)) <= high:
            return count
    except TypeError:
        pass
    raise ValueError(f"{name} must be a whole number from {low:,} to {high:,}, not {value!r}")


def checked_seed(seed: Any) -> int:
    return checked_count("seed", seed, 0, 2**64 - 1)


def checked_choice(name: str, value: str, choices: Collection[str]) -> str:
    if value not in choices:
        raise ValueError(f"unknown {name} {value!r}: choose from {', '.join(choices)}")
    return value


def checked_gate(gate: float | None) -> float:
    """The tail probability below which an observation is set aside; zero for no gate."""
    if gate is not None and not (isinstance(gate, numbers.Real) and 0 <= gate < 0.5):
        raise ValueError(f"gate is a tail probability below 0.5, such as 1e-4, not {gate!r}")
    return float(gate or 0)
