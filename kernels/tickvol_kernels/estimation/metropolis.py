"""Metropolis sampling of a few parameters, and the marginal likelihood by Chib's identity.

Each draw makes an independence proposal from a Student-t fitted during warm-up, which crosses the posterior
in one step, and a random-walk proposal, which keeps the chain moving in tails that the fit misses.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from tickvol_kernels.estimation.chains import checked_run, effective_size, summarise_chains
from tickvol_kernels.estimation.interface import Evidence, Fit
from tickvol_kernels.estimation.likelihood import Maximum, maximise
from tickvol_kernels.estimation.space import Space
from tickvol_kernels.filters.interface import Problem
from tickvol_kernels.models.interface import Values
from tickvol_kernels.numerics.checks import Floats

Density = Callable[[Values], float]

_FREEDOM = 5


class Target(Protocol):
    """One chain's view of the likelihood, given whatever latent variables it carries."""

    def propose(self, values: Values) -> float:
        """The log density at other parameters, with the latent variables held."""

    def accept(self) -> None:
        """Move to the parameters last proposed."""

    def refresh(self, tuning: bool) -> float:
        """Redraw the latent variables, with the parameters held. Gives the change in log density."""


class _Marginal(NamedTuple):
    propose: Density

    def accept(self) -> None:
        pass

    def refresh(self, tuning: bool) -> float:
        return 0.0


class _Student:
    def __init__(self, centre: Floats, covariance: Floats) -> None:
        self.centre, self.covariance, self.root = centre, covariance, np.linalg.cholesky(covariance)
        self._whiten, self._power = np.linalg.inv(self.root), (_FREEDOM + len(centre)) / 2
        self._constant = math.lgamma(self._power) - math.lgamma(_FREEDOM / 2)
        self._constant -= np.log(np.diag(self.root) * math.sqrt(_FREEDOM * math.pi)).sum()

    def draw(self, rng: np.random.Generator) -> Floats:
        stretch = math.sqrt(_FREEDOM / rng.chisquare(_FREEDOM))
        return self.centre + stretch * self.root @ rng.standard_normal(len(self.centre))

    def log_density(self, point: Floats) -> float:
        white = self._whiten @ (point - self.centre)
        return self._constant - self._power * math.log1p(white @ white / _FREEDOM)


class _Chain:
    def __init__(self, space: Space, target: Target, log_prior: Density, rng: np.random.Generator) -> None:
        self.target, self.rng, self.stride = target, rng, 2.4 / math.sqrt(len(space.names))
        self.density = space.guarded(
            lambda values: log_prior(values) + space.log_jacobian(values) + target.propose(values)
        )

    def move_to(self, point: Floats, height: float) -> bool:
        if possible := height > -math.inf:
            self.point, self.height = point, height
            self.target.accept()
        return possible

    def chance(self, point: Floats, height: float, proposal: _Student | None) -> float:
        """The probability of accepting a point from `proposal`, or else from a random walk."""
        bias = proposal.log_density(point) - proposal.log_density(self.point) if proposal else 0.0
        return math.exp(min(height - self.height - bias, 0))

    def step(self, proposal: _Student, tuning: bool) -> Floats:
        for source in (proposal, None):
            walk = self.stride * proposal.root @ self.rng.standard_normal(len(self.point))
            point = source.draw(self.rng) if source else self.point + walk
            height = self.density(point)
            if self.rng.random() < (chance := self.chance(point, height, source)):
                self.move_to(point, height)
        if tuning:
            self.stride *= math.exp((chance - 0.3) / 10)
        self.refresh(tuning)
        return self.point

    def refresh(self, tuning: bool) -> None:
        self.height += self.target.refresh(tuning)


def _log_mean(chances: Floats) -> tuple[float, float]:
    """The log of the mean of a chain's output, and that log's Monte Carlo variance."""
    mean = chances.mean()
    return np.log(mean), chances.var() / effective_size(chances) / mean**2


def posterior_mode(
    problem: Problem, log_likelihood: Density, log_prior: Density, starts: list[Values]
) -> Maximum:
    """It only places the first proposals, so `log_likelihood` may be approximate."""
    space = Space(problem, starts[0])
    return maximise(
        problem,
        lambda values: np.array([log_likelihood(values), log_prior(values), space.log_jacobian(values)]),
        starts,
    )


