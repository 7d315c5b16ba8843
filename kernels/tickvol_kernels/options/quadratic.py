"""A convex quadratic program whose matrices are banded, which SciPy has no solver for."""

import numpy as np
from scipy import linalg, sparse

from tickvol_kernels.numerics.checks import Floats

_MOST_STEPS = 100  # Chosen.
_GAP = 1e-6  # Chosen: the mean complementarity at which to stop, in units of the objective.
_INFEASIBILITY = 1e-10  # Chosen: in units of the constraints.
_TO_BOUNDARY = 0.99  # Chosen: how much of the way to the boundary a step may go.
_JITTER = 1e-13  # Chosen: added to the diagonal, relatively, so that rounding leaves it positive definite.


def _upper_bands(matrix: sparse.sparray, width: int) -> Floats:
    entries = sparse.triu(matrix, format="coo")
    bands = np.zeros((width + 1, matrix.shape[0]), order="F")
    bands[width + entries.row - entries.col, entries.col] = entries.data
    return bands


def _longest(values: Floats, step: Floats) -> float:
    return 1 / max(1.0, float(np.max(-step / values)) / _TO_BOUNDARY)


def minimise(hessian: sparse.sparray, linear: Floats, a: sparse.sparray, b: Floats, x: Floats) -> Floats:
    """Minimises x'Hx/2 + linear'x where ax + b ≥ 0, by Mehrotra's interior-point method from any x."""
    pattern = (abs(hessian) + abs(a).T @ abs(a)).tocoo()
    width = int(np.max(pattern.col - pattern.row))
    fixed, transposed = _upper_bands(hessian, width), a.T.tocsr()
    slack = np.maximum(a @ x + b, 1.0)
    dual = 100 / slack
    for _ in range(_MOST_STEPS):
        shortfall, gap = a @ x + b - slack, slack @ dual / len(b)
        if gap < _GAP and np.min(a @ x + b) > -_INFEASIBILITY:
            break
        bands = fixed + _upper_bands(transposed @ sparse.diags_array(dual / slack) @ a, width)
        bands[-1] *= 1 + _JITTER
        factor = linalg.cholesky_banded(bands, overwrite_ab=True, check_finite=False)
        gradient, target = hessian @ x + linear, np.zeros(len(b))
        for predicting in True, False:
            right = transposed @ ((target - dual * shortfall) / slack) - gradient
            move = linalg.cho_solve_banded((factor, False), right, check_finite=False)
            slack_move = a @ move + shortfall
            dual_move = (target - dual * slack_move) / slack - dual
            length = min(_longest(slack, slack_move), _longest(dual, dual_move))
            if predicting:
                reached = (slack + length * slack_move) @ (dual + length * dual_move) / len(b)
                target = max(gap * (reached / gap) ** 3, _GAP / 10) - length * slack_move * dual_move
        x, slack, dual = x + length * move, slack + length * slack_move, dual + length * dual_move
    return x
