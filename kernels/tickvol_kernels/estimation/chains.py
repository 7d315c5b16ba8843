"""Whether Markov chains have mixed: rank-normalised split R-hat and effective sample size.

Draws always have a row a chain.
"""

import math
from collections.abc import Mapping

import numpy as np
from scipy import fft, special

from tickvol_kernels.estimation.interface import Estimate
from tickvol_kernels.numerics.checks import Floats, checked_count

MOST_R_HAT = 1.02
LEAST_ESS = 200


def checked_run(chains: int, draws: int) -> tuple[int, int]:
    return checked_count("chains", chains, 1, 64), checked_count("draws", draws, 20, 10_000_000)


def _halves(draws: Floats) -> Floats:
    """A chain that drifts disagrees with itself."""
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Floats) -> Floats:
    _, places, counts = np.unique(draws, return_inverse=True, return_counts=True)
    ranks = counts.cumsum() - (counts - 1) / 2
    return special.ndtri((ranks[places].reshape(draws.shape) - 0.375) / (draws.size + 0.25))


def _variances(halves: Floats) -> tuple[float, float]:
    """The variance within a chain, and that of all chains pooled."""
    within = float(halves.var(axis=1, ddof=1).mean())
    return within, within * (1 - 1 / halves.shape[1]) + float(halves.mean(axis=1).var(ddof=1))


def r_hat(draws: Floats) -> float:
    """Near 1 when the chains agree on both the centre and the spread."""
    both = (_variances(_halves(_normal_scores(each))) for each in (draws, np.abs(draws - np.median(draws))))
    return max(math.sqrt(pooled / within) if within > 1e-20 else math.inf for within, pooled in both)


def effective_size(draws: Floats) -> float:
    """How many independent draws would estimate the mean as well, by Geyer's initial monotone sequence."""
    halves = _halves(draws)
    if not np.ptp(halves):
        return 1.0
    length, (within, pooled) = halves.shape[1], _variances(halves)
    spectrum = fft.rfft(halves - halves.mean(axis=1, keepdims=True), 2 * length)
    covariances = fft.irfft(np.abs(spectrum) ** 2)[:, :length].mean(axis=0) / (length - 1)
    pairs = (1 - (within - covariances) / pooled)[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    steps_per_draw = 2 * np.minimum.accumulate(pairs).clip(min=0).sum() - 1
    return float(halves.size / max(steps_per_draw, 1 / math.log10(halves.size)))


def geweke(draws: Floats) -> tuple[float, float]:
    """Geweke's test that a chain's first tenth and last half have the same mean: z, and its p-value.

    z is that of the worst chain, and the p-value allows for their number. Both parts take their error from
    the last half, since a drift in the first would inflate its own error and so hide itself.
    """
    early, late = draws[:, : max(draws.shape[1] // 10, 1)], draws[:, draws.shape[1] // 2 :]
    scores = []
    for first, last in zip(early, late, strict=True):
        variance = last.var(ddof=1) / effective_size(last[None]) * (1 + len(last) / len(first))
        scores.append((first.mean() - last.mean()) / math.sqrt(variance) if variance > 0 else math.inf)
    worst = float(max(scores, key=abs))
    return worst, min(2 * len(draws) * float(special.ndtr(-abs(worst))), 1.0)


def summarise_chains(draws: Mapping[str, Floats]) -> tuple[dict[str, Estimate], tuple[str, ...]]:
    """Posterior means, deviations and central intervals; and warnings if the chains have not mixed."""
    estimates, disagreeing, sparse = {}, [], []
    for name, each in draws.items():
        ratio, size = r_hat(each), effective_size(_normal_scores(each))
        low, high = np.quantile(each, [0.025, 0.975]).tolist()
        estimates[name] = Estimate(float(each.mean()), float(each.std(ddof=1)), low, high, ratio, size)
        disagreeing += [name] * (ratio > MOST_R_HAT)
        sparse += [name] * (size < LEAST_ESS)
    faults = {
        f"R-hat is above {MOST_R_HAT}": disagreeing,
        f"the effective sample size is under {LEAST_ESS}": sparse,
    }
    return estimates, tuple(
        f"{fault} for {', '.join(names)}: ask for more draws" for fault, names in faults.items() if names
    )
