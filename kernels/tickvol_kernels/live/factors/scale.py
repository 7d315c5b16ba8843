"""What the two default filters share: the tails, and the correction of their scale."""

import math

from tickvol_kernels.live.interface import WarmStart
from tickvol_kernels.live.records import FLOAT, LEARNING, TAILS, Record, clamp
from tickvol_kernels.numerics.jit import lean_kernel

TAIL_SCALE = 9.0  # Chosen: the variance of a return from the tail, in usual variances.
PRIOR_TAIL_WEIGHT, _PRIOR_TAIL_RETURNS = 0.03, 100  # Chosen: the prior, and the returns that it is worth.
_MEMORY = 20_000  # Chosen, in returns.
_PRIOR_SCALE_SD = 0.2  # Chosen: of the correction, about one.
_LAG_DECAY = 0.6  # Chosen: the realised kernel's weight falls by this at each lag after the first.
_LARGEST_SIGMAS = 8.0  # Chosen: a larger return is capped.

_EM_STRIDE = 3  # Chosen: a multiple of online EM's usual step.
_TAIL_MEMORY = _MEMORY / 4  # Chosen, in returns.
LEAST_TAIL_WEIGHT = 1e-3  # Chosen.
MOST_TAIL_WEIGHT = 0.3  # Chosen.
_USUAL_MEMORY = 30  # Chosen, in returns.
_MOST_WEIGHTED = 5  # Chosen: caps a return's predicted variance times its weight.
_CAPPED_DECAY = 0.8  # Chosen: the count of capped returns fades by this at each step.
_RETURNS_BEFORE_LEARNING = 20  # Chosen.
_MOST_CAPPED = 1.5  # Chosen: at this count, learning pauses.
_NOISE_IN_ERROR = 0.35  # Chosen: the share of noise that enters the kernel's sampling error.
_KERNEL_VARIANCE = 8  # Chosen: the variance of one term of the kernel, in squared variances.
_LEAST_RATIO = 0.05  # Chosen: of realised to modelled variance.
_MOST_RATIO = 4.0  # Chosen.

FIELDS = [
    ("tail_excess", FLOAT),  # the tail weight, less its prior
    ("trace", FLOAT),  # the fading sum of earlier log-returns
    ("usual", FLOAT),  # the recent mean of a return's predicted variance, with noise
    ("realised", FLOAT),  # the fading realised kernel, in usual variances
    ("modelled", FLOAT),  # the same sum of predicted variances
    ("realised_variance", FLOAT),  # the sampling variance of `realised`
    ("lost", FLOAT),  # the fading count of capped returns
]


@lean_kernel
def tail_weight(state: Record, bar: Record) -> float:
    return 0.0 if bar.without & TAILS else PRIOR_TAIL_WEIGHT + state.tail_excess


@lean_kernel
def with_tails(state: Record, bar: Record) -> float:
    """The mean square of ε."""
    return 1 + tail_weight(state, bar) * (TAIL_SCALE - 1)


@lean_kernel
def learn_tails(state: Record, bar: Record, share: float) -> None:
    """Updates the tail weight from `share`, the probability that this return came from the tail.

    It is online EM with a longer stride: one return says little about which component it came from.
    """
    if not bar.without & LEARNING:
        weight = tail_weight(state, bar)
        weight += _EM_STRIDE * (share - weight) / min(bar.started + _PRIOR_TAIL_RETURNS, _TAIL_MEMORY)
        state.tail_excess = clamp(weight, LEAST_TAIL_WEIGHT, MOST_TAIL_WEIGHT) - PRIOR_TAIL_WEIGHT


@lean_kernel
def learn_scale(state: Record, bar: Record, predicted: float) -> None:
    """Compare the model's variance with a flat-top realised kernel, which bounce does not bias."""
    total = predicted + bar.noise
    if state.usual == 0 or bar.reopened > 0:
        state.usual, state.trace = total, 0.0
    # Weights must move slowly, or they would break the cancelling of one return's noise by the next.
    state.usual += (total - state.usual) / min(bar.started, _USUAL_MEMORY)
    weight = 1 / max(state.usual, total / _MOST_WEIGHTED)
    move = clamp(bar.move, -_LARGEST_SIGMAS * math.sqrt(total), _LARGEST_SIGMAS * math.sqrt(total))
    # A run of huge returns means that the level is lost, not that the scale is wrong.
    state.lost = _CAPPED_DECAY * state.lost + (move != bar.move)
    if bar.started > _RETURNS_BEFORE_LEARNING and state.lost < _MOST_CAPPED:
        keep = 1 - 1 / _MEMORY
        state.realised = keep * state.realised + weight * move * (move + 2 * state.trace)
        state.modelled = keep * state.modelled + weight * predicted
        spread = weight * (predicted + _NOISE_IN_ERROR * bar.noise)
        state.realised_variance = keep * keep * state.realised_variance + _KERNEL_VARIANCE * spread * spread
    state.trace = move + _LAG_DECAY * state.trace


@lean_kernel
def correction(state: Record, bar: Record) -> tuple[float, float]:
    """The factor that makes the model's variance unbiased, and the variance of the part that was learnt."""
    prior = _PRIOR_SCALE_SD * _PRIOR_SCALE_SD
    if state.modelled <= 0 or bar.without & LEARNING:
        return 1.0, 0.0
    gain = prior / (prior + state.realised_variance / (state.modelled * state.modelled))
    return 1 + gain * (clamp(state.realised / state.modelled, _LEAST_RATIO, _MOST_RATIO) - 1), prior * (
        1 - gain
    ) * gain


def start_warm(state: Record, start: WarmStart) -> None:
    if start["tail_weight"] is not None:
        state["tail_excess"] = start["tail_weight"] - PRIOR_TAIL_WEIGHT
