"""Every method on every domain: what is returned is true, and the search makes progress."""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import METHODS, assert_mean, assert_same_runs, study, thorough

import infimum as im
from infimum.base.settings import branch_free, lenient
from infimum.engine.plan import make_plan
from infimum.engine.target import Target
from infimum.engine.tiles import run_tile
from infimum.search.job import Job

STEPS, SLACK = 800, 1e-5
# These differ from another method only in their settings.
VARIANTS = ("Baba", "Matyas", "FixedStep", "SchrackChoit", "Guimier", "GlobalSolisWets")
STUDIED = ("SolisWets", "DefaultSearch")
NAMES = [name if name in STUDIED else thorough(name) for name in METHODS if name != "LevenbergMarquardt"]


class Case(NamedTuple):
    build: Any
    is_feasible: Any  # Written apart from the library, on flat rows.
    centre: Any  # The minimiser of the squared distance.


def paraboloid(u):
    return jnp.array([u[0], u[1], u @ u])


CASES = {
    "Box": Case(
        lambda: im.Box({"a": [-1, 5], "b": 0}, {"a": [2, 5], "b": 3}),
        lambda x: (x[:, 0] >= -1) & (x[:, 0] <= 2) & (x[:, 1] == 5) & (x[:, 2] >= 0) & (x[:, 2] <= 3),
        [1, 5, 0.5],
    ),
    "Ball": Case(lambda: im.Ball([1, 1], 2), lambda x: np.sum((x - 1) ** 2, 1) <= 4 + SLACK, [2, 0]),
    "Ellipsoid": Case(
        lambda: im.Ellipsoid([0, 0], [[2, 1], [1, 2]]),
        lambda x: np.sum(x**2, 1) + x[:, 0] * x[:, 1] <= 0.5 + SLACK,
        [0.4, -0.3],
    ),
    "Polytope": Case(
        lambda: im.Polytope([[1, -1, 0]], [0.5], A_eq=[[1, 1, 1]], b_eq=[1], lower=0),
        lambda x: (x.min(1) >= 0) & (abs(x.sum(1) - 1) <= SLACK) & (x[:, 0] - x[:, 1] <= 0.5 + SLACK),
        [0.2, 0.6, 0.2],
    ),
    "Region": Case(
        lambda: im.Region(im.Box([-1, -1], [1, 1]), lambda x: 0.04 - x @ x),
        lambda x: (abs(x).max(1) <= 1) & (np.sum(x**2, 1) >= 0.04 - SLACK),
        [0.6, 0.3],
    ),
    "Surface": Case(
        lambda: im.Surface(paraboloid, im.Box([-1, -1], [1, 1])),
        lambda x: (abs(x[:, :2]).max(1) <= 1) & (abs(x[:, 2] - np.sum(x[:, :2] ** 2, 1)) <= SLACK),
        [0.3, 0.4, 0.25],
    ),
    "equalities": Case(
        lambda: im.Region(im.Box([-1, -1, -1], [1, 1, 1]), equalities=lambda x: x @ x - 1),
        lambda x: abs(np.sum(x**2, 1) - 1) <= SLACK,
        [0.6, 0, 0.8],
    ),
    "log and periodic": Case(
        lambda: im.Box([0.01, 0], [3, 2], log=[True, False], periodic=[False, True]),
        lambda x: np.all((x >= [0.01 - 1e-9, 0]) & (x <= [3, 2]), 1),
        [0.5, 1],
    ),
    "integer": Case(
        lambda: im.Box([-4, -1], [5, 1], integer=[True, False]),
        lambda x: np.isin(x[:, 0], range(-4, 6)) & (abs(x[:, 1]) <= 1),
        [2, 0.3],
    ),
    "far": Case(
        lambda: im.Box([1000, -1002], [1002, -1000]), lambda x: abs(abs(x) - 1001).max(1) <= 1, [1001.5, -1001]
    ),
    "FiniteSet": Case(lambda: im.FiniteSet([[i, i * i] for i in range(20)]), lambda x: x[:, 1] == x[:, 0] ** 2, [3, 9]),
}


@functools.cache
def problem_on(name):
    return im.Problem(squared_distance, CASES[name].build(), np.array(CASES[name].centre, float))


@im.sum_of_squares
def squared_distance(x, centre):
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(x)]) - centre


@pytest.fixture(autouse=True)
def _strict_settings():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def rows(x):
    return np.concatenate([np.reshape(leaf, (len(leaf), -1)) for leaf in jax.tree.leaves(x)], axis=1).astype(float)


def is_supported(method, domain):
    if domain == "FiniteSet":
        return method in ("PureRandomSearch", "StatisticalSearch", "DefaultSearch")
    if domain == "integer" and method in ("QuasiNewton", "LevenbergMarquardt", "OptaxDescent", "ConjugateDirections"):
        return False
    return method != "BranchAndProbabilityBound" or domain in ("Box", "Surface", "far", "log and periodic", "integer")


