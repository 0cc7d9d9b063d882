"""Which trace is read. A caller without x64 computes in 32 bits, and that is what is enclosed.

If the function under x64 is the same but for its digits, it is read instead, and gives the exact values.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from infimum.base import rounding
from infimum.base.arrays import AnyFunction
from infimum.base.checks import warn
from infimum.base.layout import Layout
from infimum.engine import jaxprs, xla
from infimum.engine.closures import originals, reachable_arrays
from infimum.engine.jaxprs import CALLS
from infimum.engine.tracing import trace
from infimum.problem import tables
from infimum.problem.problem import as_scalar
from infimum.proof.reading import Reading
from infimum.proof.tape import is_float

# The objective and then the constraints, each with its args and the names of their columns.
Functions = list[tuple[AnyFunction, Any, Any]]
_WIDE, _NARROW = np.dtype(np.float64), np.dtype(np.float32)
# These only pick or arrange the entries of one array.
_READS = {"broadcast_in_dim", "dynamic_slice", "gather", "is_finite", "reshape", "rev", "slice", "squeeze", "transpose"}


def read(functions: Functions, layout: Layout, dtype: Any) -> tuple[Reading, int]:
    """What is proved for a caller whose precision is ``dtype``, and its bits."""
    # The caller's own precision goes first, so that it is that of the copies which JAX keeps of a closure's arrays.
    # A float64 copy would break the caller's later calls.
    if dtype == _WIDE:
        wide = _wide(functions, layout, dtype)
        assert wide is not None
        return wide, 64
    traced, args = _traced(functions, layout, _NARROW)
    with jax.enable_x64(False):
        narrow = Reading(traced, args)
    if (own := narrow.fingerprint()) and (wide := _wide(functions, layout, dtype)) and wide.fingerprint() == own:
        return wide, 64
    _warn_of_cut_data(functions, jaxprs.constants(traced))
    return narrow, 32


def values(functions: Functions, layout: Layout, flat: Any) -> list[Any]:
    """The objective at the flat x, and each array of constraints."""
    x = layout.unflatten(flat)
    objective, *constraints = (tables.called(functools.partial(f, x), args, names) for f, args, names in functions)
    return [as_scalar(objective), *(jnp.ravel(jnp.asarray(g, flat.dtype)) for g in jax.tree.leaves(constraints))]


def _wide(functions: Functions, layout: Layout, dtype: Any) -> Reading | None:
    """The functions under x64, or None if they would be neither that nor the caller's own."""
    try:
        traced, args = _traced(functions, layout, _WIDE)
    except TypeError:  # A loop's carry or a branch's result may be tied to float32.
        if dtype == _WIDE:
            raise
        return None
    arrays = [array for function, *_ in functions for array in reachable_arrays(function)]
    copies = [array for array in jaxprs.constants(traced) if isinstance(array, np.ndarray) and array.itemsize < 8]
    cut = [a for a in copies if a.dtype == _NARROW and not any(np.may_share_memory(a, own) for own in arrays)]
    with jax.enable_x64(True):
        restored = {id(array): _original(arrays, array) for array in cut}
        # If anything is computed in float32, the numbers beside a cut array were cut too.
        is_lost = any(a is None for a in restored.values()) or (cut and any(map(_rounds, jaxprs.equations(traced))))
        if is_lost or rounding.has_large_integer([originals(function, copies) for function, *_ in functions]):
            if dtype == _NARROW:
                return None
            _warn_of_old_copies([array for array in restored.values() if array is not None])
            return Reading(traced, args)
        return Reading(traced, args, lambda array: restored.get(id(array), array))


def _rounds(eqn: Any) -> bool:
    """Whether it works in floats narrower than float64, and does more than move or widen them."""

    def is_narrow(var: Any) -> bool:
        return is_float(var.aval.dtype) and var.aval.dtype.itemsize < 8

    name, inputs = eqn.primitive.name, [var for var in eqn.invars if is_float(getattr(var.aval, "dtype", bool))]
    if any(isinstance(var, Literal) and is_narrow(var) for var in inputs):
        return True
    if name in ("convert_element_type", "scan") and any(map(is_narrow, eqn.outvars)):
        return True
    is_move = name in {*_READS, *CALLS, "cond", "copy", "device_put", "scan"} or eqn.params.get("new_dtype") == _WIDE
    return not is_move and bool(inputs) and all(map(is_narrow, inputs))


def _traced(functions: Functions, layout: Layout, dtype: Any) -> tuple[Any, list[Any]]:
    """The jaxpr and the arrays of the args. Each call traces afresh, so it never proves a stale closure."""
    leaves, structure = jax.tree.flatten([args for _, args, _ in functions])
    # Fresh copies, since JAX knows an array that it has cut by its identity. A float32 array stays one.
    leaves = [np.array(leaf) if isinstance(leaf, np.ndarray) else leaf for leaf in leaves]

    def of_leaves(flat: Any, *leaves: Any) -> list[Any]:
        given = zip(functions, jax.tree.unflatten(structure, leaves), strict=True)
        return values([(f, args, names) for (f, _, names), args in given], layout, flat)

    with jax.enable_x64(bool(dtype == _WIDE)), xla.tracing_afresh():
        return trace(of_leaves, jax.ShapeDtypeStruct((layout.size,), dtype), *leaves).jaxpr, leaves


def _original(arrays: list[Any], array: Any) -> Any:
    """While JAX holds a float32 copy of a NumPy array, it hands that out even under x64. This is the array itself."""
    for wide in arrays:
        is_alike = wide.dtype == _WIDE and wide.shape == array.shape
        if is_alike and any(array is copy for copy in trace(lambda a=wide: jax.lax.neg(a)).consts):
            return wide
    return None


def _warn_of_cut_data(functions: Functions, copies: list[Any]) -> None:
    cut = [(args, originals(function, copies)) for function, args, _ in functions]
    if rounding.has_large_integer(cut) or rounding.is_coarse(cut):
        warn(
            "The proof is of the function in 32 bits, which wrap an integer in its data or blur the differences "
            "between numbers. Start Python with x64 (JAX_ENABLE_X64=1), or shift and rescale the data."
        )


def _warn_of_old_copies(arrays: list[Any]) -> None:
    if arrays:
        warn(
            f"The function closes over an array of shape {arrays[0].shape} that JAX cut to float32 before x64 was "
            "enabled, and the proof is of that copy. Pass the array in args, or start Python with JAX_ENABLE_X64=1."
        )
