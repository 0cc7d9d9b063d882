"""The protocol that every search method follows, and the bookkeeping they all share."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from infimum.base.arrays import integer, is_first_least, larger, pick, put, real, select, when, zeros_like_result
from infimum.base.draws import Draws
from infimum.base.per_run import Deferrable
from infimum.base.pytree import Node
from infimum.problem.problem import Problem
from infimum.search.status import Status


class Trial(Node):
    """One evaluation: the point, its value (NaN read as +inf) and whatever else the method asked for.

    For a block each field has a first axis, and a point that is not ``counted`` has value inf.
    """

    point: Array
    value: Array
    gradient: Any = None
    residuals: Any = None
    jacobian: Any = None
    counted: Any = None

    def rows(self, index: Any) -> "Trial":
        """Part of a block."""
        return jax.tree.map(lambda leaf: leaf[index], self)

    def least(self) -> "Trial":
        """The best trial of a block, the first of any that tie."""
        is_best = is_first_least(self.value)
        return jax.tree.map(lambda leaf: pick(leaf, is_best), self.replace(counted=None))


class Run(Node):
    """One run so far: its best point and value, its counts, and the method's own memory."""

    best: Array
    fun: Array
    nfev: Array
    njev: Array
    nit: Array
    status: Array
    memory: Any
    # The greatest finite value seen, which shows whether the search has told any two apart.
    highest: Array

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
            highest=real(-jnp.inf),
        )

    def ending(self, condition: Any, status: Any) -> "Run":
        """The run with ``status`` if ``condition`` holds and it has not ended already."""
        ends = condition & (self.status == Status.RUNNING)
        return self.replace(status=jnp.where(ends, integer(status), self.status))


class Stepper(Node, Deferrable, abc.ABC):
    """What a search asks of a method. ``Method`` adds ``bind``, which needs the search in turn."""

    @property
    def block(self) -> int | None:
        """The number of points in a step, along a first axis; None for a single point."""
        return None

    @property
    def uses_residuals(self) -> bool:
        """Whether each trial should carry the residuals, and with ``uses_gradient`` their Jacobian."""
        return False

    @property
    def needs_slopes(self) -> bool:
        """Whether the method needs f to change smoothly, which it does not along an integer variable."""
        return self.uses_gradient

    @property
    def is_light(self) -> bool:
        """Whether a step is so few kernels that an accelerator gains by compiling several at once."""
        return False

    @property
    def shrinks_steps(self) -> bool:
        """Whether its steps may become too short to change an integer variable, and so need a jog."""
        return False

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

    def usual_batch(self, problem: Problem) -> int | None:
        """What ``batch=None`` stands for, once prepared."""
        return None if problem.is_serial else self.block

    def in_blocks(self, problem: Problem, batch: int) -> "Stepper | None":
        """The prepared method with ``batch`` points a step, or None if it has no such form."""
        return self if self.block == batch else None

    def one_by_one(self) -> "Stepper":
        """The prepared block method in the form that suits having its points evaluated singly."""
        return self

    def has_enough(self, run: Run, trials: Trial) -> Array:
        """Whether the rest of a block is not worth its cost, when its points are evaluated in turn."""
        return jnp.asarray(False)

    def draw_start(self, problem: Problem, random: Draws) -> Array:
        """The first point, when the user gives none or the objective is not finite there."""
        return problem.domain.draw(random) if self.needs_uniform_law else problem.domain.draw_start(random)

    def start_block(self, problem: Problem, trials: Trial) -> Any:
        """The memory once a first block has been evaluated: the start, and random ones after it."""
        return self.start(problem, trials.least())

    def start(self, problem: Problem, trial: Trial) -> Any:
        """The method's memory once its start has been evaluated."""
        return ()

    @abc.abstractmethod
    def propose(self, problem: Problem, run: Run, random: Draws) -> tuple[Any, Array]:
        """The new memory, and the point to evaluate next."""

    def update(self, problem: Problem, run: Run, trial: Trial) -> Run:
        """Learn from the trial. ``run.best`` and ``run.fun`` do not include it yet."""
        return run.replace(nit=run.nit + 1)


def checked(method: Stepper, problem: Problem) -> Any:
    """Check that a method suits a problem, and fill in its defaults."""
    name = type(method).__name__
    if method.needs_continuum and not problem.domain.is_continuous:
        raise ValueError(f"{name} needs a continuous domain. On a FiniteSet use PureRandomSearch or StatisticalSearch.")
    if method.needs_slopes and problem.domain.has_integers:
        raise ValueError(f"{name} needs slopes, which an integer variable lacks. Use the default method or SolisWets.")
    if method.needs_uniform_law:
        problem.domain.require_bounded(name)
    return method.prepare(problem)


