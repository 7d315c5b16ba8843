"""What the two default filters share: the tails, and the correction of their scale."""

import math

from tickvol_kernels.live.interface import WarmStart
from tickvol_kernels.live.records import LEARNING, TAILS, Record, clamp, floats
from tickvol_kernels.numerics.jit import lean_kernel

TAIL_SCALE = 9.0  # the variance of a return from the tail, in usual variances
PRIOR_TAIL_WEIGHT, _PRIOR_TAIL_RETURNS = 0.03, 100
_MEMORY = 20_000  # returns
_PRIOR_SCALE_SD = 0.2
_LAG_DECAY = 0.6
_LARGEST_SIGMAS = 8.0

FIELDS = floats("tail_excess trace usual realised modelled doubt lost")


@lean_kernel
def tail_weight(state: Record, bar: Record) -> float:
    return 0.0 if bar.without & TAILS else PRIOR_TAIL_WEIGHT + state.tail_excess


@lean_kernel
def with_tails(state: Record, bar: Record) -> float:
    """The mean square of ε."""
    return 1 + tail_weight(state, bar) * (TAIL_SCALE - 1)


@lean_kernel
def learn_tails(state: Record, bar: Record, share: float) -> None:
    """Online EM, with a longer stride: one return says little about which component it came from."""
    if not bar.without & LEARNING:
        weight = tail_weight(state, bar)
        weight += 3 * (share - weight) / min(bar.started + _PRIOR_TAIL_RETURNS, _MEMORY / 4)
        state.tail_excess = clamp(weight, 1e-3, 0.3) - PRIOR_TAIL_WEIGHT


@lean_kernel
def learn_scale(state: Record, bar: Record, predicted: float) -> None:
    """Compare the model's variance with a flat-top realised kernel, which bounce does not bias."""
    total = predicted + bar.noise
    if state.usual == 0 or bar.reopened > 0:
        state.usual, state.trace = total, 0.0
    # Weights must move slowly, or they would break the cancelling of one return's noise by the next.
    state.usual += (total - state.usual) / min(bar.started, 30)
    weight = 1 / max(state.usual, total / 5)
    move = clamp(bar.move, -_LARGEST_SIGMAS * math.sqrt(total), _LARGEST_SIGMAS * math.sqrt(total))
    # A run of huge returns means that the level is lost, not that the scale is wrong.
    state.lost = 0.8 * state.lost + (move != bar.move)
    if bar.started > 20 and state.lost < 1.5:
        keep = 1 - 1 / _MEMORY
        state.realised = keep * state.realised + weight * move * (move + 2 * state.trace)
        state.modelled = keep * state.modelled + weight * predicted
        spread = weight * (predicted + 0.35 * bar.noise)
        state.doubt = keep * keep * state.doubt + 8 * spread * spread
    state.trace = move + _LAG_DECAY * state.trace


@lean_kernel
def scale(state: Record, bar: Record) -> tuple[float, float]:
    """The factor that makes the model's variance unbiased, and the variance of the part that was learnt."""
    prior = _PRIOR_SCALE_SD * _PRIOR_SCALE_SD
    if state.modelled <= 0 or bar.without & LEARNING:
        return 1.0, 0.0
    gain = prior / (prior + state.doubt / (state.modelled * state.modelled))
    return 1 + gain * (clamp(state.realised / state.modelled, 0.05, 4.0) - 1), prior * (1 - gain) * gain


def start_warm(state: Record, start: WarmStart) -> None:
    if start["tail_weight"] is not None:
        state["tail_excess"] = start["tail_weight"] - PRIOR_TAIL_WEIGHT
