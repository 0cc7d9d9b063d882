"""What every part of ``minimum_interval`` shares: its settings, its random draws, and its count of evaluations."""

import enum
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from infimum.base.arrays import AnyFunction, select
from infimum.base.draws import Draws
from infimum.base.pytree import Node, static
from infimum.engine.rows import over_tile
from infimum.problem.problem import Problem
from infimum.search.measuring import cleaned, measure
from infimum.search.run import Trial

# With more operations than this an objective fills the vector units alone; with the next on matrices, libraries do.
_LANES_WORK, _LANES_MATRIX_WORK = 3_000_000, 20_000
# With an array of this size in the objective, a block's kernels are long enough to be shared between cores.
_SHARED_ARRAY = 512


class Use(enum.IntEnum):
    """Each use of random numbers has its own stream."""

    SEED = 0
    DRAW = 1
    WALK = 2
    DROP = 3
    CHECK = 4
    ANNEAL = 5


class Counters(Node):
    """The best point so far, its value, and the evaluations made."""

    best: Array
    fun: Array
    nfev: Array


class Request(Node):
    """The arguments of ``minimum_interval``. Arrays of points have the run axis last, as lanes do."""

    problem: Problem
    key: Array
    tol: Array
    level: Array
    max_evals: Array
    unseen_share: Array
    tail_index: Any
    steps: Any
    order: int = static()
    k: int = static()
    challenge: bool = static()
    gradient: bool = static()

    @property
    def has_lanes(self) -> bool:
        """Whether a CPU would batch by lanes."""
        if self.problem.host is not None:
            return True
        profile = self.problem.profile()
        return profile.work < _LANES_WORK and profile.matrix_work < _LANES_MATRIX_WORK

    @property
    def has_threads(self) -> bool:
        """Whether a CPU would spread a block over its cores."""
        return self.problem.host is None and self.problem.profile().largest >= _SHARED_ARRAY

    @property
    def is_valid(self) -> Array:
        """The checks of the arguments, for those that were traced."""
        domain, are_shares = self.problem.domain, (self.level > 0) & (self.level < 1) & (self.unseen_share > 0)
        return domain.is_valid() & domain.is_bounded() & (self.tol > 0) & are_shares & (self.max_evals > 0)

    def evals_left(self, counters: Counters) -> Array:
        """One is kept back to read the best point again."""
        return jnp.maximum(self.max_evals - 1, 1) - counters.nfev

    def draws(self, use: Use, counter: Any, index: Any = 0) -> Draws:
        """Independent numbers for each use, counter and index."""
        return Draws((self.key[0] + jnp.uint32(use), self.key[1] + jnp.uint32(index)), counter)

    def batch(self, function: AnyFunction, *args: Any) -> Any:
        """Map over the last axis."""
        return over_tile(function, *args, has_lanes=self.has_lanes)

    def evaluate(
        self,
        counters: Counters,
        points: Array,
        wanted: Array,
        uses_gradient: bool = False,
        uses_residuals: bool = False,
    ) -> tuple[Counters, Trial]:
        """Evaluate ``points[i, :, j]`` for each i and each wanted j, as far as the budget goes."""
        problem, (size, dim, width) = self.problem, points.shape
        place = size * (jnp.cumsum(wanted, dtype=jnp.int32) - 1) + jnp.arange(size, dtype=jnp.int32)[:, None]
        counted = wanted & (place < self.evals_left(counters))
        one = functools.partial(measure, problem, uses_gradient, uses_residuals, key=None)
        rows = jnp.moveaxis(points, -1, 1).reshape(-1, dim)
        if problem.host is not None:
            trials = Trial(points, problem.values(rows, None, counted.ravel()).reshape(size, width))
        elif problem.is_serial:
            trials = problem.over_block(one, counted.ravel(), rows)
            trials = jax.tree.map(lambda a: jnp.moveaxis(a.reshape(size, width, *a.shape[1:]), 1, -1), trials)
        else:
            trials = self.batch(jax.vmap(one), points)
        trials = cleaned(trials.replace(point=points), counted)
        row, column = jnp.divmod(jnp.argmin(trials.value), width)
        found = points[row, :, column], trials.value[row, column]
        best, fun = select(found[1] < counters.fun, found, (counters.best, counters.fun))
        return Counters(best=best, fun=fun, nfev=counters.nfev + jnp.sum(counted, dtype=jnp.int32)), trials
