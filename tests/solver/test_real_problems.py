"""Residuals, scales, integers, equalities and hidden minima. bench/ has NIST's sets, CEC 2006 and bbob."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from support import assert_mean, assert_share, thorough

import infimum as im

TIMES = np.linspace(0, 4, 30)
SIGNAL = 2 * np.exp(-0.7 * TIMES) + 0.5 + 0.05 * np.random.default_rng(0).normal(size=30)


def values(problem, keys=10, **options):
    return np.array([im.minimize(problem, key=key, **options).fun for key in range(keys)])


def decay(p, xp=jnp):
    return p[0] * xp.exp(-p[1] * TIMES) + p[2] - SIGNAL


@pytest.mark.parametrize("kind", ["probes", thorough("gradient"), "host"])
def test_a_fit_and_its_errors_agree_with_scipy(kind, x64):
    fit = im.sum_of_squares(im.on_host(lambda p: decay(p, np)) if kind == "host" else decay)
    problem = im.Problem(fit, im.Box(np.zeros(3), 10))
    result = im.minimize(problem, im.LevenbergMarquardt(kind == "gradient"), key=0, max_evals=300, x0=[1, 1, 1])
    best, covariance = optimize.curve_fit(lambda _, *p: decay(p, np), TIMES, np.zeros(30), [1, 1, 1])
    assert result.status == im.Status.CONVERGED
    np.testing.assert_allclose(result.x, best, rtol=1e-5)
    np.testing.assert_allclose(im.standard_errors(problem, result.x), np.diag(covariance) ** 0.5, rtol=1e-3)


def test_a_fit_copes_with_deficient_rank_and_nan(x64):
    fit = im.sum_of_squares(lambda p: jnp.sqrt(p[0] + p[1]) * TIMES - 0.1 * TIMES)
    problem = im.Problem(fit, im.Box([-9, -9], [9, 9]))
    assert im.minimize(problem, im.LevenbergMarquardt(), key=0, max_evals=300, x0=[4, 5]).fun < 1e-8


@pytest.mark.parametrize("log", [thorough(True), False])
def test_parameters_of_very_different_sizes(log):
    doses = np.geomspace(1e-9, 1e-3, 25)

    def response(p):
        return p[0] * doses / (p[1] + doses) + p[2] * doses

    box = im.Box([1e-3, 1e-12, 1e-3], [1e4, 1, 1e8], log=log)
    problem = im.Problem(lambda p: jnp.mean((response(p) / response([40, 3e-7, 2e4]) - 1) ** 2), box)
    # Without log=True, float32 now and then leaves a run on the plateau where the last term is negligible.
    assert np.sum(values(problem, max_evals=5000, target=1e-7) < 1e-6) >= (10 if log else 8)


def test_a_periodic_variable_crosses_its_seam():
    phases = np.array([0.05, 6.25, 3, 6.2, 0.1, 0.02])
    problem = im.Problem(lambda x: jnp.sum(1 - jnp.cos(x - phases)), im.Box(np.zeros(6), 2 * np.pi, periodic=True))
    assert values(problem, max_evals=500).max() < 1e-5


@pytest.mark.thorough
def test_a_knapsack_has_the_value_of_an_exact_solver():
    worth, weight = np.random.default_rng(0).integers(5, 60, (2, 12)).astype(float)
    exact = optimize.milp(-worth, integrality=1, bounds=(0, 1), constraints=(weight, 0, weight.sum() / 2)).fun
    sack = im.Region(im.Box(np.zeros(12), 1, integer=True), lambda x: weight @ x - weight.sum() / 2)
    np.testing.assert_allclose(
        values(im.Problem(lambda x: -worth @ x, sack), max_evals=5000, target=exact + 0.5), exact
    )


def test_an_integer_variable_does_not_freeze():
    problem = im.Problem(
        lambda x: jnp.sum((x - np.array([7, 0.3])) ** 2), im.Box([0, 0], [9, 1], integer=[True, False])
    )
    assert im.minimize(problem, im.SolisWets(step_size=0.01), key=0, max_evals=2000, x0=[0, 0]).x[0] == 7


def test_the_uniform_law_of_each_kind_of_variable():
    x = np.asarray(im.sample(im.Box([1e-3, 1], [1e3, 4], log=[True, False], integer=[False, True]), 0, 8000))
    assert_mean(np.log10(x[:, :1]) ** [1, 2], [0, 3])
    assert_share(x[:, 1:] == [1, 2, 3, 4], 0.25)


def g05():
    def equalities(x):
        a, b = x[2], x[3]
        first, second = jnp.array([-a, a, b]) - 0.25, jnp.array([-b, a - b, b - a]) - 0.25
        return 1000 * (jnp.sin(first) + jnp.sin(second)) + jnp.array([894.8 - x[0], 894.8 - x[1], 1294.8])

    box = im.Box([0, 0, -0.55, -0.55], [1200, 1200, 0.55, 0.55])
    region = im.Region(box, lambda x: jnp.array([x[2] - x[3], x[3] - x[2]]) - 0.55, equalities=equalities)
    return im.Problem(lambda x: 3 * x[0] + 1e-6 * x[0] ** 3 + 2 * x[1] + 2e-6 / 3 * x[1] ** 3, region), 5126.498


def g10():
    def limits(x):
        linear = [(x[3] + x[5]) / 400 - 1, (x[4] + x[6] - x[3]) / 400 - 1, (x[7] - x[4]) / 100 - 1]
        first = 100 * x[0] - x[0] * x[5] + 833.33252 * x[3] - 83333.333
        second, third = x[1] * (x[3] - x[6]) + 1250 * (x[4] - x[3]), x[2] * (x[4] - x[7]) + 1250000 - 2500 * x[4]
        return jnp.array([*linear, first, second, third])

    box = im.Box([100, 1000, 1000, *[10] * 5], [10_000] * 3 + [1000] * 5)
    return im.Problem(lambda x: jnp.sum(x[:3]), im.Region(box, limits)), 7049.248


@pytest.mark.parametrize("build", [g05, thorough(g10)])
@pytest.mark.thorough
def test_tiny_regions_need_no_feasible_point(build, x64):
    problem, least = build()
    assert values(problem, 2, max_evals=20_000, target=least + 1e-3) == pytest.approx(least, abs=2e-3)


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


@pytest.mark.parametrize("bound", [1e6, 1e20])
def test_bounds_that_mean_no_bound(bound, x64):
    problem = im.Problem(rosenbrock, im.Box([-bound] * 2, bound))
    assert values(problem, 3, max_evals=3000, x0=[-1.2, 1], target=1e-9).max() < 1e-8


def test_moves_along_one_axis_solve_a_separable_objective():
    problem = im.Problem(lambda x: -jnp.sum(x * jnp.sin(jnp.sqrt(jnp.abs(x)))), im.Box(np.full(10, -500), 500))
    assert values(problem, 5, max_evals=8000, target=-4189.8).max() < -4189.7


@pytest.mark.thorough
def test_a_separable_objective_of_many_variables_is_swept_and_then_polished(x64):
    # Stretched ripples, which no step crosses in every variable at once.
    def ripples(x):
        z = (x - np.linspace(-3, 3, 24)) * np.geomspace(1, 3, 24)
        return jnp.sum(z**2 + 10 - 10 * jnp.cos(2 * np.pi * z))

    # 143 of 200 other keys solve it.
    assert_share(
        values(im.Problem(ripples, im.Box(np.full(24, -5), 5)), 40, max_evals=40_000, target=1e-9) < 1e-9, 0.71
    )


def test_noise_that_is_far_below_the_differences_costs_little_and_outliers_are_survived():
    def noisy(x, key, case):
        true = jnp.sum((x - 1) ** 2)
        return jnp.array([true * jnp.exp(jax.random.normal(key)), true + 0.1 * jax.random.cauchy(key)])[case]

    for case, bound in enumerate([1e-9, 0.05]):
        problem = im.Problem(noisy, im.Box(np.full(5, -5), 5), case, noisy=True)
        assert np.sum((im.minimize(problem, key=0, max_evals=10_000).x - 1) ** 2) < bound
