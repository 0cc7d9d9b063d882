"""The precision of a call: a problem's ``dtype``; else 64 bits for a fit outside a trace; else JAX's own."""

import functools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from infimum.base.arrays import AnyFunction, T, real_dtype
from infimum.base.checks import is_traced, is_tracing, warn
from infimum.base.per_run import Deferred
from infimum.base.settings import F
from infimum.base.wide import for_caller, is_wide, narrowed
from infimum.engine.edits import entry_point, remeasured
from infimum.engine.precision import NARROW, WIDE, switched
from infimum.engine.target import has_float64
from infimum.problem.inspection import UnderTraceError, inspect
from infimum.problem.objectives import host_of, is_fit
from infimum.problem.pandas_check import warn_if_pandas_differs
from infimum.problem.problem import Problem, checked_dtype
from infimum.problem.watching import ROUNDS, NarrowModelError, Watch, watched

# An error with one of these words may be a library's refusal of float64.
_OF_TYPES = re.compile("float|double|dtype", re.IGNORECASE)
_COST = (
    "Data and parameters then keep about 7 digits, so a large likelihood, a large offset or a wild outlier can spoil "
    "the answer and its errors"
)
_CURE = "Let the model keep the type and the digits of x, or pass dtype=np.float32 to Problem"
_OVERRIDE = "dtype=np.float64 keeps 64 bits whatever the model does"


def _field(problem: Any, name: str) -> Any:
    """Of a problem, also one that waits for its ``PerRun``. Anything else is refused later."""
    if isinstance(problem, Deferred):
        return problem.named().get(name)
    problem = getattr(problem, "problem", problem)  # That of a search.
    return getattr(problem, name) if isinstance(problem, Problem) else None


def precision_of(problem: Any, inputs: Any = (), begun: Any = None) -> np.dtype[Any]:
    """That of a call with these further ``inputs``. A fit that has ``begun`` in 32 bits goes on in them."""
    if (dtype := checked_dtype(_field(problem, "dtype"))) is not None:
        return dtype
    if not is_fit(_field(problem, "fun")) or is_tracing(problem, inputs):
        return real_dtype()
    return NARROW if begun == NARROW else WIDE if has_float64() else real_dtype()


def in_precision(dtype: Any, call: Callable[..., T], problem: Any, *inputs: Any) -> T:
    """``call(problem, *inputs)`` in ``dtype``. Its result, or that of an exception, suits the caller's precision."""
    if dtype == real_dtype():
        return call(problem, *inputs)
    is_chosen = _field(problem, "dtype") is not None
    if dtype == NARROW and any(map(is_wide, jax.tree.leaves((problem, inputs)))):
        problem, inputs = jax.tree.map(narrowed, (problem, inputs))
    if is_traced(problem, inputs):  # A tracer of vmap may hold a NumPy array, which would then change its type.
        problem, inputs = jax.tree.map(lambda leaf: leaf.copy() if is_traced(leaf) else leaf, (problem, inputs))
    try:
        with switched(dtype, problem, inputs):
            found = call(problem, *inputs)
    except BaseException as error:
        if "result" in vars(error):
            vars(error)["result"] = for_caller(vars(error)["result"], is_chosen)
        raise
    return for_caller(found, is_chosen)


def problem_entry(function: F, saved_precision: AnyFunction = lambda options: None, is_counted: bool = False) -> F:
    """``entry_point``, for a call whose first argument is a problem. It runs in that problem's precision.

    ``saved_precision(options)`` is that of any work which the call goes on with, other than a ``state``. If the call
    ``is_counted``, any evaluations that a host function refuses come out of ``max_evals`` and count in ``nfev``.
    """

    @entry_point
    @functools.wraps(function)
    def wrapped(problem: Any, *args: Any, **options: Any) -> Any:
        problem = problem.with_current_data() if isinstance(problem, Problem) else problem
        warn_if_pandas_differs(problem)
        is_chosen = _field(problem, "dtype") is not None
        if not (is_chosen or is_fit(_field(problem, "fun"))):
            return function(problem, *args, **options)
        begun = getattr(getattr(options.get("state"), "fun", None), "dtype", None) or saved_precision(options)
        dtype, call = precision_of(problem, (args, options), begun), _Call(function, real_dtype())
        if dtype == WIDE != real_dtype() and not (is_chosen or begun):
            return call.wide_or_else_narrow(problem, args, options, is_counted)
        problem = problem.replace(dtype=NARROW) if begun == dtype == NARROW else problem
        return in_precision(dtype, call.run, problem, args, options)

    return wrapped  # type: ignore[return-value]


class _Call(NamedTuple):
    """An entry point, called by code whose precision is ``outer``."""

    function: AnyFunction
    outer: Any

    def run(self, problem: Any, args: Any, options: Any, watch: Watch | None = None) -> Any:
        """In the working precision. With a ``watch``, a model that cannot work in it raises."""

        def callback(result: Any) -> Any:
            if watch:
                watch.has_begun = True
            with switched(self.outer, problem):
                return options["callback"](for_caller(result, problem.dtype is not None))

        own = options
        if real_dtype() != self.outer:
            problem = problem.replace(domain=remeasured(_field(problem, "domain")))
            own = options | {"callback": callback} if callable(options.get("callback")) else options
        inspect(problem, is_strict=watch is not None)
        return self.function(problem, *args, **own)

    def wide_or_else_narrow(self, problem: Any, args: Any, options: Any, is_counted: bool) -> Any:
        """In 64 bits, unless the model or the method turns out to insist on 32."""
        host = host_of(_field(problem, "fun"))
        # A checkpoint cannot change its precision once it has been written.
        with watched(host and host.function, may_stop=options.get("checkpoint") is None) as watch:
            try:
                found = in_precision(WIDE, functools.partial(self.run, watch=watch), problem, args, options)
            except Exception as error:
                if (why := _refusal(error, watch)) is None:
                    raise
            else:
                if watch.rounds:
                    warn(f"The results may be wrong, since {ROUNDS}. {_CURE}.")
                return found
        spent = watch.points * is_counted
        options = options | {"max_evals": max(options["max_evals"] - spent, 1)} if spent else options
        found = self.run(problem.replace(dtype=NARROW), args, options)
        if why:
            warn(f"This fit ran in 32 bits, since {why}. {_COST}. {_CURE} to accept that. {_OVERRIDE}.")
        return found.replace(nfev=found.nfev + spent) if spent else found


def _refusal(error: Exception, watch: Watch) -> str | None:
    """How the error shows that 64 bits will not do, if it may. That is empty if they were never due."""
    if isinstance(error, UnderTraceError | NarrowModelError):
        return str(error)
    is_of_types = isinstance(error, TypeError | AssertionError) or _OF_TYPES.search(str(error))
    return f"in 64 it raised {error!r:.200}" if is_of_types and not watch.has_begun else None
