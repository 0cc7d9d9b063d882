"""Our population methods in ``study`` beside the same algorithms in evosax.

python -m bench.speed.like_for_like

The populations are equal, and the objective is a shifted Rastrigin. The time to a target is on a shifted sphere: evosax
gets the fewest generations that bring 95% of its runs to 1e-4, and our runs each stop there.
"""

import jax
import jax.numpy as jnp
import numpy as np
from evosax import algorithms

import infimum as im
from bench.support.common import print_machine, print_row, race
from infimum.methods.population.covariance import usual_population

RUNS, GENERATIONS, TARGET = 1024, 100, 1e-4


def rastrigin(x):
    return jnp.sum((x - 1) ** 2 + 10 - 10 * jnp.cos(2 * np.pi * (x - 1)))


def sphere(x):
    return jnp.sum((x - 1) ** 2)


def evosax(name, fun, dim, size, generations):
    """A call that gives each run's best value after each generation."""
    search = getattr(algorithms, name)(size, jnp.zeros(dim))
    params = search.default_params.replace(std_init=2.0) if name == "CMA_ES" else search.default_params

    def one_run(key):
        def generation(state, key):
            points, state = search.ask(key, state, params)
            points = jnp.clip(points, -5, 5)
            state = search.tell(key, points, jax.vmap(fun)(points), state, params)[0]
            return state, state.best_fitness

        first = jax.random.uniform(key, (size, dim), minval=-5, maxval=5)
        start = (first[0],) if name == "CMA_ES" else (first, jax.vmap(fun)(first))
        return jax.lax.scan(generation, search.init(key, *start, params), jax.random.split(key, generations))[1]

    batch, keys = jax.jit(jax.vmap(one_run)), jax.random.split(jax.random.key(0), RUNS)
    return lambda: np.asarray(batch(keys))


def ours(method, fun, dim, **options):
    problem = im.Problem(fun, im.Box(np.full(dim, -5), 5))
    return lambda: im.study(problem, method, key=0, runs=RUNS, progress=False, **options)


def row(method, name, dim):
    size = method.population
    theirs, mine = (
        evosax(name, rastrigin, dim, size, GENERATIONS),
        ours(method, rastrigin, dim, max_evals=GENERATIONS * size),
    )
    rates = race({0: lambda: theirs().size * size, 1: lambda: mine().nfev.sum()}, 3)
    cells = [type(method).__name__, dim, size, rates[0], rates[1], rates[0] / rates[1]]
    if dim > 5:
        return [*cells, "not run"]
    needed = int(np.argmax(np.mean(evosax(name, sphere, dim, size, 200)() <= TARGET, axis=0) >= 0.95))
    theirs, mine = (
        evosax(name, sphere, dim, size, needed + 1),
        ours(method, sphere, dim, max_evals=10**4, target=TARGET),
    )
    assert needed and mine().success.mean() >= 0.95
    waits = race({0: lambda: len(theirs()), 1: lambda: len(mine())}, 3)
    return [*cells, waits[0] / waits[1]]


if __name__ == "__main__":
    print_machine()
    print_row(["method", "dimension", "population", "evosax, ns", "ours", "ratio", "ratio to a target"], header=True)
    for dim in (5, 20):
        print_row(row(im.CovarianceSearch(population=usual_population(dim)), "CMA_ES", dim))
        print_row(row(im.DifferentialEvolution(10 + 4 * dim), "DifferentialEvolution", dim))
