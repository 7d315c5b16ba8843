"""Learns the correlation of each pair of members, at several memories, from standardised returns.

A pair is observed only when both members have traded, at nearly the same time, since its last observation.
So a closed or quiet member gives no zero returns: its move waits, and is set beside the other's over the
same span. The returns then pass through two exponential smoothers in series. That weighs products at
neighbouring lags almost as fully as those at lag zero, which undoes both the bid-ask bounce and the lag
between trades that are not simultaneous, as a realised kernel does.

The pair of members i > j has the index i(i - 1)/2 + j.
"""

import math

import numpy as np
from numpy.typing import NDArray

from tickvol_kernels.live.portfolio.samples import SAMPLE, STEP_NS
from tickvol_kernels.live.records import FLOAT, INT, Record, Records, clamp, layout
from tickvol_kernels.numerics.jit import lean_kernel

HALF_LIVES = (60.0, 240.0, 1_440.0, 10_000.0)  # Chosen, in observations: an hour to a week of minutes.
MEMORIES = len(HALF_LIVES)
SPANS = (60, 1_440)  # Chosen, in minutes: the horizons at which the memories and the book are scored.
_DECAYS = tuple(0.5 ** (1 / life) for life in HALF_LIVES)
_CARRY = 0.6  # Tuned on simulated ticks: the share of a smoothed return that is carried to the next minute.
_CARRY_MINUTES = 4.0  # Chosen: the carry is applied once more for each further span of this length.
_CLIP = 6.0  # Tuned on minute bars: the largest return, in standard deviations.
_SKEW_SHARE = 5  # Chosen: a pair's last trades may differ in time by one part in this many of its return.
_PRIOR_COUNT = 1.0  # Chosen: a correlation starts from zero, with the weight of this many observations.
_GAP_MEMORY = 16  # Chosen, in samples.

_SINGLE = "<f4"  # Enough for a correlation, and it halves the state, which grows as the members squared.
MEMBER = layout(
    *(
        (name, SAMPLE[name]) for name in SAMPLE.names or () if name not in ("member", "origin")
    ),  # its latest sample
    ("samples", INT),  # so far with a new trade
    ("usual_gap", FLOAT),  # between those, in minutes, as a mean of logarithms
    ("observations", INT),  # of its most observed pair
    ("move", FLOAT),  # its standardised return in the row being applied
    ("moved", INT),  # 1 if it has a new trade in that row
)
PAIR = layout(
    ("minute", "<i4"),  # of its last observation, or 0
    ("count", "<i4"),  # observations so far
    ("moves", _SINGLE, (2,)),  # each member's standardised return since then
    ("once", _SINGLE, (2,)),  # their returns after the first smoother
    ("twice", _SINGLE, (2,)),  # and after the second
    ("moments", _SINGLE, (MEMORIES, 3)),  # decayed sums of the two squares, and of the product
)


