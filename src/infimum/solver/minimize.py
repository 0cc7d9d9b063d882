"""One run of a search."""

from collections.abc import Sequence
from typing import Any

import jax
from jax import Array, lax

from infimum.core import checks
from infimum.core.display import Table
from infimum.core.draws import key_data, key_words
from infimum.core.method import Method, require_method
from infimum.core.problem import HostFunction, Problem, require_problem
from infimum.core.pytree import Node
from infimum.core.search import Search, State
from infimum.core.status import describe
from infimum.methods.default import default_method
from infimum.methods.wrappers.stopping import StoppingRule, with_stopping
from infimum.solver.derivatives import differentiable
from infimum.solver.host_loop import drive


class Result(Node, Table):
    """What ``minimize`` returns.

    ``x`` is the best point and ``fun`` its value (under noise, a fresh estimate there).
    ``nfev`` and ``njev`` count evaluations of the objective and its gradient, and ``nit``
    the method's iterations. ``success`` says that the target was reached or, without one,
    that the search ended in order; ``status`` says how. ``state`` lets a later call go on.

    >>> result = im.minimize(im.problems.sphere(2), key=0, max_evals=500, target=1e-3)
    >>> result.message
    'A value at or below the target was found.'
    """

    x: Any
    fun: Array
    nfev: Array
    njev: Array
    nit: Array
    status: Array
    success: Array
    state: State

    __repr__ = Table.__repr__

    @property
    def message(self) -> Any:
        """The status in words; available outside jit."""
        return describe(self.status)


def minimize(
    problem: Problem,
    method: Method | None = None,
    *,
    key: Any,
    max_evals: Any,
    x0: Any = None,
    target: Any = None,
    stop: StoppingRule | Sequence[StoppingRule] | None = None,
    gradient: bool = False,
    state: State | None = None,
) -> Result:
    """Search for the global minimum. It may be used inside ``jit``, ``vmap`` and ``scan``.

    ``jax.grad`` of the returned ``fun`` with respect to the problem's ``args`` is the
    objective's partial derivative at ``x`` (the envelope theorem).

    Args:
        method: By default the best general method we have, which may improve between releases.
        key: An integer or a JAX key.
        max_evals: The most evaluations to make, counting the start and any in ``state``.
        x0: The start; by default a random one.
        target: Stop at the first value at or below this.
        stop: One stopping rule or several.
        gradient: Let the default method differentiate the objective.
        state: Go on from an earlier ``result.state`` of the same problem and method.

    >>> result = im.minimize(im.problems.branin(), key=0, max_evals=2000)
    >>> round(float(result.fun), 2)
    0.4
    """
    search = bind_search(problem, method, checks.count("max_evals", max_evals), target, stop, gradient)
    if state is not None and x0 is not None:
        raise ValueError("Pass x0 to start a search or state to go on with one, not both.")
    key, start = key_data(key), search.checked_start(x0)
    if state is not None:
        _require_own_state(search, key, state)
    if isinstance(problem.fun, HostFunction) and not checks.is_tracing(search, key, start, state):
        return result_of(search, drive(search, search.init(key, x0) if state is None else state, key, problem.fun.call))
    return differentiable(_minimize, search, key, start, state)


def bind_search(problem: Problem, method: Any, max_evals: Any, target: Any, stop: Any, gradient: bool) -> Search:
    """The search that ``minimize``'s arguments ask for."""
    if method is None:
        require_problem(problem)
        method = default_method(problem, gradient)
    elif gradient:
        raise ValueError("gradient=True is for the default method. With a method of your choice, use OptaxDescent.")
    require_method("method", method)
    return with_stopping(method, stop).bind(problem, max_evals=max_evals, target=target)


def _require_own_state(search: Search, key: Array, state: Any) -> None:
    def types(tree: Any) -> Any:
        return jax.tree.structure(tree), [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(tree)]

    if types(state) != types(jax.eval_shape(search.init, key)):
        raise ValueError("state must be result.state from a call with the same method, domain and precision.")


def result_of(search: Search, state: State) -> Result:
    """The result of a search that has stopped."""
    success = search.succeeded(state.status)
    return Result(
        x=state.x,
        fun=state.fun,
        nfev=state.nfev,
        njev=state.njev,
        nit=state.nit,
        status=state.status,
        success=success,
        state=state,
    )


@jax.jit
def _minimize(search: Search, key: Array, start: Array | None, state: State | None) -> Result:
    words = key_words(key)
    run = search.first_run(words, start) if state is None else state.run
    # Two loops, so that the long one carries no code for starting.
    run = lax.while_loop(
        lambda run: search.is_running(run) & run.is_opening, lambda run: search.open(run, words)[0], run
    )
    run = lax.while_loop(search.is_running, lambda run: search.advance(run, words)[0], run)
    return result_of(search, search.state(run, run.best))
