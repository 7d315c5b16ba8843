"""Learns the correlation of each pair of members, at several memories, from standardised returns.

A pair is observed only when both members have traded, at nearly the same time, since its last observation.
So a closed or quiet member gives no zero returns: its move waits, and is set beside the other's over the
same span. The moments are those of a flat-top realised kernel: products at lag one count in full, which
undoes both the bid-ask bounce and the lag between trades that are not simultaneous, and later lags fade.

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
_FADE = 0.3  # Tuned on minute bars: the weight of each lag after the first, over that of the one before.
_LONG_RETURN = 5.0  # Chosen: no return weighs more than this many of the usual length.
_LENGTH_MEMORY = 64  # Chosen, in observations.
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
    ("usual_minutes", _SINGLE),  # between them
    ("moves", _SINGLE, (2,)),  # each member's standardised return since then
    ("earlier", _SINGLE, (2,)),  # each one's returns before that, summed with the kernel's weights
    ("latest", _SINGLE, (3,)),  # the last observation's part in the two squares and the product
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
    # Neighbouring returns must have the same scale for their product to undo the lag. Only one that is
    # unusually long, as across a closure, is scaled down further.
    usual = pair.usual_minutes if pair.usual_minutes > 0 else minutes
    scale = 1 / math.sqrt(max(usual, minutes / _LONG_RETURN))
    pair.usual_minutes = usual + (min(minutes, _LONG_RETURN * usual) - usual) / min(
        pair.count + 1, _LENGTH_MEMORY
    )
    x, y = scale * pair.moves[0], scale * pair.moves[1]
    past_x, past_y = pair.earlier[0], pair.earlier[1]
    pair.latest[0], pair.latest[1] = x * (x + 2 * past_x), y * (y + 2 * past_y)
    pair.latest[2] = x * y + x * past_y + y * past_x
    pair.earlier[0], pair.earlier[1] = x + _FADE * past_x, y + _FADE * past_y
    for k in range(MEMORIES):
        for part in range(3):
            pair.moments[k, part] = _DECAYS[k] * pair.moments[k, part] + pair.latest[part]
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
                        for span in range(len(sums)):
                            for part in range(3):
                                sums[span, index // stride, part] += pair.latest[part]
                            sums[span, index // stride, 3] += 1
        for i in range(len(members)):
            members[i].move, members[i].moved = 0.0, 0


@lean_kernel
def _correlation(pair: Record, memory: int) -> float:
    if not min(pair.moments[memory, 0], pair.moments[memory, 1]) > 0:  # Bounce alone can do this.
        return 0.0
    squares = np.float64(pair.moments[memory, 0]) * pair.moments[memory, 1]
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
