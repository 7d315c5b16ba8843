"""The GARCH models of one series: y = mean + e and e = √h z, where past returns fix h.

Those that the arch package has take its parameters, and further lags such as `alpha2` and `beta2`.
G is the logistic function, and a prime marks the next step.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from tickvol_kernels.models import recursions as forms
from tickvol_kernels.models.interface import Model, Parameter, Simulation, Values
from tickvol_kernels.models.lags import AR, MEAN, check_mean, coefficients, further_lags, returns_of
from tickvol_kernels.models.recursions import Recursion, before_sample, variances
from tickvol_kernels.models.shocks import NU, SHAPE, draw_shocks, mean_power
from tickvol_kernels.numerics.checks import Floats

BURN_IN = 1_000  # Chosen: the steps that a simulation discards.
MOST_PERSISTENCE = 1.001  # Chosen: leaves room for the rounded estimates of an integrated model.


@dataclass(frozen=True, kw_only=True)
class GarchModel(Model):
    form: int
    power: float  # Unless it is the parameter `delta`.

    @property
    def exponential(self) -> bool:
        return self.form == forms.EXPONENTIAL

    def recursion(self, values: Values) -> Recursion:
        return _recursion(values, self.form, self.power)


def _recursion(values: Values, form: int, power: float) -> Recursion:
    rows = [coefficients(values, stem) for stem in ("alpha", "gamma", "beta")]
    lags = np.zeros((3, max(map(len, rows))))
    for row, known in zip(lags, rows, strict=True):
        row[: len(known)] = known
    to = [values.get(f"{name}_to", values[name]) - values[name] for name in ("omega", "alpha", "beta")]
    if form == forms.LEVEL:
        units = [[values[name]] for name in ("weight", "level_shape", "level_scale")]
    else:
        slopes = coefficients(values, "slope")
        weights = coefficients(values, "weight") if form == forms.NEURAL else np.ones(len(slopes))
        units = [weights.tolist(), slopes.tolist(), coefficients(values, "location").tolist()]
        if len(set(map(len, units))) > 1:
            raise ValueError("each unit needs its own weight, slope and location")
    return Recursion(form, values["omega"], values.get("delta", power), lags, np.array(to), np.array(units))


def _transition_share(recursion: Recursion, time: float) -> float:
    """How much of its transition a model has made on average, at this share of the sample."""
    if recursion.form == forms.TIME:
        return float(special.expit(recursion.units[1, 0] * (time - recursion.units[2, 0])))
    return 0.5


def persistence_of(values: Values, recursion: Recursion, time: float = 1.0) -> float:
    """The share of a high variance, in the recursion's own power, that is expected to last another step."""
    (alpha, gamma, beta), power = recursion.lags, recursion.power
    if recursion.form == forms.EXPONENTIAL:
        return float(beta.sum())
    if recursion.form == forms.POWER:
        news = alpha * ((1 - gamma) ** power + (1 + gamma) ** power) / 2
    elif recursion.form == forms.SCALED_SHIFT:
        news = alpha * (1 + gamma**2)
    else:
        news = alpha if recursion.form == forms.SHIFT else alpha + gamma / 2
    moved = _transition_share(recursion, time) * recursion.to[1:].sum()
    return float(news.sum() * mean_power(values, power) + beta.sum() + moved)


def first_variance(values: Values, recursion: Recursion) -> float:
    """`start` if given, or else the long-run level. Where there is none, the least that h can settle at.

    The level is approximate if the recursion is not linear in h and e².
    """
    if values["start"]:
        return values["start"]
    (alpha, gamma, beta), persistence = recursion.lags, persistence_of(values, recursion, 0.0)
    constant = recursion.omega + _transition_share(recursion, 0.0) * recursion.to[0]
    if recursion.form == forms.SHIFT:
        constant += alpha @ gamma**2
    elif recursion.form in (forms.LEVEL, forms.NEURAL):
        constant += recursion.units[0].sum() / 2
    level = constant / (1 - (persistence if persistence < 1 else beta.sum()))
    return float(np.exp(level) if recursion.form == forms.EXPONENTIAL else level ** (2 / recursion.power))


def _simulate(
    values: Values, count: int, elapsed: Floats | None, rng: np.random.Generator, *, form: int, power: float
) -> Simulation:
    recursion, burn_in = _recursion(values, form, power), 0 if values["start"] else BURN_IN
    z = draw_shocks(values, (1, burn_in + count), rng)
    history = before_sample(recursion, first_variance(values, recursion), count, -burn_in)
    h = variances(recursion, history, z, standardised=True)[0][0, :-1]
    return Simulation(returns_of(values, np.sqrt(h) * z[0])[burn_in:], np.log(h[burn_in:]))


def _check(values: Values, *, form: int, power: float) -> None:
    if math.isfinite(values["nu"]) and values["shape"] != 2:
        raise ValueError("give nu for Student-t shocks or shape for generalised-error shocks, not both")
    check_mean(values)
    recursion = _recursion(values, form, power)
    if form == forms.THRESHOLD and (recursion.lags[0] + recursion.lags[1] < 0).any():
        raise ValueError("alpha + gamma must be at least 0, or a fall could make the variance negative")
    if not values["start"] and (persistence := persistence_of(values, recursion, 0.0)) > MOST_PERSISTENCE:
        terms = "alpha + gamma/2 + beta" if "gamma" in values else "alpha + beta"
        raise ValueError(
            f"{terms if (form, power) == (forms.THRESHOLD, 2) else 'the persistence'} must be at most 1, not "
            f"{persistence:g}: the variance would grow without limit. "
            "If that is meant, give its first value as the parameter start"
        )