@jax.jit
def path(search, key):
    def step(state, _):
        following, info = search.step(state, key)
        return following, (info, following.x, state.status)

    return jax.lax.scan(step, search.init(key), length=STEPS)[1]


def test_every_public_method_is_listed():
    public = {name for name in im.__all__ if isinstance(cls := getattr(im, name), type) and issubclass(cls, im.Method)}
    assert public - {"Method"} == METHODS.keys()


def pairs():
    """All of them. The quick suite has each method on one continuous domain, taken in turn."""
    turns = itertools.cycle(name for name in CASES if name not in ("Region", "equalities", "FiniteSet"))
    costly = {"SolisWets": "Region", "ImprovingHitAndRun": "equalities"}
    for name in METHODS:
        quick = "FiniteSet", costly.get(name) or next(turns)
        yield from ((name, domain) if domain in quick else thorough(name, domain) for domain in CASES)


@pytest.mark.parametrize(("name", "domain"), list(pairs()))
def test_steps_are_feasible_counted_and_true(name, domain):
    problem, case = problem_on(domain), CASES[domain]
    method = METHODS[name]
    if not is_supported(name, domain):
        with pytest.raises(ValueError, match=r"[Uu]se (Pure|the default)"):
            method.bind(problem)
        return
    gains = []
    for key in range(5):
        info, best, status = jax.device_get(path(method.bind(problem), key))
        size, running = info.value.size // STEPS, status == im.Status.RUNNING
        tried = rows(jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), info.x) if info.value.ndim > 1 else info.x)
        assert case.is_feasible(tried).all()
        np.testing.assert_allclose(info.value.ravel(), np.sum((tried - case.centre) ** 2, 1), rtol=1e-4, atol=1e-6)
        np.testing.assert_array_equal(info.nfev, size * np.arange(1, STEPS + 1))
        np.testing.assert_array_equal(info.fun, np.minimum.accumulate(info.value.reshape(STEPS, -1).min(axis=1)))
        np.testing.assert_allclose(info.fun, np.sum((rows(best) - case.centre) ** 2, 1), rtol=1e-4, atol=1e-6)
        gains.append(info.fun[running][-1] / max(info.value.ravel()[0], 1e-9))
    # A fixed step cannot come closer than its own length allows.
    assert np.median(gains) < (0.3 if name in ("FixedStep", "SchrackChoit") else 0.02)


@pytest.mark.parametrize("name", [name if name in STUDIED else thorough(name) for name in METHODS])
def test_a_study_is_true_and_its_runs_stand_alone(name, compilations):
    problem, method = problem_on("Box"), METHODS[name]
    options = {"max_evals": 300, "target": 0.01, "keep": 2, "tile": 16}
    done = study(problem, method, runs=70, **options)
    assert CASES["Box"].is_feasible(rows(done.x)).all()
    np.testing.assert_allclose(done.fun, np.sum((rows(done.x) - CASES["Box"].centre) ** 2, 1), rtol=1e-4, atol=1e-6)
    np.testing.assert_array_equal(done.fun, done.smallest[:, 0])
    np.testing.assert_array_equal(done.success, done.fun <= np.float32(0.01))
    # A fixed step reaches so small a target only by luck.
    assert done.nfev.max() <= 300 and done.success.mean() > (0 if name == "FixedStep" else 0.2)
    if name not in (
        "DefaultSearch",
        "LevenbergMarquardt",
        "DifferentialEvolution",
    ):  # Several points of their last block may reach it.
        assert np.all(done.smallest[:, 1] > 0.01), "a run went on past its target"

    compiled = len(compilations)
    fewer = study(problem, method, runs=23, threads=1, **options)
    assert_same_runs(fewer, next(done.chunks(23)))
    study(problem.replace(args=(np.zeros(3),)), method, key=5, runs=9, **options | {"max_evals": 7, "target": -1})
    assert len(compilations) == compiled


@pytest.mark.thorough
@pytest.mark.parametrize("name", [name for name in METHODS if name not in VARIANTS])
def test_the_accelerators_form_gives_the_cpus_results(name, compilations):
    def solve():
        done = study(problem_on("Box"), METHODS[name], runs=100, max_evals=40, target=0.01, tile=128)
        before = len(compilations)
        return done, im.minimize(problem_on("Box"), METHODS[name], **options), len(compilations) - before

    # With so large a budget, a CPU too takes the one compiled loop.
    options = {"key": 0, "max_evals": 10**6, "target": 0.01, "x0": {"a": [-1, 5], "b": 3}, "stop": im.Stagnation(40)}
    usual, one, _ = solve()
    with branch_free():
        masked, masked_one, compiled = solve()
    assert compiled, "the second search reused the first one's program"
    # The two forms round differently, which now and then turns a comparison.
    assert np.mean((masked.nfev == usual.nfev) & np.isclose(masked.fun, usual.fun, rtol=0.05, atol=1e-3)) > 0.85
    np.testing.assert_allclose(masked.fun, np.sum((rows(masked.x) - CASES["Box"].centre) ** 2, 1), rtol=1e-4, atol=1e-6)
    assert masked_one.nfev == one.nfev and float(masked_one.fun) == pytest.approx(float(one.fun), rel=0.05, abs=1e-3)


