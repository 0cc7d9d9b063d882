"""What a judge adds to a study of a user's method, beside the cost of as many more calls of the objective.

python -m bench.speed.judge
"""

import jax.numpy as jnp
import numpy as np

import infimum as im
from bench.support.common import print_machine, print_row, race

RUNS, EVALS = 4096, 1001


class Strategy(im.Method):
    """The (1, block) strategy with a fixed step."""

    block: int = 10

    def start(self, problem, trial):
        return trial.point

    def propose(self, problem, run, random):
        return run.memory, run.memory + 0.1 * random.normal((self.block, len(run.best)))

    def update(self, problem, run, trial):
        return run.replace(memory=trial.least().point)

    def iterate(self, run):
        return run.memory


def bowl(x):
    return jnp.sum(x**2)


def waves(x):
    return jnp.sum(jnp.cos(jnp.arange(1, 21)[:, None] * x))


def contenders(judge, block):
    def study(fun, **options):
        problem, options = im.Problem(fun, im.Box(np.full(10, -5), 5)), options | {"key": 0, "progress": False}
        return lambda: im.study(problem, Strategy(block), runs=RUNS, max_evals=EVALS, **options).nfev.sum()

    return {"none": study(bowl), "judged": study(bowl, judge=judge), "both": study(lambda x: bowl(x) + judge(x + 1))}


if __name__ == "__main__":
    print_machine()
    print_row(["judge", "block", "ns a step with none", "added by the judge", "added by one call"], header=True)
    for judge in (bowl, waves):
        for block in (2, 10):
            none, judged, both = race(contenders(judge, block), 7).values()
            print_row([judge.__name__, block, block * none, block * (judged - none), both - none])
