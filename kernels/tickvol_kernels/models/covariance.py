"""GARCH models of several series: the vector of errors e = y − mean is normal, with covariance H.

Parameters are numbered by series from 1, as in `alpha_2` or `a_2_1`, and their names tell how many series
there are. A symmetric or triangular matrix is given by its lower triangle. ∘ multiplies entry by entry.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tickvol_kernels.models.covariance_recursion import Dynamics, recurse
from tickvol_kernels.models.garch import ALPHA, BETA, BURN_IN, OMEGA, START
from tickvol_kernels.models.interface import MOST_SERIES, Model, Parameter, Simulation, Values
from tickvol_kernels.models.lags import MEAN
from tickvol_kernels.numerics.checks import Floats

# Which entries a parameter has: one a series, or of a matrix all, the lower triangle, or what lies below
# the diagonal.
EACH, SQUARE, LOWER, BELOW = range(4)


@functools.cache
def entries(stem: str, shape: int, size: int) -> dict[str, tuple[int, ...]]:
    """The name of each entry, and its place counted from 0."""
    places: Iterable[tuple[int, ...]] = itertools.product(range(size), repeat=1 if shape == EACH else 2)
    kept = (at for at in places if shape in (EACH, SQUARE) or at[0] - at[1] >= (shape == BELOW))
    return {"_".join([stem, *(str(index + 1) for index in at)]): at for at in kept}


def named(stem: str, shape: int, array: Floats) -> Values:
    return {name: float(array[at]) for name, at in entries(stem, shape, len(array)).items()}


def array_of(values: Values, stem: str, shape: int, size: int) -> Floats:
    """The reverse of `named`. An entry that has no value is zero."""
    array = np.zeros(size if shape == EACH else (size, size))
    for name, at in entries(stem, shape, size).items():
        array[at] = values.get(name, 0.0)
    return array


def symmetric(values: Values, stem: str, size: int) -> Floats:
    lower = array_of(values, stem, LOWER, size)
    return lower + np.tril(lower, -1).T


def means_of(values: Values) -> Floats:
    return array_of(values, "mean", EACH, sum(name.startswith("mean_") for name in values))


def principal_axes(covariance: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues, largest first, and a column for each one's eigenvector."""
    sizes, axes = np.linalg.eigh(covariance)
    return sizes[::-1], axes[:, ::-1]


def _positive(name: str, matrix: Floats) -> Floats:
    if not np.linalg.eigvalsh(matrix)[0] > 0:
        raise ValueError(f"the matrix of the parameters {name}_i_j must be positive definite")
    return matrix


def _conditional_correlation(values: Values, size: int) -> Dynamics:
    a, b, ones = values.get("a", 0.0), values.get("b", 0.0), np.ones((size, size))
    if a + b >= 1:
        raise ValueError(f"a + b must be below 1, not {a + b:g}")
    usual = _positive("rho", symmetric(values, "rho", size) + np.eye(size))
    margins = np.array([array_of(values, stem, EACH, size) for stem in ("omega", "alpha", "beta", "start")])
    for series, (omega, alpha, beta, start) in enumerate(margins.T, 1):
        if not start and alpha + beta >= 1:
            raise ValueError(
                f"alpha_{series} + beta_{series} must be below 1, unless start_{series} is given"
            )
        margins[3, series - 1] = start or omega / (1 - alpha - beta)
    return Dynamics((1 - a - b) * usual, a * ones, b * ones, usual, margins=margins)


def persistence_of(dynamics: Dynamics) -> float:
    """The rate at which M forgets its slowest shock. It has a long-run level if this is below 1."""
    if not dynamics.full:
        return float(np.abs(dynamics.news + dynamics.carry).max())
    return float(np.abs(np.linalg.eigvals(_transition(dynamics))).max())


def _transition(dynamics: Dynamics) -> Floats:
    return np.kron(dynamics.news, dynamics.news) + np.kron(dynamics.carry, dynamics.carry)


def _linear(values: Values, news: Floats, carry: Floats, *, full: bool = False) -> Dynamics:
    """H' = CCᵀ + the news and the carried part. It starts at `start`, or else at its long-run level."""
    root, first = array_of(values, "c", LOWER, len(news)), symmetric(values, "start", len(news))
    dynamics = Dynamics(root @ root.T, news, carry, first, full)
    if first.any():
        return dynamics._replace(first=_positive("start", first))
    if (persistence := persistence_of(dynamics)) >= 1:
        raise ValueError(
            f"the persistence must be below 1, not {persistence:g}: the covariance would grow without limit. "
            "If that is meant, give its first value as the parameters start_i_j"
        )
    if not full:
        return dynamics._replace(first=dynamics.constant / (1 - news - carry))
    level: Any = np.linalg.solve(np.eye(news.size) - _transition(dynamics), dynamics.constant.ravel())
    return dynamics._replace(first=level.reshape(news.shape))


def _scalar_bekk(values: Values, size: int) -> Dynamics:
    return _linear(values, *(np.full((size, size), values[stem]) for stem in "ab"))


def _diagonal_bekk(values: Values, size: int) -> Dynamics:
    a, b = (array_of(values, stem, EACH, size) for stem in "ab")
    return _linear(values, np.outer(a, a), np.outer(b, b))


def _bekk(values: Values, size: int) -> Dynamics:
    return _linear(values, *(array_of(values, stem, SQUARE, size) for stem in "ab"), full=True)


def _diagonal_vec(values: Values, size: int) -> Dynamics:
    return _linear(values, *(symmetric(values, stem, size) for stem in "ab"))


