"""The filters whose particles carry parameters: Liu and West's, and its two special cases.

With every parameter fixed it is the Heston models' particle filter. With nothing moved or resampled it is
the sequential reweighting of draws from the prior, which is exact but degenerates on a long series.
"""

import math
import warnings
from collections.abc import Mapping
from typing import Any

from tickvol_kernels.filters.interface import Filter, FilterResult, Problem
from tickvol_kernels.filters.liu_west_learners import LEARNERS
from tickvol_kernels.filters.liu_west_series import Plan, Ranges, run_series
from tickvol_kernels.filters.particle import checked_particles
from tickvol_kernels.models.heston import warn_of_unit
from tickvol_kernels.numerics.checks import checked_choice, checked_count, checked_gate
from tickvol_kernels.numerics.simd import LANES
from tickvol_kernels.steps.resampling import SCHEMES

Priors = Mapping[str, tuple[float, float]] | str | None

# The other two schemes move particles, and are made for a state that is one number.
_SCHEMES = ("systematic", "multinomial", "stratified", "residual")
_MOST_REMEMBERED = 100_000_000  # Particles × lags, at eight bytes each.
_EDGE = 0.02  # Of a uniform prior's width.
_LEAST_DRAWS = 30


def _ranges(problem: Problem, priors: Priors) -> Ranges:
    """Uniform priors, given as {name: (low, high)} or as the text name:low:high,name:low:high."""
    try:
        given: Any = priors or {}
        if isinstance(given, str):
            given = {name.strip(): limits for name, *limits in (part.split(":") for part in given.split(","))}
        ranges = {name: (float(low), float(high)) for name, (low, high) in given.items()}
    except (AttributeError, TypeError, ValueError):
        raise ValueError(f"priors are ranges, such as sigma:0.01:1,mu:-2:2, not {priors!r}") from None
    learnt = {each.name: each for each in problem.model.parameters if each.name not in problem.values}
    for name, (low, high) in ranges.items():
        if name not in learnt:
            raise ValueError(
                f"{name} takes no prior: the parameters to learn are {', '.join(learnt) or 'none'}"
            )
        least, most = 0 if name == "phi" else learnt[name].low, learnt[name].high
        if not (least <= low < high <= most and math.isfinite(high - low)):
            raise ValueError(f"the prior of {name} must be a finite, rising range from {least:g} to {most:g}")
    return ranges


def _plan(
    problem: Problem, particles: int, resampling: str, gate: float | None, memory: int | None, **rest: Any
) -> Plan:
    count, lags = checked_particles(particles), 0
    if problem.model.name == "fractional-heston":
        lags = math.ceil(checked_count("memory", 64 if memory is None else memory, 1, 256) / LANES) * LANES
        if count * lags > _MOST_REMEMBERED:
            raise ValueError(f"particles × memory must not exceed {_MOST_REMEMBERED:,}")
    elif memory is not None:
        raise ValueError(f"memory is an option of fractional-heston, not of {problem.model.name}")
    if "heston" in problem.model.name:
        warn_of_unit(problem.returns)
    scheme = SCHEMES.index(checked_choice("resampling", resampling, _SCHEMES))
    return Plan(particles=count, scheme=scheme, gate=checked_gate(gate), lags=lags, **rest)


def _warn_of_narrow_priors(result: FilterResult, ranges: Ranges) -> None:
    for name, (low, high) in ranges.items():
        estimate, margin = result.extra[name][-1], _EDGE * (high - low)
        # A positive parameter may rightly lie many times its lower limit and yet within the margin of it.
        if not min(low + margin, 1.5 * low if low > 0 else math.inf) < estimate < high - margin:
            message = (
                f"{name} ended at {estimate:.4g}, against its prior of {low:g} to {high:g}: widen the prior"
            )
            warnings.warn(message, RuntimeWarning, stacklevel=2)


def _learn(
    problem: Problem,
    *,
    particles: int = 4096,
    seed: int = 0,
    resampling: str = "systematic",
    gate: float | None = None,
    discount: float = 0.98,
    priors: Priors = None,
    memory: int | None = None,
) -> FilterResult:
    if not (isinstance(discount, int | float) and 0.8 <= discount < 1):
        raise ValueError(f"discount must be at least 0.8 and below 1, not {discount!r}")
    kept, ranges = (3 * discount - 1) / (2 * discount), _ranges(problem, priors)
    result = run_series(
        problem, _plan(problem, particles, resampling, gate, memory, seed=seed, kept=kept, ranges=ranges)
    )
    _warn_of_narrow_priors(result, ranges)
    return result


def _reweight(
    problem: Problem, *, particles: int = 16384, seed: int = 0, priors: Priors = None
) -> FilterResult:
    ranges = _ranges(problem, priors)
    result = run_series(
        problem,
        _plan(problem, particles, "systematic", None, None, seed=seed, resample_below=0.0, ranges=ranges),
    )
    _warn_of_narrow_priors(result, ranges)
    if (ess := result.extra["ess"][-1]) < min(_LEAST_DRAWS, particles / 2):
        message = f"only {ess:.1f} draws still count: use more particles, narrower priors or liu-west"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return result


def _particle(
    problem: Problem,
    *,
    particles: int = 1024,
    seed: int = 0,
    resampling: str = "systematic",
    gate: float | None = None,
    memory: int | None = None,
) -> FilterResult:
    return run_series(problem, _plan(problem, particles, resampling, gate, memory, seed=seed, ranges={}))


FILTERS = (
    Filter("liu-west", tuple(LEARNERS), _learn, learns=True),
    Filter("reweighting", ("vasicek",), _reweight, learns=True),
    Filter("particle", ("heston", "fractional-heston"), _particle),
)
