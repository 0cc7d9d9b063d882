"""Random draws, and the interpreter that batches a step."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import study, thorough

import infimum as im
from infimum.base.draws import Draws, as_key_pair, infimum_box_muller, infimum_threefry
from infimum.engine.lanes.interpreter import Lanes


@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [  # The known answers of Salmon et al. (2011).
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry(key, counter, expected):
    assert tuple(map(int, infimum_threefry(*np.uint32([*key, *counter])))) == expected


def test_normals_are_the_exact_transform():
    radial, angular = np.random.default_rng(0).integers(2**32, size=(2, 100_000), dtype=np.uint32)
    radius = np.sqrt(-2 * np.log(((radial >> 1) + 0.5) / 2**31))
    angle = ((angular >> 9) + 0.5 - 2**22) * np.pi / 2**23
    exact = radius * np.sin(angle), radius * np.cos(angle) * (1 - 2.0 * (angular & 1))
    assert np.all(np.abs(np.array(infimum_box_muller(radial, angular)) - exact) < 2e-6 * np.maximum(1, 1 / radius))


@pytest.mark.parametrize("is_x64", [False, True])
def test_draws_have_their_laws_and_are_independent(is_x64):
    def draws(counter):
        random = Draws(as_key_pair(0), counter)
        return jnp.concatenate([random.normal(3), random.precise_normal(1), random.uniform(3), random.exponential(1)])

    with jax.enable_x64(is_x64):
        values = np.asarray(jax.jit(jax.vmap(draws))(jnp.arange(50_000)))
    for column, law in zip(values.T, ["norm"] * 4 + ["uniform"] * 3 + ["expon"], strict=True):
        assert stats.kstest(column, law).pvalue > 1e-4
    neighbours = np.hstack([values[1:], values[:-1]])
    for power in (1, 2):
        assert np.abs(np.corrcoef(neighbours.T**power) - np.eye(16)).max() < 4.5 / 50_000**0.5


MATRIX = np.random.default_rng(0).normal(size=(40, 6)).astype(np.float32)
FUNCTIONS = {
    "elementwise": lambda x: jnp.where(x > 0, jnp.sin(x) ** 3, jnp.clip(x, -1, 0.5)) + jnp.logaddexp(x, 1),
    "reductions": lambda x: x.max() + x.reshape(2, 3).sum(0).prod() + jnp.argmin(x) + jnp.any(x > 1) + x.std(),
    "shapes": lambda x: jnp.concatenate([x[::-2], jnp.roll(x, 1), jnp.pad(x[1:4], 1)]).reshape(2, 7).T,
    "products": lambda x: (MATRIX @ x)[:6] + MATRIX[:6].T @ x + jnp.outer(x, x) @ x + jnp.einsum("i,i", x, x),
    "indexing": lambda x: x.at[jnp.argmax(x)].set(x[jnp.argmin(x)]) + jnp.sort(x) + jnp.cumsum(x),
    "while": lambda x: jax.lax.while_loop(lambda c: c[1] @ c[1] > 0.5, lambda c: (c[0] + 1, c[1] / 2), (0, x)),
    "branches": lambda x: jax.lax.switch(jnp.argmax(x[:3]), [jnp.cos, jnp.negative, jnp.zeros_like], x),
    "flags": lambda x: jax.lax.cond(x[0] > 0, lambda: x > 1, lambda: x < 0),
    "shared branch": lambda x: jax.lax.switch(jnp.argmax(MATRIX[0, :3]), [jnp.sort, jnp.diag(x).dot, jnp.cos], x),
    "scan": lambda x: jax.lax.scan(lambda c, v: (c * v + 1, c), 0.0, x),
    "derivative": jax.grad(lambda x: jnp.sum(jax.nn.relu(x) * jnp.linalg.norm(x))),
    "solve": lambda x: jnp.linalg.solve(jnp.outer(x, x) + jnp.eye(6), x),
    "random": lambda x: jax.random.normal(jax.random.key(jnp.argmax(x)), (2,)),
    "complex": lambda x: jnp.abs(jnp.fft.fft(x)) + jnp.exp(1j * x).real,
    "constant": lambda x: (jnp.ones(2), x[:0].sum()),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_lanes_agree_with_vmap(name):
    function, points = FUNCTIONS[name], np.random.default_rng(1).normal(size=(6, 8)).astype(np.float32)
    ours, theirs = jax.jit(lambda x: Lanes(8).map(function, x))(points), jax.jit(jax.vmap(function, -1, -1))(points)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-5, strict=True), ours, theirs)


@pytest.mark.parametrize(("dtype", "limit"), [(np.float32, 2**11), (np.float64, 2**20)])
@pytest.mark.parametrize("name", ["sin", "cos"])
def test_sines_in_lanes_are_accurate_at_every_size(name, dtype, limit):
    rng = np.random.default_rng(0)
    near_zeros = np.linspace(0, limit / 2, 4000).round() * np.pi / 2
    sizes = np.concatenate([near_zeros, rng.uniform(0, 2 * limit, 4000), np.exp(rng.uniform(-80, 80, 3998))])
    x = np.append(sizes * rng.choice([-1, 1], len(sizes)), [np.inf, np.nan]).astype(dtype).reshape(3, -1)
    with jax.enable_x64(), np.errstate(invalid="ignore"):
        ours, exact = jax.jit(lambda x: Lanes(4000).map(getattr(jnp, name), x))(x), getattr(np, name)(x.astype(float))
    np.testing.assert_allclose(ours, exact, rtol=3 * np.finfo(dtype).eps)


@pytest.mark.parametrize("tile", [1, 2])
def test_the_narrowest_tiles_give_the_same_runs(tile):
    def values(tile):
        return study(im.problems.sphere(1), im.PureRandomSearch(), runs=5, max_evals=9, tile=tile).fun

    np.testing.assert_allclose(values(tile), values(None), atol=1e-6)


@pytest.mark.parametrize("name", [thorough("QuasiNewton"), "SolisWets", thorough("CovarianceSearch")])
@pytest.mark.thorough
def test_a_run_has_the_same_bits_in_every_lane(name):
    # The lane that a run gets depends on timing. This is compiled in full, as a user's study is.
    script = f"""
