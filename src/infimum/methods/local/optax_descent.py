"""Gradient descent by any optax optimiser, kept inside the domain."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from infimum.base.arrays import as_divisor, epsilon, integer, larger, max_norm, real, select, unit
from infimum.base.draws import Draws
from infimum.base.per_run import as_numbers, is_key
from infimum.base.pytree import Node, static
from infimum.engine.loops import when
from infimum.methods.parts.backtracking import Backtracking
from infimum.methods.parts.gradients import free_gradient
from infimum.problem.domain import Domain
from infimum.problem.problem import Problem
from infimum.search.method import Method
from infimum.search.run import Run, Trial, counting
from infimum.search.status import Status, first_status

_IDLE_STEPS = 12
# The length of the step that tests a claim of convergence, as a share of the domain's width.
_SHORT = 1e-3


class _Memory(Node):
    current: Trial
    lowest: Trial  # On this line.
    optimizer: Any
    step: Array
    line: Backtracking
    idle: Array


class OptaxDescent(Method):
    """Follow an optax optimiser's updates, projected into the domain. Each step also takes a gradient.

    If the optimiser has a line search, as ``optax.lbfgs`` does, a projected one takes its place,
    so that every evaluation is feasible and counted. On a ``Box`` or ``Ball`` the optimiser sees
    x as one vector; elsewhere it sees the coordinates in which the domain is round.

    >>> import optax
    >>> result = im.minimize(im.problems.rosenbrock(2), im.OptaxDescent(optax.lbfgs()), key=0, max_evals=200)
    >>> bool(result.fun < 1e-8)
    True
    """

    optimizer: Any = static()
    uses_gradient = True

    def __post_init__(self) -> None:
        if not (hasattr(self.optimizer, "init") and hasattr(self.optimizer, "update")):
            raise TypeError(f"optimizer must be an optax optimiser such as optax.adam(0.01), not {self.optimizer!r}.")

    def start(self, problem: Problem, trial: Trial) -> _Memory:
        return _Memory(
            current=trial,
            lowest=trial,
            optimizer=self._first_state(trial.point),
            step=trial.point,
            line=Backtracking.begin(),
            idle=integer(0),
        )

    def _first_state(self, point: Array) -> Any:
        return jax.tree.map(as_numbers, self.optimizer.init(point))

    def propose(self, problem: Problem, run: Run, random: Draws) -> tuple[_Memory, Array]:
        is_new = run.memory.line.trials == 0
        memory = when(is_new, lambda memory: self._with_step(problem.domain, memory, run.nit == 0), run.memory)
        origin = memory.current.point
        return memory, problem.domain.project(origin + memory.line.t * memory.step, origin)

    def _with_step(self, domain: Domain, memory: _Memory, is_first: Array) -> _Memory:
        import optax  # Slow to import, and needed nowhere else.

        point, value = memory.current.point, memory.current.value
        gradient = free_gradient(domain, point, jnp.nan_to_num(memory.current.gradient, posinf=1e15, neginf=-1e15))

        def agreeable(other: Array) -> Array:
            """Passes Wolfe's tests anywhere downhill, so optax keeps its first step and never calls f."""
            return lax.stop_gradient(value + jnp.sum(gradient * (other - point)) / 2)

        def update(state: Any) -> tuple[Array, Any]:
            optimizer = optax.with_extra_args_support(self.optimizer)
            live = jax.tree.map(_with_key, jax.eval_shape(self.optimizer.init, point), state)
            step, new = optimizer.update(gradient, live, point, value=value, grad=gradient, value_fn=agreeable)
            return real(step), jax.tree.map(_typed_like, state, new)

        if not _searches_lines(memory.optimizer):
            step, state = update(memory.optimizer)
            return memory.replace(optimizer=state, step=step)
        step, state = update(select(memory.idle > 0, self._first_state(point), memory.optimizer))
        step = jnp.where((gradient == 0) & (memory.current.gradient != 0), 0, step)
        # An optimiser that has seen no curvature knows nothing of the units, so the domain sets the length.
        extent = domain.extent(point)
        shares = step / as_divisor(extent)
        largest = max_norm(shares)
        step = jnp.where((is_first | (memory.idle > 0)) & (largest > 0), shares / largest * extent / 10, step)
        # A model with negative curvature points uphill, and its opposite is then downhill.
        return memory.replace(optimizer=state, step=jnp.where(jnp.sum(step * gradient) > 0, -step, step))

    def iterate(self, run: Run) -> Array:
        return run.memory.current.point

    def update(self, problem: Problem, run: Run, trial: Trial) -> Run:
        memory, current = run.memory, run.memory.current
        is_still = jnp.all(trial.point == current.point)
        if _searches_lines(memory.optimizer):
            improves, predicted = (
                trial.value < memory.lowest.value,
                jnp.sum(current.gradient * (trial.point - current.point)),
            )
            lowest = select(improves, trial, memory.lowest)
            line, is_over = memory.line.told(trial.value - current.value, jnp.nan_to_num(predicted, neginf=0), improves)
            is_over |= is_still | (trial.value == current.value)
            idle, patience = jnp.where(lowest.value < current.value, 0, memory.idle + integer(is_over)), 2
        else:  # Only a value that is not finite shortens the optimiser's step.
            is_finite = (trial.value < jnp.inf) & ~jnp.any(jnp.isnan(trial.gradient))
            lowest, is_over = select(is_finite, trial, current), is_finite | (memory.line.t < epsilon())
            line = memory.line.replace(t=memory.line.t / 2, trials=memory.line.trials + 1)
            # An optimiser that waits has not converged: only a vanishing gradient, or a step lost in rounding, counts.
            is_level = jnp.all(free_gradient(problem.domain, current.point, current.gradient) == 0)
            is_idle = is_still & (is_level | (jnp.any(memory.step != 0) & self._is_settled(problem, memory, run)))
            idle, patience = jnp.where(is_idle, memory.idle + 1, 0), _IDLE_STEPS
        current, line = select(is_over, (lowest, Backtracking.begin()), (current, line))
        run = counting(run, memory.replace(current=current, lowest=lowest, line=line, idle=idle), is_over)
        never_moved = (run.nit <= patience) & jnp.all(current.gradient == 0)
        status = first_status(
            (never_moved, Status.STALLED),
            (self._is_settled(problem, run.memory, run), Status.CONVERGED),
            otherwise=Status.NO_PROGRESS,
        )
        return run.ending(idle >= patience, status)

    def _is_settled(self, problem: Problem, memory: _Memory, run: Run) -> Array:
        """Whether a short step downhill, kept inside the domain, would gain little beside what has been gained."""
        domain, current = problem.domain, memory.current
        extent = domain.extent(current.point)
        downhill = -unit(current.gradient * extent / larger(max_norm(current.gradient * extent), 1e-37))
        moved = domain.project(current.point + _SHORT * downhill * extent, current.point) - current.point
        return -jnp.sum(current.gradient * moved) <= _SHORT * epsilon() ** 0.2 * (run.highest - current.value)


def _with_key(like: Any, leaf: Any) -> Any:
    return jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(jnp.zeros((), like.dtype))) if is_key(like) else leaf


def _typed_like(old: Any, new: Any) -> Array:
    return jnp.asarray(as_numbers(new), jnp.result_type(old))


def _searches_lines(state: Any) -> bool:
    def is_search(node: Any) -> bool:
        return "LinesearchState" in type(node).__name__

    return any(map(is_search, jax.tree.leaves(state, is_leaf=is_search)))
