"""One run of a search."""

import functools
from collections.abc import Callable
from typing import Any

from infimum.base import checks
from infimum.base.draws import key_data
from infimum.base.settings import users_debugging
from infimum.engine import programs
from infimum.engine.target import Target
from infimum.engine.xla import Tuning
from infimum.methods.default.choice import DefaultSearch
from infimum.problem.host import host_errors
from infimum.problem.objectives import Elsewhere, ObjectiveElsewhereError, is_fit
from infimum.problem.precision import problem_entry
from infimum.problem.problem import Problem, require_problem
from infimum.search.binding import bind
from infimum.search.method import Method, require_method
from infimum.search.search import Search
from infimum.search.state import State, digest
from infimum.search.stopping import Stop
from infimum.solver import fused_loop, host_loop
from infimum.solver.derivatives import differentiable
from infimum.solver.evaluators import CompiledEvaluator, DebuggedEvaluator, HostEvaluator, part_size
from infimum.solver.result import Result
from infimum.solver.rounding import warn_of_lost_precision, warn_of_underflow
from infimum.solver.saving import continued
from infimum.solver.watch import Watch

# Up to this many blocks take less time from Python than the solver takes to compile with a new objective.
_SHORT_BLOCKS = 1000


@functools.partial(problem_entry, is_counted=True)
def minimize(
    problem: Problem,
    method: Method | None = None,
    *,
    key: Any,
    max_evals: Any,
    x0: Any = None,
    target: Any = None,
    stop: Stop = None,
    gradient: bool = False,
    state: State | None = None,
    batch: int | None = None,
    time_limit: float | None = None,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
) -> Result:
    """Search for the global minimum. It may be used inside ``jit``, ``vmap`` and ``scan``.

    The returned ``x`` and ``fun`` can be differentiated with respect to the problem's ``args`` and domain,
    in either mode; where the minimum is not regular the derivative is NaN. Outside ``jit``, an exception or
    Ctrl-C arrives unchanged, with the result so far as ``error.result``.

    Args:
        method: By default ``DefaultSearch``.
        key: An integer or a JAX key.
        max_evals: The most evaluations to make, counting the start and any in ``state``.
        x0: The start; by default a random one.
        target: Stop at the first value at or below this.
        stop: One stopping rule or several.
        gradient: Let the default method differentiate the objective.
        state: Go on from an earlier ``result.state`` of the same problem and method, or from ``load_state``.
            To check it, the objective is read again at its best point, which ``nfev`` does not count.
        batch: The points evaluated together in a step. A method with no form for that many runs as
            many independent chains as fit. By default it is the method's choice, and 1 for a host
            objective that runs serially.
        time_limit: Seconds after which no further step is begun. Like the next two, it is for use outside ``jit``.
        callback: Is given the result so far, and stops the search by returning true. A long compiled
            search calls it less often than every step.
        progress: Whether to show a progress bar.

    >>> result = im.minimize(im.problems.branin(), key=0, max_evals=2000)
    >>> round(float(result.fun), 2)
    0.4
    """
    require_problem(problem)
    watch, method = Watch(time_limit, callback, progress), chosen_method(method, gradient)
    if state is not None and x0 is not None:
        raise ValueError("Pass x0 to start a search or state to go on with one, not both.")
    key, max_evals = key_data(key), checks.count("max_evals", max_evals)

    def bound(problem: Problem, stand_in: Any = None) -> Search:
        return bind(method, problem, max_evals, target, batch, stop, stand_in=stand_in, is_flat=True)

    is_traced = checks.is_tracing(problem, method, key, max_evals, x0, target, stop, state)
    if problem.host is not None and not is_traced:
        with host_errors():  # A region's constraints may be on the host too.
            return _on_host(problem, bound, key, x0, state, watch)
    search = bound(problem)
    start, state = search.checked_start(x0), None if state is None else continued(search, search.problem, state)
    if is_traced or search.problem.closes_over_tracers:
        if watch.is_on:
            raise ValueError(
                "time_limit, callback and progress need Python between steps. Leave them out inside jit and vmap."
            )
        warn_of_lost_precision(problem)
        return differentiable(fused_loop.solved, search, key, start, state)
    with host_errors():
        result = _compiled(search, key, x0, state, watch)
    warn_of_lost_precision(problem, result)
    return result


def chosen_method(method: Any, gradient: bool) -> Method:
    """The method that ``method`` and ``gradient`` ask for."""
    if method is None:
        method = DefaultSearch(bool(gradient))
    elif gradient:
        raise ValueError("gradient=True is for the default method. With a method of your choice, use OptaxDescent.")
    require_method("method", method)
    return method


def _first_state(search: Search, problem: Problem, key: Any, x0: Any) -> State:
    found = programs.run(digest, problem.args, tuning=Tuning.ONCE, is_cut=is_fit(problem.fun))
    return search.init(key, x0).replace(digest=found)


def _on_host(problem: Problem, bound: Callable[..., Search], key: Any, x0: Any, state: Any, watch: Watch) -> Result:
    evaluator, has_residuals = HostEvaluator(problem), problem.host is not None and problem.host.is_vector
    # The number of residuals is not known before the first call, but the start does not depend on it.
    if has_residuals and getattr(state, "nfev", None) == 0:
        state, x0 = None, state.x
    count = getattr(state, "residual_count", None) or 1
    search = bound(problem, Elsewhere(count if has_residuals and not problem.noisy else None))
    if state is not None:
        state = continued(search, problem.plain(), state, is_from_python=True)
        evaluator.residual_count = state.residual_count
    else:
        state = _first_state(search, problem, key, x0)
        if search.method.traits.uses_residuals:
            watch.latest = lambda: state
            with watch.keeping_the_result(search):
                evaluator.read_first(state.x)
            search = bound(problem, Elsewhere(evaluator.residual_count))
            state = _first_state(search, problem, key, x0)
    result = watch.run(search, lambda: host_loop.drive(search, key, state, evaluator, watch))
    evaluator.warn_of_erased_differences()
    warn_of_underflow(problem, result.fun, result.state.run.highest)
    return result


def _compiled(search: Search, key: Any, x0: Any, state: State | None, watch: Watch) -> Result:
    """Shapes and the budget choose the loop, never the clock, so that a key fixes the answer."""
    target, problem, size = Target.of(search, key, state), search.problem, search.method.block or 1
    is_debugged = any(users_debugging()) and not problem.is_serial
    is_apart = (
        not target.is_branch_free
        and len(target.devices) == 1
        and search.method.block is not None
        and not problem.is_serial
    )
    if is_debugged or (is_apart and (int(search.max_evals) <= _SHORT_BLOCKS * size or part_size(search) < size)):
        apart = host_loop.without_objective(search)
        try:
            first = _first_state(apart, problem, key, x0) if state is None else state
            evaluator = DebuggedEvaluator(search) if is_debugged else CompiledEvaluator(search)
            return watch.run(apart, lambda: host_loop.drive(apart, key, first, evaluator, watch))
        except ObjectiveElsewhereError:  # Raised while tracing, before any step.
            pass
    first = search.init(key, x0) if state is None else state
    return watch.run(search, lambda: fused_loop.drive(search, key, first, watch))
