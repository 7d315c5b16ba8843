"""Weighs the memories by their record, and makes their blend a valid correlation matrix."""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

from tickvol_kernels.live.portfolio.pairs import MEMORIES

Floats = NDArray[np.float64]

# A row for each of SPANS. All are tuned on minute bars of currencies, futures and coins.
PRIOR_WEIGHTS = np.array([[0.2, 0.2, 0.3, 0.3], [0.05, 0.15, 0.35, 0.45]])
_PRIOR_STRENGTH = (0.3, 0.1)  # In squared errors.
_RECORD_DECAY = (0.99, 0.98)  # For each score.
_LEAST_OBSERVATIONS = 15  # Chosen: a pair with fewer in a span is not scored.
_LEAST_SCALE = 0.05  # Chosen, so that twins do not decide the weights alone.
_CONSTRAINT = 1e3  # Chosen: large enough to hold the weights' sum at one.
_LEAST_EIGENVALUE = 1e-4  # Chosen: well above the rounding of a large matrix to single precision.
_HIGHEST_FLOOR = 0.1  # Chosen: small eigenvalues are raised no further, however large the errors.


def add_to_record(record: Floats, span: int, forecasts: Floats, sums: Floats) -> Floats | None:
    """Scores each memory's `forecasts` of some pairs against the `sums` of their squares and products.

    `record` holds the decayed products of the memories' errors, and is changed. Returns the weights that
    would have done best, drawn towards the prior; or None if no pair could be scored.
    """
    scored = (sums[:, 3] >= _LEAST_OBSERVATIONS) & (sums[:, :2].min(1) > 0) & forecasts.any(1)
    if not scored.any():
        return None
    forecasts, sums = forecasts[scored], sums[scored]
    realised = (sums[:, 2] / np.sqrt(sums[:, 0] * sums[:, 1])).clip(-1, 1)
    # An estimate's standard error is in proportion to one less the correlation squared.
    scale = np.maximum(1 - forecasts.mean(1) ** 2, _LEAST_SCALE)
    errors = (forecasts - realised[:, None]) / scale[:, None]
    record *= _RECORD_DECAY[span]
    record += np.einsum("pk,pl->kl", errors, errors) / len(errors)

    strength = _PRIOR_STRENGTH[span]
    root = np.linalg.cholesky(record + strength * np.eye(MEMORIES))
    target = np.linalg.solve(root, strength * PRIOR_WEIGHTS[span])
    weights = nnls(np.vstack([root.T, np.full(MEMORIES, _CONSTRAINT)]), np.append(target, _CONSTRAINT))[0]
    return np.asarray(weights / weights.sum())


def positive_definite(matrix: Floats) -> NDArray[np.float32]:
    """Returns a correlation matrix close to this one, with no eigenvalue near zero.

    Pairs' estimates can contradict each other, above all when there are more members than rows. The most
    negative eigenvalue then shows how large the errors are, so the small ones are raised to its size, and no
    book seems riskless. The others pay for that in equal amounts, which leaves the common factors whole.
    """
    identity = np.eye(len(matrix))
    try:
        np.linalg.cholesky(matrix - _LEAST_EIGENVALUE * identity)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrix)
        floor = min(max(-values[0], _LEAST_EIGENVALUE), _HIGHEST_FLOOR)
        # This is the cut that keeps the trace, as in a projection onto a simplex.
        cuts = (np.cumsum(values[::-1] - floor) - len(values) * (1 - floor)) / np.arange(1, len(values) + 1)
        matrix = (vectors * np.maximum(values - cuts.max(), floor)) @ vectors.T
        scale = np.sqrt(matrix.diagonal())
        matrix = np.tril(matrix / np.outer(scale, scale), -1)
        matrix = matrix + matrix.T + identity
    return matrix.astype(np.float32)
