"""A model that JAX sees as flat steps gets the errors of the smooth function that it stands for."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import optimize

import infimum as im
from infimum.fitting.staircases import is_staircase

pytestmark = pytest.mark.thorough
T = np.linspace(0, 5, 30)
Y = 5 * np.exp(-0.4 * T) + 1 + 0.05 * np.random.default_rng(0).normal(size=30)
BEST, COVARIANCE = optimize.curve_fit(lambda t, a, k, c: a * np.exp(-k * t) + c, T, Y, [5, 0.4, 1])
TABLE = np.exp(-np.linspace(0, 30, 3_000_001))


def by_bisection(z):
    def halved(_, ends):
        middle = (ends[0] + ends[1]) / 2
        is_low = -jnp.log(middle) > z
        return jnp.where(is_low, middle, ends[0]), jnp.where(is_low, ends[1], middle)

    return lax.fori_loop(0, 60, halved, (jnp.zeros_like(z), jnp.ones_like(z) + 1))[0]


def from_table(z):
    return jnp.asarray(TABLE)[jnp.round(z * 1e5).astype(int)]


@pytest.mark.parametrize("decay", [by_bisection, from_table])
def test_errors_are_those_of_the_smooth_model(decay):
    fun = im.sum_of_squares(lambda p, t: p[0] * decay(p[1] * t) + p[2] - Y, where=lambda t: t >= 0)
    report = im.fit_summary(im.Problem(fun, im.Box([0, 0, -5], [9, 5, 5]), (T,)), BEST)
    errors = np.sqrt(np.diag(COVARIANCE))
    np.testing.assert_allclose(report.to_pandas()["stderr"], errors, rtol=0.03)
    assert report.propagate(lambda p: decay(p[1])).stderr == pytest.approx(np.exp(-BEST[1]) * errors[1], rel=0.03)


def test_a_count_on_a_grid_has_the_error_of_the_width_that_it_measures():
    grid = np.linspace(0, 1, 100_001)
    report = im.fit_summary(
        im.Problem(im.sum_of_squares(lambda p: p[0] * jnp.exp(-p[1] * T) + p[2] - Y), im.Box([0, 0, -5], 9)), BEST
    )
    for count in (lambda p: jnp.sum(grid < p[1]), lambda p: jnp.searchsorted(grid, p[1])):
        assert report.propagate(count).stderr == pytest.approx(1e5 * COVARIANCE[1, 1] ** 0.5, rel=0.03)


def test_a_few_choices_are_no_staircase():
    def few(x):
        steps = lax.fori_loop(0, 50, lambda i, v: v + jnp.where(i > 3, x, 1), x)
        return jnp.where(steps > 0, jnp.interp(x, T, Y), x % 2)

    assert not is_staircase(few, 1.0) and is_staircase(by_bisection, 1.0)


def test_a_model_that_centres_its_times_is_drawn_as_it_was_fitted():
    def model(p, t):
        return p[0] + p[1] * (t - t.mean())

    t = np.array([9.0, 0, 1, 2])
    report = im.fit_summary(im.Problem(im.sum_of_squares(lambda p: model(p, t) - t), im.Box([-9, -9], 9)), [3.0, 1.0])
    ax = im.plot.fit(report, model, t, t)
    np.testing.assert_allclose(*next(line for line in ax.lines if line.get_label() == "fit").get_data(), atol=1e-9)