import jax, numpy as np, infimum as im
from infimum.engine.plan import Target, make_plan
from infimum.search.job import Job
problem = im.Problem(lambda x: (x**2).sum(), im.Box(np.full(10, -10), 10))
job = Job(im.{name}().bind(problem, max_evals=50), np.zeros(2, np.uint32), None, {{}})
layout = make_plan(job, Target.of(), 128)
def points(shift):
    first = layout.shard([layout.new_tile(np.roll(np.arange(128), shift))])
    last, _ = layout.loop(*map(jax.tree.leaves, (job, first, np.int32(99))))
    return np.roll(last.results["x"][0, :128], -shift, axis=0)
assert not layout.fixed_lanes and len(np.unique(points(0), axis=0)) > 64
np.testing.assert_array_equal(points(0), points(67))
"""
    subprocess.run([sys.executable, "-c", script], check=True, env=os.environ | {"XLA_FLAGS": ""})


def test_a_study_that_cannot_fit_is_refused_at_once():
    with pytest.raises(ValueError, match=r"GiB.*checkpoint"):
        study(im.problems.sphere(1000), im.PureRandomSearch(), runs=2 * 10**9, max_evals=1)


def test_a_study_shows_progress_and_a_short_table(terminal):
    done = im.study(im.problems.sphere(2), im.PureRandomSearch(), key=0, runs=10, max_evals=5)
    assert "run" in terminal.readouterr().err
    assert "10 BUDGET_EXHAUSTED" in repr(done) and len(repr(done)) < 300 and "<table" in done._repr_html_()
    assert done.to_pandas()["nfev"].tolist() == [5] * 10


def test_a_sweep_of_numbers_compiles_once_and_censors_misses(compilations):
    def build(size):
        return im.problems.sphere(2), im.Baba(size)

    options = {"key": 0, "runs": 100, "max_evals": 5000, "target": 1e-2, "progress": False}
    im.sweep(build, {"size": [0.5]}, **options)
    compilations.clear()
    table = im.sweep(
        build, {"size": [0.1, 1e-5]}, summary=lambda done: {"steps": im.inference.mean(done.nit)}, **options
    )
    assert not compilations and table["size"].tolist() == [0.1, 1e-5]
    assert table["evals"][0] == pytest.approx(table["steps"][0] + 1) and table["censored"][0] == 0
    assert np.isnan(table["evals"][1]) and table["censored"][1] > 90
    with pytest.raises(ValueError, match="ert"):
        im.plot.scaling(table, "size")


def test_under_vmap_each_run_keeps_the_state_in_which_it_ended():
    class Counting(im.Method):
        def start(self, problem, trial):
            return jnp.ones(2)

        def propose(self, problem, run, random):
            return run.memory + 1, problem.domain.draw(random)

    def solve(budget):
        return im.minimize(im.problems.sphere(2), Counting(), key=0, max_evals=budget)

    budgets = np.arange(1, 41)
    found = jax.jit(jax.vmap(solve))(budgets)
    np.testing.assert_array_equal(found.nfev, budgets)
    np.testing.assert_array_equal(found.state.run.memory, np.stack([budgets, budgets], 1))
    assert np.all(np.diff(found.fun) <= 0) and found.fun[-1] < found.fun[0]
