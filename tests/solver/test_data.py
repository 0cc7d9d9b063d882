"""A user's data reaches the objective as it is, or the user is told."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import study, thorough

import infimum as im
from infimum.base import rounding
from infimum.search.state import digest

FIT, STEPS = im.LevenbergMarquardt(), np.arange(40)


def solve(problem, method=FIT, **options):
    return im.minimize(problem, method, **{"key": 0, "max_evals": 400} | options)


@im.sum_of_squares
def cooling(p, t, start, y):
    return p[0] + p[1] * jnp.exp(-(t - start) / p[2]) - y


def cooling_args(start, step=3.0):
    return start + step * STEPS, start, 20 + 60 * np.exp(-step * STEPS / 25)


COOLING = im.Box([0, 0, 1], [100, 100, 200])
MASKED = np.ma.masked_equal([1.0, -999.0, 3.0], -999)


@pytest.mark.parametrize(
    "make",
    [
        lambda: im.Problem(cooling, COOLING, ({"y": MASKED},)),
        lambda: im.Problem(im.on_host(np.dot), COOLING, (MASKED,)),
        lambda: im.PerRun(MASKED),
        lambda: im.Problem(cooling, COOLING, (np.ma.array(np.zeros(2, "f8,f8"), mask=[(0, 0), (0, 1)]),)),
        lambda: im.PerRun([MASKED, MASKED]),
        lambda: im.Region(COOLING, jnp.dot, args=(MASKED,)),
        lambda: im.Box(0, MASKED),
        lambda: COOLING.checked(MASKED),
        lambda: solve(im.Problem(im.sum_of_squares(im.on_host(lambda p: p - MASKED)), COOLING)),
        lambda: solve(im.Problem(im.sum_of_squares(im.on_host(lambda p: p - MASKED, vectorized=True)), COOLING)),
        lambda: solve(im.Problem(im.on_host(lambda p: MASKED[1]), COOLING), im.PureRandomSearch()),
    ],
)
def test_a_mask_is_refused_with_the_cure(make):
    with pytest.raises(ValueError, match=r"mask.*compressed"):
        make()


def test_ordinary_data_raises_no_alarm_and_compiles_once(compilations):
    import pandas

    rng = np.random.default_rng(0)
    for turn in range(60):
        t, start, y = cooling_args(rng.choice([0.0, 2000.0, rng.uniform(0, 100)]), rng.uniform(1, 5))
        y = y + rng.choice([0, 1e-6, 1e-2, 10]) * rng.normal(size=40)
        y = [y, pandas.Series(y), np.ma.masked_equal(y, -999)][turn % 3]
        solve(
            im.Problem(cooling, COOLING, (t, float(start), y), dtype=np.float32), key=turn, max_evals=[400, 8][turn % 2]
        )
        if turn == 1:
            compilations.clear()
    assert not compilations


def test_timestamps_warn_in_float32_and_fit_in_float64():
    problem = im.Problem(cooling, COOLING, cooling_args(1.7e9))
    np.testing.assert_allclose(solve(problem).x, [20, 60, 25], rtol=1e-6)
    with pytest.warns(UserWarning, match="x64"):
        solve(problem.replace(dtype=np.float32))
    with pytest.warns(UserWarning, match="x64"):
        jax.eval_shape(lambda: solve(problem))


N, PLACES = np.linspace(5000, 90_000, 18).astype(np.int64), np.linspace(-3, 3, 40)
TIMES, PEAK = 1.72e9 + np.arange(12), np.exp(-(PLACES**2))
LOST = {
    "squared integers": (lambda p, n: p[0] + p[1] * n**2 - (3 + 2e-9 * N**2), [20, 1e-8], (N,)),
    "underflow": (lambda p, y: p[0] * jnp.exp(-(PLACES**2) / p[1]) - y, [1e-18, 3], (4e-19 * PEAK,)),
    "wide bounds": (lambda p, n: p[0] + p[1] * n**2 - (3 + 2e-9 * N**2), [1e6, 1e-8], (N,)),
    "overflow": (lambda p, y: p[0] * jnp.exp(-(PLACES**2) / p[1]) - y, [1e26, 3], (4e25 * PEAK,)),
    "closed over": (lambda p: p[1] * TIMES - p[0] - 0.5 * np.arange(12), [1e10, 5], ()),
    "large integer": (lambda p, n: p - n % 7, [9, 9], (np.array([2**32 + 1]),)),
}
KEPT = {"squared integers": [3, 2e-9], "underflow": [4e-19, 1], "wide bounds": [3, 2e-9], "overflow": [4e25, 1]}
KEPT |= {"closed over": [0.86e9, 0.5], "large integer": [5, 5]}


@pytest.mark.thorough
@pytest.mark.parametrize("name", LOST)
def test_what_32_bits_lose_is_reported_and_64_keep(name):
    residuals, upper, args = LOST[name]
    with pytest.warns(UserWarning, match="x64"):
        solve(im.Problem(im.sum_of_squares(residuals), im.Box(0, upper), args, dtype=np.float32))
    found = solve(im.Problem(im.sum_of_squares(residuals), im.Box(0, upper), args), None, max_evals=2000)
    np.testing.assert_allclose(found.x, KEPT[name], rtol=1e-5)


def test_integer_data_that_fits_raises_no_alarm():
    problem = im.Problem(im.sum_of_squares(lambda p, n, y: p[0] + p[1] * n - y), im.Box([-1e6, -1], [1e6, 1]))
    for intercept, slope in [(3, 2e-3), (0, 2e-3), (3, 0), (0, 0)]:
        solve(problem.replace(args=(N, intercept + slope * N), dtype=np.float32))


def test_the_check_adds_no_call_and_leaves_other_objectives_alone():
    calls, y = [], np.array([0.1, 0.2])

    def noticing(x, y):
        jax.debug.callback(calls.append, x)
        return jnp.sum((x - y) ** 2)

    def drawing(x, y):
        return jnp.sum((x - y - jax.random.normal(jax.random.key(0), (2,))) ** 2)

    def narrow_only(x, y):
        return jax.lax.scan(lambda total, term: (total + term**2, None), np.float32(0), x - y)[0]

    for fun in (noticing, drawing, narrow_only):
        found = solve(im.Problem(fun, im.Box([0, 0], 1), (y,)), im.PureRandomSearch(), max_evals=20)
    jax.effects_barrier()
    assert len(calls) == found.nfev == 20


@pytest.mark.thorough
def test_a_study_warns_of_any_run_and_of_a_host_objective():
    def distance(x, t):
        return ((x[0] - (t - t[0]).mean()) ** 2).sum()

    def run(fun, t):
        return study(im.Problem(fun, im.Box([0], [99]), (t,)), im.PureRandomSearch(), runs=3, max_evals=20)

    def times(*starts):
        return im.PerRun(np.array(starts)[:, None] + STEPS)

    run(distance, times(0.1, 5.0, 7.0))
    for fun, t in [(distance, times(0.1, 1.7e9, 7.0)), (distance, times(0, 2**32, 1)), (im.on_host(distance), TIMES)]:
        with pytest.warns(UserWarning, match="x64"):
            run(fun, t)


def test_a_host_objective_gets_its_data_whole_but_its_squares_may_underflow():
    line = im.sum_of_squares(im.on_host(lambda p, t, y: p[0] + p[1] * (t - t[0]) - y))
    found = solve(im.Problem(line, im.Box([0, 0], 9), (TIMES, 1 + 2 * np.arange(12))))
    np.testing.assert_allclose(found.x, [1, 2], rtol=1e-4)
    with pytest.warns(UserWarning, match="x64"):
        solve(im.Problem(line, im.Box([0, 0], 1e-19), (TIMES, 4e-20 * np.arange(12)), dtype=np.float32))


def test_which_data_is_coarse():
    rng = np.random.default_rng(0)
    kernel = np.exp(-((STEPS[:, None] - np.arange(80)) ** 2.0))
    fine = rng.normal(size=(10**4, 2)), kernel, [np.array([0.3, 0.1 + 0.2])], 1.7e9 + 86_400.1 * STEPS, np.nan * STEPS
    assert not rounding.is_coarse(fine)
    assert all(map(rounding.is_coarse, (TIMES, TIMES.astype(int), np.c_[TIMES, np.arange(12)], 1e-50 * STEPS)))


@pytest.mark.parametrize("vectorized", [False, True])
def test_complex_residuals_on_the_host_count_as_two_parts(vectorized):
    z = np.array([1 + 2j, 3 - 1j, 2 + 0.5j])
    fun = im.on_host(lambda p: p[..., :1] + 1j * p[..., 1:] - z, vectorized=vectorized)
    found = solve(im.Problem(im.sum_of_squares(fun), im.Box([-9, -9], 9)))
    np.testing.assert_allclose([*found.x, found.fun], [2, 0.5, np.sum(abs(z - z.mean()) ** 2)], rtol=2e-3)


@pytest.mark.parametrize("method", [FIT, thorough(None), thorough(im.LevenbergMarquardt(gradient=True))])
def test_a_line_through_timestamps_has_the_least_squares_slope(method, x64):
    line, box = im.sum_of_squares(lambda p, t, y: p[0] + p[1] * t - y), im.Box([-1e10, -5], [1e10, 5])
    for seed in range(10):
        y = 3 + 0.5 * np.arange(12) + 0.2 * np.random.default_rng(seed).normal(size=12)
        found = solve(im.Problem(line, box, (TIMES.copy(), y)), method, key=seed, max_evals=2000)
        assert found.x[1] == pytest.approx(np.polyfit(np.arange(12), y, 1)[0], abs=1e-3) and found.success


def test_a_digest_reads_the_same_bits_but_no_float64_on_a_tpu(x64):
    args = np.array([0.1, 1e-310, -np.inf]), np.array([-5, 2**40 + 3]), np.array([2**63 + 1], np.uint64)
    assert digest(args) == digest([array.view(np.uint32) for array in args])
    text = jax.jit(digest).trace(args).lower(lowering_platforms=("tpu",)).as_text()
    assert not [line for line in text.splitlines() if "bitcast" in line and "64>" in line]


def test_a_callable_pytree_may_hold_a_function():
    fun = jax.tree_util.Partial(lambda wave, x: wave(x[0]), jnp.cos)
    assert solve(im.Problem(fun, im.Box([0], [6])), im.PureRandomSearch()).fun < -0.99
