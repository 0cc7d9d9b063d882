"""What is to be proved: the objective and constraints as one program, and the box, in the user's own coordinates."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from infimum.base.closures import reachable_arrays
from infimum.base.pytree import Node, static
from infimum.domains.box import Box
from infimum.domains.region import Region
from infimum.problem.arguments import as_given
from infimum.problem.problem import Problem, as_scalar
from infimum.proof import program
from infimum.proof.enclosures import of_data
from infimum.proof.interpreter import KNOWN
from infimum.proof.intervals import TINY, Interval
from infimum.proof.program import Program, refuse


class Task(Node):
    """``program`` maps the flat x to the objective, then to each array of constraints.

    The other arrays have a row for each variable. ``points`` is the part of ``root`` between its outermost numbers
    of the caller's precision. A variable that has no such number ``is_fixed``, as a pinned one is: it is never cut,
    and every bound holds both for its whole range and for the nearest number, which is what is returned.
    """

    program: Program = static()
    is_float32: bool = static()
    data: list[Any]
    root: Interval
    points: Interval
    is_fixed: Any
    is_integer: Any
    is_log: Any


def task_of(problem: Problem, dtype: Any) -> Task:
    """The task of a caller whose precision is ``dtype``. What cannot be proved is refused here or in tracing a step."""
    if problem.noisy:
        raise TypeError(
            "prove_minimum cannot bound a noisy objective. Give it the mean as a function, or use minimize."
        )
    if not problem.is_traceable:
        raise refuse("an objective that JAX does not compute, as with on_host", "Write it with jax.numpy")
    box, regions = _parts(problem.domain)
    functions = [(problem.fun, problem.args), *((region.constraints, region.args) for region in regions)]
    # This names the fault of an objective that cannot be traced. It also keeps JAX's copies of the arrays in its
    # closure at the caller's precision: a float64 copy that outlived the next trace would break the caller's own calls.
    problem.profile()
    try:
        traced = _traced(functions, box, np.dtype(np.float64))
    except TypeError:  # A loop's carry or a branch's result may be tied to float32.
        traced = _traced(functions, box, dtype)
    arrays = [array for function, _ in functions for array in reachable_arrays(function)]
    with jax.enable_x64(True):
        code, data = program.read(*traced, KNOWN, functools.partial(_original, arrays))
    return Task(program=code, is_float32=bool(dtype == np.float32), data=stored(data), **_variables(box, dtype))


def stored(data: list[Any]) -> list[Any]:
    """A program's data: floats enclosed, and integers as they are."""
    return [of_data(array) if array is not None and _is_float(array) else array for array in data]


def _original(originals: list[Any], array: Any) -> Any:
    """While JAX holds a float32 copy of a NumPy array, it hands that out even under x64. This is the array itself."""
    for wide in originals if isinstance(array, np.ndarray) and array.dtype == np.float32 else ():
        is_alike = wide.dtype == np.float64 and wide.shape == array.shape
        if is_alike and any(array is copy for copy in jax.make_jaxpr(lambda a=wide: jax.lax.neg(a))().consts):
            return wide
    return array


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(getattr(leaf, "dtype", type(leaf)), jnp.floating)


def _parts(domain: Any) -> tuple[Box, list[Region]]:
    regions: list[Region] = []
    while isinstance(domain, Region):
        if domain.equalities is not None:
            raise ValueError(
                "prove_minimum takes no equalities, since no point surely meets one. "
                "Eliminate a variable, or allow a margin and write two inequalities."
            )
        domain, regions = domain.base, [*regions, domain]
    if not isinstance(domain, Box):
        raise TypeError(
            f"prove_minimum takes a Box, or a Region over a Box, not a {type(domain).__name__}. "
            "Write it as Region(Box(lower, upper), constraints)."
        )
    return domain, regions


def _traced(functions: list[tuple[Callable[..., Any], Any]], box: Box, dtype: Any) -> tuple[Any, list[Any]]:
    """The jaxpr and the arrays of the args. Each call traces afresh, so it never proves a stale closure."""
    leaves, structure = jax.tree.flatten([args for _, args in functions])
    # Fresh copies, since JAX knows an array that it has cut by its identity. A float32 array stays one.
    leaves = [np.array(leaf) if isinstance(leaf, np.ndarray) else leaf for leaf in leaves]
    if dtype == np.float32:
        leaves = [np.array(leaf, dtype) if _is_float(leaf) else leaf for leaf in leaves]

    def values(flat: Any, *leaves: Any) -> list[Any]:
        x, all_args = box.layout.unflatten(flat), as_given(jax.tree.unflatten(structure, leaves))
        objective, *constraints = (f(x, *args) for (f, _), args in zip(functions, all_args, strict=True))
        return [as_scalar(objective), *(jnp.ravel(jnp.asarray(g, dtype)) for g in jax.tree.leaves(constraints))]

    with jax.enable_x64(bool(dtype == np.float64)):
        return jax.make_jaxpr(values)(jax.ShapeDtypeStruct((box.layout.size,), dtype), *leaves), leaves


def _variables(box: Box, dtype: Any) -> dict[str, Any]:
    lower, upper = (np.asarray(end, np.float64) for end in (box._lower, box._upper))
    is_integer, is_log = (np.broadcast_to(mask, lower.shape) for mask in (box._integer, box._log))
    for i in np.flatnonzero(np.maximum(-lower, upper) > np.finfo(dtype).max):
        raise ValueError(
            f"prove_minimum needs finite bounds, but {box.layout.name(i)} is unbounded in {dtype}: "
            f"[{lower[i]}, {upper[i]}]. Give it some."
        )
    lower, upper = np.where(is_integer, np.ceil(lower), lower), np.where(is_integer, np.floor(upper), upper)
    least, most, nearest = _next_above(lower, dtype), -_next_above(-upper, dtype), lower.astype(dtype)
    has_none = least > most
    lower, upper = (
        np.where(has_none, pick(end, nearest), end) for pick, end in ((np.minimum, lower), (np.maximum, upper))
    )
    return {
        "root": Interval(of_data(lower).value.lo[:, 0], of_data(upper).value.hi[:, 0]),
        "points": Interval(least, most).map(lambda end: np.where(has_none, nearest, end)[:, None]),
        "is_fixed": (has_none | (lower == upper))[:, None],
        "is_integer": is_integer[:, None],
        "is_log": is_log[:, None],
    }


def _next_above(x: Any, dtype: Any) -> Any:
    """The least number of this precision that is at least x, and is not so small that it could be flushed."""
    tiny, near = max(float(np.finfo(dtype).tiny), TINY), x.astype(dtype)
    with np.errstate(over="ignore", under="ignore"):
        above = np.where(near < x, np.nextafter(near, dtype.type(np.inf)), near).astype(np.float64)
    return np.where(np.abs(above) < tiny, tiny * (above > 0), above)
