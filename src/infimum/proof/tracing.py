"""Traces the user's functions under x64, and warns where the caller's own 32 bits make them other functions."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from infimum.base import data
from infimum.base.closures import originals, reachable_arrays
from infimum.base.layout import Layout
from infimum.problem.arguments import as_given
from infimum.problem.problem import as_scalar
from infimum.proof.reading import Reading

# The objective and then the constraints, each with its args.
Functions = list[tuple[Callable[..., Any], Any]]
_WIDE, _NARROW = np.dtype(np.float64), np.dtype(np.float32)


def read(functions: Functions, layout: Layout, dtype: Any) -> Reading:
    """What is proved for a caller whose precision is ``dtype``."""
    try:
        traced, cut_args = _traced(functions, layout, _WIDE), None
    except TypeError:  # A loop's carry or a branch's result may be tied to float32.
        traced, cut_args = _traced(functions, layout, dtype), [args for _, args in functions]
    arrays = [array for function, _ in functions for array in reachable_arrays(function)]
    original = functools.partial(_original, arrays)
    with jax.enable_x64(True):
        reading = Reading(*traced)
        # If anything is computed in float32, the numbers beside a cut array were cut too, and then all must stay so.
        if not reading.has_rounded and any(original(array) is not array for array in reading.closed_over):
            reading = Reading(*traced, original)
    reading.require_known()
    if dtype == _NARROW:
        _warn_of_cut_data(functions, reading, cut_args)
        if reading.decisions and cut_args is None:
            _warn_of_other_decisions(reading, Reading(*_traced(functions, layout, _NARROW)))
    return reading


def _traced(functions: Functions, layout: Layout, dtype: Any) -> tuple[Any, list[Any]]:
    """The jaxpr and the arrays of the args. Each call traces afresh, so it never proves a stale closure."""
    leaves, structure = jax.tree.flatten([args for _, args in functions])
    # Fresh copies, since JAX knows an array that it has cut by its identity. A float32 array stays one.
    leaves = [np.array(leaf) if isinstance(leaf, np.ndarray) else leaf for leaf in leaves]

    def values(flat: Any, *leaves: Any) -> list[Any]:
        x, all_args = layout.unflatten(flat), as_given(jax.tree.unflatten(structure, leaves))
        objective, *constraints = (f(x, *args) for (f, _), args in zip(functions, all_args, strict=True))
        return [as_scalar(objective), *(jnp.ravel(jnp.asarray(g, dtype)) for g in jax.tree.leaves(constraints))]

    with jax.enable_x64(bool(dtype == _WIDE)):
        return jax.make_jaxpr(values)(jax.ShapeDtypeStruct((layout.size,), dtype), *leaves), leaves


def _original(arrays: list[Any], array: Any) -> Any:
    """While JAX holds a float32 copy of a NumPy array, it hands that out even under x64. This is the array itself."""
    for wide in arrays if isinstance(array, np.ndarray) and array.dtype == _NARROW else ():
        is_alike = wide.dtype == _WIDE and wide.shape == array.shape
        if is_alike and any(array is copy for copy in jax.make_jaxpr(lambda a=wide: jax.lax.neg(a))().consts):
            return wide
    return array


def _warn_of_cut_data(functions: Functions, reading: Reading, cut_args: Any) -> None:
    copies = [array for array in reading.closed_over if isinstance(array, np.ndarray) and array.itemsize < 8]
    cut = cut_args, [originals(function, copies) for function, _ in functions]
    if data.has_large_integer(cut) or data.is_coarse(cut):
        warnings.warn(
            "The proof may be of another function than you meant: JAX cut its data to 32 bits, which wraps an integer "
            "or blurs the differences between numbers. Enable x64 (JAX_ENABLE_X64=1), or shift and rescale the data.",
            stacklevel=7,
        )


def _warn_of_other_decisions(wide: Reading, narrow: Reading) -> None:
    lines = {line for line, _ in wide.decisions}
    for line, _ in (decision for decision in narrow.decisions if decision not in wide.decisions):
        if line in lines:
            warnings.warn(
                f"The proof is of the function in 64 bits. In your 32, a mask or a whole number from {line} is "
                "different, as where constants tie. Compute it first and pass it in args, or enable x64 "
                "(JAX_ENABLE_X64=1).",
                stacklevel=7,
            )
            return
