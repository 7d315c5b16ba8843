from itertools import pairwise

import numpy as np
import pytest
from scipy import stats

from tickvol.offline.backtest import rivals
from tickvol.offline.backtest.statistics import coverage, independence, kupiec, shortfall, traffic_light


def record(hits, level):
    return coverage(-2.0 * hits, np.ones(len(hits)), level)


def test_the_ratios_are_those_of_published_libraries():
    """The values are from vartests 0.4.1 and christoffersen-lib 0.1.9."""
    found = record(np.isin(np.arange(250), [10, 11, 50, 120, 121, 122, 200]), 0.99)
    assert (found.kupiec.statistic, found.kupiec.p_value) == pytest.approx((5.496990448, 0.01904923089))
    assert found.independence.statistic == pytest.approx(13.48756352)
    assert found.independence.p_value == pytest.approx(0.0002401498219)
    assert found.conditional_coverage.p_value == pytest.approx(np.exp(-(5.496990448 + 13.48756352) / 2))


@pytest.mark.parametrize("seed", range(5))
def test_the_ratios_are_scipy_s_g_tests(seed):
    hits, table = np.random.default_rng(seed).random(400) < 0.08, np.zeros((2, 2))
    for before, after in pairwise(hits):
        table[int(before), int(after)] += 1
    pairs = stats.chi2_contingency(table, correction=False, lambda_="log-likelihood")
    rate = stats.power_divergence([hits.sum(), (~hits).sum()], [20, 380], lambda_="log-likelihood")
    assert independence(hits).p_value == pytest.approx(pairs.pvalue)
    assert kupiec(hits.sum(), 400, 0.95).p_value == pytest.approx(rate.pvalue)


def test_the_zones_are_the_basel_committee_s():
    assert [traffic_light(count, 250) for count in range(12)] == ["green"] * 5 + ["yellow"] * 5 + ["red"] * 2
    assert [traffic_light(count, 500) for count in (8, 9, 14, 15)] == ["green", "yellow", "yellow", "red"]
    assert traffic_light(0, 3) == "green"


def test_few_spans_can_fail_but_not_pass():
    assert record(np.zeros(60, bool), 0.99).verdict == "too few"
    assert record(np.zeros(1, bool), 0.99).verdict == "too few"
    assert record(np.ones(5, bool), 0.99).verdict == "understated"
    assert record(np.zeros(250, bool), 0.99).verdict == "pass"
    assert record(np.zeros(1_000, bool), 0.99).verdict == "overstated"
    assert record(np.arange(1_000) % 100 < 5, 0.95).verdict == "clustered"
    assert record(np.arange(1_000) % 20 == 0, 0.95).verdict == "pass"


def test_a_right_forecast_fails_at_the_nominal_rate_and_a_low_one_nearly_always():
    law, ones = stats.t(5), np.ones(1_000)
    samples = law.rvs((600, len(ones)), random_state=np.random.default_rng(0))
    inner, edge = law.ppf([0.95, 0.975])
    beyond = law.expect(lb=edge, conditional=True)

    def rejected(scale):
        records = [coverage(each, scale * inner * ones, 0.95) for each in samples]
        tails = [shortfall(each, scale * edge * ones, scale * beyond * ones) for each in samples]
        tests = [[each.kupiec for each in records], [each.conditional_coverage for each in records], tails]
        return [np.mean([each.p_value < 0.05 for each in test]) for test in tests]

    assert rejected(1.0) == pytest.approx([0.05] * 3, abs=0.025)
    assert min(rejected(0.75)) > 0.95


def test_a_right_value_at_risk_does_not_hide_a_low_shortfall():
    profits = np.where(np.arange(1_000) % 40 == 0, -6.0, 0.0)
    found = shortfall(profits, np.full(1_000, 2.0), np.full(1_000, 3.0))
    assert (found.exceptions, found.verdict) == (25, "understated")
    assert (found.loss_ratio, found.z2) == pytest.approx((2, -1))


def test_riskmetrics_is_the_published_recursion():
    profits = np.random.default_rng(1).standard_normal(600)
    variance = 0.06 * 0.94 ** np.arange(599) @ profits[-2::-1] ** 2
    expected = np.sqrt(variance) * np.array([1.644854, 1.959964, 2.326348, 2.337803])
    assert rivals.riskmetrics(profits)[-1] == pytest.approx(expected)


def test_filtered_simulation_learns_the_heavy_tails_that_riskmetrics_misses():
    profits = np.random.default_rng(2).standard_t(4, 8_000)
    normal, filtered = (
        coverage(profits[500:], rival(profits)[500:, 2], 0.99)
        for rival in (rivals.riskmetrics, rivals.filtered_historical)
    )
    assert normal.verdict == "understated"
    assert filtered.rate == pytest.approx(0.01, abs=0.002)
