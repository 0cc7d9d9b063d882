"""Derivatives of a minimum and its place, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import infimum as im

SQUARE = im.Box([-1, -1], [1, 1])


def solved(fun, domain, *args, method=None):
    result = im.minimize(im.Problem(fun, domain, args), method or im.QuasiNewton(), key=0, max_evals=300)
    return jnp.append(result.x, result.fun)


def bowl(x, a):
    return (x[0] - a) ** 2 + (x[1] - a * x[0]) ** 2 + 3 * a


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_with_respect_to_args_and_bounds(mode):
    slopes = jax.jit(mode(lambda p: solved(bowl, im.Box(-jnp.ones(2), jnp.array([p[1], 9])), p[0])))
    # Inside, x = (a, a**2) and the minimum is 3a. On the bound u, x = (u, a u) and it is (u - a)**2 + 3a.
    np.testing.assert_allclose(slopes(jnp.array([0.5, 1])), [[1, 0], [1, 0], [3, 0]], atol=0.01)
    np.testing.assert_allclose(slopes(jnp.array([2.0, 1])), [[0, 1], [1, 2], [5, -2]], atol=0.01)


@pytest.mark.parametrize("kind", ["constraints", pytest.param("equalities", marks=pytest.mark.thorough)])
@pytest.mark.thorough
def test_with_respect_to_a_regions_args(kind):
    def on_circle(radius):
        return solved(
            lambda x: 3 * x[0] + 4 * x[1], im.Region(SQUARE, **{kind: lambda x, r: x @ x - r**2}, args=radius)
        )

    np.testing.assert_allclose(jax.jit(jax.jacfwd(on_circle))(0.5), [-0.6, -0.8, -5], atol=0.01)


@pytest.mark.thorough
def test_through_a_closure_and_under_vmap_to_second_order():
    def least(a):
        return solved(lambda x: jnp.sum((x - a) ** 2 + x**2), SQUARE, method=im.SolisWets())[2]

    both = jax.jit(jax.vmap(jax.value_and_grad(jax.grad(least))))(jnp.array([0.2, 3.0]))
    np.testing.assert_allclose(both, [[0.4, 8], [2, 4]], atol=0.02)


def test_where_the_minimum_is_not_regular_the_answer_is_nan():
    def shapes(x, a, case):
        first = jnp.array([(x[0] - a) ** 2, jnp.abs(x[0] - a), (x[0] - a) ** 4, 0 * a])[case]
        return first + (x[1] - a) ** 2

    slopes = jax.jit(jax.jacfwd(lambda a, case: solved(shapes, SQUARE, a, case)))
    np.testing.assert_allclose(slopes(0.3, 0), [1, 1, 0], atol=0.01)
    assert all(np.isnan(slopes(0.3, case)[0]) for case in (1, 2, 3)) and np.isnan(slopes(0.3, 1)[2])


def test_a_noisy_objective_has_no_derivative():
    def least(a):
        problem = im.Problem(lambda x, key, a: bowl(x, a) + jax.random.normal(key), SQUARE, a, noisy=True)
        return im.minimize(problem, im.PureRandomSearch(), key=0, max_evals=50).fun

    assert np.isnan(jax.grad(least)(0.5))
