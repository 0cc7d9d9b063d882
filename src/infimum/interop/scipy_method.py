"""Any method as the ``method`` of ``scipy.optimize.minimize``."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.optimize import OptimizeResult

from infimum.core import checks
from infimum.core.draws import key_data
from infimum.core.method import Method, require_method
from infimum.core.problem import HostFunction, Problem
from infimum.core.state import State
from infimum.core.status import Status
from infimum.domains.box import Box
from infimum.interop.scipy_domain import domain_from_scipy, is_feasible
from infimum.solver.host_loop import drive
from infimum.solver.minimize import bind_search

_ALIASES = {"maxfev": "max_evals", "maxfun": "max_evals", "seed": "key"}


def scipy_method(
    method: Method | None = None,
    *,
    key: Any = 0,
    max_evals: int | None = None,
    target: float | None = None,
    stop: Any = None,
) -> Callable[..., OptimizeResult]:
    """A solver for ``scipy.optimize.minimize(fun, x0, method=...)``. It works in float64, on any Python function.

    It honours ``args``, ``bounds``, linear constraints, nonlinear inequalities and both forms of
    ``callback``. ``options`` may hold this function's keywords, ``maxfev``, ``maxiter``, ``seed``
    and ``disp``. It refuses ``tol``, other options, nonlinear equalities and linear constraints that
    leave x unbounded. Derivatives are not used, and an infeasible ``x0`` is replaced. ``status``
    is an ``im.Status``. ``max_evals`` is 1000 times the number of variables by default.

    >>> from scipy.optimize import minimize, rosen
    >>> minimize(rosen, [0, 0], method=im.scipy_method(max_evals=500), bounds=[(-2, 2)] * 2).x.round(3).tolist()
    [1.0, 1.0]
    """
    if method is not None:
        require_method("method", method)
        if method.uses_gradient:
            raise ValueError(
                "scipy_method uses function values alone. Use QuasiNewton, or infimum.minimize for gradients."
            )
    defaults = {"key": key, "max_evals": max_evals, "target": target, "stop": stop, "maxiter": None, "disp": False}

    def solver(
        fun: Callable[..., Any],
        x0: Any,
        args: Any = (),
        *,
        bounds: Any = None,
        constraints: Any = (),
        callback: Any = None,
        **given: Any,
    ) -> OptimizeResult:
        given = {
            _ALIASES.get(name, name): v
            for name, v in given.items()
            if v is not None and name not in ("jac", "hess", "hessp")
        }
        for name in given.keys() - defaults.keys():
            raise ValueError(f"A random search cannot honour {name}. To end it, give max_evals, target or stop.")
        options, x0 = defaults | given, np.asarray(x0, np.float64).reshape(-1)
        budget = checks.count("max_evals", 1000 * len(x0) if options["max_evals"] is None else options["max_evals"])
        with jax.enable_x64(True):
            domain = domain_from_scipy(x0, bounds, constraints)
            search = bind_search(Problem(None, domain), method, budget, options["target"], options["stop"], False)
            clipped = np.clip(x0, domain.lower, domain.upper) if isinstance(domain, Box) else x0
            state = search.init(options["key"], clipped if is_feasible(domain, clipped) else None)
            objective = HostFunction(lambda x: fun(x, *args))
            state = drive(
                search, state, key_data(options["key"]), objective.call, _watcher(callback, options["maxiter"])
            )
            result, status = _result(state), Status(int(state.status))
            result.update(success=bool(search.succeeded(state.status)), status=status, message=status.message)
        if status == Status.RUNNING:
            result.update(status=Status.STOPPED, message="The callback or maxiter ended the search.")
        if options["disp"]:
            print(result)
        return result

    return solver


def _result(state: State) -> OptimizeResult:
    return OptimizeResult(x=np.array(state.x), fun=float(state.fun), nfev=int(state.nfev), njev=0, nit=int(state.nit))


def _watcher(callback: Any, maxiter: int | None) -> Callable[[State], bool] | None:
    if callback is None and maxiter is None:
        return None
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except (TypeError, ValueError):  # No callback, or a built-in one.
        wants_result = False

    def watch(state: State) -> bool:
        try:
            if wants_result:
                callback(intermediate_result=_result(state))
            elif callback is not None:
                callback(np.array(state.x))
        except StopIteration:
            return True
        return maxiter is not None and int(state.nit) >= maxiter

    return watch