def blank_trial(method: Stepper, problem: Problem, point: Array, block: int | None) -> Trial:
    """Zeros in the shape of the trial, or the block of them, that ``method`` is told."""
    rows = () if block is None else (block,)
    residuals = (problem.residual_count or 0,) if method.uses_residuals else None

    def zeros(*shape: int) -> Array:
        return real(jnp.zeros(rows + shape))

    return Trial(
        point=jnp.zeros(rows + point.shape, point.dtype),
        value=zeros(),
        gradient=zeros(*point.shape) if method.uses_gradient else None,
        residuals=residuals and zeros(*residuals),
        jacobian=zeros(*residuals, *point.shape) if residuals and method.uses_gradient else None,
        counted=None if block is None else jnp.zeros(rows, bool),
    )


def _fitted(method: Stepper, problem: Problem, trial: Trial) -> Trial:
    """A wrapper's trial with the fields that ``method`` asked for, and no others. A start needs no residuals."""
    if trial.counted is not None:
        return trial
    blank = blank_trial(method, problem, trial.point, None)
    names = [name for name, value in vars(blank).items() if value is not None and getattr(trial, name) is not None]
    return blank.replace(**{name: getattr(trial, name) for name in names})


def _started(method: Stepper, problem: Problem, trial: Trial) -> Any:
    return (method.start if trial.counted is None else method.start_block)(problem, _fitted(method, problem, trial))


def new_run(method: Stepper, problem: Problem, point: Array) -> Run:
    """A run that has evaluated nothing and will evaluate ``point`` first."""
    memory = zeros_like_result(lambda: _started(method, problem, blank_trial(method, problem, point, method.block)))
    zero, infinity = integer(0), real(jnp.inf)
    return Run(best=point, fun=infinity, nfev=zero, njev=zero, nit=zero, status=zero, memory=memory, highest=-infinity)


def opening_point(method: Stepper, problem: Problem, run: Run, random: Draws) -> Array:
    """The start, and after it fresh starts until one has a finite value. A block is filled with them."""

    def fresh(random: Draws) -> Array:
        return problem.domain.retract(method.draw_start(problem, random), run.best)

    if method.block is None:
        return when(run.is_opening & (run.nfev > 0), lambda _: fresh(random), run.best)
    return put(random.each(fresh, method.block), jnp.where(run.nfev == 0, 0, -1), run.best)


def open_run(method: Stepper, problem: Problem, run: Run, trial: Trial) -> Run:
    """Start the method from a trial, or a block of them."""
    memory, first = _typed_like(run.memory, _started(method, problem, trial)), _least(trial)
    opened = _counted(method, run.replace(best=first.point, fun=first.value, memory=memory), trial)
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
    domain, shape = problem.domain, run.best.shape if method.block is None else (method.block, *run.best.shape)
    if jnp.shape(point) != shape:
        raise ValueError(f"{type(method).__name__}.propose must return shape {shape}, not {jnp.shape(point)}.")
    point = jnp.asarray(point, run.best.dtype)
    if method.block is not None:
        point = jax.vmap(domain.retract, (0, None))(point, run.best)
    else:
        point = domain.retract(domain.jogged(point, run.best, random) if method.shrinks_steps else point, run.best)
    return run.replace(memory=_typed_like(run.memory, memory)), point


def advance_run(method: Stepper, problem: Problem, run: Run, trial: Trial) -> Run:
    """Update the method with a trial, keep the best point and count."""
    updated = _typed_like(run, method.update(problem, run, _fitted(method, problem, trial)))
    if not method.recommends(problem):
        least = _least(trial)
        best, fun = select(least.value < run.fun, (least.point, least.value), (run.best, run.fun))
        updated = updated.replace(best=best, fun=fun)
    return _counted(method, updated, trial)


def ask(method: Stepper, problem: Problem, run: Run, random: Draws) -> tuple[Run, Array]:
    """The next point of a run in either phase. A method that wraps another calls this."""
    run, point = next_point(method, problem, run, random)
    if method.block is not None:
        return run, when(run.is_opening, lambda _: opening_point(method, problem, run, random), point)
    return run, jnp.where(run.is_opening, opening_point(method, problem, run, random), point)


def tell(method: Stepper, problem: Problem, run: Run, trial: Trial) -> Run:
    """The other half of ``ask``."""
    advanced = advance_run(method, problem, run, trial)
    return when(run.is_opening, lambda _: open_run(method, problem, run, trial), advanced)


def _least(trial: Trial) -> Trial:
    return trial if trial.counted is None else Trial(trial.point, trial.value).least()


def _counted(method: Stepper, run: Run, trial: Trial) -> Run:
    count = 1 if trial.counted is None else jnp.sum(trial.counted, dtype=jnp.int32)
    finite = jnp.where(trial.value < jnp.inf, trial.value, -jnp.inf)
    return run.replace(
        nfev=run.nfev + count,
        njev=run.njev + count if method.uses_gradient else run.njev,
        highest=larger(finite if trial.counted is None else jnp.max(finite), run.highest),
    )


def _typed_like(old: Any, new: Any) -> Any:
    """Keep a loop's types fixed, so that a method may write ``0`` or ``True`` freely."""
    return jax.tree.map(lambda a, b: b if a is b else jnp.asarray(b, a.dtype), old, new)
