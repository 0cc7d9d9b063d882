"""Gives a fit's model its data in wide types, so that no square wraps around and no negative is unsigned."""

import contextlib
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from infimum.base.arrays import AnyFunction
from infimum.base.data import is_pandas, widened
from infimum.engine import jaxprs
from infimum.engine.tracing import call_users, trace
from infimum.problem.host import HostFunction

_COMPARISONS = {"eq", "ne", "lt", "le", "gt", "ge", "lt_to", "le_to"}
# These only pick or arrange the entries of their first input, or change their signs.
_MOVES = {
    "abs",
    "broadcast_in_dim",
    "dynamic_slice",
    "gather",
    "neg",
    "reshape",
    "rev",
    "slice",
    "squeeze",
    "transpose",
}


def with_wide_data(function: AnyFunction, x: Any, args: Any) -> Any:
    """``function(x, *args)``. A model that needs the types as given gets them."""
    if not isinstance(function, HostFunction) and (wide := widened(args, "iufc")) is not args:
        with contextlib.suppress(Exception):
            wide = _but_for_ties(function, x, widened(args, "iu"), wide)
        with contextlib.suppress(Exception):
            return call_users(function, x, *wide)
    return call_users(function, x, *args)


def _but_for_ties(function: AnyFunction, x: Any, args: Any, wide: Any) -> Any:
    """An array that is compared with a number stays narrow: a float32 of 0.1 equals 0.1, but is above it once wide."""
    leaves, structure = jax.tree.flatten(args, is_leaf=is_pandas)
    narrow = {i: a for i, a in enumerate(leaves) if isinstance(a, jax.Array | np.ndarray) and widened(a, "f") is not a}
    tied: set[int | None] = set()

    def model(arrays: dict[int, Any]) -> Any:
        given = jax.tree.unflatten(structure, [arrays.get(i, leaf) for i, leaf in enumerate(leaves)])
        return jax.tree.leaves(call_users(function, x, *given))

    def apply(eqn: Any, sources: list[int | None]) -> list[int | None]:
        """For each result, the array whose entries it holds."""
        if (name := eqn.primitive.name) in jaxprs.CALLS:
            return jaxprs.walk(jaxprs.callee(eqn), sources, lambda *_: None, apply)
        if name in _COMPARISONS and sources.count(None) == 1 and not any(map(_is_round, eqn.invars)):
            tied.update(sources)
        return [sources[0] if name in _MOVES else None] * len(eqn.outvars)

    if narrow:
        jaxprs.walk(trace(model, narrow).jaxpr, list[int | None](narrow), lambda *_: None, apply)
    others = jax.tree.leaves(wide, is_leaf=is_pandas)
    return jax.tree.unflatten(structure, [leaf if i in tied else others[i] for i, leaf in enumerate(leaves)])


def _is_round(var: Any) -> bool:
    """Whether it is a number such as 0 or 2.5, which is the same in any precision."""
    dtype = var.aval.dtype
    return isinstance(var, Literal) and float(str(number := np.asarray(var.val, dtype)[()])) == float(number)
