"""Checks of a user's arguments. A traced value cannot be read, so it passes."""

import contextvars
import importlib
import sys
import traceback
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from infimum.base.machine import memory_limit
from infimum.base.per_run import varies

MAX_COUNT = 2**31 - 1
# So many numbers fit in any memory, which spares a small call the reading of its limit.
FEW_NUMBERS = 2**22
# While a study builds its runs, a traced number is a row of a PerRun, whose whole column can be checked.
ROW_CHECK: contextvars.ContextVar[Callable[..., None]] = contextvars.ContextVar("row_check", default=lambda *_: None)


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is a JAX tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_tracing(*trees: Any) -> bool:
    """Whether any leaf is a tracer, or anything computed here would be one, as inside ``jit``."""
    return is_traced(trees, jax.lax.stop_gradient(np.float32(0)))


def warn(message: str) -> None:
    """Warn at the user's line that called the library, however many calls lie between."""
    modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe())]
    outermost = max(depth for depth, name in enumerate(modules) if name.startswith("infimum."))
    warnings.warn(message, stacklevel=outermost + 2 + (modules[outermost + 1 :][:1] == ["contextlib"]))


def require(name: str, value: Any, holds: Callable[[Any], Any], wanted: str) -> None:
    """Raise unless ``holds`` is true of every number in ``value``. ``None`` passes."""
    for leaf in jax.tree.leaves(value):
        if is_traced(leaf):
            ROW_CHECK.get()(leaf, holds)
            continue
        if varies(leaf):
            raise TypeError(f"{name} cannot be a PerRun here. It must be {wanted}; see PerRun for what may vary.")
        array = np.asarray(leaf)
        if array.dtype.kind not in "iuf":
            raise TypeError(f"{name} must be {wanted}, not {type(leaf).__name__} {leaf!r}.")
        if not np.all(holds(array)):
            raise ValueError(f"{name} must be {wanted}, not {value!r}.")


def positive(name: str, value: Any) -> None:
    """Require finite numbers above zero."""
    require(name, value, lambda v: (v > 0) & np.isfinite(v), "a positive, finite number")


def nonnegative(name: str, value: Any) -> None:
    """Require finite numbers of at least zero."""
    require(name, value, lambda v: (v >= 0) & np.isfinite(v), "a finite number of at least 0")


def probability(name: str, value: Any) -> None:
    """Require numbers in [0, 1]."""
    require(name, value, lambda v: (v >= 0) & (v <= 1), "a number from 0 to 1")


def fraction(name: str, value: Any) -> None:
    """Require numbers in (0, 1)."""
    require(name, value, lambda v: (v > 0) & (v < 1), "a number strictly between 0 and 1")


def count(name: str, value: Any, least: int = 1) -> Any:
    """Return a whole number as an ``int``; ``1e6`` is one."""
    wanted = f"a whole number from {least} to {MAX_COUNT:,}"
    if value is None or (not is_traced(value) and np.ndim(value)):
        raise TypeError(f"{name} must be {wanted}, not {value!r}.")
    require(name, value, lambda v: (v >= least) & (v <= MAX_COUNT) & (v == np.floor(v)), wanted)
    return value if is_traced(value) else int(value)


def size(name: str, value: Any, least: int = 1) -> int:
    """Return a whole number that fixes an array's shape, and so cannot be traced."""
    if is_traced(value):
        raise TypeError(f"{name} sets an array's size, so it cannot be traced or vary by run: pass a Python int.")
    return int(count(name, value, least))


def fits_memory(what: str, numbers: int, cure: str) -> None:
    """Require that so many numbers of the working precision can be held at once."""
    needed = numbers * jax.dtypes.canonicalize_dtype(float).itemsize
    if numbers > FEW_NUMBERS and needed > (limit := memory_limit()):
        raise ValueError(
            f"{what} would need at least {needed / 2**30:,.1f} GiB, and the limit of memory is "
            f"{limit / 2**30:,.1f} GiB. {cure}"
        )


def plotting_library(name: str) -> Any:
    """Import one of the "plot" extra's."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f'This needs {name.split(".")[0]}: install infimum with its "plot" extra.') from error


def one_of(name: str, value: Any, *choices: Any) -> None:
    """Require one of a few spellings."""
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
