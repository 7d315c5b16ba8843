import numpy as np
import pytest
from scipy import stats

from tickvol_kernels.steps import sv_particles
from tickvol_kernels.steps.cusum import CUSUM_STATE_SIZE
from tickvol_kernels.steps.sv_particles import GateOptions, StepParameters

KEY = np.uint64(7)
PARAMETERS = StepParameters(0.1, 0.95, 0.25, -0.6, 0.3, 0.05, 9.0, 0.0, -0.075, False)
OPEN = GateOptions(0.0, 1e9, False, False)


class Cloud:
    def __init__(self, count, mean=0.0, sd=0.5):
        self.particles, self.weights = sv_particles.new_rows(2, count)
        self.cusum_state, self.scratch, self.steps = (
            np.zeros(CUSUM_STATE_SIZE),
            sv_particles.new_scratch(count),
            0,
        )
        sv_particles.start(self.particles, self.weights, mean, sd, KEY, 0)

    def step(self, y, parameters=PARAMETERS, gate_options=OPEN, cell=0.0):
        self.steps += 1
        rows = self.particles, self.weights, self.cusum_state, self.scratch
        return sv_particles.step(*rows, y, cell, parameters, gate_options, KEY, self.steps)


def plain_step(y, parameters):
    """The same step from N(0, 0.5²), by integration in float64."""
    nodes, masses = np.polynomial.hermite_e.hermegauss(60)
    x, eta, mass = 0.5 * nodes[:, None], nodes[None, :], np.outer(masses, masses) / (2 * np.pi)
    x = (
        x + 0 * eta
        if parameters.lagged
        else parameters.mu + parameters.phi * (x - parameters.mu) + parameters.sigma * eta
    )
    rho = 0 if parameters.lagged else parameters.rho
    weight, scale, jump = np.array(
        [
            [1 - parameters.tail_weight, parameters.tail_weight],
            [1, parameters.tail_scale],
            [0, parameters.jump_variance],
        ]
    )[..., None, None]
    centre = np.sqrt(scale * np.exp(x)) * (rho * eta - parameters.shift)
    returns = stats.norm(centre, np.sqrt(scale * np.exp(x) * (1 - rho**2) + parameters.noise_variance + jump))
    prior = weight * mass
    posterior = prior * returns.pdf(y)
    density, predicted = posterior.sum(), np.sum(prior * centre)
    mean = np.sum(posterior * x) / density
    return {
        "mean": mean,
        "variance": np.sum(posterior * (x - mean) ** 2) / density,
        "level": np.sum(posterior * np.exp(x)) / density,
        "log_density": np.log(density),
        "tail_probability": np.sum(prior * (returns.cdf(-abs(y)) + returns.sf(abs(y)))),
        "below": np.sum(prior * returns.cdf(y)),
        "tail_share": posterior[1].sum() / density,
        "predicted_variance": np.sum(prior * (returns.var() + centre**2)) - predicted**2,
    }


@pytest.mark.parametrize("y", [0.0, 1.2, -4.0])
@pytest.mark.parametrize(
    "parameters",
    [
        PARAMETERS,
        PARAMETERS._replace(tail_weight=0.0, noise_variance=0.0),
        PARAMETERS._replace(lagged=True, shift=0.0, jump_variance=5.0),
    ],
)
def test_the_simd_step_matches_a_plain_one(y, parameters):
    found = Cloud(1 << 17).step(y, parameters)._asdict()
    for name, expected in plain_step(y, parameters).items():
        assert found[name] == pytest.approx(expected, rel=0.02, abs=0.004 if name == "mean" else 1e-5), name


def test_a_gated_return_leaves_only_the_prediction():
    for parameters in PARAMETERS, PARAMETERS._replace(lagged=True):
        cloud = Cloud(1 << 14)
        assert cloud.step(-60.0, parameters, OPEN._replace(gate=1e-4)).gated
        mean, variance, _ = sv_particles.moments(cloud.particles, cloud.weights)
        assert (mean, variance) == pytest.approx((0.005, 0.95**2 * 0.25 + 0.25**2), abs=0.015)


def test_one_step_of_a_coarse_price_grid_is_no_outlier_and_zeros_raise_no_alarm():
    cloud, gate_options = Cloud(256, sd=0.1), GateOptions(1e-4, 7.0, False, False)
    parameters = PARAMETERS._replace(sigma=0.01, rho=0.0, shift=0.0, tail_weight=0.0)
    assert not cloud.step(8.0, parameters, gate_options, cell=16.0).gated
    assert not any(cloud.step(0.0, parameters, gate_options, cell=3.5).alarm for _ in range(200))
    assert any(cloud.step(0.0, parameters, gate_options).alarm for _ in range(10))


@pytest.mark.parametrize("lagged", [False, True])
@pytest.mark.parametrize("gate_options", [OPEN, GateOptions(1e-4, 7.0, True, True)])
@pytest.mark.parametrize("fault", ["huge return", "far cloud", "zero weights", "lost values"])
def test_the_cloud_recovers_after_every_weight_underflows(fault, gate_options, lagged):
    parameters = PARAMETERS._replace(noise_variance=0.0, tail_weight=0.0, lagged=lagged)
    cloud = Cloud(256, mean=-35.0 if fault == "far cloud" else 0.0)
    if fault == "zero weights":
        cloud.weights[:] = 0
    if fault == "lost values":
        cloud.particles[:] = cloud.weights[:] = np.nan
    returns = np.random.default_rng(0).normal(size=200)
    returns[:3] *= 1e200 if fault == "huge return" else 1
    for y in returns:
        outcome = cloud.step(y, parameters, gate_options)
        assert np.isfinite(outcome).all()
        assert cloud.weights.sum() == pytest.approx(1, abs=1e-4)
        assert np.isfinite(cloud.particles).all()
    assert abs(outcome.mean) < 1
    assert outcome.ess > 30


def test_nothing_is_carried_in_the_scratch():
    clean, soiled = Cloud(48), Cloud(48)
    soiled.scratch = sv_particles.new_scratch(512)
    for y in np.random.default_rng(1).normal(size=50):
        soiled.scratch[:] = np.nan
        assert clean.step(y) == soiled.step(y)
