"""The error bar covers, and says so when it cannot. bench/coverage/error_bar.py has the full table."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_share, thorough

import infimum as im

RUNS = 60
SQUARE = im.Box([-1, -1], [1, 1])


def shapes(x, case):
    """Objectives with minimum 0, under one compilation."""
    r = x @ x
    options = [r, jnp.sqrt(r), r * r, (x[0] - 2) ** 2 - 1 + x[1] ** 2, x[0] + 2 * x[1] + 3]
    return jnp.array([*options, jnp.maximum(r - 0.1, 0), 0, jnp.nan, 1e4 + r, jnp.where(x[0] < 0.1, r, jnp.nan)])[case]


def interval(case, key=0, tol=1e-3, **options):
    return jax.device_get(im.minimum_interval(im.Problem(shapes, SQUARE, case), key=key, tol=tol, **options))


@pytest.mark.parametrize(
    ("case", "index"), [(0, 1), thorough(1, 2), thorough(2, 0.5), thorough(3, 1.5), thorough(4, 2), thorough(9, 1)]
)
def test_it_covers_and_measures_the_index(case, index):
    found = jax.tree.map(lambda *leaves: np.array(leaves), *(interval(case, key, level=0.8) for key in range(RUNS)))
    good = found.success
    assert good.mean() >= 0.9 and np.all((found.upper - found.lower)[good] <= 1e-3)
    assert np.mean((found.lower <= 0)[good]) >= 0.8 - 3 * (0.16 / RUNS) ** 0.5 and np.all(found.upper >= 0)
    assert np.median(found.tail_index) == pytest.approx(index, rel=0.1)
    assert np.all(found.lower[good] <= found.estimate[good]) and np.all(found.estimate[good] <= found.fun[good])


@pytest.mark.parametrize("level", [thorough(0.5), 0.8])
def test_without_the_challenge_the_coverage_is_the_level(level):
    # With the factor halved it would be 0.35 or 0.62, six standard errors or more away.
    found = [interval(0, key, level=level, challenge=False) for key in range(500)]
    assert all(one.success and one.unseen_share == 1 for one in found)
    assert_share([one.lower <= 0 for one in found], level)


@pytest.mark.thorough
def test_a_second_well_with_a_wide_basin_is_found_and_what_may_be_missed_is_stated(x64, terminal):
    def bowls(x):
        return jnp.minimum(jnp.sum((x - 2) ** 2), 4 * jnp.sum((x + 2) ** 2) - 1)

    problem = im.Problem(bowls, im.Box(np.full(8, -5), 5))
    for key in range(6):
        found = im.minimum_interval(problem, key=key, tol=1e-3, level=0.99, progress=True)
        assert found.success and found.lower <= -1 <= found.upper
    # 459 descents are the fewest that bound the share by 0.01 at this level.
    assert found.unseen_share == pytest.approx(1 - 0.01 ** (1 / 459))
    assert "at most 1% of starts" in found.message and "spread" in terminal.readouterr().err


@pytest.mark.thorough
def test_an_objective_of_long_arrays_is_covered():
    times = np.linspace(0, 1, 4000, dtype=np.float32)
    problem = im.Problem(lambda x: jnp.mean((x[0] * times + x[1] - times**2) ** 2), im.Box([-2, -2], [2, 2]))
    least = np.polyfit(times.astype(float), times.astype(float) ** 2, 1, full=True)[1][0] / len(times)
    found = im.minimum_interval(problem, key=0, tol=1e-4, level=0.999)
    assert found.success and found.lower <= least <= found.upper


@pytest.mark.thorough
def test_a_vertex_is_covered_though_points_keep_clear_of_it():
    # In float32 the least value that can be reached is 4e-6 above the minimum, a large part of so narrow an interval.
    problem = im.Problem(lambda x: x @ jnp.arange(1.0, 6), im.Polytope(A_eq=[np.ones(5)], b_eq=[1], lower=0))
    found = [im.minimum_interval(problem, key=key, tol=2e-5, challenge=False) for key in range(RUNS)]
    assert np.mean([one.success and one.lower <= 1 for one in found]) >= 0.95 - 3 * (0.0475 / RUNS) ** 0.5


@pytest.mark.thorough
def test_a_steep_face_is_covered_though_points_keep_clear_of_it():
    # The rim is 1e-5 deep here. The slope on the way from the anchor would put it at 1e-8.
    def steep(x):
        return 30 * x[4] + jnp.sum((x[:3] - jnp.array([0.7, 0.1, 0.1])) ** 2)

    problem = im.Problem(steep, im.Polytope(A_eq=[np.ones(5)], b_eq=[1], lower=0))
    found = [im.minimum_interval(problem, key=key, tol=3e-5, challenge=False) for key in range(30)]
    assert np.mean([one.success and one.lower <= 0 for one in found]) >= 0.95 - 3 * (0.0475 / 30) ** 0.5


def test_a_host_objective_gets_whole_blocks_and_every_call_is_counted():
    sizes = []
    bowl = im.on_host(lambda x: (sizes.append(len(x)), np.sum(x**2, axis=1))[1], vectorized=True)
    found = im.minimum_interval(im.Problem(bowl, SQUARE), key=0, tol=1e-3, challenge=False)
    assert found.success and sum(sizes) == found.nfev and np.median(sizes) > 64


@pytest.mark.parametrize(
    ("case", "options", "status"),
    [
        (5, {}, "TIED_VALUES"),
        (6, {}, "TIED_VALUES"),
        (7, {}, "NO_FINITE_VALUE"),
        (8, {"tol": 1e-5}, "PRECISION_EXHAUSTED"),
        (0, {"max_evals": 5000}, "BUDGET_EXHAUSTED"),
        (0, {"max_evals": 10}, "BUDGET_EXHAUSTED"),
        (0, {"steps": 1}, "POOR_MIXING"),
    ],
)
def test_trouble_gives_a_status_and_no_interval(case, options, status):
    found = interval(case, **options)
    assert im.Status(int(found.status)).name == status and not found.success and found.lower == -np.inf
    assert found.nfev <= options.get("max_evals", 10**9)


@pytest.mark.thorough
def test_rounding_that_ties_the_least_values_does_not_stop_it():
    found = im.minimum_interval(im.Problem(lambda x: 1 + (x[0] - 0.3) ** 2, im.Box([0], [1])), key=0, tol=1e-4)
    assert found.success and found.lower < 1 <= found.upper


@pytest.mark.thorough
def test_noise_is_refused_whether_declared_or_not():
    assert im.minimum_interval(im.problems.noisy_sphere(2), key=0, tol=0.1).status == im.Status.NOISY
    rng = np.random.default_rng(0)
    hidden = im.Problem(im.on_host(lambda x: x @ x + rng.normal()), SQUARE)
    assert im.minimum_interval(hidden, key=0, tol=1e-3, max_evals=1000, order=16).status == im.Status.NOISY


@pytest.mark.thorough
def test_it_finds_the_deep_well_of_shekel_under_jit_and_vmap():
    problem = im.problems.shekel(5)
    found = jax.jit(jax.vmap(lambda key: im.minimum_interval(problem, key=key, tol=1e-3)))(jnp.arange(4))
    assert found.success.all() and np.all(np.abs(found.estimate - problem.minimum) < 1e-3)
    np.testing.assert_allclose(found.x, np.tile(problem.minimizers, (4, 1)), atol=0.01)


@pytest.mark.parametrize(
    ("build", "minimum"),
    [
        (lambda: im.Polytope(A_eq=[[1, 1, 1]], b_eq=[1], lower=[0.5, 0, 0]), 0.5),
        thorough(lambda: im.Box([1e-3, 0], [1e3, 1], log=[True, False], periodic=[False, True]), 1e-3),
        thorough(lambda: im.Region(SQUARE, lambda x: x @ x - 0.25), -0.5),
        thorough(lambda: im.Surface(lambda u: jnp.array([jnp.cos(u[0]), 2 * jnp.sin(u[0])]), im.Box([0], [6])), -1),
    ],
)
@pytest.mark.thorough
def test_other_domains(build, minimum):
    found = im.minimum_interval(im.Problem(lambda x: x[0], build()), key=0, tol=1e-3, level=0.999)
    assert found.success and found.lower <= minimum <= found.upper


@pytest.mark.parametrize("options", [{"tol": 0}, {"level": 1}, {"order": 3}, {"tail_index": -1}])
def test_bad_settings_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        interval(0, **options)
