"""JAX's functions that are read as other programs, whose intervals are narrower or have rules."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive

from infimum.base.arrays import AnyFunction
from infimum.engine import jaxprs
from infimum.engine.tracing import trace

# With more terms than this, an operation on constants is left to JAX.
MOST_TERMS = 2**22


def _primitive(name: str, function: AnyFunction) -> Primitive:
    """An operation of our own, which has a rule by that name."""

    def typed(*avals: Any, **params: Any) -> Any:
        return trace(functools.partial(function, **params), *avals).jaxpr.out_avals[0]

    primitive = Primitive(name)
    primitive.def_impl(function)
    primitive.def_abstract_eval(typed)
    return primitive


_RANK = _primitive("rank", jnp.searchsorted)
_PICK = _primitive("pick", lambda index, cases: jnp.take_along_axis(cases, index[None], 0)[0])
_SIGNBIT = _primitive("signbit", jnp.signbit)
_IF_FINITE = _primitive("if_finite", lambda array: array)


def rewritten(eqn: Any) -> Any:
    """A jaxpr that stands for the equation, or None."""
    name, avals = eqn.primitive.name, [var.aval for var in eqn.invars]
    if name == "triangular_solve" or (name == "conv_general_dilated" and _is_plain(eqn)):
        return trace(functools.partial(_PRIMITIVES[name], **eqn.params), *avals).jaxpr
    if name in jaxprs.CALLS:
        # A name could be the user's own, so the code is compared too.
        for theirs, ours in _library_calls(eqn.params.get("name"), avals):
            calls = trace(theirs, *avals).jaxpr.eqns
            if calls[-1].primitive is eqn.primitive and str(jaxprs.callee(calls[-1])) == str(jaxprs.callee(eqn)):
                return trace(ours, *avals).jaxpr
    return None


def _library_calls(name: Any, avals: list[Any]) -> Iterator[tuple[AnyFunction, AnyFunction]]:
    """The calls that may have this name and these arguments, each with ours."""
    ranks = [len(getattr(aval, "shape", ())) for aval in avals]
    if name == "signbit" and len(avals) == 1:
        yield jnp.signbit, _SIGNBIT.bind
    if name == "searchsorted" and len(avals) == 2 and ranks[0] == 1 and avals[0].size:
        for side in ("left", "right"):
            yield functools.partial(jnp.searchsorted, side=side), functools.partial(_rank, side=side)
    is_table = name == "_interp" and ranks[1:3] == [1, 1] and avals[1].shape == avals[2].shape and len(avals) <= 5
    if is_table and 1 < avals[1].size <= MOST_TERMS / max(avals[0].size, 1):
        yield jnp.interp, _interp
        if len(avals) == 4:
            yield (
                (lambda x, xp, fp, end: jnp.interp(x, xp, fp, right=end)),
                lambda x, xp, fp, end: _interp(x, xp, fp, right=end),
            )


def _rank(table: Array, x: Array, side: str) -> Array:
    dtype = jnp.result_type(table, x)
    return _RANK.bind(jnp.asarray(table, dtype), jnp.asarray(x, dtype), side=side)


def _interp(x: Array, xp: Array, fp: Array, left: Any = None, right: Any = None) -> Array:
    """JAX's formula on every piece, with x clipped to it. So pieces that meet in a box agree there."""
    x, xp = (jnp.asarray(a, jnp.result_type(x, xp, 0.0)) for a in (x, xp))
    fp = jnp.asarray(fp, jnp.result_type(fp, 0.0))
    start, end, first, last = (a.reshape(-1, *[1] * x.ndim) for a in (xp[:-1], xp[1:], fp[:-1], fp[1:]))
    is_step = jnp.abs(end - start) <= np.spacing(np.finfo(xp.dtype).eps)
    share = (jnp.clip(x, start, end) - start) / jnp.where(is_step, 1, end - start)
    pieces = jnp.where(is_step, first, first + share * (last - first))
    found = _PICK.bind(jnp.clip(_rank(xp, x, "right") - 1, 0, len(xp) - 2), pieces)
    found = jnp.where(x < xp[0], fp[0] if left is None else left, found)
    return jnp.where(x > xp[-1], fp[-1] if right is None else right, found)


def _triangular_solve(a: Array, b: Array, left_side: bool, **options: Any) -> Array:
    """A product with the inverse, since substitution on intervals would widen them at every row.

    The two agree only among finite numbers: a zero pivot makes the inverse NaN, where substitution gives an infinity.
    """
    eye = jnp.broadcast_to(jnp.eye(a.shape[-1], dtype=a.dtype), a.shape)
    inverse = lax.linalg.triangular_solve(a, eye, left_side=left_side, **options)
    return _IF_FINITE.bind(inverse @ b if left_side else b @ inverse)


def _is_plain(convolution: Any) -> bool:
    params, terms = convolution.params, convolution.outvars[0].aval.size * convolution.invars[1].aval.size
    return params["feature_group_count"] == params["batch_group_count"] == 1 and terms <= MOST_TERMS


def _convolution(a: Array, kernel: Array, dimension_numbers: Any, **params: Any) -> Array:
    """A product of the kernel with the window of ``a`` at each place."""
    a, kernel = a.transpose(dimension_numbers.lhs_spec), kernel.transpose(dimension_numbers.rhs_spec)
    options = (params[name] for name in ("window_strides", "padding", "lhs_dilation", "rhs_dilation"))
    with jax.ensure_compile_time_eval(), jax.enable_x64(True):  # Each entry's number, and -1 in the padding.
        numbers = np.arange(1.0, a.size + 1).reshape(a.shape)
        places = np.asarray(lax.conv_general_dilated_patches(numbers, kernel.shape[2:], *options)).astype(np.int32) - 1
    # As a product with a mask, since XLA may skip the padding even where the kernel is NaN.
    windows = jnp.append(a, 0)[places] * jnp.asarray(places >= 0).astype(a.dtype)
    found = jnp.einsum("ni...,oi->no...", windows, kernel.reshape(len(kernel), math.prod(kernel.shape[1:])))
    return found.transpose(np.argsort(dimension_numbers.out_spec))


_PRIMITIVES: dict[str, Any] = {
    "conv_general_dilated": _convolution,
    "triangular_solve": _triangular_solve,
}