OMEGA = Parameter("omega", "constant in the variance", 0)
ALPHA = Parameter("alpha", "weight of the last squared return", 0, closed=True)
BETA = Parameter("beta", "weight of the last variance", 0, 1, closed=True)
START = Parameter(
    "start", "variance of the first return; 0 for the long-run level", 0, closed=True, default=0.0
)

_PLAIN = (OMEGA, ALPHA, BETA)
_FALL = Parameter("gamma", "extra weight of a fall")
_SIZE = Parameter("alpha", "weight of the last return's size", 0, closed=True)
_TO = (
    Parameter("omega_to", "omega after the transition", 0),
    Parameter("alpha_to", "alpha after the transition", 0, closed=True),
    Parameter("beta_to", "beta after the transition", 0, 1, closed=True),
)
_WEIGHT = Parameter("weight", "most that the transition adds to the variance", 0, closed=True)
_SLOPE = Parameter("slope", "steepness of the transition", 0)
_LOCATION = Parameter("location", "middle of the transition")


def _model(name: str, summary: str, form: int, *parameters: Parameter, power: float = 2.0) -> GarchModel:
    stems = {forms.NEURAL: ("weight", "slope", "location")}.get(form, ())
    repeated = ("alpha", "gamma", "beta") if form < forms.SIGN else stems
    return GarchModel(
        name=name,
        summary=summary,
        parameters=(*parameters, MEAN, NU, SHAPE, START),
        implied=further_lags(*(each for each in parameters if each.name in repeated), AR),
        simulate=functools.partial(_simulate, form=form, power=power),
        default_method="recursion",
        check=functools.partial(_check, form=form, power=power),
        form=form,
        power=power,
    )


# h' = ω + α e² + β h
GARCH = _model("garch", "variance that follows past squared returns", forms.THRESHOLD, *_PLAIN)
# `garch`, in which a fall's square weighs α + γ.
GJR = _model("gjr", "GARCH with leverage", forms.THRESHOLD, OMEGA, ALPHA, _FALL, BETA)
# ln h' = ω + α(|z| − √(2/π)) + γ z + β ln h
EGARCH = _model(
    "egarch",
    "GARCH on the log-variance, with leverage",
    forms.EXPONENTIAL,
    Parameter("omega", "constant in the log-variance"),
    Parameter("alpha", "weight of the last shock's size"),
    Parameter("gamma", "weight of the last shock, negative for leverage"),
    Parameter("beta", "persistence", -1, 1),
)
# √h' = ω + (α + γ[e < 0])|e| + β √h
TGARCH = _model(
    "tgarch", "threshold GARCH on the deviation", forms.THRESHOLD, OMEGA, _SIZE, _FALL, BETA, power=1.0
)
# √h'^δ = ω + α(|e| − γ e)^δ + β √h^δ
APARCH = _model(
    "aparch",
    "asymmetric power ARCH",
    forms.POWER,
    OMEGA,
    _SIZE,
    Parameter("gamma", "asymmetry, positive for leverage", -1, 1),
    BETA,
    Parameter("delta", "power of the deviation", 0.04, 4.01),
)
# h' = ω + α(e − γ √h)² + β h
NGARCH = _model(
    "ngarch",
    "GARCH with news shifted by the deviation",
    forms.SCALED_SHIFT,
    OMEGA,
    ALPHA,
    Parameter("gamma", "the shock that adds least variance, positive for leverage"),
    BETA,
)
# Engle's: h' = ω + α(e − γ)² + β h
AGARCH = _model(
    "agarch",
    "GARCH with shifted news",
    forms.SHIFT,
    OMEGA,
    ALPHA,
    Parameter("gamma", "the return that adds least variance, positive for leverage"),
    BETA,
)
# The next three blend `garch` with a second set of coefficients, which keeps h positive.
# The second set's share is 0 after a fall, 1 after a rise, and a half after neither.
SIGN_GARCH = _model("sign-garch", "GARCH that switches on the return's sign", forms.SIGN, *_PLAIN, *_TO)
# The share is G(slope (e − location)), and β does not change.
ST_GARCH = _model("st-garch", "smooth-transition GARCH", forms.SMOOTH, *_PLAIN, *_TO[:2], _SLOPE, _LOCATION)
# The share is G(slope (t/n − location)) at return t of n.
TV_GARCH = _model("tv-garch", "time-varying GARCH", forms.TIME, *_PLAIN, *_TO, _SLOPE, _LOCATION)
# Lanne and Saikkonen's: `garch` + weight F(h), for a gamma distribution function F.
LS_GARCH = _model(
    "ls-garch",
    "GARCH whose constant rises with the variance",
    forms.LEVEL,
    *_PLAIN,
    _WEIGHT,
    Parameter("level_shape", "shape of the gamma distribution", 0, 100),
    Parameter("level_scale", "scale of the gamma distribution", 0),
)
# `garch` + weight G(slope (e − location)), and the same for each further unit.
NN_GARCH = _model(
    "nn-garch",
    "GARCH with neural units",
    forms.NEURAL,
    *_PLAIN,
    _WEIGHT,
    Parameter("slope", "steepness of a unit, negative for leverage"),
    _LOCATION,
)

ARCH_FAMILY = (GARCH, GJR, EGARCH, TGARCH, APARCH, NGARCH)
FAMILY = (*ARCH_FAMILY, AGARCH, SIGN_GARCH, ST_GARCH, TV_GARCH, LS_GARCH, NN_GARCH)
