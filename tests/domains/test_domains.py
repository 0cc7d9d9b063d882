"""Uniformity against exact moments, and regions that are hard to prepare."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, stats
from support import assert_mean, assert_share, thorough

import infimum as im

N = 4000
MATRIX = np.array([[4.0, 1.5], [1.5, 1.0]])


def _parabola_moment(power):
    length = integrate.quad(lambda u: np.hypot(1, 4 * u), 0, 1)[0]
    return integrate.quad(lambda u: u**power * np.hypot(1, 4 * u), 0, 1)[0] / length


# Each domain, with the means of its first coordinate and of that coordinate's square.
MOMENTS = {
    "Box": (lambda: im.Box([1, -1e6], [3, 1e6]), 2, 13 / 3),
    "Ball": (lambda: im.Ball([1, 0, 0], 2), 1, 1 + 4 / 5),
    "Ellipsoid": (lambda: im.Ellipsoid([0, 0], MATRIX), 0, np.linalg.inv(MATRIX)[0, 0] / 4),
    "simplex": (lambda: im.Polytope(A_eq=[np.ones(6)], b_eq=[1], lower=0), 1 / 6, 1 / 21),
    "ring": (lambda: im.Region(im.Ball([0, 0], 1), lambda x: 0.25 - x @ x), 0, 5 / 16),
    "two pieces": (lambda: im.Region(im.Box([0], [1]), lambda x: (x[0] - 0.2) * (0.6 - x[0])), 17 / 30, 0.44),
    "parabola": (
        lambda: im.Surface(lambda u: jnp.array([u[0], 2 * u[0] ** 2]), im.Box([0], [1])),
        _parabola_moment(1),
        _parabola_moment(2),
    ),
}


def assert_moments(points, mean, square):
    first = np.asarray(points, np.float64)[:, 0]
    assert_mean(np.stack([first, first**2], axis=1), [mean, square])


@pytest.mark.parametrize("name", MOMENTS)
def test_samples_are_uniform(name):
    build, *moments = MOMENTS[name]
    assert_moments(im.sample(build(), 0, N), *moments)


@pytest.mark.parametrize("directions", ["sphere", thorough("coordinate")])
@pytest.mark.parametrize("name", MOMENTS)
@pytest.mark.thorough
def test_hit_and_run_forgets_its_start(name, directions):
    build, *moments = MOMENTS[name]
    chain = im.HitAndRun(build(), directions)
    start = chain.init(0)

    def end(key):
        return jax.lax.scan(lambda state, _: chain.step(state, key), start, length=150)[0].x

    assert_moments(jax.jit(jax.vmap(end))(jnp.arange(2000)), *moments)


def test_many_chains_stay_uniform_and_move():
    build, *moments = MOMENTS["simplex"]
    paths = np.asarray(im.HitAndRun(build(), "coordinate").chains(0, 1000, 6))
    assert_moments(paths[:, -1], *moments)
    assert abs(np.corrcoef(paths[:, 0, 0], paths[:, -1, 0])[0, 1]) < 4 / 1000**0.5


def test_one_step_on_an_interval_is_uniform():
    chain = im.HitAndRun(im.Box([0], [1]))
    ends = jax.vmap(lambda key: chain.step(chain.init(0, [0.5]), key)[1])(jnp.arange(N))
    assert stats.kstest(ends[:, 0], "uniform").pvalue > 1e-4


def test_a_ball_in_twenty_dimensions():
    assert_mean(np.sum(np.asarray(im.sample(im.Ball(np.zeros(20), 1), 0, N)) ** 2, axis=1), 20 / 22)


def test_a_finite_set_is_sampled_evenly():
    assert_share(np.asarray(im.sample(im.FiniteSet([2, 3, 5]), 0, N))[:, None] == [2, 3, 5], 1 / 3)


@pytest.mark.thorough
def test_a_region_too_small_for_rejection_is_sampled_by_walking():
    speck = im.Region(im.Box([-1, -1], [1, 1]), lambda x: x @ x - 1e-6)
    assert_moments(1e3 * np.asarray(im.sample(speck, 0, 1000)), 0, 1 / 4)


def test_a_sample_does_not_depend_on_its_size():
    box = im.Box([0, 0], [1, 1])
    np.testing.assert_array_equal(im.sample(box, 3, 5), im.sample(box, 3, 9000)[:5])


def test_two_inequalities_hide_an_equality():
    segment = im.Polytope([[1, 1], [-1, -1]], [2, -2], lower=0, upper=2)
    assert segment.dim == 1
    assert_moments(im.sample(segment, 0, N), 1, 1 + 1 / 3)
    result = im.minimize(im.Problem(lambda x: x[0] ** 2 + 3 * x[1] ** 2, segment), im.SolisWets(), key=0, max_evals=300)
    np.testing.assert_allclose([result.fun, *result.x], [3, 1.5, 0.5], atol=2e-3)


def test_redundant_equalities_are_dropped_and_inconsistent_ones_refused():
    def simplex(twice):
        return im.Polytope([[1, 1, 1]], [1], A_eq=[[1, 1, 1], [2, 2, 2]], b_eq=[1, twice], lower=0)

    assert simplex(2).dim == 2
    assert_moments(im.sample(simplex(2), 0, N), 1 / 3, 1 / 9 + 1 / 18)
    with pytest.raises(ValueError, match="empty"):
        simplex(2.1)


def test_an_unbounded_strip_is_refused():
    with pytest.raises(ValueError, match="unbounded"):
        im.Polytope([[1, -1], [-1, 1]], [1, 1], lower=0)


@pytest.mark.parametrize("width", [1e6, 1e-9])
def test_units_do_not_make_a_polytope_degenerate(width):
    prism = im.Polytope(A_eq=[[1, 1, 0]], b_eq=[1], lower=0, upper=[np.inf, np.inf, width])
    assert prism.dim == 2
    assert_moments(np.asarray(im.sample(prism, 0, N))[:, ::-1] / width, 1 / 2, 1 / 3)


def test_a_thin_diagonal_is_rounded(x64):
    sliver = im.Polytope([[1, -1], [-1, 1]], [1e-6, 1e-6], lower=0, upper=1)
    points = np.asarray(im.sample(sliver, 0, N))
    assert sliver.dim == 2 and np.abs(points[:, 0] - points[:, 1]).max() <= 1e-6
    assert_moments(points, 1 / 2, 1 / 3)


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_a_random_polytope_keeps_its_constraints_and_its_vertices(seed):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.uniform(-3, 3, 5)
    A, A_eq, inside = (
        rng.normal(size=(4, 5)) / units,
        rng.normal(size=(2, 5)) / units,
        rng.uniform(-0.5, 0.5, 5) * units,
    )
    b, b_eq = A @ inside + rng.uniform(0.1, 1, 4), A_eq @ inside
    vertex = optimize.linprog(rng.normal(size=5), A * units, b, A_eq * units, b_eq, (-1, 1)).x * units
    with jax.enable_x64(True):
        polytope = im.Polytope(A, b, A_eq=A_eq, b_eq=b_eq, lower=-units, upper=units)
        polytope.checked(vertex)
        points = np.asarray(im.sample(polytope, seed, 50))
    assert polytope.dim == 3 and np.all(np.abs(points) <= units) and np.all(points @ A.T <= b + 1e-9)
    np.testing.assert_allclose(points @ A_eq.T - b_eq, 0, atol=1e-9)


def test_the_area_element_of_a_paraboloid():
    surface = im.Surface(lambda u: jnp.array([u[0], u[1], u @ u]), im.Box([0, 0], [1, 1]))
    assert surface.area_element(jnp.array([0.3, 0.4])) == pytest.approx(2**0.5, rel=1e-6)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: im.Ball([0, 0], -1), "radius"),
        (lambda: im.Ellipsoid([0, 0], [[1, 2], [2, 1]]), "positive definite"),
        (lambda: im.Box([0, 0], [1, 1, 1]), "one shape"),
        (lambda: im.Polytope([[1, 1]], None), "together"),
        (lambda: im.Polytope([[1, np.nan]], [1], lower=0), "NaN"),
        (lambda: im.Region(im.Box([0], [1]), lambda x: 2 - x), "not found"),
        (lambda: im.Region(im.Box([0], [1]), lambda x: x < 0.5), "write g"),
        (lambda: im.Surface(lambda u: 0 * u, im.Box([0], [1])), "no area"),
        (lambda: im.FiniteSet([]), "point"),
        (lambda: im.sample(im.Box([0], [np.inf]), 0, 1), "unbounded"),
    ],
)
def test_a_bad_domain_is_refused_by_name(build, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        build()
