"""Algorithm 3 of Solis and Wets (1981): local searches from uniform starts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from infimum.base import checks
from infimum.base.arrays import T, as_divisor, integer, put, real, select
from infimum.base.draws import Draws
from infimum.base.pytree import Node, static
from infimum.engine.loops import when
from infimum.problem.domain import Domain
from infimum.problem.precision import in_precision, precision_of
from infimum.problem.problem import Problem
from infimum.search import protocol
from infimum.search.blocks import Wrapper
from infimum.search.method import Method, require_method
from infimum.search.run import Run, Trial
from infimum.search.state import State
from infimum.search.status import Status
from infimum.search.stepper import Stepper


class MinimaTable(Node):
    """The distinct ends of local searches. Unused rows have value inf."""

    points: Array
    values: Array
    counts: Array
    starts: Array
    found: Array

    @classmethod
    def empty(cls, capacity: int, point: Array) -> "MinimaTable":
        points = jnp.broadcast_to(point, (capacity, *point.shape))
        return cls(
            points=points,
            values=real(jnp.full(capacity, jnp.inf)),
            counts=jnp.zeros(capacity, jnp.int32),
            starts=integer(0),
            found=integer(0),
        )

    def distances(self, domain: Domain, point: Array) -> Array:
        """The largest difference along any axis from each entry, as a share of the domain's width."""
        if not domain.is_continuous:
            apart = real(jnp.any(self.points != point, axis=1))
        else:
            width = domain.extent(domain.anchor)
            apart = jnp.max(jnp.abs(self.points - point) / as_divisor(width), axis=1)
        return jnp.where(self.values < jnp.inf, apart, jnp.inf)

    def added(self, domain: Domain, point: Array, value: Array, resolution: Any) -> "MinimaTable":
        """The table after one more search. A full table gives up its worst entry for a better one."""
        point = domain.canonical(point)
        distances = self.distances(domain, point)
        is_known = jnp.min(distances) <= resolution
        row = jnp.where(is_known, jnp.argmin(distances), jnp.argmax(self.values))
        better_row = jnp.where(value < self.values[row], row, -1)
        return MinimaTable(
            points=put(self.points, better_row, point),
            values=put(self.values, better_row, value),
            counts=put(self.counts, jnp.where(is_known, row, better_row), jnp.where(is_known, self.counts[row] + 1, 1)),
            starts=self.starts + 1,
            found=self.found + integer(~is_known),
        )


class Minima(NamedTuple):
    """Distinct local minima, best first, with the ``counts`` of searches that ended at each.

    Rows past ``found`` have ``fun`` inf and count 0. ``starts`` counts the finished searches.
    """

    x: Any
    fun: Array
    counts: Array
    found: Array
    starts: Array


class _Memory(Node):
    local: Run
    waited: Array
    table: MinimaTable


class Multistart(Wrapper, Method):
    """Run a local search to its end, and start another from a uniform point at the next step.

    Args:
        local: Any method. ``ConjugateDirections`` gives the paper's variant 3a, and
            ``SolisWets("uniform")`` its 3b.
        patience: A search also ends after this many evaluations without improving;
            by default 100 + 50 dim.
        local_evals: The most evaluations for one search.
        resolution: Two ends are one minimum if they differ by at most this share of each width.
        capacity: The number of distinct minima remembered. Beyond it, ``found`` may count one twice.

    >>> problem, method = im.problems.six_hump_camel(), im.Multistart(im.SolisWets())
    >>> result = im.minimize(problem, method, key=0, max_evals=10_000)
    >>> [round(float(value), 3) for value in method.minima(problem, result.state).fun[:2]]
    [-1.032, -1.032]
    """

    local: Method
    patience: int | None = None
    local_evals: int | None = None
    resolution: float = 0.01
    capacity: int = static(default=32)
    wraps = ("local",)
    draw_start = Method.draw_start
    needs_uniform_law = True
    restarts_independently = True

    def __post_init__(self) -> None:
        require_method("local", self.local)
        checks.positive("patience", self.patience)
        checks.positive("local_evals", self.local_evals)
        checks.nonnegative("resolution", self.resolution)
        self._set(capacity=checks.size("capacity", self.capacity))

    def prepare(self, problem: Problem) -> Stepper:
        patience = 100 + 50 * problem.domain.dim if self.patience is None else self.patience
        return super().prepare(problem).replace(patience=patience)

    def start(self, problem: Problem, trial: Trial) -> _Memory:
        local = protocol.initialised_run(self.local, problem, trial)
        return _Memory(local, integer(0), MinimaTable.empty(self.capacity, trial.point))

    def propose(self, problem: Problem, run: Run, random: Draws) -> tuple[_Memory, Array]:
        local = run.memory.local
        local = local.replace(best=when(local.nfev == 0, lambda _: _uniform(problem, random, run.best), local.best))
        local, point = protocol.ask(self.local, problem, local, random)
        return run.memory.replace(local=local), point

    def _of_current(self, run: Run, read: Callable[[Stepper, Run], T]) -> T:
        return read(self.local, run.memory.local)

    def update(self, problem: Problem, run: Run, trial: Trial) -> Run:
        memory = run.memory
        local = protocol.tell(self.local, problem, memory.local, trial)
        waited = jnp.where(local.fun < memory.local.fun, 0, memory.waited + 1)
        has_ended = (local.status != Status.RUNNING) | (waited >= real(self.patience)) | local.is_initialising
        if self.local_evals is not None:
            has_ended |= local.nfev >= self.local_evals
        table = when(
            has_ended & ~local.is_initialising,
            lambda table: table.added(problem.domain, local.best, local.fun, self.resolution),
            memory.table,
        )
        run = protocol.with_extra_gradients(self.local, run, memory.local, local)
        run = self._answering(problem, run, memory.local, local)
        # Until the next start is drawn, it stands where this search ended.
        local = select(has_ended, local.restarted(protocol.iterate(self.local, local)), local)
        return run.replace(memory=_Memory(local, waited, table), nit=table.starts)

    def minima(self, problem: Problem, state: State) -> Minima:
        """The distinct minima in the ``state`` of a run of this method, for ``inference.minima_posterior``."""
        nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, MinimaTable))
        tables = [node for node in nodes if isinstance(node, MinimaTable)]
        if not tables:
            raise ValueError("state must be result.state from a run of Multistart.")

        def listed(problem: Problem, table: MinimaTable) -> Minima:
            if table.values.ndim > 1:
                return jax.vmap(lambda one: listed(problem, one))(table)
            table = jax.tree.map(jnp.asarray, table)
            order = jnp.argsort(table.values)
            x = jax.vmap(problem.domain.decode)(table.points[order])
            return Minima(
                x=x, fun=table.values[order], counts=table.counts[order], found=table.found, starts=table.starts
            )

        return in_precision(precision_of(problem, state, tables[-1].values.dtype), listed, problem, tables[-1])


def _uniform(problem: Problem, random: Draws, anchor: Array) -> Array:
    return problem.domain.retract(problem.domain.draw(random), anchor)
