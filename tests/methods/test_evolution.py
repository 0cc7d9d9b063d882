"""Differential evolution, and how the default shares its effort."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import assert_mean, study

import infimum as im

ROTATION = stats.special_ortho_group.rvs(6, random_state=0)
BOX = im.Box(np.full(6, -5), 5)


def shapes(x, case):
    z = x - 1
    separable, rotated = (
        jnp.sum(z**2 + 10 - 10 * jnp.cos(2 * np.pi * z)),
        jnp.sum(((ROTATION @ z) * 4.0 ** np.arange(6)) ** 2),
    )
    return jnp.array([separable, rotated, jnp.sum(z**2), jnp.max(jnp.abs(ROTATION @ z)), jnp.minimum(z @ z, 6)])[case]


@jax.jit
def stepped(search, steps, keys):
    def one(key):
        return jax.lax.fori_loop(0, steps, lambda _, state: search.step(state, key)[0], search.init(key))

    return jax.vmap(one)(keys)


def test_a_trial_takes_one_variable_and_each_other_with_the_crossovers_chance():
    search = im.DifferentialEvolution(2000).bind(im.Problem(shapes, BOX, 2))
    state, parents = search.step(search.init(0), 0)
    changed = np.sum(search.step(state, 0)[1].x != parents.x, axis=1)
    assert changed.min() == 1
    assert_mean(changed, 1 + 5 * stats.norm(0.8, 0.2).expect(lambda rate: np.clip(rate, 0, 1)))


def test_crossover_falls_for_separable_ripples_and_stays_high_in_a_rotated_valley():
    def crossover(case):
        search = im.DifferentialEvolution().bind(im.Problem(shapes, BOX, case))
        return np.median(stepped(search, 60, jnp.arange(16)).run.memory.means[:, 1])

    assert crossover(0) < 0.6 < 0.75 < crossover(1)


def test_a_population_that_has_collapsed_restarts_twice_as_large():
    search = im.DifferentialEvolution().bind(im.Problem(shapes, BOX, 2))

    def step(state, _):
        return search.step(state, 0)[0], (state.run.memory.used, state.fun)

    used, best = jax.lax.scan(step, search.init(0), length=4000)[1]
    assert np.unique(used[1:]).tolist() == [1, 2, 4, 8] and np.all(np.diff(used) >= 0) and best[used == 1][-1] < 1e-10


@pytest.mark.parametrize("case", [0, 1, 3, 4])
def test_it_solves_ripples_a_rotated_valley_a_kink_and_a_well_in_a_plateau(case):
    done = study(
        im.Problem(shapes, BOX, case), im.DifferentialEvolution(), runs=32, max_evals=40_000, target=1e-3, tile=32
    )
    assert done.success.mean() > 0.9


@pytest.mark.parametrize("batch", [1, 3, 100])
def test_it_takes_any_batch(batch):
    found = im.minimize(
        im.Problem(shapes, BOX, 2), im.DifferentialEvolution(), key=0, max_evals=20_000, target=1e-4, batch=batch
    )
    assert found.success


@pytest.mark.thorough
def test_descents_keep_the_effort_in_a_bowl_and_lose_it_at_a_kink():
    def share(case):
        memory = stepped(im.DefaultSearch().bind(im.Problem(shapes, BOX, case)), 60, jnp.arange(16)).run.memory
        return np.median(memory.parts[1].age) / 60

    assert share(2) < 0.1 < 0.5 < share(3)


@pytest.mark.thorough
def test_a_larger_budget_keeps_exploring():
    def rippled(x):
        ripples = 1.5 * jnp.sum((x - 0.5) ** 2) + 0.01 * jnp.sum(1 - jnp.cos(300 * (x - 0.5)))
        return jnp.minimum(jnp.sum((x + 0.3) ** 2), ripples - 0.01)

    problem = im.Problem(rippled, im.Box(-np.ones(8), 1))
    assert sum(bool(im.minimize(problem, key=key, max_evals=300_000, target=-0.005).success) for key in range(10)) >= 9
