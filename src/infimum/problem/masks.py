"""Leaves out the residuals that do not count, and keeps their NaN out of the derivatives."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from infimum.base.arrays import AnyFunction, dot
from infimum.base.data import require_unmasked
from infimum.base.layout import is_number
from infimum.engine.tracing import call_users, trace

# The most numbers in the Jacobian by one input that are worth computing to keep it clean.
_LARGEST_JACOBIAN = 2**22


def called(name: str, function: AnyFunction, *args: Any) -> Any:
    """``function(*args)``, with an error that names it if JAX cannot trace it."""
    try:
        return call_users(function, *args)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError):
        raise TypeError(f"JAX cannot trace {name}. Write it with jax.numpy, as in jnp.isfinite.") from None


def mask_parts(xp: Any, mask: Any, residuals: Any) -> list[Any]:
    """``mask`` in the shape of each array of ``residuals``, and twice for a complex one."""
    require_unmasked("The result of where", mask)

    def spread(flags: Any, branch: Any) -> list[Any]:
        flags, leaves = xp.asarray(flags), map(xp.asarray, jax.tree.leaves(branch))
        if flags.dtype.kind not in "biu":
            raise TypeError(f"where must return booleans, not {flags.dtype}. Multiply the residuals by any weights.")
        return [xp.broadcast_to(flags != 0, leaf.shape) for leaf in leaves for _ in range(1 + xp.iscomplexobj(leaf))]

    if mask is None:
        raise TypeError("where must return booleans, not None.")
    mask, residuals = (_with_arrays(xp, tree) for tree in (mask, residuals))
    try:
        return jax.tree.leaves(jax.tree.map(spread, mask, residuals))
    except ValueError as error:
        shapes = [jax.tree.map(xp.shape, tree) for tree in (residuals, mask)]
        raise ValueError(f"where must return a mask that broadcasts to {shapes[0]}, not {shapes[1]}.") from error


def _with_arrays(xp: Any, tree: Any) -> Any:
    """A list of numbers is one array, so that a mask of either kind fits it."""

    def is_numbers(node: Any) -> bool:
        return isinstance(node, list | tuple) and all(map(is_number, node))

    def convert(leaf: Any) -> Any:
        return list(leaf) if is_numbers(leaf) and any(map(xp.iscomplexobj, leaf)) else xp.asarray(leaf)

    return jax.tree.map(convert, tree, is_leaf=is_numbers)


def masked(compute: Callable[[], tuple[Array, Array]]) -> tuple[Array, Array]:
    """A vector and a mask from ``compute``, with 0 where the mask is false, in the vector and in its derivatives.

    ``jnp.where`` is enough for forward mode, but reverse mode multiplies its 0 by the NaN behind it.
    So the Jacobian is found by forward mode and masked, and reverse mode sees only that.
    """
    traced = trace(compute).jaxpr
    values, mask = _masked(traced.jaxpr, *traced.consts)
    return values, mask


def _plainly(jaxpr: Any, *inputs: Any) -> tuple[Array, Array]:
    values, mask = jax.core.eval_jaxpr(jaxpr, inputs)
    return jnp.where(mask, values, 0), jnp.asarray(mask)


_masked = jax.custom_jvp(_plainly, nondiff_argnums=(0,))


@functools.partial(_masked.defjvp, symbolic_zeros=True)
def _tangents(jaxpr: Any, inputs: Any, tangents: Any) -> Any:
    def by_one(place: int, value: Array) -> Array:
        return _plainly(jaxpr, *inputs[:place], value, *inputs[place + 1 :])[0]

    values, mask = _masked(jaxpr, *inputs)
    total = jnp.zeros_like(values)
    for place, (value, tangent) in enumerate(zip(inputs, tangents, strict=True)):
        if not isinstance(tangent, SymbolicZero) and jnp.issubdtype(tangent.dtype, jnp.inexact):
            total += _change(functools.partial(by_one, place), value, tangent, values.size)
    return (values, mask), (total, SymbolicZero(jax.typeof(mask).to_tangent_aval()))


def _change(function: Callable[[Array], Array], value: Array, tangent: Array, count: int) -> Array:
    if count * jnp.size(value) <= _LARGEST_JACOBIAN:
        try:
            return dot(jax.jacfwd(function)(value).reshape(count, -1), jnp.ravel(tangent))
        except TypeError:  # The input is complex, or the function has reverse mode only.
            pass
    return jax.jvp(function, (value,), (tangent,))[1]
