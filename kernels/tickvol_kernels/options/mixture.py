"""A surface that follows the quotes closely, and has no arbitrage by construction.

At each expiry the price is a discrete variable of mean one, times a narrow lognormal. Its density is
positive, so no butterfly is negative. The discrete variables rise in convex order and the lognormals widen,
so no calendar spread is negative. The unknowns are the discrete variables' option values at their own
nodes. Prices and both conditions are linear in those, so one quadratic program fits every expiry at once.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tickvol_kernels.numerics.checks import Floats
from tickvol_kernels.options.black import black_values, implied_sds, lognormal_values
from tickvol_kernels.options.chain import Smile
from tickvol_kernels.options.quadratic import minimise
from tickvol_kernels.options.shapes import Shape
from tickvol_kernels.options.ssvi import Ssvi

# These lengths are in at-the-money standard deviations. All are chosen.
_WIDTHS = (0.3, 0.15)  # Of each lognormal: the usual one, and one for densities too sharp for that.
_WINGS = (20.0, 8.0)  # Below and above the money. Beyond these, the nodes spread out geometrically.
_RANGE = 7.0  # How far the last expiry's nodes reach at least.
_WIDEST_SPACING = 2.2  # Chosen: between nodes in the wings, in widths, so that the lognormals still overlap.

# New nodes force a little extra variance, so an expiry keeps the nodes of the one before unless its total
# variance is this many times that one's, or the second figure times that for which they were made.
_NEW_NODES = (1.1, 4.0)
_ROUGHNESS = 3.0  # Tuned on S&P 500 and bitcoin chains: the cost of bends in the density's ratio to SSVI's.
_ANCHOR = 0.01  # Chosen: the cost of that ratio's distance from one, which decides where no quote does.
_RARE = 1e-4  # Chosen: changes to a smaller probability are measured against this one.
_NO_SPREAD = 0.005  # Chosen: the relative error in volatility allowed to a price that has no spread.
_FINEST = 2e-8  # Chosen: no value is trusted to less than this, which keeps the program well conditioned.
_MANY_MISSED = 0.05  # Chosen: a share of the quotes.
_CLEARLY_FEWER = 0.7  # Chosen: a ratio of such shares.
_ROUNDS = 4  # Chosen: of reweighting.
_OUTLIER = 3.0  # Chosen: half-spreads beyond which a quote loses weight.


def _paired(old: Floats, old_probabilities: Floats, new: Floats, new_probabilities: Floats) -> Floats:
    """Three rows, up to the median: two discrete variables' quantiles, and each pair's probability."""
    before, after = np.cumsum(old_probabilities), np.cumsum(new_probabilities)
    levels = np.unique(np.r_[0, before, after].clip(0, 0.5))
    at_old, at_new = (np.searchsorted(each, levels[:-1], side="right") for each in (before, after))
    return np.array([old[at_old], new[at_new], np.diff(levels)])


@dataclass(frozen=True)
class Mixture(Shape):
    """Between expiries it interpolates quantiles, which keeps the convex order."""

    prior: Ssvi
    nodes: list[Floats]
    probabilities: list[Floats]
    width: float
    missed: float  # The share of quotes that it prices outside their spread.

    def _discrete(self, years: float) -> tuple[Floats, Floats]:
        times = self.prior.years
        later = min(int(np.searchsorted(times, years)), len(times) - 1)
        nodes, probabilities = self.nodes[later], self.probabilities[later]
        if years >= times[later]:
            return nodes, probabilities
        start = math.sqrt(self.prior.thetas[later - 1]) if later else 0.0
        share = (math.sqrt(self.prior.theta(years)) - start) / (math.sqrt(self.prior.thetas[later]) - start)
        if not later:
            return 1 + share * (nodes - 1), probabilities
        # Each half is summed from its own tail, where a tiny probability may carry much of the mean.
        halves = [
            _paired(
                self.nodes[later - 1][way], self.probabilities[later - 1][way], nodes[way], probabilities[way]
            )
            for way in (slice(None), slice(None, None, -1))
        ]
        old, new, probabilities = np.hstack(halves)
        return old + share * (new - old), probabilities

    def values(self, k: Floats, years: float) -> Floats:
        theta = self.prior.theta(years)
        past_last = max(theta - self.prior.thetas[-1], 0)
        nodes, probabilities = self._discrete(years)
        sd = math.sqrt(self.width**2 * (theta - past_last) + past_last)
        return lognormal_values(k, nodes, sd) @ probabilities

    def vols(self, k: Floats, years: float) -> Floats:
        return implied_sds(k, self.values(k, years)) / math.sqrt(years)


def _one_side(sd: float, width: float, wing: float, end: float) -> Floats:
    """Distances in k from the money out to `end`."""
    distances, step = [0.0], width
    while (z := distances[-1]) + 1.5 * step < end / sd:
        distances.append(z + step)
        step = width * min(1 + z / 7.5, _WIDEST_SPACING) if z < wing else 1.4 * step
    return np.append(sd * np.array(distances[1:]), end)


def _all_nodes(smiles: list[Smile], thetas: Floats, width: float) -> list[Floats]:
    """Each expiry's nodes, as fractions of the forward. All have the same ends, and a node at one."""
    last = math.sqrt(thetas[-1])
    below = max(_RANGE * last, 2 * last - min(s.k.min() for s in smiles))
    above = max(_RANGE * last, 2 * last + max(s.k.max() for s in smiles))
    found, made_for = [], 0.0
    for before, theta in zip(np.r_[0, thetas], thetas, strict=False):
        if theta > _NEW_NODES[0] * before or theta > _NEW_NODES[1] * made_for:
            made_for, sd = theta, math.sqrt(theta)
            down, up = _one_side(sd, width, _WINGS[0], below), _one_side(sd, width, _WINGS[1], above)
            nodes = np.exp(np.r_[-down[::-1], 0, up])
        found.append(nodes)
    return found


