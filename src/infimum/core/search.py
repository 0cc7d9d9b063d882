"""A method bound to a problem: the state transition that everything else drives."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from infimum.core import checks, protocol
from infimum.core.arrays import integer, real, real_dtype, smaller
from infimum.core.draws import START_COUNTER, Draws, Words, key_data, key_words
from infimum.core.noise import Confirmed
from infimum.core.problem import HostFunction, Problem, as_scalar, require_problem
from infimum.core.protocol import Run, Stepper, Trial
from infimum.core.pytree import Node
from infimum.core.status import Status, first_status


class State(Node):
    """A search between two steps. ``x``, ``fun``, the counts and ``status`` are as in a result."""

    x: Any
    status: Array
    run: Run
    asked: Array

    @property
    def fun(self) -> Array:
        """The least value seen; under noise, a fresh estimate at ``x``."""
        return self.run.fun

    @property
    def nfev(self) -> Array:
        """The number of evaluations of the objective."""
        return self.run.nfev

    @property
    def njev(self) -> Array:
        """The number of evaluations of its gradient."""
        return self.run.njev

    @property
    def nit(self) -> Array:
        """The number of iterations, as the method's paper counts them."""
        return self.run.nit


class Info(Node):
    """What one step did: it evaluated ``x``, found ``value``, and the best is now ``fun``."""

    x: Any
    value: Array
    fun: Array
    nfev: Array
    nit: Array
    improved: Array


class Search(Node):
    """What ``method.bind(problem)`` returns. Its four functions are pure, and fit jit, scan and vmap.

    A step mixes the evaluation count into its key, so the same key may serve every step.

    >>> search = im.SolisWets().bind(im.problems.sphere(2))
    >>> state, info = search.step(search.init(0, x0=[0.5, 0.0]), 0)
    >>> float(state.fun), int(state.nfev)
    (0.25, 1)
    >>> state, x = search.ask(state, 1)
    >>> int(search.tell(state, x @ x).nfev)
    2
    """

    method: Stepper
    problem: Problem
    max_evals: Any
    target: Any

    def init(self, key: Any, x0: Any = None) -> State:
        """The state before any evaluation. The first step evaluates ``x0``, or a random start."""
        return _init(self, key_data(key), self.checked_start(x0))

    def step(self, state: State, key: Any) -> tuple[State, Info]:
        """Evaluate one point."""
        return _step(self, state, key_data(key))

    def ask(self, state: State, key: Any) -> tuple[State, Any]:
        """Choose the next point, to be evaluated elsewhere and passed to ``tell``."""
        return _ask(self, state, key_data(key))

    def tell(self, state: State, value: Any, gradient: Any = None) -> State:
        """Take the value at the point last asked for, and its gradient if the method uses one."""
        if self.method.uses_gradient and gradient is None:
            raise TypeError("This method uses gradients: call tell(state, value, gradient).")
        flat = self.problem.domain.layout.flatten(gradient, "gradient") if self.method.uses_gradient else None
        return _tell(self, state, as_scalar(value), flat)

    # The rest serves the engine.

    def checked_start(self, x0: Any) -> Any:
        """``x0`` as a flat vector, refused if it is known to lie outside the domain."""
        return None if x0 is None else self.problem.domain.checked(x0)

    def first_run(self, words: Words, start: Array | None) -> Run:
        """A run that has evaluated nothing, marked invalid if a traced input is."""
        domain = self.problem.domain
        is_valid = domain.is_valid() & (self.max_evals >= 1) & ~jnp.isnan(self.target)
        if self.method.needs_uniform_law:
            is_valid &= domain.is_bounded()
        if start is None:
            point = self.method.draw_start(self.problem, Draws(words, START_COUNTER))
        else:
            point, is_valid = domain.locate(real(start)), is_valid & ~jnp.any(domain.violations(real(start)))
        point = jnp.where(domain.contains(point), point, domain.retract(point, domain.anchor))
        return protocol.new_run(self.method, self.problem, point).ending(~is_valid, Status.INVALID_INPUT)

    def evaluate(self, point: Array, random: Draws) -> Trial:
        """Call the objective."""
        key = random.key() if self.problem.noisy else None
        if self.method.uses_gradient:
            return _trial(point, *jax.value_and_grad(self.problem.value)(point, key))
        return _trial(point, self.problem.value(point, key))

    def open(self, run: Run, words: Words) -> tuple[Run, Trial]:
        """One step of a run that has no finite value yet."""
        random = Draws(words, run.nfev)
        trial = self.evaluate(protocol.opening_point(self.method, self.problem, run, random), random)
        return protocol.open_run(self.method, self.problem, run, trial), trial

    def advance(self, run: Run, words: Words) -> tuple[Run, Trial]:
        """One step of a run that has opened."""
        random = Draws(words, run.nfev)
        run, point = protocol.next_point(self.method, self.problem, run, random)
        trial = self.evaluate(point, random)
        return protocol.advance_run(self.method, self.problem, run, trial), trial

    def transition(self, run: Run, words: Words) -> tuple[Run, Trial]:
        """One step of any run."""
        random = Draws(words, run.nfev)
        run, point = protocol.ask(self.method, self.problem, run, random)
        trial = self.evaluate(point, random)
        return protocol.tell(self.method, self.problem, run, trial), trial

    def is_running(self, run: Run) -> Array:
        """Whether the run should take another step."""
        going = (run.status == Status.RUNNING) & (run.nfev < self.max_evals)
        # One lucky reading proves nothing, so under noise the target is judged at the end.
        return going if self.problem.noisy else going & (run.fun > self.target)

    def status(self, run: Run) -> Array:
        """The status that a user sees."""
        return first_status(
            (self.is_running(run), Status.RUNNING),
            (run.status == Status.INVALID_INPUT, Status.INVALID_INPUT),
            (run.fun == jnp.inf, Status.NO_FINITE_VALUE),
            (run.fun == -jnp.inf, Status.UNBOUNDED),
            (run.fun <= self.target, Status.TARGET_REACHED),
            (run.status != Status.RUNNING, run.status),
            otherwise=Status.BUDGET_EXHAUSTED,
        )

    def succeeded(self, status: Array) -> Array:
        """With a target, whether it was reached; without, whether the search ended in order."""
        orderly = (status == Status.BUDGET_EXHAUSTED) | (status == Status.CONVERGED) | (status == Status.STOPPED)
        return (status == Status.TARGET_REACHED) | (orderly & (self.target == -jnp.inf))

    def state(self, run: Run, asked: Array) -> State:
        """The public view of a run."""
        return State(x=self.problem.domain.decode(run.best), status=self.status(run), run=run, asked=asked)

    def info(self, before: Run, after: Run, trial: Trial) -> Info:
        """The public view of a step."""
        x = self.problem.domain.decode(trial.point)
        return Info(
            x=x, value=trial.value, fun=after.fun, nfev=after.nfev, nit=after.nit, improved=after.fun < before.fun
        )


