"""A problem for each run, and the dealing of runs."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_same_runs, finish, start_python, study

import infimum as im

SQUARE, LOCAL = im.Box([-1, -1], [1, 1]), im.SolisWets()
CENTRES = np.random.default_rng(0).uniform(-0.9, 0.9, (70, 2))


def bowl(x, centre):
    return jnp.sum((x - centre) ** 2)


def fits(centres, **options):
    return study(im.Problem(bowl, SQUARE, im.PerRun(centres)), LOCAL, max_evals=300, tile=16, **options)


def test_each_run_has_its_own_args_and_stands_alone(compilations):
    done = fits(CENTRES)
    np.testing.assert_allclose(done.x, CENTRES, atol=1e-3)
    compilations.clear()
    assert_same_runs(fits(CENTRES[:23], threads=1), next(done.chunks(23)))
    assert not compilations


def test_bounds_starts_targets_and_a_methods_numbers_vary_and_a_bad_row_has_its_own_status():
    upper, x0 = np.array([[1, 1], [2, 3], [-1, 1], [1, 1], [1, 1], [1, 1]]), np.full((6, 2), 0.5)
    x0[3] = 7
    steps, targets = np.array([0.1, 0.1, 0.1, 0.1, -1, 0.1]), np.array([-9, -9, -9, -9, -9, -0.5])
    problem = im.Problem(lambda x: -jnp.sum(x), im.Box(np.zeros(2), im.PerRun(upper)))
    method = im.SolisWets(step_size=im.PerRun(steps))
    done = study(problem, method, max_evals=500, x0=im.PerRun(x0), target=im.PerRun(targets), tile=4)
    assert (done.status == im.Status.INVALID_INPUT).tolist() == [False, False, True, True, True, False]
    np.testing.assert_allclose(done.x[[0, 1, 5]], [[1, 1], [2, 3], [0.5, 0.5]], atol=1e-3)
    assert done.nfev[5] == 1


@pytest.mark.thorough
def test_a_regions_args_vary():
    radii = np.array([0.3, 0.6, 0.9])
    disc = im.Region(SQUARE, lambda x, r: x @ x - r**2, args=im.PerRun(radii))
    np.testing.assert_allclose(
        study(im.Problem(lambda x: x[0], disc), LOCAL, max_evals=500, tile=4).fun, -radii, atol=0.01
    )


def test_a_wrong_length_and_changed_data_are_refused_by_name(tmp_path):
    with pytest.raises(ValueError, match=r"problem.*70 rows.*9"):
        fits(CENTRES, runs=9)
    done = fits(CENTRES, checkpoint=tmp_path / "fits")
    assert_same_runs(fits(CENTRES, checkpoint=tmp_path / "fits"), done)
    with pytest.raises(ValueError, match="per_run"):
        fits(CENTRES[::-1], checkpoint=tmp_path / "fits")
    with pytest.raises(TypeError, match="study"):
        im.minimize(im.Problem(bowl, SQUARE, im.PerRun(CENTRES)), key=0, max_evals=9)


def test_chains_fill_a_block_and_recorders_see_each_point():
    search = im.PureRandomSearch().bind(im.Problem(bowl, SQUARE, 0.0), max_evals=20, batch=8)
    state, info = jax.lax.scan(lambda state, _: search.step(state, 0), search.init(0), length=3)
    assert info.nfev.tolist() == [8, 16, 20] and state.fun == info.value.min()
    assert len(np.unique(info.value.ravel()[:20])) == 20


def test_vmap_on_lanes_gives_each_run_what_it_gets_alone():
    def solve(key, centre):
        return im.minimize(im.Problem(bowl, SQUARE, centre), LOCAL, key=key, max_evals=30).x

    together = jax.jit(jax.vmap(solve))(np.arange(70), CENTRES)
    np.testing.assert_allclose(together[::23], [solve(key, CENTRES[key]) for key in range(0, 70, 23)], atol=1e-5)


DEALING = """
import jax, numpy as np, infimum as im
from infimum.engine import plan
from infimum.base.settings import branch_free

shard = plan.Plan.shard
plan.Plan.shard = lambda self, tiles: (loads.append([np.sum(t.queue >= 0) for t in tiles]), shard(self, tiles))[1]
for runs in (1000, 100_000):
    loads = []
    with branch_free():
        im.study(im.problems.sphere(1), im.PureRandomSearch(), key=0, runs=runs, max_evals=1, progress=False)
    print(*np.sum(loads, axis=0))
"""


@pytest.mark.thorough
def test_eight_devices_get_even_shares():
    loads = np.loadtxt(
        finish(start_python("-c", DEALING, JAX_NUM_CPU_DEVICES="8", XLA_FLAGS=os.environ["XLA_FLAGS"])).splitlines()
    )
    np.testing.assert_allclose(loads, [[125] * 8, [12_500] * 8], rtol=0.1)