class Sampler:
    """Chains, one for each target, that have been spread around the mode and warmed up."""

    def __init__(
        self,
        mode: Maximum,
        log_prior: Density,
        targets: Sequence[Target],
        generators: Sequence[np.random.Generator],
        draws: int,
    ) -> None:
        self.space, self._log_prior, self._draws = mode.space, log_prior, draws
        unknown = np.isnan(np.diag(mode.covariance))
        self._proposal = _Student(mode.point, np.nan_to_num(mode.covariance) + np.diag(unknown * 0.25))
        self._chains = [
            _Chain(mode.space, target, log_prior, rng)
            for target, rng in zip(targets, generators, strict=True)
        ]
        for chain in self._chains:
            spread = (self._proposal.draw(chain.rng) for _ in range(100))
            if not any(chain.move_to(point, chain.density(point)) for point in spread):
                raise ValueError("the posterior cannot be computed for these returns")
        for share in (0.05, 0.1, 0.2):
            self._warm_up(max(int(share * draws), 20))

    def _warm_up(self, steps: int) -> None:
        points = np.array([chain.step(self._proposal, True) for chain in self._chains for _ in range(steps)])
        trust, old = len(points) / (len(points) + 100), self._proposal
        self._proposal = _Student(
            trust * points.mean(axis=0) + (1 - trust) * old.centre,
            trust * np.cov(points.T) + (1 - trust) * old.covariance,
        )

    def run(
        self, log_likelihood: Density, observe: Callable[[int], None] = lambda chain: None
    ) -> tuple[list[list[Values]], Evidence | None]:
        """Each chain's draws, and the evidence given the exact `log_likelihood`. `observe` sees each draw.

        After Chib and Jeliazkov, the posterior density at a central point is the rate of moves that would
        arrive there from the posterior, over the share of proposals that would be accepted on leaving it.
        """
        proposal, centre, draws = self._proposal, self._proposal.centre, []
        joint = self.space.guarded(
            lambda values: log_likelihood(values) + self._log_prior(values) + self.space.log_jacobian(values)
        )(centre)

        def at_centre(chain: _Chain) -> float:
            """Without latent variables it is the same throughout, and need not be computed again."""
            return joint if isinstance(chain.target, _Marginal) else chain.density(centre)

        checks = math.ceil(self._draws / 4)
        arriving, leaving = np.full((2, len(self._chains), checks), np.nan)
        for index, chain in enumerate(self._chains):
            points = []
            for draw in range(self._draws):
                points.append(chain.step(proposal, False))
                observe(index)
                if draw % 4 == 0:
                    arriving[index, draw // 4] = chain.chance(centre, at_centre(chain), proposal)
            draws.append(list(map(self.space.values, points)))
            if chain.move_to(centre, at_centre(chain)):
                for _ in range(20):  # The latent variables settle.
                    chain.refresh(False)
                for check in range(checks):
                    chain.refresh(False)
                    point = proposal.draw(chain.rng)
                    leaving[index, check] = chain.chance(point, chain.density(point), proposal)
        (arrival, arrival_noise), (departure, departure_noise) = _log_mean(arriving), _log_mean(leaving)
        evidence = joint - (proposal.log_density(centre) + arrival - departure)
        error = math.sqrt(arrival_noise + departure_noise)
        return draws, Evidence(float(evidence), error) if math.isfinite(evidence + error) else None


def by_parameter(draws: list[list[Values]], names: list[str]) -> dict[str, Floats]:
    return {name: np.array([[values[name] for values in chain] for chain in draws]) for name in names}


def sample_posterior(
    problem: Problem,
    log_likelihood: Density,
    log_prior: Density,
    start: Values,
    *,
    chains: int,
    draws: int,
    seed: int,
) -> Fit:
    """Sample a posterior whose prior is proper and normalised over the parameters named in `start`."""
    chains, draws = checked_run(chains, draws)
    generators = np.random.default_rng(seed).spawn(chains)
    mode = posterior_mode(problem, log_likelihood, log_prior, [start])
    sampler = Sampler(mode, log_prior, [_Marginal(log_likelihood)] * chains, generators, draws)
    sampled, evidence = sampler.run(log_likelihood)
    named = by_parameter(sampled, sampler.space.names)
    parameters, warnings = summarise_chains(named)
    means = problem.values | {name: each.estimate for name, each in parameters.items()}
    return Fit(
        parameters=parameters,
        log_likelihood=log_likelihood(problem.model.values(means)),
        warnings=warnings,
        details={"chains": chains, "draws": draws},
        draws=named,
        evidence=evidence,
    )