class _Stay(Stepper):
    """The only method that a one-point domain needs."""

    def propose(self, problem: Problem, run: Run, random: Draws) -> tuple[Any, Array]:
        return (), run.best


def bind(method: Stepper, problem: Problem, max_evals: Any, target: Any) -> Search:
    """Check everything that can be checked before tracing, and build the search."""
    require_problem(problem)
    if method.uses_gradient and isinstance(problem.fun, HostFunction):
        raise ValueError(
            f"{type(method).__name__} needs gradients, which on_host cannot give. Use a method such as SolisWets."
        )
    checks.require("target", target, lambda v: (v.ndim == 0) & ~np.isnan(v), "one number, or None")
    if isinstance(target, list | tuple):
        raise ValueError("target must be one number. For several, record HittingTimes.")
    budget = checks.MAX_COUNT if max_evals is None else checks.count("max_evals", max_evals)
    budget = integer(budget) if checks.is_traced(budget) else np.int32(budget)
    target = -np.inf if target is None else target
    target = real(target) if checks.is_traced(target) else real_dtype().type(target)
    problem.domain.require_precision()
    method = _Stay() if problem.domain.is_single_point else protocol.prepared(method, problem)
    if problem.noisy:
        method = Confirmed(method, None if max_evals is None else budget)
    # A test problem's known answers are dropped here, so no method can see them.
    return Search(
        method=method,
        problem=Problem(fun=problem.fun, domain=problem.domain, args=problem.args, noisy=problem.noisy),
        max_evals=budget,
        target=target,
    )


def _trial(point: Array, value: Array, gradient: Array | None = None) -> Trial:
    value, gradient = lax.stop_gradient((value, gradient))
    return Trial(point, smaller(value, jnp.inf), gradient)


@jax.jit
def _init(search: Search, key: Array, start: Array | None) -> State:
    run = search.first_run(key_words(key), start)
    return search.state(run, run.best)


@jax.jit
def _step(search: Search, state: State, key: Array) -> tuple[State, Info]:
    run, trial = search.transition(state.run, key_words(key))
    return search.state(run, trial.point), search.info(state.run, run, trial)


@jax.jit
def _ask(search: Search, state: State, key: Array) -> tuple[State, Any]:
    run, point = protocol.ask(search.method, search.problem, state.run, Draws(key_words(key), state.nfev))
    return state.replace(run=run, asked=point), search.problem.domain.decode(point)


@jax.jit
def _tell(search: Search, state: State, value: Array, gradient: Array | None) -> State:
    if gradient is not None:
        (gradient,) = jax.vjp(search.problem.domain.coordinates, state.asked)[1](real(gradient))
    trial = _trial(state.asked, value, gradient)
    return search.state(protocol.tell(search.method, search.problem, state.run, trial), state.asked)