@lean_kernel
def _minute(member: Record) -> int:
    return int(member.last_trade_ns // STEP_NS + 1)


@lean_kernel
def _take(member: Record, sample: Record) -> None:
    """Makes a sample its member's latest, and standardises the return to it by the earlier forecast."""
    if sample.last_trade_ns != member.last_trade_ns:
        member.moved = 1
        if member.ts_ns:
            minutes = max((sample.last_trade_ns - member.last_trade_ns) / STEP_NS, 1.0)
            member.samples += 1
            member.usual_gap += (math.log(minutes) - member.usual_gap) / min(member.samples, _GAP_MEMORY)
            if member.variance > 0:
                most = _CLIP * math.sqrt(minutes)
                move = (sample.log_price - member.log_price) / math.sqrt(member.variance)
                member.move = clamp(move, -most, most)
    member.row, member.passed, member.ts_ns = sample.row, sample.passed, sample.ts_ns
    member.last_trade_ns, member.log_price = sample.last_trade_ns, sample.log_price
    member.variance, member.progress = sample.variance, sample.progress


@lean_kernel
def _observe(pair: Record, minutes: int) -> None:
    """Adds the pair's returns over so many minutes to its moments."""
    carry = _CARRY if minutes == 1 else _CARRY ** (1 + (minutes - 1) / _CARRY_MINUTES)
    # This gives the smoothed returns about unit variance, whatever the carry.
    gain = math.sqrt((1 - carry**2) ** 3 / (1 + carry**2) / minutes)
    for side in range(2):
        pair.once[side] = carry * pair.once[side] + gain * pair.moves[side]
        pair.twice[side] = carry * pair.twice[side] + pair.once[side]
    x, y = pair.twice[0], pair.twice[1]
    for k in range(MEMORIES):
        pair.moments[k, 0] = _DECAYS[k] * pair.moments[k, 0] + x * x
        pair.moments[k, 1] = _DECAYS[k] * pair.moments[k, 1] + y * y
        pair.moments[k, 2] = _DECAYS[k] * pair.moments[k, 2] + x * y
    pair.count += 1


@lean_kernel
def _update(pair: Record, one: Record, other: Record) -> bool:
    """Adds two members' returns in a row to their pair. Returns whether that completes an observation."""
    if not (one.variance > 0 and other.variance > 0):
        pair.minute = 0
        return False
    pair.moves[0] += one.move
    pair.moves[1] += other.move
    earlier, later = min(_minute(one), _minute(other)), max(_minute(one), _minute(other))
    started = 0 < pair.minute <= later
    if started:
        if earlier <= pair.minute or (later - earlier) * _SKEW_SHARE > earlier - pair.minute:
            return False
        _observe(pair, later - pair.minute)
    pair.minute, pair.moves[0], pair.moves[1] = later, 0.0, 0.0
    return bool(started)


@lean_kernel
def learn(samples: Records, members: Records, pairs: Records, stride: int, sums: NDArray[np.float64]) -> None:
    """Applies samples, which must be in order of row.

    Every pair whose index is a multiple of `stride` also adds to its `sums`, for each span: the two squares,
    the product and the count.
    """
    for at in range(len(samples)):
        _take(members[samples[at].member], samples[at])
        if at + 1 < len(samples) and samples[at + 1].row == samples[at].row:
            continue
        for i in range(len(members)):
            one = members[i]
            for j in range(i):
                other, index = members[j], i * (i - 1) // 2 + j
                pair = pairs[index]
                if (one.moved or other.moved) and _update(pair, one, other):
                    one.observations = max(one.observations, pair.count)
                    other.observations = max(other.observations, pair.count)
                    if index % stride == 0:
                        x, y = pair.twice[0], pair.twice[1]
                        for span in range(len(sums)):
                            sums[span, index // stride, 0] += x * x
                            sums[span, index // stride, 1] += y * y
                            sums[span, index // stride, 2] += x * y
                            sums[span, index // stride, 3] += 1
        for i in range(len(members)):
            members[i].move, members[i].moved = 0.0, 0


@lean_kernel
def _correlation(pair: Record, memory: int) -> float:
    squares = np.float64(pair.moments[memory, 0]) * pair.moments[memory, 1]
    if not squares > 0:
        return 0.0
    trust = pair.count / (pair.count + _PRIOR_COUNT)
    return float(trust * clamp(pair.moments[memory, 2] / math.sqrt(squares), -1.0, 1.0))


@lean_kernel
def by_memory(pairs: Records, stride: int, out: NDArray[np.float64]) -> None:
    """Writes each memory's correlation, for the pairs whose index is a multiple of `stride`."""
    for i in range(len(out)):
        for k in range(MEMORIES):
            out[i, k] = _correlation(pairs[i * stride], k)


@lean_kernel
def blend(pairs: Records, weights: NDArray[np.float64], out: NDArray[np.float64]) -> None:
    """Writes the matrix of the memories' weighted correlations. It need not be positive definite."""
    for i in range(len(out)):
        out[i, i] = 1.0
        for j in range(i):
            total = 0.0
            for k in range(MEMORIES):
                total += weights[k] * _correlation(pairs[i * (i - 1) // 2 + j], k)
            out[i, j] = out[j, i] = total
