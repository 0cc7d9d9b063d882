"""SciPy's forms of bounds and constraints as a domain."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize, sparse

from infimum.core.domain import Domain
from infimum.core.problem import on_host
from infimum.domains.box import Box
from infimum.domains.polytope import Polytope
from infimum.domains.region import Region


def domain_from_scipy(x0: Any, bounds: Any, constraints: Any) -> Domain:
    """A ``Box``, or a ``Polytope`` if there are linear constraints, cut to a ``Region`` by any others."""
    lower, upper = _sides(bounds, len(x0))
    linear, excesses = [], []
    for constraint in (
        constraints if isinstance(constraints, list | tuple) else [constraints] * (constraints is not None)
    ):
        if isinstance(constraint, optimize.LinearConstraint):
            A = constraint.A.toarray() if sparse.issparse(constraint.A) else np.atleast_2d(constraint.A)
            if A.shape[1] != len(x0):
                raise ValueError(f"A LinearConstraint has {A.shape[1]} columns, but x0 has {len(x0)} entries.")
            linear.append((A, *(np.broadcast_to(side, len(A)) for side in (constraint.lb, constraint.ub))))
        else:
            excesses.append(_excess(constraint))
    base: Domain = Box(lower, upper)
    if linear:
        A, low, high = (np.concatenate(parts) for parts in zip(*linear, strict=True))
        is_equal = low == high
        rows, limits = np.vstack([A[~is_equal], -A[~is_equal]]), np.append(high[~is_equal], -low[~is_equal])
        base = Polytope(rows, limits, A_eq=A[is_equal], b_eq=low[is_equal], lower=lower, upper=upper)
    if not excesses:
        return base

    def worst(x: Any) -> Any:
        return np.max([excess(np.asarray(x, np.float64)) for excess in excesses])

    is_inside = is_feasible(base, x0) and worst(x0) < 0
    return Region(base, on_host(worst), feasible=x0 if is_inside else None)


def is_feasible(domain: Domain, x: Any) -> bool:
    """Whether ``x`` would be accepted as a start."""
    try:
        domain.checked(x)
    except ValueError:
        return False
    return True


def _sides(bounds: Any, size: int) -> tuple[Any, Any]:
    if bounds is None:
        bounds = optimize.Bounds()
    elif not isinstance(bounds, optimize.Bounds):
        pairs = [(-np.inf if low is None else low, np.inf if high is None else high) for low, high in bounds]
        bounds = optimize.Bounds(*np.array(pairs, np.float64).T)
    if np.size(bounds.lb) not in (1, size):
        raise ValueError(f"bounds has {np.size(bounds.lb)} entries, but x0 has {size}.")
    return np.broadcast_to(bounds.lb, size), np.broadcast_to(bounds.ub, size)


def _excess(constraint: Any) -> Callable[[Any], Any]:
    """A function that is at most 0 where the constraint holds."""
    if isinstance(constraint, optimize.NonlinearConstraint):
        fun, args, low, high = constraint.fun, (), np.asarray(constraint.lb), np.asarray(constraint.ub)
    elif isinstance(constraint, dict) and str(constraint.get("type")).lower() in ("eq", "ineq") and "fun" in constraint:
        fun, args, low = constraint["fun"], constraint.get("args", ()), np.asarray(0.0)
        high = np.asarray(0.0 if constraint["type"].lower() == "eq" else np.inf)
    else:
        raise TypeError(
            f"A constraint must be a LinearConstraint, a NonlinearConstraint or a dict with "
            f'"type" and "fun", not {constraint!r}.'
        )
    if np.any(low == high):
        raise ValueError(
            "A nonlinear equality leaves no volume to search. If it is linear, write it as a LinearConstraint; "
            "otherwise parametrise it with infimum.Surface."
        )

    def excess(x: Any) -> Any:
        value = np.asarray(fun(x, *args), np.float64)
        return np.max(np.maximum(low - value, value - high))

    return excess
