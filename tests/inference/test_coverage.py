"""Intervals hold at small samples and rare events, and stay in range. bench/coverage/intervals.py has them all."""

import numpy as np
import pytest
from scipy import stats
from support import assert_mean, assert_share

import infimum as im
from infimum import inference

REPEATS = 1000


def assert_holds(measurements, truth):
    """At least 95% do, to within four standard errors."""
    _, _, lower, upper = np.array(list(measurements), float).T
    assert np.mean((lower <= truth) & (truth <= upper)) >= 0.95 - 4 * (0.95 * 0.05 / len(lower)) ** 0.5


@pytest.mark.parametrize(("count", "n"), [(0, 10**6), (1, 1000), (3, 15), (15, 15)])
def test_a_share_has_the_exact_binomial_interval(count, n):
    exact, hit = stats.binomtest(count, n).proportion_ci(), np.arange(n) < count
    np.testing.assert_allclose(inference.mean(hit)[2:], exact, rtol=1e-6)
    np.testing.assert_allclose(inference.RunLengths(np.ones(n), hit).distribution(1)[2:], exact, rtol=1e-6)


def test_no_event_is_not_shown_as_certainty():
    assert repr(inference.mean(np.zeros(10**6, bool))) == "0 in [0, 3.68887e-06]"


def test_a_mean_without_skew_has_students_interval():
    values = np.array([-3.0, -1, 0, 1, 3])
    np.testing.assert_allclose(inference.mean(values)[2:], stats.ttest_1samp(values, 0).confidence_interval())


@pytest.mark.parametrize("sign", [1, -1])
def test_a_mean_allows_for_skew_and_keeps_its_sign(sign):
    random = np.random.default_rng(0)
    assert_holds(np.transpose(inference.mean(sign * random.exponential(size=(15, 4000)))), sign)
    assert np.all(sign * np.array(inference.mean(sign * 50.0 * (np.arange(1000) == 0))[2:]) >= 0)


def test_a_mean_time_of_five_runs_holds_and_is_positive():
    found = [inference.RunLengths(row).mean() for row in np.random.default_rng(0).exponential(100, (3000, 5))]
    assert_holds(found, 100)
    assert min(one.lower for one in found) > 0


def test_the_running_time_of_few_hits_is_positive_and_lopsided():
    found = inference.RunLengths([100] * 3 + [1000] * 12, [True] * 3 + [False] * 12).expected_running_time()
    chance = np.array(stats.binomtest(3, 15).proportion_ci())[::-1]
    np.testing.assert_allclose([found.value, *found[2:]], 100 + 1000 * (1 / np.array([0.2, *chance]) - 1))


@pytest.mark.parametrize(("n", "chance"), [(15, 0.2), (5, 0.4), (15, 0.93), (200, 0.01)])
def test_the_running_time_holds(n, chance):
    random = np.random.default_rng(0)
    hits = random.random((REPEATS, n)) < chance
    evals = np.where(hits, random.exponential(100, hits.shape), 1000)
    found = [inference.RunLengths(*row, 1000).expected_running_time() for row in zip(evals, hits, strict=True)]
    assert_holds(found, 100 + 1000 * (1 / chance - 1))
    assert min(one.lower for one in found) > 0


def test_the_best_restart_is_not_flattered_by_its_choice():
    # No restart time changes the cost of a memoryless search, yet the least estimate of it is about half.
    times = np.random.default_rng(0).exponential(100, (REPEATS, 100))
    found = [inference.RunLengths(np.sort(row)).best_restart().cost for row in times]
    assert_holds(found, 100)
    assert_share([one.value < 100 for one in found], 0.5)


def test_the_best_restart_is_found():
    random = np.random.default_rng(0)
    # A quarter of the runs hit within 100. The rest hit late, or give up early at 40.
    kinds = random.choice(3, (200, 1000), p=[0.25, 0.5, 0.25])
    times = np.choose(kinds, [random.integers(91, 101, kinds.shape), 5000, 40])
    found = [inference.RunLengths(*row).best_restart() for row in zip(times, kinds < 2, strict=True)]
    assert {one.evals for one in found} == {100}
    assert_mean([1 / one.cost.value for one in found], 0.25 / (0.25 * 95.5 + 0.5 * 100 + 0.25 * 40))


def test_the_best_restart_without_a_hit_or_enough_runs():
    found = inference.RunLengths([50] * 10, False).best_restart()
    assert found.evals == 50 and found.cost.value == np.inf and 0 < found.cost.lower < np.inf
    with pytest.raises(ValueError, match="four runs"):
        inference.RunLengths([1, 2, 3]).best_restart()


def test_a_fit_from_the_scatter_has_students_interval():
    x, y = np.array([2.0, 4, 8, 16]), np.array([30.0, 95, 300, 880])
    found, theirs = inference.linear_fit(x, y).slope, stats.linregress(x, y)
    np.testing.assert_allclose(found[2:], stats.t.interval(0.95, 2, theirs.slope, theirs.stderr))


def test_a_lack_of_fit_is_reported_and_widens_the_errors():
    x = np.array([2.0, 4, 8, 16])
    y, stderr = 10 + 30 * x**1.2, np.array([0.1, 0.3, 1, 2])
    chi_squared = np.polyfit(np.log(x), np.log(y), 1, w=y / stderr, full=True)[1][0]
    with pytest.warns(UserWarning, match=f"no power law .* {chi_squared:.3g} on 2 degrees"):
        found = inference.power_fit(x, y, stderr)
    assert found.exponent.stderr > inference.power_fit(x, y).exponent.stderr
    assert inference.power_fit(x, y, stderr, check=False).exponent.stderr < found.exponent.stderr / 5
    assert inference.linear_fit(x, 0.1 + x / 3, 0).slope.stderr == 0


@pytest.mark.thorough
def test_the_least_values_serve_as_well_as_all_if_the_samples_size_is_given():
    values = np.sort(np.random.default_rng(0).random((100, 2000)) ** 0.4)
    whole, least = im.estimate_minimum(values), im.estimate_minimum(values[:, :160], n=2000)
    np.testing.assert_array_equal(least.lower, whole.lower)
    unsized = im.estimate_minimum(values[:, :160])
    assert unsized.success.mean() < whole.success.mean()
    np.testing.assert_array_equal(np.isnan(unsized.estimate), ~unsized.success)
    with pytest.raises(ValueError, match="n must be"):
        im.estimate_minimum(values, n=100)
