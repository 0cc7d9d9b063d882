"""Derivatives of a minimum and its place, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import infimum as im
from infimum.solver.switches import has_switch_near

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


def one_of(shapes):
    """One compilation for many objectives of (x, y, t): the derivatives by t of x, y and the minimum."""
    branches = [lambda x, t, shape=shape: shape(*x, t) for shape in shapes]

    def objective(x, t, case):
        return lax.switch(case, branches, x, t)

    def answer(t, case, lower, upper, start, evals):
        problem = im.Problem(objective, im.Box(jnp.full(2, lower), jnp.full(2, upper)), (t, case))
        result = im.minimize(problem, im.QuasiNewton(), key=0, max_evals=evals, x0=start)
        return jnp.append(result.x, result.fun)

    slopes = jax.jit(jax.jacfwd(answer))

    def at(case, t, lower, upper, start=(1.5, 1.5), evals=2000):
        return np.asarray(slopes(float(t), case, float(lower), float(upper), jnp.array(start, float), evals))

    return at


def assert_true_or_nan(found, truth, atol=2e-3):
    np.testing.assert_allclose(np.where(np.isnan(found), truth, found), truth, atol=atol, rtol=atol)


@pytest.fixture(params=["float32", "float64"])
def tolerance(request):
    with jax.enable_x64(request.param == "float64"):
        yield 2e-3 if request.param == "float32" else 1e-8


@pytest.mark.thorough
def test_wide_bounds_spoil_no_smooth_minimum_and_hide_no_kink(tolerance):
    slopes = one_of(
        [
            lambda x, y, t: (t - x) ** 2 + 100 * (y - x**2) ** 2,
            lambda x, y, t: x - t * jnp.log(x) + (y - 1) ** 2,
            lambda x, y, t: jnp.abs(x - t) + 100 * (y - t) ** 2,
            lambda x, y, t: (x - t) ** 2 / 2 + 0.02 * jnp.abs(x) + (y - t) ** 2,
            lambda x, y, t: jnp.where(x >= t, x**2 + y**2, jnp.inf),
            lambda x, y, t: (x - t) ** 2 + y**2 + jnp.where(x < 0, 5.0, 0),
            lambda x, y, t: jnp.sqrt((x - t) ** 2 + y**2) + (x**2 + y**2) / 4,
        ]
    )
    for width in (2, 10, 100):
        np.testing.assert_allclose(slopes(0, 1, -width, width), [1, 2, 0], atol=tolerance)
    np.testing.assert_allclose(slopes(0, 5, -100, 100, (4, 16)), [1, 10, 0], rtol=5 * tolerance, atol=tolerance)
    np.testing.assert_allclose(slopes(1, 0.1, 1e-3, 1000), [1, 0, np.log(10)], atol=tolerance)
    np.testing.assert_allclose(slopes(3, 0.03, -100, 100), [1, 1, 0.02], atol=tolerance)
    for evals in (10, 20, 50, 100):
        assert_true_or_nan(slopes(0, 1, -2, 2, (-1.2, 1), evals), [1, 2, 0])
    assert_true_or_nan(slopes(2, 0.5, -10, 10), [1, 1, 0])
    assert_true_or_nan(slopes(3, 0.01, -100, 100), [0, 1, 0.01])
    assert_true_or_nan(slopes(4, 1, -3, 3), [1, 0, 2])
    assert_true_or_nan(slopes(5, -0.01, -100, 100), [0, 0, -0.02])
    assert_true_or_nan(slopes(6, 1, -10, 10), [1, 0, 0.5])
    assert np.isnan(slopes(5, 0, -3, 3)[0]) and np.isnan(slopes(3, 0.02, -3, 3)[0])


@pytest.mark.thorough
def test_a_switch_that_is_no_kink_spoils_nothing():
    slopes = one_of(
        [
            lambda x, y, t: jax.nn.softplus(x) - (t + 0.5) * x + y**2,
            lambda x, y, t: jax.nn.logsumexp(jnp.array([x, -x])) - t * x + y**2,
            lambda x, y, t: jnp.abs(x - t - 1) ** 2 + 100 * jnp.abs(y - (x - t) ** 2) ** 2,
            lambda x, y, t: (x - jnp.maximum(t + 1, 0) - jnp.floor(t + 0.5)) ** 2 + y**2 + jnp.abs(0 * t),
        ]
    )
    for case, truth in enumerate([4, 1, 1, 1]):
        np.testing.assert_allclose(slopes(case, 0, -50, 50), [truth, 0, 0], atol=2e-3)


@pytest.mark.thorough
def test_a_seeded_family_has_no_wrong_number_and_no_needless_nan(tolerance):
    """A random quadratic in u = (x - shift) / size, with a kink and a bound in u[0] that may or may not hold it."""

    def answer(t, matrix, centre, drift, kink, floor, size, shift, gain, width):
        def objective(x):
            away = (x - shift) / size - centre - t * drift
            return gain * (away @ matrix @ away / 2 + kink * jnp.abs((x[0] - shift[0]) / size[0]))

        box = im.Box(shift + size * jnp.array([floor, -width, -width]), shift + size * width)
        result = im.minimize(im.Problem(objective, box), im.QuasiNewton(), key=0, max_evals=1500, x0=shift + 4 * size)
        return jnp.append(result.x / size, result.fun / gain)

    slopes, random, regular = jax.jit(jax.jacfwd(answer)), np.random.default_rng(0), 0
    for _ in range(200):
        turn = np.linalg.qr(random.normal(size=(3, 3)))[0]
        matrix, centre, drift = turn * 10 ** random.uniform(-1, 1, 3) @ turn.T, *random.uniform(-1, 1, (2, 3))
        size, gain, width = 10 ** random.uniform(-3, 3, 3), 10 ** random.uniform(-6, 6), 10 ** random.uniform(1, 3)
        kink = random.choice([0, 10 ** random.uniform(-2, 0.5)])
        floor = random.choice([-width, random.uniform(-1, 1)])
        # With the others at their best, u[0] meets the stiffness 1 / column[0], and is a soft threshold.
        column = np.linalg.inv(matrix)[0]
        first = max(np.sign(centre[0]) * max(abs(centre[0]) - kink * column[0], 0), floor)
        moved = drift - (first in (0, floor)) * drift[0] * column / column[0]
        truth = np.append(moved, (centre[0] - first) / column[0] * drift[0])
        shift = size * random.normal(size=3)
        found = slopes(0.0, matrix, centre, drift, kink, floor, size, shift, gain, width)
        assert_true_or_nan(found, truth, tolerance)
        assert first == 0 or np.isfinite(found).all()
        regular += first != 0
    assert 100 < regular < 190


@pytest.mark.thorough
def test_a_constraint_that_touches_but_bears_nothing(tolerance):
    simplex = im.Polytope(A_eq=[[1, 1, 1]], b_eq=[1], lower=0)
    projected = jax.jit(
        jax.jacfwd(lambda p: solved(lambda x, p: jnp.sum((x - p) ** 2), simplex, p, method=im.SolisWets()))
    )
    weak = projected(jnp.array([0.4, 0.6, 0]))
    assert np.isnan(weak[:3]).all()
    assert_true_or_nan(weak[3], 0, tolerance)
    np.testing.assert_allclose(projected(jnp.array([0.3, 0.6, 0.1]))[:3], np.eye(3) - 1 / 3, atol=tolerance)
    on_edge = [[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 0], [0, 0, -0.02]]
    np.testing.assert_allclose(projected(jnp.array([0.4, 0.6, -0.01])), on_edge, atol=tolerance)


@pytest.mark.thorough
def test_a_constraint_given_twice():
    def twice(limits):
        region = im.Region(SQUARE, lambda x, limits: x[0] + x[1] - limits, args=(limits,))
        return solved(lambda x: jnp.sum((x - 1) ** 2), region, method=im.SolisWets())

    slopes = jax.jit(jax.jacfwd(twice))
    assert np.isnan(slopes(jnp.array([1.0, 1.0]))).all()
    np.testing.assert_allclose(slopes(jnp.array([1.001, 1.0])), [[0, 0.5], [0, 0.5], [0, -1]], atol=2e-3)


@pytest.mark.thorough
def test_logarithmic_whole_and_fixed_variables():
    def answer(t):
        kinds = {"log": [True, False, False], "integer": [False, True, False]}
        box = im.Box(jnp.array([1e-3, 0, t]), jnp.array([1e3, 5, t]), **kinds)
        return solved(lambda x: (x[0] - x[2] * t) ** 2 + (x[1] - t) ** 2, box, method=im.SolisWets())

    np.testing.assert_allclose(jax.jit(jax.jacrev(answer))(2.2), [4.4, 0, 1, 0.4], atol=2e-3)


def test_a_finite_set_has_a_derivative_of_its_minimum():
    points = im.FiniteSet(jnp.array([[0.0], [1], [2]]))
    slope = jax.grad(lambda t: solved(lambda x: (x[0] - t) ** 2, points, method=im.PureRandomSearch())[1])
    np.testing.assert_allclose(jax.jit(slope)(1.2), 0.4, atol=1e-5)


@jax.custom_vjp
def root(a):
    return lax.while_loop(lambda r: jnp.abs(r * r - a) > 1e-6 * a, lambda r: (r + a / r) / 2, a)


# The callback has no derivative, so the Hessian must come from differences.
root.defvjp(
    lambda a: (root(a), a),
    lambda a, slope: (slope * jax.pure_callback(lambda a: 0.5 / np.sqrt(a), a, a, vmap_method="expand_dims"),),
)


@pytest.mark.thorough
def test_through_a_solver_with_a_reverse_rule_of_its_own():
    slope = jax.grad(lambda t: solved(lambda x: (root(x[0]) - t) ** 2, im.Box([0.1], [500]), method=im.SolisWets())[0])
    np.testing.assert_allclose(jax.jit(slope)(1.2), 2.4, rtol=0.01)


@pytest.mark.thorough
def test_a_bound_that_moves_over_a_kink():
    def least(t):
        return solved(lambda x: jnp.abs(x[0]) + 2 * x[0], im.Box(t[None], jnp.ones(1)), method=im.SolisWets())[1]

    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(least)))(jnp.array([-0.1, 0, 0.1])), [1, np.nan, 3], atol=1e-4)


@pytest.mark.thorough
def test_outside_jit_new_numbers_compile_nothing(compilations):
    slope = jax.grad(lambda a: solved(bowl, SQUARE, a, method=im.SolisWets())[1])
    slope(0.3)
    compilations.clear()
    np.testing.assert_allclose(slope(0.4), 0.8, atol=1e-3)
    assert not compilations


@pytest.mark.thorough
def test_a_regular_derivative_raises_nothing_under_debugging_and_strict_settings():
    def place(a):
        return solved(bowl, im.Box([-1, -np.inf], [1, np.inf]), a, method=im.SolisWets())[1]

    with jax.debug_nans(True), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        np.testing.assert_allclose(jax.grad(place)(0.3), 0.6, atol=1e-3)


def test_nothing_is_added_to_a_program_that_is_not_differentiated():
    program = jax.jit(lambda a: solved(bowl, SQUARE, a, method=im.SolisWets())).lower(0.3).as_text()
    assert "lapack" not in program and "changes" not in program


@jax.custom_vjp
def own_abs(x):
    return jnp.abs(x)


own_abs.defvjp(lambda x: (jnp.abs(x), x), lambda x, slope: (slope * jnp.sign(x),))

# Each has a switch at 1, and none near 1.3.
SWITCHES = [
    lambda x: jnp.maximum(x, 1),
    lambda x: jnp.sign(x - 1),
    lambda x: lax.clamp(-3.0, x, 1.0),
    lambda x: jnp.where(x < 1, 0, x),
    lambda x: jnp.floor(x),
    lambda x: jnp.round(x / 2),
    lambda x: x % 1,
    lambda x: jnp.arange(3.0)[x.astype(int)],
    lambda x: jnp.sort(jnp.array([3, x, 1]))[0],
    lambda x: jnp.max(jnp.array([x, 1])),
    lambda x: jnp.linalg.norm(jnp.array([x - 1, 0])),
    lambda x: jnp.linalg.eigvalsh(jnp.diag(jnp.array([x, 1])))[0],
    lambda x: jnp.angle(-1 + 1j * (x - 1)),
    lambda x: jnp.interp(x, jnp.arange(3.0), jnp.arange(3.0) ** 2),
    lambda x: jax.checkpoint(jax.nn.relu)(x - 1),
    lambda x: own_abs(x - 1),
    lambda x: lax.cond(x < 1, jnp.sin, jnp.cos, x),
    lambda x: lax.cond(x < 5, lambda: jnp.abs(x - 1), lambda: jnp.abs(x - 1.3)),
    lambda x: lax.while_loop(lambda c: c < 3, lambda c: c + 1, x),
    lambda x: lax.scan(lambda c, k: (c + jnp.abs(x - k), c), 0.0, jnp.arange(3.0))[0],
]


def test_switches_are_read_wherever_they_are_nested():
    @jax.jit
    def near(x):
        return jnp.array([has_switch_near(f, x, x + 1e-3) for f in SWITCHES])

    assert near(jnp.float32(1.0001)).all() and near(jnp.float32(1)).all() and not near(jnp.float32(1.3)).any()
