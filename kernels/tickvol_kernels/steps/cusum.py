"""Tests of returns against their prediction: the outlier gate and Page's CUSUM.

Their state is a float64 row of CUSUM_STATE_SIZE, all zeros at the start.
"""

import math

from tickvol_kernels.numerics.checks import Floats
from tickvol_kernels.numerics.jit import lean_kernel

CUSUM_STATE_SIZE = 3
_UP, _DOWN, _REJECTIONS = range(CUSUM_STATE_SIZE)

_OVERSHOOT = 1.166  # Derived: Siegmund's correction.
_ALLOWANCE = 0.5  # Chosen: half the shift in the scores' mean that the CUSUM finds soonest.
_LARGEST_SCORE = 4.0  # Chosen, so that one jump or one zero return cannot raise an alarm alone.
_REJECTION_MEMORY = 0.9  # Chosen: the count of outliers fades by this at each step.
_MOST_REJECTIONS = 1.5  # Chosen: two rejections within a few steps reach this.

_ITERATIONS = 8  # Chosen: of the fixed point for the threshold.
_LEAST_PROBABILITY = 1e-9  # Chosen: its score is already beyond the largest.
_NO_REJECTIONS = 1e-3  # Chosen: a smaller count is zero.


@lean_kernel
def cusum_threshold(false_alarm_steps: float) -> float:
    """The threshold at which the two sides together give a false alarm once in so many steps, on average.

    By Siegmund's approximation one side runs for (e^z − z − 1)/2k² steps, with z = 2k(threshold + 1.166).
    """
    target, z = 4 * _ALLOWANCE * _ALLOWANCE * false_alarm_steps, 0.0
    for _ in range(_ITERATIONS):
        z = math.log(target + z + 1)
    return z / (2 * _ALLOWANCE) - _OVERSHOOT


@lean_kernel
def size_score(tail_probability: float) -> float:
    """The normal deviate exceeded this often, to 5e-4 (Abramowitz and Stegun, 26.2.23), clamped."""
    t = math.sqrt(-2 * math.log(max(min(tail_probability, 1 - tail_probability), _LEAST_PROBABILITY)))
    size = t - (2.515517 + t * (0.802853 + t * 0.010328)) / (
        1 + t * (1.432788 + t * (0.189269 + t * 0.001308))
    )
    return math.copysign(min(size, _LARGEST_SCORE), 0.5 - tail_probability)


@lean_kernel
def add_score(cusum_state: Floats, score: float, threshold: float) -> tuple[float, int]:
    """The larger side, signed, and the alarm: 1 if returns have grown, −1 if shrunk. An alarm resets both."""
    up = cusum_state[_UP] = max(cusum_state[_UP] + score - _ALLOWANCE, 0.0)
    down = cusum_state[_DOWN] = max(cusum_state[_DOWN] - score - _ALLOWANCE, 0.0)
    level = up if up >= down else -down
    if abs(level) <= threshold:
        return level, 0
    cusum_state[_UP] = cusum_state[_DOWN] = 0.0
    return level, 1 if level > 0 else -1


@lean_kernel
def rejects(cusum_state: Floats, outlying: bool) -> bool:
    """Whether to set a return aside. Repeated outliers mean that the filter is wrong, and are let in."""
    recent = (
        cusum_state[_REJECTIONS] * _REJECTION_MEMORY if cusum_state[_REJECTIONS] > _NO_REJECTIONS else 0.0
    )
    cusum_state[_REJECTIONS] = recent + outlying
    return outlying and recent < _MOST_REJECTIONS