def _components(values: Values, size: int) -> Dynamics:
    sizes, axes = principal_axes(_positive("covariance", symmetric(values, "covariance", size)))
    alpha, beta = (array_of(values, stem, EACH, size) for stem in ("alpha", "beta"))
    if (alpha + beta).max() >= 1:
        raise ValueError("each component's alpha + beta must be below 1")
    constant = np.diag(sizes * (1 - alpha - beta))
    return Dynamics(constant, np.diag(alpha), np.diag(beta), np.diag(sizes), axes=axes)


@dataclass(frozen=True, kw_only=True)
class CovarianceModel(Model):
    dynamics: Callable[[Values, int], Dynamics]  # From the parameters and the number of series.


def pair_columns(covariances: Floats, prefix: str = "") -> dict[str, Floats]:
    """Each series' variance, and each pair's covariance and correlation, from a matrix a row."""
    size, variances = covariances.shape[1], np.diagonal(covariances, axis1=1, axis2=2)
    columns = {name: variances[:, i] for name, (i,) in entries(f"{prefix}variance", EACH, size).items()}
    for name, (i, j) in entries("", BELOW, size).items():
        columns[f"{prefix}covariance{name}"] = covariances[:, i, j]
        columns[f"{prefix}correlation{name}"] = covariances[:, i, j] / np.sqrt(
            variances[:, i] * variances[:, j]
        )
    return columns


def _model(
    name: str,
    summary: str,
    dynamics: Callable[[Values, int], Dynamics],
    numbered: Mapping[Parameter, int],
    *plain: Parameter,
) -> CovarianceModel:
    @functools.lru_cache(64)
    def implied(names: tuple[str, ...]) -> tuple[Parameter, ...]:
        numbers = [int(part) for each in names for part in str(each).split("_")[1:] if part.isdecimal()]
        size = max([2, *(number for number in numbers if number <= MOST_SERIES)])
        return tuple(
            dataclasses.replace(each, name=entry)
            for each, shape in {**numbered, MEAN: EACH}.items()
            for entry in entries(each.name, shape, size)
        )

    def simulate(values: Values, count: int, elapsed: Floats | None, rng: np.random.Generator) -> Simulation:
        size = len(means := means_of(values))
        burn_in = 0 if values.get("start_1") or values.get("start_1_1") else BURN_IN
        z = rng.standard_normal((1, burn_in + count, size))
        run = recurse(dynamics(values, size), z, np.full(size, 1 / size), standardised=True)
        kept = slice(burn_in, burn_in + count)
        return Simulation(
            means + run.errors[0, kept], np.log(run.portfolio[0, kept]), pair_columns(run.covariances[kept])
        )

    return CovarianceModel(
        name=name,
        summary=summary,
        parameters=plain,
        implied=implied,
        simulate=simulate,
        default_method="recursion",
        joint=True,
        dynamics=dynamics,
    )


_SCALARS = (
    Parameter("a", "weight of the last errors' products", 0, 1, closed=True),
    Parameter("b", "weight of the last matrix", 0, 1, closed=True),
)
_MARGINS = dict.fromkeys((OMEGA, ALPHA, BETA, START), EACH) | {Parameter("rho", "correlation", -1, 1): BELOW}
_LINEAR = {
    Parameter("c", "Cholesky factor of the constant"): LOWER,
    Parameter("start", "first covariance; all 0 for the long-run level", default=0.0): LOWER,
}
_MATRICES = (Parameter("a", "weight of the last errors"), Parameter("b", "weight of the last covariance"))
_USUAL = {Parameter("covariance", "long-run covariance"): LOWER}

FAMILY = (
    # H = D R̄ D, where D holds each series' own GARCH deviation and R̄ the correlations `rho`.
    _model("ccc", "GARCH series with constant correlations", _conditional_correlation, _MARGINS),
    # H = D R D, where R is Q scaled to a unit diagonal, Q' = (1 − a − b) R̄ + a zzᵀ + b Q and z = D⁻¹e.
    _model("dcc", "GARCH series with moving correlations", _conditional_correlation, _MARGINS, *_SCALARS),
    # H' = CCᵀ + A eeᵀ Aᵀ + B H Bᵀ
    _model("bekk", "covariances with spillovers", _bekk, _LINEAR | dict.fromkeys(_MATRICES, SQUARE)),
    # The same with diagonal A and B.
    _model(
        "diagonal-bekk", "BEKK without spillovers", _diagonal_bekk, _LINEAR | dict.fromkeys(_MATRICES, EACH)
    ),
    # H' = CCᵀ + a eeᵀ + b H
    _model("scalar-bekk", "BEKK with one pace for all", _scalar_bekk, _LINEAR, *_SCALARS),
    # H' = CCᵀ + A ∘ eeᵀ + B ∘ H, for symmetric A and B.
    _model(
        "diagonal-vec",
        "a GARCH for each covariance",
        _diagonal_vec,
        _LINEAR | dict.fromkeys(_MATRICES, LOWER),
    ),
    # H = P Λ Pᵀ, where P holds the long-run covariance's eigenvectors. Each component's variance in Λ is a
    # GARCH whose long-run level is its eigenvalue.
    _model("ogarch", "a GARCH for each principal component", _components, _USUAL | {ALPHA: EACH, BETA: EACH}),
    # The same, where a component with no α and β keeps a constant variance.
    _model(
        "factor-garch",
        "a GARCH for the leading principal components",
        _components,
        _USUAL | {dataclasses.replace(each, default=0.0): EACH for each in (ALPHA, BETA)},
    ),
)
