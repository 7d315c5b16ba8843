"""The Gaussian filter's second observation: the variance measured within the bars of a return.

    realised ≈ exposure × season × e^{x + bias} χ²(ν)/ν

The return has used one degree of freedom, so ν is the rest. Returns alone set the scale: the bias is learnt
so that, on average, this observation does not move x. A biased measure holds something other than the
price's movement, so the larger the bias, the less it is trusted.
"""

import math

from tickvol_kernels.live.records import FLOAT, INT, Record, clamp
from tickvol_kernels.numerics.jit import lean_kernel

# These four were tuned on nine real markets, and on the band's coverage in simulation.
_WORTH = 0.85  # What a degree of freedom counts for, since real steps are not normal.
_OFFSET = 0.1  # The least that is added to a ratio, which keeps the logarithm of zero finite.
_LEAST_ERROR = 0.08  # The variance of the logarithm's error, however many degrees of freedom there are.
_ERROR_FROM_BIAS = 1.5  # That variance grows by this times the squared bias.
_LARGEST_SIGMAS = 5.0  # Chosen: a larger error is capped.
_MEMORY = 2_000  # Chosen, in returns.
_PRIOR_INFORMATION = 20.0  # Chosen: the precision of the bias, about zero.

FIELDS = [
    ("realised_from", INT),  # what the last bar was made of
    ("pooled_realised", FLOAT),  # the sum of the bars' realised variances since the last return
    ("pooled_freedom", FLOAT),  # the sum of their degrees of freedom
    ("realised_bias", FLOAT),  # in log-variance
    ("realised_information", FLOAT),  # the fading sum of what each observation said of it, a precision
]


@lean_kernel
def add_bar(state: Record, bar: Record) -> None:
    if bar.made_of != state.realised_from:  # A range and a sum of steps have different biases.
        state.realised_from, state.realised_bias, state.realised_information = bar.made_of, 0.0, 0.0
    state.pooled_realised += bar.realised
    state.pooled_freedom += bar.freedom


@lean_kernel
def empty(state: Record) -> None:
    state.pooled_realised = state.pooled_freedom = 0.0


@lean_kernel
def condition(
    state: Record, bar: Record, unit: float, mean: float, variance: float
) -> tuple[float, float, float]:
    """Updates a normal belief about x by an extended Kalman step. The return's variance is `unit` e^x.

    Gives the new mean and variance, and the error in its own standard deviations.
    """
    shape = _WORTH * (state.pooled_freedom - 1) / 2
    if not shape > 0:
        return mean, variance, 0.0
    # What is smaller than the noise or a step of the grid says little about x.
    signal, floor = unit * math.exp(mean + state.realised_bias), bar.noise + bar.grid * bar.grid
    slope, ratio = signal / (signal + floor), (state.pooled_realised + floor) / (signal + floor)
    offset = _OFFSET + 1 / (1 + shape)
    spread = slope * slope * variance + 1 / shape + _LEAST_ERROR + _ERROR_FROM_BIAS * state.realised_bias**2
    reach = _LARGEST_SIGMAS * math.sqrt(spread)
    error = clamp((1 + offset) * math.log((ratio + offset) / (1 + offset)), -reach, reach)

    state.realised_information += slope * slope / spread - state.realised_information / _MEMORY
    state.realised_bias += slope * error / spread / (state.realised_information + _PRIOR_INFORMATION)
    gain = slope * variance / spread
    return mean + gain * error, variance * (1 - gain * slope), error / math.sqrt(spread)
