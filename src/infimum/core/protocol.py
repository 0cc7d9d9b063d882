"""The protocol that every search method follows, and the bookkeeping they all share."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from infimum.core.arrays import integer, real, select, when, zeros_like_result
from infimum.core.draws import Draws
from infimum.core.problem import Problem
from infimum.core.pytree import Node
from infimum.core.status import Status


class Trial(Node):
    """One evaluation: the point, its value (NaN read as +inf) and, if asked for, its gradient."""

    point: Array
    value: Array
    gradient: Any = None


class Run(Node):
    """One run so far: its best point and value, its counts, and the method's own memory."""

    best: Array
    fun: Array
    nfev: Array
    njev: Array
    nit: Array
    status: Array
    memory: Any

    @property
    def is_opening(self) -> Array:
        """Whether the run still lacks a finite value to start from."""
        return self.fun == jnp.inf

    def restarted(self, point: Array) -> "Run":
        """A new run that will evaluate ``point`` first."""
        zero = integer(0)
        return Run(
            best=point,
            fun=real(jnp.inf),
            nfev=zero,
            njev=zero,
            nit=zero,
            status=integer(Status.RUNNING),
            memory=self.memory,
        )

    def ending(self, condition: Any, status: Any) -> "Run":
        """The run with ``status`` if ``condition`` holds and it has not ended already."""
        ends = condition & (self.status == Status.RUNNING)
        return self.replace(status=jnp.where(ends, integer(status), self.status))


class Stepper(Node, abc.ABC):
    """What a search asks of a method. ``Method`` adds ``bind``, which needs the search in turn."""

    @property
    def uses_gradient(self) -> bool:
        """Whether each trial should carry the gradient."""
        return False

    @property
    def needs_uniform_law(self) -> bool:
        """Whether the domain must be bounded."""
        return False

    @property
    def needs_continuum(self) -> bool:
        """Whether the method moves along lines, which a finite set lacks."""
        return True

    @property
    def draws_independently(self) -> bool:
        """Whether the trial points are independent and identically distributed."""
        return False

    @property
    def restarts_independently(self) -> bool:
        """Whether its memory has a ``table`` of the minima reached from independent uniform starts."""
        return False

    def remaining_gain(self, run: Run) -> Array:
        """The decrease that a local search still expects; inf if it cannot say."""
        return real(jnp.inf)

    def recommends(self, problem: Problem) -> bool:
        """Whether ``update`` sets ``best`` and ``fun`` itself, as it must under noise."""
        return False

    def prepare(self, problem: Problem) -> "Stepper":
        """Refuse a problem the method cannot solve, or return the method with defaults filled in."""
        return self

    def draw_start(self, problem: Problem, random: Draws) -> Array:
        """The first point, when the user gives none or the objective is not finite there."""
        return problem.domain.draw_start(random)

    def start(self, problem: Problem, trial: Trial) -> Any:
        """The method's memory once its start has been evaluated."""
        return ()

    @abc.abstractmethod
    def propose(self, problem: Problem, run: Run, random: Draws) -> tuple[Any, Array]:
        """The new memory, and the point to evaluate next."""

    def update(self, problem: Problem, run: Run, trial: Trial) -> Run:
        """Learn from the trial. ``run.best`` and ``run.fun`` do not include it yet."""
        return run.replace(nit=run.nit + 1)


def prepared(method: Stepper, problem: Problem) -> Any:
    """Check that a method suits a problem, and fill in its defaults."""
    name = type(method).__name__
    if method.needs_continuum and not problem.domain.is_continuous:
        raise ValueError(f"{name} needs a continuous domain. On a FiniteSet use PureRandomSearch or StatisticalSearch.")
    if method.needs_uniform_law:
        problem.domain.require_bounded(name)
    return method.prepare(problem)


def new_run(method: Stepper, problem: Problem, point: Array) -> Run:
    """A run that has evaluated nothing and will evaluate ``point`` first."""
    trial = Trial(point, real(0), point if method.uses_gradient else None)
    memory = zeros_like_result(lambda: method.start(problem, trial))
    zero = integer(0)
    return Run(best=point, fun=real(jnp.inf), nfev=zero, njev=zero, nit=zero, status=zero, memory=memory)


def opening_point(method: Stepper, problem: Problem, run: Run, random: Draws) -> Array:
    """The start, and after it fresh starts until one has a finite value."""
    is_retry = run.is_opening & (run.nfev > 0)
    return when(is_retry, lambda best: problem.domain.retract(method.draw_start(problem, random), best), run.best)


def open_run(method: Stepper, problem: Problem, run: Run, trial: Trial) -> Run:
    """Start the method from a trial."""
    memory = _typed_like(run.memory, method.start(problem, trial))
    opened = _counted(method, run.replace(best=trial.point, fun=trial.value, memory=memory))
    return opened.ending(True, Status.CONVERGED) if problem.domain.is_single_point and not problem.noisy else opened


def opened_run(method: Stepper, problem: Problem, trial: Trial) -> Run:
    """A run whose start was ``trial``."""
    return open_run(method, problem, new_run(method, problem, trial.point), trial)


def moved_run(method: Stepper, problem: Problem, run: Run, condition: Array, trial: Trial) -> Run:
    """The run, or if ``condition`` holds a new one whose start was ``trial``."""
    return when(condition, lambda old: open_run(method, problem, old.restarted(trial.point), trial), run)


def with_extra_gradients(inner: Stepper, run: Run, before: Run, after: Run) -> Run:
    """Add to a wrapper's count the derivatives that its inner run took by itself."""
    return run if inner.uses_gradient else run.replace(njev=run.njev + jnp.maximum(after.njev - before.njev, 0))


def next_point(method: Stepper, problem: Problem, run: Run, random: Draws) -> tuple[Run, Array]:
    """The method's next proposal, made feasible."""
    memory, point = method.propose(problem, run, random)
    if jnp.shape(point) != run.best.shape:
        raise ValueError(
            f"{type(method).__name__}.propose must return a point of shape {run.best.shape}, not {jnp.shape(point)}."
        )
    point = problem.domain.retract(jnp.asarray(point, run.best.dtype), run.best)
    return run.replace(memory=_typed_like(run.memory, memory)), point


def advance_run(method: Stepper, problem: Problem, run: Run, trial: Trial) -> Run:
    """Update the method with a trial, keep the best point and count."""
    updated = _typed_like(run, method.update(problem, run, trial))
    if not method.recommends(problem):
        best, fun = select(trial.value < run.fun, (trial.point, trial.value), (run.best, run.fun))
        updated = updated.replace(best=best, fun=fun)
    return _counted(method, updated)


def ask(method: Stepper, problem: Problem, run: Run, random: Draws) -> tuple[Run, Array]:
    """The next point of a run in either phase. A method that wraps another calls this."""
    run, point = next_point(method, problem, run, random)
    return run, jnp.where(run.is_opening, opening_point(method, problem, run, random), point)


def tell(method: Stepper, problem: Problem, run: Run, trial: Trial) -> Run:
    """The other half of ``ask``."""
    advanced = advance_run(method, problem, run, trial)
    return when(run.is_opening, lambda _: open_run(method, problem, run, trial), advanced)


def _counted(method: Stepper, run: Run) -> Run:
    return run.replace(nfev=run.nfev + 1, njev=run.njev + 1 if method.uses_gradient else run.njev)


def _typed_like(old: Any, new: Any) -> Any:
    """Keep a loop's types fixed, so that a method may write ``0`` or ``True`` freely."""
    return jax.tree.map(lambda a, b: b if a is b else jnp.asarray(b, a.dtype), old, new)
