"""Inputs on which a search could report a success that it has no evidence for."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import study, thorough

import infimum as im

CUBE = im.Box(np.full(3, -2), 2)


def sphere(x, centre=1.0):
    return jnp.sum((x - centre) ** 2)


@pytest.mark.parametrize(
    "optimizer",
    [optax.MultiSteps(optax.adam(0.5), 16), optax.adam(optax.linear_schedule(0, 0.3, 20, transition_begin=30))],
)
def test_an_optimiser_that_waits_has_not_converged(optimizer):
    problem = im.Problem(lambda x: (x[0] - 3) ** 2 + 4 * (x[1] - 3) ** 2, im.Box([-9, -9], [9, 9]))
    assert im.minimize(problem, im.OptaxDescent(optimizer), key=0, max_evals=2000, x0=[5, 5]).fun < 0.002


def test_an_optimiser_that_holds_a_key_runs_in_a_study():
    method = im.OptaxDescent(optax.noisy_sgd(0.1, 1e-4, key=jax.random.key(0)))
    assert study(im.Problem(sphere, CUBE), method, runs=4, max_evals=200, tile=4).fun.max() < 1e-3


def test_a_descent_claims_only_the_floor_of_a_narrow_valley(x64):
    times = np.linspace(0, 1.15, 24)
    data = 0.1 * np.exp(-times) + 0.9 * np.exp(-3 * times) + 1.6 * np.exp(-5 * times) + 1e-5 * np.cos(99 * times)
    fit = im.sum_of_squares(lambda b: b[::2] @ jnp.exp(-b[1::2, None] * times) - data)
    problem, truth = im.Problem(fit, im.Box(np.zeros(6), 70)), np.array([0.1, 1, 0.9, 3, 1.6, 5])
    for start in ([1.2, 0.3, 5.6, 5.5, 6.5, 7.6], [0.5, 0.7, 3.6, 4.2, 4, 6.3]):
        result = im.minimize(problem, im.QuasiNewton(), key=0, max_evals=20_000, x0=start)
        assert result.status != im.Status.CONVERGED or result.fun <= fit(truth)


@pytest.mark.parametrize("fun", [lambda x: -8e-63 * np.exp(-x @ x), lambda x: 1e9 + np.sum((x.astype(float) - 1) ** 2)])
@pytest.mark.filterwarnings("ignore:float32 erased")
def test_values_that_float32_ties_are_no_success(fun):
    result = im.minimize(
        im.Problem(im.on_host(lambda x: fun(x.astype(float))), CUBE), im.SolisWets(), key=0, max_evals=99
    )
    assert not result.success and "x64" in result.message


@pytest.mark.thorough
def test_the_largest_float_is_as_good_a_wall_as_infinity():
    problem = im.Problem(lambda x: jnp.where(x[0] + x[1] > 1, jnp.finfo(jnp.float32).max, sphere(x)), CUBE)
    assert max(im.minimize(problem, key=key, max_evals=4000).fun for key in range(3)) == pytest.approx(0.5, abs=0.01)


def test_tell_takes_a_large_integer_and_refuses_a_mask():
    search = im.PureRandomSearch().bind(im.Problem(None, im.Box([0], [1])))
    for value in 3 * 10**9, np.int64(3 * 10**9), np.array([3 * 10**9]):
        assert search.tell(search.ask(search.init(0), 0)[0], value).fun == 3e9
    search = im.PureRandomSearch().bind(search.problem, batch=2)
    with pytest.raises(ValueError, match="masked"):
        search.tell(search.ask(search.init(0), 0)[0], np.ma.masked_equal([1.0, -999.0], -999))


def test_a_second_tell_is_refused():
    search = im.SolisWets().bind(im.Problem(sphere, CUBE))
    told = search.tell(search.ask(search.ask(search.init(0), 0)[0], 1)[0], 1.0)
    with pytest.raises(ValueError, match="batch="):
        search.tell(told, 0.0)
    assert jax.jit(search.tell)(told, 0.0).status == im.Status.INVALID_INPUT


def test_a_state_from_other_args_is_refused():
    state = im.minimize(im.Problem(sphere, CUBE, 1.0), im.SolisWets(), key=0, max_evals=99).state
    with pytest.raises(ValueError, match="other args"):
        im.minimize(im.Problem(sphere, CUBE, 0.0), im.SolisWets(), key=0, max_evals=199, state=state)


def test_a_host_function_inside_an_objective_gets_no_surplus_calls():
    calls = []
    host = im.on_host(lambda x: (calls.append(x), 1.0)[1])
    study(im.Problem(lambda x: host(x) + x[0], CUBE), im.PureRandomSearch(), runs=2, max_evals=10)
    assert len(calls) == 20


def test_a_distant_polytope_keeps_its_dimension(x64):
    strip = im.Polytope([[1, 0], [-1, 0], [0, 1], [0, -1]], [1.7e9 + 1, -1.7e9, 1, 0])
    triangle = im.Polytope([[-1, 0], [0, -1], [1, 1]], [-1e9, -1e9, 2e9 + 1])
    assert strip.dim == triangle.dim == 2
    np.testing.assert_allclose(np.mean(np.asarray(im.sample(triangle, 0, 4000)) - 1e9, axis=0), 1 / 3, atol=0.015)


def test_an_equality_written_as_two_inequalities_is_named():
    with pytest.raises(ValueError, match="equalities"):
        im.Region(im.Box([-2, -2], [2, 2]), lambda x: jnp.array([x @ x - 1, 1 - x @ x]))


def test_complex_bounds_are_refused():
    with pytest.raises((TypeError, ValueError), match="real"):
        im.Box([0j, 1j], [1, 2])


def test_every_entry_point_works_under_the_strictest_settings():
    def all_of_them():
        problem = im.Problem(lambda x: jnp.sum(x * x), im.Box(lower, upper))
        drawn = im.sample(problem.domain, key, 3)
        done = study(problem, im.SolisWets(), runs=3, max_evals=200, keep=20, tile=4)
        estimate = im.estimate_minimum(done.smallest, tail_index=1)
        return drawn, done.fun, im.minimize(problem, im.SolisWets(), key=key, max_evals=200).fun, estimate.lower

    lower, upper, key = -jnp.ones(2), jnp.ones(2), jax.random.key(0)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"), jax.transfer_guard("disallow"):
        strict = all_of_them()
    jax.tree.map(np.testing.assert_array_equal, strict, all_of_them())


@pytest.mark.parametrize("dim", [2000, thorough(50_000)])
def test_the_default_needs_memory_linear_in_the_dimension(dim):
    result = im.minimize(im.Problem(sphere, im.Box(np.full(dim, -5), 5)), key=0, max_evals=100, gradient=True)
    assert result.fun < 1e-3 * dim and sum(leaf.size for leaf in jax.tree.leaves(result.state)) < 200 * dim
