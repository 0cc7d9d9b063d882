"""A method bound to a problem, as a user steps it."""

import functools
import numbers
from typing import Any

import jax
import numpy as np
from jax import Array

from infimum.base import checks, rounding
from infimum.base.arrays import integer, real, real_dtype, select
from infimum.base.data import require_unmasked
from infimum.base.draws import as_key_pair, key_data
from infimum.base.settings import F, lenient
from infimum.engine import programs
from infimum.engine.loops import on_each_shard
from infimum.engine.xla import Tuning
from infimum.problem.objectives import is_fit
from infimum.problem.precision import in_precision, precision_of
from infimum.problem.problem import as_scalar
from infimum.search.run import Trial
from infimum.search.state import Info, State, data_digest
from infimum.search.status import Status
from infimum.search.transitions import Transitions


def _in_its_precision(function: F) -> F:
    """``lenient``, for a method of a search whose first argument may be a state."""

    def call(search: "Search", args: Any, options: Any) -> Any:
        return function(search, *args, **options)

    @lenient
    @functools.wraps(function)
    def wrapped(search: "Search", *args: Any, **options: Any) -> Any:
        state = args[0] if args else options.get("state")
        begun = state.asked.dtype if isinstance(state, State) else None
        dtype = precision_of(search.problem, (search, args, options), begun)
        if dtype == np.float32 and is_fit(search.problem.fun) and checks.is_tracing(args, options):
            rounding.warn_of(rounding.fault_of(search.problem.args))
        return in_precision(dtype, call, search, args, options)

    return wrapped  # type: ignore[return-value]


class Search(Transitions):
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

    @_in_its_precision
    def init(self, key: Any, x0: Any = None) -> State:
        """The state before any evaluation. The first step evaluates ``x0``, or a random start."""
        start, key = self.checked_start(x0), key_data(key)
        return programs.run(_init, self, key, start, tuning=Tuning.ONCE)

    @_in_its_precision
    def step(self, state: State, key: Any) -> tuple[State, Info]:
        """Evaluate one point, or one block."""
        return programs.run(_step, self, state, key_data(key))

    @_in_its_precision
    def ask(self, state: State, key: Any) -> tuple[State, Any]:
        """Choose the next point or block, to be evaluated elsewhere and passed to ``tell``."""
        return programs.run(_ask, self, state, key_data(key))

    @_in_its_precision
    def tell(self, state: State, value: Any, gradient: Any = None, *, residuals: Any = None) -> State:
        """Take the values at the points last asked for, and their gradients or residuals if the method uses them.

        Values past ``max_evals``, at the end of the last block, are ignored.
        """
        if not checks.is_traced(state.awaits_value) and not np.asarray(state.awaits_value).all():
            raise ValueError(
                "This state awaits no value: each tell answers the one ask before it. To have several points "
                "out at once, bind with batch=n; ask then returns n points, and tell takes n values."
            )
        return programs.run(_tell, self, state, *self._checked_values(value, gradient, residuals))

    def _checked_values(self, value: Any, gradient: Any, residuals: Any) -> tuple[Array, Any, Any]:
        require_unmasked("What is told", (value, gradient, residuals))
        method, flatten = self.method, self.problem.domain.layout.flatten
        if method.traits.uses_gradient and method.traits.uses_residuals:
            raise TypeError("tell cannot take a Jacobian of residuals. Use step, or leave gradient=False.")
        if method.traits.uses_gradient and gradient is None:
            raise TypeError("This method uses gradients: call tell(state, value, gradient).")
        if method.traits.uses_residuals and residuals is None:
            raise TypeError("This method uses the residuals, as one vector: call tell(state, value, residuals=r).")
        residuals = real(residuals) if method.traits.uses_residuals else None
        if method.block is None:
            value = real_dtype().type(value) if isinstance(value, numbers.Real) else as_scalar(value)
            return value, flatten(gradient, "gradient") if method.traits.uses_gradient else None, residuals
        if np.shape(value) != (method.block,):
            raise ValueError(
                f"tell needs {method.block} values, one for each point asked, not shape {np.shape(value)}."
            )
        gradient = jax.tree.map(real, gradient, is_leaf=lambda node: isinstance(node, list))
        return real(value), jax.vmap(flatten)(gradient) if method.traits.uses_gradient else None, residuals


def _init(search: Search, key: Array, start: Array | None) -> State:
    return search.state(on_each_shard(lambda: search.first_run(as_key_pair(key), start)), data_digest(search.problem))


def _step(search: Search, state: State, key: Array) -> tuple[State, Info]:
    run, trial = on_each_shard(lambda: search.transition(state.run, as_key_pair(key)))
    return search.state(run, state.digest), search.info(state.run, run, trial)


def _ask(search: Search, state: State, key: Array) -> tuple[State, Any]:
    run, point = on_each_shard(lambda: search.asked(state.run, as_key_pair(key)))
    return search.state(run, state.digest, point), search.decode(search.without_nan(run, point))


def _tell(search: Search, state: State, value: Array, gradient: Array | None, residuals: Array | None) -> State:
    def pulled(point: Array, gradient: Array) -> Array:
        return jax.vjp(search.problem.domain.coordinates, point)[1](real(gradient))[0]

    if gradient is not None:
        gradient = (pulled if search.method.block is None else jax.vmap(pulled))(state.asked, gradient)
    trial = search.cleaned(Trial(state.asked, value, gradient, residuals), search.wanted(state.run))
    run = on_each_shard(lambda: search.told(state.run, trial))
    refused = state.run.replace(status=integer(Status.INVALID_INPUT))
    return search.state(select(state.awaits_value, run, refused), state.digest)