@pytest.mark.thorough
def test_the_default_follows_one_law_in_both_forms_through_all_its_parts():
    def solve():
        record = {"best": im.BestAt([100, 1000, 6000])}
        return study(im.problems.rastrigin(5), runs=128, max_evals=6000, record=record, tile=64)

    usual = solve()
    with branch_free():
        masked = solve()
    assert np.all(masked.nfev == 6000) and np.any(masked.x != usual.x)
    assert_mean(masked.recorded["best"] - usual.recorded["best"], 0)


def line(x, case):
    """The hard objectives of one variable, under one compilation."""
    x = x[0]
    return jnp.array([x - 2 * jnp.sqrt(x), jnp.nan, jnp.abs(x - 10.03), x**2, 1e-20 * (1e6 * x - 1) ** 2, 1])[case]


@pytest.mark.parametrize("name", NAMES)
def test_hard_inputs_in_one_variable(name):
    def solve(case, lower, upper, x0, max_evals=1001):
        problem = im.Problem(line, im.Box([lower], [upper]), case)
        return jax.device_get(im.minimize(problem, METHODS[name], key=0, max_evals=max_evals, x0=[x0]))

    # The share of the width within which the minimiser must be found.
    # Nothing in Schrack and Choit's rule corrects a first step that is too short.
    near = {"FixedStep": 0.13, "SchrackChoit": 0.5}.get(name, 0.02)
    from_nan = solve(0, -1, 4, -0.5)
    assert abs(from_nan.x[0] - 1) < 5 * near and from_nan.success
    all_nan = solve(1, -1, 4, 0)
    assert all_nan.status == im.Status.NO_FINITE_VALUE and not all_nan.success
    assert abs(solve(2, 9.9, 10.1, 9.9).x[0] - 10.03) < 0.2 * near
    assert abs(solve(4, 0, 3e-6, 2.9e-6).x[0] - 1e-6) < 3e-6 * near
    flat = solve(5, 0, 1, 0.5)
    assert flat.fun == 1 and 0 <= flat.x[0] <= 1

    with pytest.raises(ValueError, match="max_evals"):
        solve(3, -2, 2, 1.5, max_evals=0)
    assert (solve(3, -2, 2, 1.5, max_evals=1).fun, solve(3, -2, 2, 1.5, max_evals=1).nfev) == (2.25, 1)
    assert solve(3, -2, 2, 1.5).nfev <= 1001
    with pytest.raises(ValueError, match=r"x\[0\]"):
        solve(3, -2, 2, 2.5)


@pytest.mark.parametrize("name", [name if name == "SolisWets" else thorough(name) for name in METHODS])
def test_it_lowers_for_accelerators_with_no_callback_and_exact_products(name):
    problem = problem_on("Box" if name == "BranchAndProbabilityBound" else "Polytope")

    def runs(problem, keys):
        return jax.vmap(lambda key: im.minimize(problem, METHODS[name], key=key, max_evals=99).x)(keys)

    assert_fit_for_accelerators(runs, problem, jnp.arange(4))


@pytest.mark.parametrize("domain", [thorough("Ellipsoid"), "Polytope", "Region", thorough("Surface")])
@pytest.mark.thorough
def test_minimum_interval_lowers_for_accelerators(domain):
    assert_fit_for_accelerators(lambda p: im.minimum_interval(p, key=0, tol=1e-3).lower, problem_on(domain), own=domain)


@lenient
def test_a_study_lowers_for_accelerators():
    job = Job(im.ImprovingHitAndRun().bind(problem_on("Polytope")), np.zeros(2, np.uint32), None, {})
    first = make_plan(job, Target.of(), 8).new_tile(np.arange(20))
    with branch_free():
        assert_fit_for_accelerators(lambda j, t: run_tile(j, t, 9, True).retired, job, first)


def assert_fit_for_accelerators(function, *args, own=""):
    leaves, structure = jax.tree.flatten(args)
    flat = jax.jit(lambda *leaves: function(*structure.unflatten(leaves)))
    code = jax.export.export(flat, platforms=["cuda", "tpu"])(*leaves).mlir_module()
    lines = [line.split(" loc(")[0] for line in code.splitlines() if not line.startswith("#loc")]
    assert any("stablehlo.while" in line for line in lines)
    assert not [line for line in lines if "callback" in line]
    if own not in ("Region", "Surface"):  # Their products are in the functions above, not the library.
        assert not [line for line in lines if "dot_general" in line and "HIGHEST" not in line]
