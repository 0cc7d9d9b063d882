"""Methods of a user's, whose searches commit 4bef644 saved as ``search_1_NAME.npz`` after 30 evaluations."""

import jax.numpy as jnp

import infimum as im


class Halving(im.Method):
    """Its step was kept as an integer, and the best point that it sets was dropped."""

    def start(self, problem, trial):
        return 1

    def propose(self, problem, run, random):
        return run.memory, run.best + 0.1 * run.memory * random.normal(2)

    def update(self, problem, run, trial):
        best = jnp.where(trial.value <= run.fun, trial.point, run.best)
        return run.replace(best=best, memory=jnp.where(run.nfev == 40, run.memory / 2, run.memory))


class Recommending(Halving):
    recommends = True


SEARCHES = {
    "own": (im.problems.sphere(2), Halving()),
    "own_noisy": (im.problems.noisy_sphere(2), Recommending()),
    "turns": (im.problems.sphere(2), im.Alternating(im.SolisWets(), Halving(), 7, 7)),
    "population": (im.problems.sphere(2), im.DifferentialEvolution(10)),
}
