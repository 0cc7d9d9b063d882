"""Notices when anything within reach of a user's functions has changed, and then has them traced again.

JAX keeps a trace by the identity of the function, and its 32-bit copy of an array by that of the array. So a changed
global, or an array edited in place, would otherwise be answered from its old value. A change that makes no difference
costs only the tracing, which then finds the same program.
"""

import contextlib
import contextvars
import functools
import threading
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.tree_util import all_leaves, flatten_one_level

from infimum.base.arrays import real_dtype
from infimum.base.checks import is_tracing
from infimum.base.settings import LATEST_EDITION, F, leniently
from infimum.engine import closures, library, programs
from infimum.engine.tracing import trace

# These cannot be edited.
_PLAIN = int | float | complex | str | np.generic | jax.Array | None
# So many holders are remembered beyond those of one call, which keeps their objects alive.
_MOST_HOLDERS = 2000
# By a holder's id, and by the holder where it hashes: the digests that it has had in this edition. It has several if a
# call itself changes it, as it does a counter.
_SEEN: dict[Any, dict[bytes, Any]] = {}
_LOCK = threading.Lock()
# The ids of what the calls around this one have read already.
_READ: contextvars.ContextVar[Any] = contextvars.ContextVar("read", default=())


def entry_point(function: F) -> F:
    """``lenient``, for a public call that is given a user's functions. Inside ``jit``, JAX's own rules hold."""

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        given, measured = (args, kwargs | {"callback": None}), list[Any]()
        code = [] if is_tracing() else [part for part in _compiled_in(given, measured) if id(part) not in _READ.get()]
        _look_for_edits(closures.readings(code))
        token = _READ.set({*_READ.get(), *map(id, code + measured)})
        try:
            with leniently():
                for node in measured:
                    _keep_current(node)
                return function(*args, **kwargs)
        finally:
            _READ.reset(token)
            if kwargs.get("callback") is None:  # What a callback changes is an edit.
                _note(closures.readings(code))

    return wrapped  # type: ignore[return-value]


def _keep_current(node: Any) -> None:
    """Have a node ``_measure`` again if the precision, or a field that it names in ``_measured``, has changed."""
    inputs = [getattr(node, name) for name in node._measured]
    now = real_dtype(), [reading.digest for reading in closures.readings([inputs])]
    if vars(node).setdefault("_inputs", now) != now:
        node._measure()
        node._set(_inputs=now)


def _compiled_in(value: Any, measured: list[Any], is_passed: bool = True) -> Iterator[Any]:
    """The user's objects among a call's arguments. A pytree's numbers are passed in, but its structure is not.

    Nodes that keep measurements of such objects are added to ``measured``, the innermost first.
    """
    if isinstance(value, _PLAIN) or closures.runs_on_host(value) or (is_passed and isinstance(value, np.ndarray)):
        return
    if is_passed and type(value) is dict:
        parts: Any = value.values()
    elif isinstance(value, tuple):
        parts = value
    elif is_passed and not all_leaves([value]):
        parts, structure = flatten_one_level(value)
        yield from _compiled_in((structure, closures.is_users(type(value).__module__) and type(value)), [], False)
    elif library.is_own(type(value)):
        parts = vars(value).values()
    else:
        yield value
        return
    for part in parts:
        yield from _compiled_in(part, measured, is_passed)
    if hasattr(type(value), "_measured") and id(value) not in _READ.get():
        measured.append(value)


def _note(readings: list[closures.Reading]) -> list[int]:
    """Remember them. For each digest that is new, give the number that its holder had before."""
    counts = []
    for reading in readings:
        for key in id(reading.holder), reading.holder:
            with contextlib.suppress(Exception):  # It may not hash.
                if reading.digest not in (known := _SEEN.setdefault(key, {})):
                    counts.append(len(known))
                    known[reading.digest] = reading.kept
    return counts


def _look_for_edits(readings: list[closures.Reading]) -> None:
    with _LOCK:
        counts = _note(readings)
        if any(counts) or (counts and len(_SEEN) > _MOST_HOLDERS + 4 * len(readings)):
            _SEEN.clear()
            _note(readings)
            LATEST_EDITION[0] += 1
        if counts and any(_has_old_copy(array) for reading in readings for array in reading.arrays):
            programs.forget()


@np.errstate(all="ignore")
def _has_old_copy(array: Any) -> bool:
    """Whether JAX holds a 32-bit copy from before an edit. It goes only with the last trace that uses it."""
    is_cut = type(array) is np.ndarray and array.dtype in (float, int, complex, np.uint64)
    return is_cut and not all(closures.is_copy(np.asarray(copy), array) for copy in trace(lambda: array).consts)