def _to_probabilities(nodes: Floats) -> Floats:
    """The matrix from values at the inner nodes to probabilities, less the one that lies at the money."""
    slopes = np.diff(np.eye(len(nodes))[:, 1:-1], axis=0) / np.diff(nodes)[:, None]
    return np.diff(slopes, axis=0, prepend=0, append=0)


def _calendar_rows(nodes: list[Floats]) -> sparse.sparray:
    """The matrix that gives each value less the one before it at the same strike."""
    blocks: list[list[sparse.sparray | None]] = [[None] * len(nodes) for _ in nodes]
    for j, each in enumerate(nodes):
        blocks[j][j] = sparse.eye_array(len(each) - 2)
        if j:
            hats = [np.interp(each[1:-1], nodes[j - 1], unit) for unit in np.eye(len(nodes[j - 1]))[1:-1]]
            blocks[j][j - 1] = -sparse.csr_array(np.transpose(hats))
    return sparse.block_array(blocks, format="csr")[len(nodes[0]) - 2 :]


class _Expiry:
    """One expiry's part of the program. Residuals are affine in its unknowns: matrix @ x + offset."""

    def __init__(self, smile: Smile, nodes: Floats, prior: Ssvi, width: float) -> None:
        sd, k = math.sqrt(prior.theta(smile.years)), np.log(nodes[1:-1])
        self.matrix, self.offset = _to_probabilities(nodes), (nodes == 1).astype(float)
        total = prior.vols(k, smile.years) ** 2 * smile.years
        self.start = black_values(k, np.sqrt(np.maximum(total - (width * sd) ** 2, total / 4)))
        self.value_scale = self.start + _RARE * sd * np.minimum(nodes[1:-1], 1)
        expected = np.maximum(self.probabilities(self.start), 0)
        self.scale = expected + _RARE / np.maximum(nodes, 1)

        mids, errors = (smile.bids + smile.asks) / 2, (smile.asks - smile.bids) / 2
        allowed = black_values(smile.k, smile.vols * math.sqrt(smile.years) * (1 + _NO_SPREAD)) - mids
        errors = np.maximum(np.where(errors > 0, errors, allowed), _FINEST)
        prices = lognormal_values(smile.k, nodes, width * sd) / errors[:, None]
        self.misses = prices @ self.matrix, prices @ self.offset - mids / errors
        self.weights = np.ones(len(mids))
        # The first round knows no residuals, so it distrusts a quote that is far from its neighbours.
        around = np.median(np.lib.stride_tricks.sliding_window_view(np.pad(smile.vols, 2, "edge"), 5), axis=1)
        self.reweigh((black_values(smile.k, around * math.sqrt(smile.years)) - mids) / errors)

        ratios = np.diag(1 / self.scale)
        costs = np.vstack([math.sqrt(_ROUGHNESS) * np.diff(ratios, 2, axis=0), math.sqrt(_ANCHOR) * ratios])
        self.penalty = costs @ self.matrix, costs @ (self.offset - expected)

    def probabilities(self, x: Floats) -> Floats:
        return self.matrix @ x + self.offset

    def reweigh(self, misses: Floats) -> None:
        """A quote gains weight as the fit nears the edge of its spread, and loses it far outside."""
        self.weights = (1 + 4 * np.minimum(misses**2, 1)) / (1 + (misses / _OUTLIER) ** 4) ** 0.75

    def objective(self) -> tuple[Floats, Floats]:
        weighted = self.misses[0].T * self.weights
        hessian = weighted @ self.misses[0] + self.penalty[0].T @ self.penalty[0]
        return hessian, weighted @ self.misses[1] + self.penalty[0].T @ self.penalty[1]


