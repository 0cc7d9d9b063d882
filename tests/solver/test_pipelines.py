"""The default method, and use from other programs: JAX transformations and plain Python."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import infimum as im

SQUARE = im.Box([-1, -1], [1, 1])
LOCAL = im.SolisWets()


def bowl(x, a):
    return jnp.sum((x - a) ** 2) + 3 * a


@pytest.mark.parametrize("gradient", [False, True])
@pytest.mark.thorough
def test_the_default_solves_shifted_wells(gradient):
    known = im.problems.shekel(7)

    def shifted(x, shift):
        return known.fun(x - shift, *known.args)

    def solve(key, shift):
        problem = im.Problem(shifted, im.Box(shift, shift + 10), shift)
        return im.minimize(problem, key=key, max_evals=6000, target=known.minimum + 1e-3, gradient=gradient)

    results = [solve(key, np.random.default_rng(key).uniform(-5, 5, 4)) for key in range(20)]
    assert sum(bool(result.success) for result in results) >= 19
    assert np.median([result.nfev for result in results]) < 400
    assert (results[0].njev > 0) == gradient


@pytest.mark.thorough
def test_the_default_solves_a_kinked_problem_at_a_vertex():
    cost = np.array([3.0, 1, 4, 2, 5])
    problem = im.Problem(
        lambda x: cost @ x + jnp.abs(x[1] - 0.6), im.Polytope(A_eq=[np.ones(5)], b_eq=[1], lower=0, upper=0.6)
    )
    assert im.minimize(problem, key=0, max_evals=4000).fun == pytest.approx(1.4, abs=1e-3)


def test_pytrees_with_bounds_for_each_leaf_inside_a_training_loop():
    def loss(p, level):
        return (p["rate"] - level) ** 2 + jnp.sum((p["weights"] - 1) ** 2)

    def step(level, key):
        box = im.Box({"rate": 0.0, "weights": -jnp.ones((2, 2))}, {"rate": 2 * level, "weights": 0.5})
        result = im.minimize(im.Problem(loss, box, level), im.QuasiNewton(), key=key, max_evals=200)
        return result.x["rate"] + 1, result.x["weights"]

    level, weights = jax.jit(lambda keys: jax.lax.scan(step, 1.0, keys))(jax.random.split(jax.random.key(0), 3))
    assert level == pytest.approx(4, abs=0.05)
    np.testing.assert_allclose(weights, np.full((3, 2, 2), 0.5), atol=0.01)


def test_going_on_from_a_state_is_one_longer_run():
    problem = im.Problem(bowl, SQUARE, 0.2)
    first = im.minimize(problem, LOCAL, key=0, max_evals=20)
    second, whole = (im.minimize(problem, LOCAL, key=0, max_evals=50, state=state) for state in (first.state, None))
    assert second.nfev == 50 and second.fun < first.fun
    np.testing.assert_allclose(second.x, whole.x, atol=1e-6)
    with pytest.raises(ValueError, match="same method"):
        im.minimize(problem, im.Baba(), key=0, max_evals=50, state=first.state)


def test_ask_and_tell_take_the_same_steps():
    search = LOCAL.bind(im.Problem(bowl, SQUARE, 0.2))
    stepped = told = search.init(0)
    for key in range(30):
        stepped = search.step(stepped, key)[0]
        told, x = search.ask(told, key)
        told = search.tell(told, float(bowl(x, 0.2)))
    assert told.nfev == 30
    np.testing.assert_allclose(told.x, stepped.x, atol=1e-6)


@pytest.mark.parametrize("driver", ["python", "jit", "study"])
def test_a_host_objective_is_called_once_an_evaluation(driver):
    calls = []

    def f(x, a):
        calls.append(x)
        return math.hypot(*(x - a))

    problem = im.Problem(im.on_host(f), SQUARE, 0.2)
    if driver == "study":
        result = im.study(problem, LOCAL, key=0, runs=3, max_evals=99, target=0.01, progress=False)
    else:
        wrap = jax.jit if driver == "jit" else lambda function: function
        result = wrap(lambda: im.minimize(problem, LOCAL, key=0, max_evals=99, target=0.01))()
    assert np.all(result.success) and len(calls) == np.sum(result.nfev)


def test_an_untraceable_objective_is_sent_to_on_host():
    for f in (lambda x: math.sin(x[0]), lambda x: np.asarray(x).sum(), lambda x: x[0] if x[0] > 0 else 0.0):
        with pytest.raises(TypeError, match="on_host"):
            im.minimize(im.Problem(f, SQUARE), LOCAL, key=0, max_evals=9)


def test_the_users_own_exception_arrives():
    def broken(x):
        raise KeyError("mesh")

    problem = im.Problem(im.on_host(broken), SQUARE)
    with pytest.raises(KeyError, match="mesh"):
        im.minimize(problem, LOCAL, key=0, max_evals=9)
    with pytest.raises(KeyError, match="mesh"):
        im.study(problem, LOCAL, key=0, runs=2, max_evals=9, progress=False)


@pytest.mark.parametrize(
    "build",
    [
        lambda a: im.Box(-a, a),
        lambda a: im.Ball(a, 3),
        lambda a: im.Ellipsoid(a, np.eye(2)),
        lambda a: im.Polytope([[1, 1]], [3], lower=0),
        lambda a: im.Region(im.Box(-np.ones(2), a), lambda x: x[0] - 2),
        lambda a: im.Surface(lambda u: jnp.array([u[0], u[0]]), im.Box([0], [1])),
    ],
)
@pytest.mark.thorough
def test_a_known_domain_start_and_state_may_be_used_inside_jit(build):
    ones, x0 = jnp.array([1.0, 1.0]), [0.5, 0.5]

    def solve(domain, key, **options):
        return im.minimize(im.Problem(jnp.sum, domain), im.PureRandomSearch(), key=key, max_evals=1, **options)

    domain = build(ones)
    state = jax.jit(lambda: solve(domain, 0).state)()
    assert jax.eval_shape(lambda key: solve(domain, key, state=state).x, 0).shape == (2,)
    if not isinstance(domain, im.Surface):
        assert jax.eval_shape(lambda key: solve(build(ones), key, x0=x0).x, 0).shape == (2,)
        assert jax.jit(lambda key: solve(domain, key, x0=x0).fun)(0) == 1
        with pytest.raises(ValueError, match="x0 is outside"):
            jax.eval_shape(lambda key: solve(domain, key, x0=np.array([9.0, 9.0])), 0)
