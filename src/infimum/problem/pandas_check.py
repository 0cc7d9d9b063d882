"""Holds a JAX objective's value on plain arrays against its value on the user's own pandas objects.

A series or a frame reaches a traced function as an array. Where the two share a name, the meaning changes with no
error: ``df[0]`` is a row, ``df.mean()`` is of all entries, ``std`` has another ``ddof``, and NaN is not skipped.
"""

import contextlib
import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from infimum.base.checks import is_traced, warn
from infimum.base.data import as_numeric, is_pandas
from infimum.base.per_run import first_row
from infimum.base.wide import WideArray
from infimum.engine import programs
from infimum.engine.xla import Tuning
from infimum.problem import tables
from infimum.problem.arguments import given_args
from infimum.problem.domain import x_beside

# A smaller relative difference may be that of summing in another order.
_TOLERANCE = 1e-4


def warn_if_pandas_differs(problem: Any) -> None:
    """At one point of the domain. A function that cannot take pandas' objects at all was written for arrays."""
    if not any(map(is_pandas, jax.tree.leaves(given_args(problem) if hasattr(problem, "args") else ()))):
        return
    values = []
    with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
        values = _values(first_row(problem))
    if values and not np.isclose(values[0], values[1], rtol=_TOLERANCE, atol=0, equal_nan=True):
        warn(
            f"The objective gives {values[0]:.6g} on the arrays that JAX makes of args, but {values[1]:.6g} on your "
            "pandas objects. On an array, df[0] is a row, df.mean() and std() are NumPy's, NaN is not skipped, and "
            "nothing is aligned by label. Do such steps first, and pass their results with .to_numpy()."
        )


def _values(problem: Any) -> list[float]:
    if not problem.is_traceable or is_traced(problem):
        return []
    x = programs.run(x_beside, problem.domain, problem.domain.anchor, tuning=Tuning.ONCE)
    x = jax.tree.map(lambda leaf: np.array(leaf).view(WideArray), x)
    call = functools.partial(problem.fun, x, *[jax.random.key(0)] * bool(problem.noisy))
    labelled = jax.tree.map(
        lambda leaf: _types()[leaf.ndim - 1](leaf) if is_pandas(leaf) else leaf, given_args(problem)
    )
    return [float(tables.called(call, problem.args, problem._headers)), float(call(*labelled))]


@functools.cache
def _types() -> tuple[type, type]:
    """A series and a frame that ``jax.numpy`` accepts, as it does all that pandas derives from them."""
    import pandas

    def numbers(data: Any) -> Any:
        return as_numeric("args", (pandas.Series, pandas.DataFrame)[data.ndim - 1](data))

    shared = {"__jax_array__": lambda self: jnp.asarray(numbers(self))}
    as_series, as_frame = property(lambda _: series), property(lambda _: frame)
    series = type("Series", (pandas.Series,), shared | {"_constructor": as_series, "_constructor_expanddim": as_frame})
    frame = type("Frame", (pandas.DataFrame,), shared | {"_constructor": as_frame, "_constructor_sliced": as_series})
    for kind in series, frame:  # A jitted function then gets the array.
        jax.tree_util.register_pytree_node(kind, lambda a: ([numbers(a)], None), lambda _, parts: parts[0])
    return series, frame
