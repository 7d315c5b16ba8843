"""Counter-based random numbers: each is a hash of (key, step, purpose, index), so none keeps state."""

import math

import numpy as np
from numpy.typing import NDArray

from tickvol_kernels.numerics.jit import fast_inline, lean_kernel
from tickvol_kernels.numerics.simd import LANES, Vector, from_signed, load, maximum, sqrt, store
from tickvol_kernels.numerics.simd_math import log32

Row = NDArray[np.float32]
Whole = int | np.integer  # Given an int64, numba compiles once, not once for each literal.

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_LANE_NUMBERS = np.arange(LANES, dtype=np.uint32)


@lean_kernel
def _hash(seed: np.uint64, index: Whole) -> np.uint64:
    """Output number `index` of the SplitMix64 generator."""
    z = seed + np.uint64(index + 1) * _GOLDEN
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@lean_kernel
def stream(key: np.uint64, step: int, purpose: Whole) -> np.uint64:
    """The seed of the numbers that one step draws for one purpose."""
    return _hash(_hash(_hash(np.uint64(key), np.int64(purpose)), step), np.int64(purpose))


@lean_kernel
def uniform(seed: np.uint64, index: Whole) -> float:
    """Strictly between 0 and 1."""
    return (float(_hash(seed, index) >> np.uint64(12)) + 0.5) * 2.0**-52


@lean_kernel
def normal(seed: np.uint64, index: int) -> float:
    radius = math.sqrt(-2 * math.log(uniform(seed, 2 * index)))
    return radius * math.cos(2 * math.pi * uniform(seed, 2 * index + 1))


@fast_inline
def uniforms(seed: np.uint64, start: int) -> Vector:
    """Numbers `start` to `start + LANES` of a stream, above 0 and up to 1, in float32."""
    z = load(_LANE_NUMBERS, 0) * 0x9E3779B9 + (seed + np.uint64(start * 0x9E3779B9))
    z = (z ^ (z >> 16)) * 0x7FEB352D
    z ^= seed >> np.uint64(32)  # With only the low half, two streams could be shifted copies.
    z = (z ^ (z >> 15)) * 0x846CA68B
    return (from_signed(z >> 1) + 0.5) * 2.0**-31


@lean_kernel
def fill_normal(row: Row, count: int, seed: np.uint64) -> None:
    """Fill the first `count` places, a multiple of LANES, with standard normals (Box-Muller)."""
    for i in range(0, count, LANES):
        store(row, i, uniforms(seed, i))
    for i in range(0, count, 2 * LANES):
        store(row, i, sqrt(maximum(log32(load(row, i)) * -2, 0.0)))
    for i in range(0, count, 2 * LANES):
        paired = i + LANES < count
        turn = load(row, i + LANES) if paired else uniforms(seed, i + LANES)
        half = (turn - 0.5) * math.pi  # Half the angle, where the series are short.
        radius, h2 = load(row, i), half * half
        sine = half * (1 - h2 * (1 / 6 - h2 * (1 / 120 - h2 * (1 / 5040 - h2 * (1 / 362880)))))
        cosine = 1 - h2 * (1 / 2 - h2 * (1 / 24 - h2 * (1 / 720 - h2 * (1 / 40320 - h2 * (1 / 3628800)))))
        store(row, i, radius * sine * cosine * 2)
        if paired:
            store(row, i + LANES, radius * (cosine * cosine - sine * sine))


@lean_kernel
def fill_antithetic(row: Row, count: int, seed: np.uint64) -> None:
    """As `fill_normal` at half the cost: the second half mirrors the first, which also cancels their mean."""
    half = (count + LANES) // (2 * LANES) * LANES
    fill_normal(row, half, seed)
    for i in range(half, count, LANES):
        store(row, i, load(row, i - half) * -1.0)