def _fit(smiles: list[Smile], prior: Ssvi, width: float) -> Mixture:
    """Weighted least squares in half-spreads, with a density that stays a smooth multiple of the prior's."""
    nodes = _all_nodes(smiles, prior.thetas, width)
    parts = [_Expiry(smile, each, prior, width) for smile, each in zip(smiles, nodes, strict=True)]
    ends = np.cumsum([len(part.start) for part in parts])[:-1]
    butterflies = sparse.block_diag([sparse.csr_array(p.matrix / p.scale[:, None]) for p in parts])
    scales = np.concatenate([part.value_scale for part in parts])[len(parts[0].start) :]
    a = sparse.csr_array(sparse.vstack([butterflies, _calendar_rows(nodes).multiply(1 / scales[:, None])]))
    b = np.concatenate([*(part.offset / part.scale for part in parts), np.zeros(len(scales))])
    x = np.concatenate([part.start for part in parts])
    for _ in range(_ROUNDS):
        hessians, linears = zip(*(part.objective() for part in parts), strict=True)
        x = minimise(sparse.csr_array(sparse.block_diag(hessians)), np.concatenate(linears), a, b, x)
        for part, values in zip(parts, np.split(x, ends), strict=True):
            earlier = part.weights
            part.reweigh(part.misses[0] @ values + part.misses[1])
            part.weights = np.sqrt(earlier * part.weights)  # Damping stops the weights from oscillating.
    found = [part.probabilities(each).clip(0) for part, each in zip(parts, np.split(x, ends), strict=True)]
    misses = [p.misses[0] @ each + p.misses[1] for p, each in zip(parts, np.split(x, ends), strict=True)]
    return Mixture(prior, nodes, found, width, float(np.mean(np.abs(np.concatenate(misses)) > 1)))


def fit_mixture(smiles: list[Smile], prior: Ssvi) -> Mixture:
    """The usual width, unless it misses many quotes and the narrow one misses clearly fewer."""
    usual = _fit(smiles, prior, _WIDTHS[0])
    if usual.missed <= _MANY_MISSED:
        return usual
    narrow = _fit(smiles, prior, _WIDTHS[1])
    return narrow if narrow.missed < _CLEARLY_FEWER * usual.missed else usual
