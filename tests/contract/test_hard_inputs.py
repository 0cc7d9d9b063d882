"""Inputs that other optimisers get wrong. Those that reach every method are in test_contract.py."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import METHODS, assert_mean, study

import infimum as im


def sphere(x):
    return jnp.sum(x**2)


def test_a_pinned_variable_is_exact_in_every_call():
    seen = []

    def f(x):
        seen.append(x[1])
        return (x[0] - 1) ** 2 + (x[1] - 2) ** 2 + x[2] ** 2

    box = im.Box([-3, 5, -3], [3, 5, 3])
    result = im.minimize(im.Problem(im.on_host(f), box), im.SolisWets(), key=0, max_evals=400)
    assert box.dim == 2 and set(seen) == {5} and len(seen) == result.nfev
    np.testing.assert_allclose([result.fun, *result.x], [9, 1, 5, 0], atol=5e-3)


@pytest.mark.parametrize("name", METHODS)
def test_with_every_variable_pinned_one_evaluation_is_made(name):
    result = im.minimize(im.Problem(sphere, im.Box([1, 2], [1, 2])), METHODS[name], key=0, max_evals=100)
    assert (result.fun, result.nfev, result.success) == (5, 1, True)


@pytest.mark.parametrize(
    "build",
    [
        lambda: im.Box([1, 2], [1, 2]),
        lambda: im.Box([0.5, 1.5], [1.5, 2.5], integer=True),
        lambda: im.Polytope(A_eq=[[1, 1], [1, -1]], b_eq=[3, -1]),
        lambda: im.Polytope([[-1, 0], [0, -1], [1, 1]], [-1, -2, 3]),
        lambda: im.Region(im.Box([1, 2], [1, 2]), lambda x: x[0] - 5),
        lambda: im.Surface(lambda u: jnp.array([u[0], 2 * u[0]]), im.Box([1], [1])),
        lambda: im.FiniteSet([[1, 2]]),
    ],
)
def test_a_domain_of_one_point_gives_that_point(build):
    problem = im.Problem(sphere, build())
    one, many = im.minimize(problem, key=0, max_evals=9), study(problem, runs=2, max_evals=9, tile=2)
    np.testing.assert_allclose([one.x, *many.x, *im.sample(problem.domain, 0, 2)], [[1, 2]] * 5, rtol=1e-6)
    assert one.success and many.success.all() and one.nfev == 1


@pytest.mark.parametrize("method", [im.SolisWets(), None])
@pytest.mark.thorough
def test_a_half_line_is_searched(method):
    problem = im.Problem(lambda x: (x[0] - 3) ** 2, im.Box([0], [np.inf]))
    assert im.minimize(problem, method, key=0, max_evals=500, x0=[0]).x[0] == pytest.approx(3, abs=1e-3)


@pytest.mark.parametrize("name", [name for name, method in METHODS.items() if method.needs_uniform_law])
def test_a_method_that_needs_a_uniform_law_names_the_unbounded_coordinate(name):
    with pytest.raises(ValueError, match=r"x\[1\] is unbounded.*SolisWets"):
        METHODS[name].bind(im.Problem(sphere, im.Box([0, 0], [1, np.inf])))


@pytest.mark.parametrize(
    "name", ["ImprovingHitAndRun", "AdaptiveMixing", "HideAndSeek", "PureAdaptiveSearch", "Gaviano"]
)
def test_a_line_search_leaves_a_corner(name):
    problem = im.Problem(lambda x: sphere(x - 0.5), im.Box(np.zeros(20), 1))
    assert im.minimize(problem, METHODS[name], key=0, max_evals=2000, x0=np.zeros(20)).fun < 1.5


def test_a_line_search_leaves_a_vertex_of_a_polytope():
    problem = im.Problem(sphere, im.Polytope(A_eq=[np.ones(12)], b_eq=[1], lower=0))
    assert im.minimize(problem, im.ImprovingHitAndRun(), key=0, max_evals=2000, x0=np.eye(12)[0]).fun < 0.15


def test_integer_bounds_and_start_give_a_real_answer():
    problem = im.Problem(lambda x: (x[0] - 0.4) ** 2 + (x[1] - 1.6) ** 2, im.Box(np.array([0, 0]), np.array([3, 3])))
    result = im.minimize(problem, im.SolisWets(), key=0, max_evals=500, x0=np.array([1, 1]))
    np.testing.assert_allclose(result.x, [0.4, 1.6], atol=1e-3)


def test_one_number_in_an_array_is_a_scalar_and_three_are_refused():
    assert im.minimize(im.Problem(jnp.abs, im.Box([1], [2])), im.SolisWets(), key=0, max_evals=99).fun.shape == ()
    with pytest.raises(ValueError, match=r"\(3,\)"):
        im.minimize(im.Problem(jnp.abs, im.Box([1, 1, 1], 2)), im.SolisWets(), key=0, max_evals=99)


@pytest.mark.parametrize("optimizer", [optax.sgd(0.1), optax.adam(0.05), optax.lbfgs()])
def test_gradient_descent_stays_in_the_domain(optimizer):
    search = im.OptaxDescent(optimizer).bind(im.Problem(lambda x: x[0] ** 1.5 + x[0], im.Box([0], [1])))
    state, info = jax.lax.scan(lambda state, _: search.step(state, 0), search.init(0, [0.9]), length=100)
    assert info.x.min() >= 0 and state.fun == 0 and state.njev == 100


@pytest.mark.parametrize("scale", [1.0, 1e-6])
def test_a_plateau_is_reported_and_restarts_leave_it(scale):
    problem = im.Problem(plateau, im.Box([0, 0], [scale, scale]), scale)
    options = {"key": 0, "max_evals": 5000, "x0": [0.1 * scale] * 2}
    stalled = im.minimize(problem, im.SolisWets(step_size=0.01 * scale), **options)
    assert stalled.status == im.Status.STALLED and "plateau" in stalled.message and not stalled.success
    assert 0 < stalled.state.run.memory.rho < np.inf
    assert im.minimize(problem, im.Multistart(im.SolisWets()), **options).fun < 1e-6


def plateau(x, scale):
    return jnp.minimum(1, 100 * sphere(x / scale - 0.7))


@pytest.mark.parametrize("name", ["PureRandomSearch", "SolisWets", "StatisticalSearch", "Multistart", "DefaultSearch"])
@pytest.mark.thorough
def test_pure_noise_is_not_reported_as_its_luckiest_draw(name):
    problem = im.Problem(lambda x, key: jax.random.normal(key), im.Box([0], [1]), noisy=True)
    funs = jax.vmap(lambda key: im.minimize(problem, METHODS[name], key=key, max_evals=1000).fun)(jnp.arange(100))
    assert_mean(funs, 0)
    assert np.abs(funs).max() < 0.5


@pytest.mark.parametrize(("lower", "upper"), [([0, 2], [1, 1]), ([0, np.nan], [1, 1]), ([0, 0], [1, np.nan])])
def test_bad_bounds_name_the_coordinate(lower, upper):
    with pytest.raises(ValueError, match=r"x\[1\]"):
        im.Box(lower, upper)


def test_bad_traced_inputs_give_a_status_and_spare_their_neighbours():
    def solve(upper, x0):
        return im.minimize(im.Problem(sphere, im.Box(jnp.zeros(1), upper)), im.SolisWets(), key=0, max_evals=50, x0=x0)

    results = jax.vmap(solve)(jnp.array([[1.0], [1], [-1], [np.nan]]), jnp.array([[0.5], [2], [0], [0]]))
    assert results.success.tolist() == [True, False, False, False]
    assert np.all(results.status[1:] == im.Status.INVALID_INPUT) and np.all(results.nfev[1:] == 0)


def test_no_run_is_shared_between_seeds_or_depends_on_its_batch():
    def starts(key, runs=500):
        return study(im.problems.sphere(3), im.PureRandomSearch(), key=key, runs=runs, max_evals=1).x

    keys = [0, 1, jax.random.key(2), jax.random.PRNGKey(3), jax.random.key(4, impl="rbg")]
    assert len(np.unique(np.concatenate([starts(key) for key in keys]), axis=0)) == 2500
    for key in keys:
        np.testing.assert_array_equal(starts(key, 7), starts(key)[:7])


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
def test_a_vmapped_run_does_not_depend_on_its_batch(impl):
    def start(key):
        return im.minimize(im.problems.sphere(3), im.PureRandomSearch(), key=key, max_evals=1).x

    keys = jax.random.split(jax.random.key(0, impl=impl), 4)
    np.testing.assert_allclose(jax.vmap(start)(keys)[2], start(keys[2]), atol=1e-6)


def test_each_vmapped_run_has_its_own_count_and_status():
    def solve(c, key):
        problem = im.Problem(lambda x, c: x[0] ** 2 + c, im.Box([-1], [1]), c)
        return im.minimize(problem, im.PureRandomSearch(), key=key, max_evals=20_000, target=1e-6)

    results = jax.vmap(solve)(jnp.array([0.0, 0, 1]), jnp.arange(3))
    assert results.status.tolist() == [im.Status.TARGET_REACHED] * 2 + [im.Status.BUDGET_EXHAUSTED]
    assert len(set(results.nfev.tolist())) == 3 and results.nfev[2] == 20_000


def test_new_args_and_bounds_never_recompile(compilations):
    def shifted(x, c):
        return (x[0] - c) ** 2

    for c in range(200):
        problem = im.Problem(shifted, im.Box([-1], [c + 1]), (float(c),))
        result = im.minimize(problem, im.SolisWets(expansion=2 + c / 999), key=c, max_evals=200 + c, target=c * 1e-9)
        assert abs(float(np.asarray(result.x)[0]) - c) < 0.01
        if c == 0:
            compilations.clear()
    assert not compilations


@pytest.mark.thorough
def test_the_mean_record_of_a_maximum_follows_its_exact_law():
    # The least of n values of max(x) in 10 dimensions has mean Gamma(1.1) Gamma(n + 1) / Gamma(n + 1.1).
    done = study(
        im.Problem(jnp.max, im.Box(np.zeros(10), 1)), im.PureRandomSearch(), runs=64, max_evals=100_000, tile=32
    )
    assert_mean(done.fun, 0.30084)
