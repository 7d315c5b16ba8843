"""What every fitted surface offers: values, volatilities, local volatility and a test for arbitrage."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from tickvol_kernels.numerics.checks import Floats
from tickvol_kernels.options.black import black_values

_BUMP = 1e-3  # Chosen: the step of finite differences, relative to the time or to the standard deviation.
_TEST_STRIKES = 401  # Chosen: at each time that is tested.
_TOLERANCE = 1e-9  # Chosen: a violation below this fraction of the forward, or this probability, is rounding.


class Shape:
    """A surface over k and time. Each method takes an array of k, at one time."""

    def vols(self, k: Floats, years: float) -> Floats:
        raise NotImplementedError

    def values(self, k: Floats, years: float) -> Floats:
        vols = self.vols(k, years)
        return black_values(k, np.where(vols > 0, vols, np.nan) * math.sqrt(years))

    def dupire(self, k: Floats, years: float) -> tuple[Floats, Floats]:
        """Local variance's numerator and denominator: negative for calendar and butterfly arbitrage."""

        def total(k: Floats, years: float) -> Floats:
            return self.vols(k, years) ** 2 * years

        w = total(k, years)
        step = _BUMP * np.sqrt(w)
        up, down = total(k + step, years), total(k - step, years)
        slope, bend = (up - down) / (2 * step), (up - 2 * w + down) / step**2
        growth = (total(k, years * (1 + _BUMP)) - total(k, years * (1 - _BUMP))) / (2 * _BUMP * years)
        return growth, (1 - k * slope / (2 * w)) ** 2 - slope**2 / 4 * (1 / w + 0.25) + bend / 2

    def local_vols(self, k: Floats, years: float) -> Floats:
        """NaN where the surface has arbitrage."""
        growth, density = self.dupire(k, years)
        return np.sqrt(np.where((growth >= 0) & (density > 0), growth / density, np.nan))


def _runs(kind: str, years: float, k: Floats, excess: Floats) -> Iterator[dict[str, Any]]:
    edges = np.flatnonzero(np.diff(np.r_[False, ~(excess <= _TOLERANCE), False]))
    for start, end in edges.reshape(-1, 2):
        span = {"from_k": float(k[start]), "to_k": float(k[end - 1])}
        yield {"kind": kind, "years": years, **span, "size": float(excess[start:end].max())}


def find_arbitrage(shape: Shape, years: Floats, lows: Floats, highs: Floats) -> list[dict[str, Any]]:
    """Tests prices at each expiry and halfway to it, from its lowest k to its highest.

    `size` is a negative probability for a butterfly or a vertical spread, and a fraction of the forward for
    a calendar spread. It is NaN where the surface has no price.
    """
    found: list[dict[str, Any]] = []
    earlier = 0.0
    for expiry, low, high in zip(years.tolist(), lows, highs, strict=True):
        k = np.linspace(low, high, _TEST_STRIKES)
        strikes = np.exp(k)
        before = shape.values(k, earlier) if earlier else np.zeros(len(k))
        for time in (earlier + expiry) / 2, expiry:
            values = shape.values(k, time)
            slopes = (np.diff(values) - np.diff(np.minimum(strikes, 1))) / np.diff(strikes)
            found += _runs("butterfly", time, k[1:-1], -np.diff(slopes))
            found += _runs("vertical", time, k[1:], np.maximum(slopes, -1 - slopes))
            found += _runs("calendar", time, k, before - values)
            before = values
        earlier = expiry
    return found
