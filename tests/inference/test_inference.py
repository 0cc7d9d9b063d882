"""Estimates and intervals from values in hand, and summaries of hitting times."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import assert_mean, assert_share, study

import infimum as im
from infimum import inference, theory

VALUES = [1.79, 1.31, 1.58, 1.47, 1.66, 2.5]


def least_values(alpha, k, runs=20_000, n=1e9):
    """The k least of n values with minimum 0, scaled so that kappa_n is 1."""
    return (n * theory.sample_smallest(0, n, k, runs)) ** (1 / alpha)


def test_coverage_under_pure_random_search():
    done = study(im.problems.sphere(3), im.PureRandomSearch(), runs=4000, max_evals=1000, keep=5)
    assert_share(im.estimate_minimum(done.smallest, tail_index=1.5).lower <= 0, 0.95)


@pytest.mark.parametrize("alpha", [0.5, 5])
def test_each_end_misses_as_often_as_it_should(alpha):
    y = least_values(alpha, 5)
    both = im.estimate_minimum(y, tail_index=alpha, level=0.9, two_sided=True)
    assert_share(np.stack([both.lower > 0, both.upper < 0], axis=1), 0.05)
    assert_share(inference.minimum_p_value(y, 0, tail_index=alpha) < 0.1, 0.1)
    assert_share(im.estimate_minimum(y, tail_index=2).lower <= 0, inference.interval_coverage(5, alpha, 2))
    assert_mean(im.estimate_minimum(y, tail_index=alpha, estimator="unbiased").estimate, 0)
    assert_mean(im.estimate_minimum(y, tail_index=alpha).estimate ** 2, inference.least_squared_error(5, alpha))


@pytest.mark.parametrize("alpha", [1, 2.5])
def test_an_unknown_index_is_allowed_for(alpha):
    values = np.random.default_rng(0).random((400, 2000)) ** (1 / alpha)
    found = im.estimate_minimum(values)
    assert found.success.mean() > 0.75
    assert np.mean(found.lower <= 0) >= 0.95 - 4 * (0.95 * 0.05 / 400) ** 0.5
    assert np.median(found.tail_index) == pytest.approx(alpha, rel=0.1)
    known = im.estimate_minimum(values, tail_index=alpha)
    assert 1 < np.median(found.upper - found.lower) / np.median(known.upper - known.lower) < 10


def test_the_estimators_of_the_index_find_it():
    y = least_values(2.5, 400, runs=300)
    assert_mean(399 / 400 / 2.5 - 1 / inference.hill(y, 0), 0)
    assert np.median(inference.pickands(y, k=100)) == pytest.approx(2.5, rel=0.1)
    assert np.nanmedian(inference.hall(y).tail_index) == pytest.approx(2.5, rel=0.1)


@pytest.mark.parametrize(("alpha", "k", "low", "high"), [(2, 5, 0.86, 0.95), (5, 20, 1.0, 1.04)])
def test_the_efficiencies_of_figure_2_8(alpha, k, low, high):
    y = (-100 * np.log1p(-theory.sample_smallest(0, 100, k, 10_000))) ** (1 / alpha)
    for estimator, (least, most) in {"optimal": (0.98, 1.03), "likelihood": (low, high)}.items():
        error = inference.mean(im.estimate_minimum(y, tail_index=alpha, k=k, estimator=estimator).estimate ** 2)
        efficiency, noise = inference.least_squared_error(k, alpha) / error.value, 3 * error.stderr / error.value
        assert least - noise <= efficiency <= most + noise


def test_every_kind_of_array_gives_one_answer():
    for values in (np.array(VALUES), pandas.Series(VALUES, index=list("abcdef")), jnp.array(VALUES), [*VALUES, np.nan]):
        assert im.estimate_minimum(values, tail_index=2.5).estimate == pytest.approx(0.9459233, rel=1e-5)
    assert im.estimate_minimum(VALUES, tail_index=2.5).estimate.dtype == np.float64
    assert im.estimate_minimum(pandas.DataFrame([VALUES] * 3), tail_index=2.5).lower.shape == (3,)


@pytest.mark.parametrize(
    "function",
    [
        lambda y: im.estimate_minimum(y, tail_index=y[0] + 1).lower,
        lambda y: im.estimate_minimum(y, tail_index=3, estimator="likelihood").estimate,
        lambda y: im.estimate_minimum(y).tail_index,
        lambda y: inference.minimum_p_value(y, -0.1, tail_index=2),
        lambda y: inference.hill(y, 0) + inference.pickands(y, k=20) + inference.index_free_pivot(y, 0),
        lambda y: inference.hall(y).minimum,
        lambda y: inference.efficiency(5, y[0] + 1, "two_point") + inference.interval_coverage(5, y[0] + 1, 2),
        lambda y: inference.minima_posterior(30 + y[0] // 1, 7).unseen_share,
    ],
)
def test_jit_and_vmap_agree_with_the_host(function):
    y = least_values(2, 200, runs=2)
    np.testing.assert_allclose(jax.jit(jax.vmap(function))(y), [function(row) for row in y], rtol=5e-3, atol=5e-3)


@given(st.floats(-1e3, 1e3), st.floats(-9, 9))
def test_an_estimate_moves_with_the_values(shift, log_scale):
    scale, plain = 10**log_scale, im.estimate_minimum(VALUES, tail_index=2)
    moved = im.estimate_minimum(scale * (np.array(VALUES) + shift), tail_index=2)
    for name in ("estimate", "lower", "upper"):
        assert getattr(moved, name) / scale - shift == pytest.approx(getattr(plain, name), abs=1e-9)


def test_a_tie_at_the_record_needs_a_known_index():
    assert im.estimate_minimum([1, 1, 2, 3, 5], tail_index=1).estimate == pytest.approx(0.2)
    assert "tie" in im.estimate_minimum([1, 1, 2, 3, 5]).message


@pytest.mark.parametrize("tail_index", [None, 1])
@pytest.mark.parametrize(
    ("values", "status"),
    [([2] * 5, "TIED_VALUES"), ([1, 2, 3], "TOO_FEW_VALUES"), ([1, 2, 3, np.nan, np.inf], "TOO_FEW_VALUES")],
)
def test_no_interval_is_given_without_grounds(values, status, tail_index):
    found = im.estimate_minimum(values, tail_index=tail_index)
    assert found.status == im.Status[status] and not found.success and found.lower == -np.inf


def test_neither_end_exceeds_the_record():
    found = im.estimate_minimum([1, 2, 4], k=3, two_sided=True)
    assert found.lower < found.upper <= 1


def test_the_dodo():
    # Sightings from Roberts and Solow (2003).
    years = -np.array([1662, 1638, 1631, 1628, 1628, 1611, 1607, 1602, 1601, 1598])
    found = im.estimate_minimum(years, tail_index=1 / 0.3846583709, k=10, two_sided=True)
    assert found.estimate == pytest.approx(-1690.4178615, abs=1e-6)
    np.testing.assert_allclose([found.lower, found.upper], [-1784.894, -1669.458], atol=1e-3)
    assert im.estimate_minimum(years, k=10).estimate == pytest.approx(-1690.4178615, abs=1e-6)


@pytest.mark.parametrize("alpha", [0.02, 1e4])
def test_extreme_k_and_index_do_not_overflow(alpha):
    assert inference.linear_weights(10_000, alpha).sum() == pytest.approx(1)
    found = im.estimate_minimum(np.arange(10_000.0), tail_index=alpha, k=10_000)
    assert found.success and -np.inf < found.lower < found.upper and np.isfinite(found.estimate)


def test_the_bayes_test_weighs_its_costs():
    posterior = inference.minima_posterior(30, 7)
    assert not posterior.accepts_all_found() and posterior.accepts_all_found(effort_cost=7)


def test_misses_are_censored_and_the_intervals_cover():
    times = np.random.default_rng(0).exponential(100, (500, 200))
    studies = [inference.RunLengths(np.minimum(row, 150), row < 150) for row in times]
    assert all(np.isnan(one.mean().value) and one.certain_by(0.01).value == np.inf for one in studies)
    for summary, truth in [
        (lambda one: one.expected_running_time(), 100),
        (lambda one: one.quantile(0.5), 100 * np.log(2)),
        (lambda one: one.distribution(100), 1 - np.exp(-1)),
    ]:
        assert_share([(found := summary(one)).lower <= truth <= found.upper for one in studies], 0.95)


def test_fits_agree_with_scipy():
    x, y = np.array([2.0, 4, 8, 16, 32]), np.array([30.0, 95, 300, 880, 2700])
    for ours, theirs in [
        (inference.linear_fit(x, y)[0], stats.linregress(x, y)),
        (inference.power_fit(x, y)[0], stats.linregress(np.log(x), np.log(y))),
    ]:
        np.testing.assert_allclose(ours[:2], [theirs.slope, theirs.stderr])
