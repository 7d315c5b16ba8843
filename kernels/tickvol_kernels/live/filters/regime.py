"""Two regimes on the stream: the probability that the market is turbulent, and how long such a spell lasts.

Each regime has a variance of its own and Student-t shocks, after the time of day and noise are allowed for.
The chain runs in continuous time, so a long wait between observations leaves more room for a switch. Its two
rates are learnt by online EM (Cappé's recursion), and the turbulent variance by stochastic approximation.

The calm variance is a running median of the Gaussian filter's. Learnt by likelihood it sinks to a market's
quietest hours, and most of the day is then called turbulent.
"""

import math

from tickvol_kernels.live.filters.interface import Clouds, LiveFilter, Rows
from tickvol_kernels.live.records import (
    EXTRAS,
    FLOAT,
    INT,
    LEVEL,
    LEVEL_SD,
    STEP,
    Record,
    Records,
    Table,
    clamp,
    layout,
)
from tickvol_kernels.numerics.jit import lean_kernel

_CALM, _TURBULENT = range(2)
_EXITS, _SECONDS = range(2)  # What is counted for each regime.

_NU = 6.0  # Chosen: with normal shocks the turbulent regime would be a bin for single outliers.
_LEAST_RATIO = 4.0  # Chosen: turbulent means at least twice the calm volatility.
_PRIOR_RATIO = 6.0  # Chosen: of the variances. The ratio returns to it while the market is calm.
_RATIO_MEMORY = 500  # Chosen, in observations: of that return.
_TURBULENT_MEMORY = 100  # Chosen, in observations: of the turbulent variance.
_PRIOR_STEPS = 10  # Chosen: the observations that the first calm variance is worth.
_CALM_MEMORY = 5_000  # Chosen: the observations in which the calm log-variance can move by 1.
_LOST = 1.5  # Chosen: how far, in log-variance, the Gaussian filter may be above the turbulent regime.
_PRIOR_DURATIONS = (1_000, 100)  # Chosen, in observations: of each regime.
_PRIOR_SPELLS = 2.0  # Chosen: the spells that those are worth.
_SPELL_MEMORY = 50_000  # Chosen, in observations: of the rates.
_PACE_MEMORY = 1_000  # Chosen, in observations: of their mean spacing.
_LONGEST_WAIT = 100.0  # Chosen, in mean spacings: a longer wait counts as this, so that a gap is no spell.
_LEAST_SECONDS = 1e-6  # Chosen: observations in tick time may share a stamp.
_LEAST_CHANCE = 1e-9  # Chosen: neither regime is ever ruled out.
_ERROR = 0.05  # Chosen: the variance of the error in a regime's own log-variance.

STATE = layout(
    ("steps", INT),  # observations since it started
    ("in_tick_time", INT),  # 1 if exposure is counted in bars
    ("probability", FLOAT),  # of the turbulent regime
    ("log_variances", FLOAT, (2,)),  # of each regime, per unit of exposure and free of the time of day
    ("spacing", FLOAT),  # the mean seconds between observations
    ("counts", FLOAT, (2, 2, 2)),  # given the regime now, each regime's expected exits and seconds so far
)


@lean_kernel
def _begin(state: Record, bar: Record) -> None:
    """Starts calm, at the Gaussian filter's variance."""
    state.steps, state.in_tick_time = 0, bar.in_tick_time
    state.probability = _PRIOR_DURATIONS[_TURBULENT] / (
        _PRIOR_DURATIONS[_CALM] + _PRIOR_DURATIONS[_TURBULENT]
    )
    state.log_variances[_CALM] = bar.prior_mean
    state.log_variances[_TURBULENT] = bar.prior_mean + math.log(_PRIOR_RATIO)
    state.spacing = max(bar.elapsed, _LEAST_SECONDS)
    for regime in range(2):
        for kind in range(2):
            state.counts[_CALM, regime, kind] = state.counts[_TURBULENT, regime, kind] = 0.0


@lean_kernel
def _duration(state: Record, regime: int) -> float:
    """The expected seconds in a spell of the regime, which is one over the rate of leaving it."""
    p, counts = state.probability, state.counts
    exits = (1 - p) * counts[_CALM, regime, _EXITS] + p * counts[_TURBULENT, regime, _EXITS]
    seconds = (1 - p) * counts[_CALM, regime, _SECONDS] + p * counts[_TURBULENT, regime, _SECONDS]
    return (seconds + _PRIOR_SPELLS * _PRIOR_DURATIONS[regime] * state.spacing) / (exits + _PRIOR_SPELLS)


