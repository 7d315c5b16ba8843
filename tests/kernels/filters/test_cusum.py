import numpy as np
import pytest
from scipy import stats

from tests.support.sv import Case
from tickvol_kernels.steps.cusum import CUSUM_STATE_SIZE, rejects, size_score


@pytest.mark.parametrize("model", ["svl", "svl2"])
def test_the_gate_and_cusum_raise_false_alarms_at_their_stated_rates(model):
    found = Case(model, 500_000).run("particle", particles=512, gate=1e-4, false_alarm_steps=10_000).extra
    assert 0.5e-4 < found["gated"].mean() < 2e-4
    assert 0.5e-4 < np.mean(found["alarm"] != 0) < 2e-4
    assert stats.kstest(found["normal_score"][:20_000], "norm").pvalue > 0.001


def test_silvermans_kernel_is_right_in_the_body_and_too_thin_in_the_far_tail():
    tails = (
        Case("svl2", 60_000).run("particle", particles=512, gate_kernel="silverman").extra["tail_probability"]
    )
    assert np.mean(tails < 0.05) == pytest.approx(0.05, rel=0.25)
    assert np.mean(tails < 1e-4) > 2e-4


@pytest.mark.parametrize(("factor", "direction"), [(5, 1), (0.2, -1)])
def test_a_lasting_change_raises_an_alarm_and_passes_the_gate(factor, direction):
    changed = Case("sv", 1000, phi=0.999, sigma=0.03)
    changed.returns[500:] *= factor
    found = changed.run("particle", gate=1e-3)
    first = np.flatnonzero(found.extra["alarm"])[0]
    assert 500 <= first < 530
    assert found.extra["alarm"][first] == direction
    assert np.mean((found.log_variance - changed.path.log_variance)[-100:]) == pytest.approx(
        2 * np.log(factor), abs=0.5
    )


def test_scores_are_normal_deviates_until_they_are_clamped():
    for probability in 1e-4, 0.1, 0.5, 0.97:
        assert size_score(probability) == pytest.approx(stats.norm.isf(probability), abs=5e-4)
    assert (size_score(0.0), size_score(1.0)) == (4, -4)


def test_the_gate_opens_on_a_run_of_outliers_and_closes_again():
    cusum_state = np.zeros(CUSUM_STATE_SIZE)
    assert [rejects(cusum_state, True) for _ in range(4)] == [True, True, False, False]
    assert not any(rejects(cusum_state, False) for _ in range(30))
    assert rejects(cusum_state, True)