@lean_kernel
def _switches(state: Record, seconds: float) -> tuple[float, float]:
    """The chances of being turbulent after so long if calm now, and of the reverse."""
    enter, leave = 1 / _duration(state, _CALM), 1 / _duration(state, _TURBULENT)
    mixed = -math.expm1(-(enter + leave) * seconds) / (enter + leave)
    return max(enter * mixed, _LEAST_CHANCE), max(leave * mixed, _LEAST_CHANCE)


@lean_kernel
def _predict(state: Record, elapsed: float) -> float:
    """Moves the counts on by `elapsed` seconds, and gives the turbulent regime's probability then."""
    seconds, p = clamp(elapsed, _LEAST_SECONDS, _LONGEST_WAIT * state.spacing), state.probability
    enter, leave = _switches(state, max(elapsed, _LEAST_SECONDS))
    state.spacing += (seconds - state.spacing) / min(state.steps, _PACE_MEMORY)
    predicted = (1 - p) * enter + p * (1 - leave)
    # The chance that the regime has just changed, given that it is now calm, or turbulent.
    left, entered = p * leave / (1 - predicted), (1 - p) * enter / predicted
    counts, kept = state.counts, 1 - 1 / _SPELL_MEMORY
    for regime in range(2):
        for kind in range(2):
            calm, turbulent = kept * counts[_CALM, regime, kind], kept * counts[_TURBULENT, regime, kind]
            counts[_CALM, regime, kind] = calm + left * (turbulent - calm)
            counts[_TURBULENT, regime, kind] = turbulent + entered * (calm - turbulent)
    counts[_CALM, _TURBULENT, _EXITS] += left
    counts[_TURBULENT, _CALM, _EXITS] += entered
    counts[_CALM, _CALM, _SECONDS] += seconds
    counts[_TURBULENT, _TURBULENT, _SECONDS] += seconds
    return predicted


@lean_kernel
def _observe(bar: Record, log_variance: float) -> tuple[float, float]:
    """The move's log density without its constant, and the error that it suggests in the log-variance."""
    expected = bar.exposure * bar.season * math.exp(log_variance)
    total = expected + bar.noise
    square = bar.move * bar.move / total
    # The t law's weight is scaled so that normal moves, too, leave a true variance about where it is.
    error = expected / total * ((_NU + 1) * square / (_NU - 1 + square) - 1)
    return -(math.log(total) + (_NU + 1) * math.log1p(square / (_NU - 2))) / 2, error


@lean_kernel
def _learn(state: Record, bar: Record, turbulent_error: float) -> None:
    p, levels = state.probability, state.log_variances
    gap = levels[_TURBULENT] - levels[_CALM]
    step = 1 / min(state.steps + _PRIOR_STEPS, _CALM_MEMORY)
    expected = bar.prior_mean + bar.prior_variance / 2  # ln E[e^x]
    levels[_CALM] += clamp(expected - levels[_CALM], -step, step)  # Equal steps settle at the median.
    levels[_TURBULENT] += p * turbulent_error / _TURBULENT_MEMORY
    levels[_TURBULENT] += (1 - p) * (math.log(_PRIOR_RATIO) - gap) / _RATIO_MEMORY


@lean_kernel
def _run(states: Records, clouds: Clouds, rows: Rows, bars: Records, options: Records, out: Table) -> None:
    for i in range(len(bars)):
        if rows[i] < 0:
            continue
        bar, state = bars[i], states[rows[i]]
        levels = state.log_variances
        if not state.steps or state.in_tick_time != bar.in_tick_time or not math.isfinite(state.probability):
            _begin(state, bar)
        state.steps += 1
        levels[_TURBULENT] = max(
            levels[_TURBULENT], levels[_CALM] + math.log(_LEAST_RATIO), bar.prior_mean - _LOST
        )
        predicted = _predict(state, bar.elapsed)
        calm_density, _ = _observe(bar, levels[_CALM])
        turbulent_density, turbulent_error = _observe(bar, levels[_TURBULENT])
        p = predicted / (predicted + (1 - predicted) * math.exp(calm_density - turbulent_density))
        state.probability = p
        _learn(state, bar, turbulent_error)

        calm, turbulent = math.exp(levels[_CALM]), math.exp(levels[_TURBULENT])
        enter, leave = _switches(state, state.spacing)
        out[i, LEVEL] = calm + p * (turbulent - calm)
        out[i, STEP] = calm + ((1 - p) * enter + p * (1 - leave)) * (turbulent - calm)
        out[i, LEVEL_SD] = math.sqrt(_ERROR + p * (1 - p) * (levels[_TURBULENT] - levels[_CALM]) ** 2)
        out[i, EXTRAS], out[i, EXTRAS + 1] = p, _duration(state, _TURBULENT)


FILTER = LiveFilter(state=STATE, run=_run, extras=("turbulent_probability", "expected_duration_seconds"))
