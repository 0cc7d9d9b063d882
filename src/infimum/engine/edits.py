"""Notices when anything within reach of a user's functions has changed, and then has them traced again.

JAX keeps a trace by the identity of the function, and its 32-bit copy of an array by that of the array. So a changed
global, or an array edited in place, would otherwise be answered from its old value. A change that makes no difference
costs only the tracing, which then finds the same program.
"""

import contextlib
import contextvars
import functools
import threading
import weakref
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.tree_util import all_leaves, flatten_one_level

from infimum.base.arrays import real_dtype
from infimum.base.checks import is_traced, is_tracing
from infimum.base.settings import LATEST_EDITION, F, leniently
from infimum.engine import closures, library, programs, xla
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
        given, passed = (args, kwargs | {"callback": None}), list[Any]()
        code = [] if is_tracing() else [part for part in _compiled_in(given, passed) if id(part) not in _READ.get()]
        measured = [node for node in passed if hasattr(type(node), "_measured") and id(node) not in _READ.get()]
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
    now = _stamp(node)
    if vars(node).setdefault("_inputs", now) != now:
        node._measure()
        node._set(_inputs=now)


def _stamp(node: Any) -> Any:
    inputs = [getattr(node, name) for name in node._measured]
    return real_dtype(), [reading.digest for reading in closures.readings([inputs])]


def remeasured(node: Any) -> Any:
    """A copy whose measurements are in the working precision, since the user's own must stay in theirs."""
    if not hasattr(type(node), "_measured"):
        return node
    base = remeasured(node.base)
    stamp, (known, copy) = _stamp(node), vars(node).get("_copy", (None, None))
    if known != stamp:
        copy = node.replace(base=base)
        vars(copy).pop("_inputs", None)
        copy._measure()
        if not is_traced(copy):
            node._set(_copy=(stamp, copy))
    return copy


def arrays_in_reach(inputs: Any) -> list[Any]:
    """The NumPy arrays that a call is passed, and those that its functions can reach, host functions too."""
    passed = list[Any]()
    code = list(_compiled_in(inputs, passed))
    code += [part.function for part in passed if closures.runs_on_host(part)]
    reached = [array for reading in closures.readings(code) for array in reading.arrays]
    return reached + [part for part in passed if isinstance(part, np.ndarray)]


def _compiled_in(value: Any, passed: list[Any], is_passed: bool = True) -> Iterator[Any]:
    """The user's objects among a call's arguments. A pytree's numbers are passed in, but its structure is not.

    Arrays, host functions and the nodes that hold them all are added to ``passed``, the innermost first.
    """
    if isinstance(value, _PLAIN):
        return
    if closures.runs_on_host(value) or (is_passed and isinstance(value, np.ndarray)):
        parts: Any = ()
    elif is_passed and type(value) is dict:
        parts = value.values()
    elif isinstance(value, tuple):
        parts = value
    elif is_passed and not all_leaves([value]):
        parts, structure = flatten_one_level(value)
        yield from _compiled_in((structure, closures.is_users(type(value).__module__) and type(value)), passed, False)
    elif library.is_own(type(value)):
        parts = vars(value).values()
    else:
        yield value
        return
    for part in parts:
        yield from _compiled_in(part, passed, is_passed)
    passed.append(value)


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
    if counts:
        drop_copies([array for reading in readings for array in reading.arrays])


def drop_copies(arrays: list[Any]) -> None:
    """Have JAX read these arrays again. Should it not drop its copy of one alone, all of its caches are cleared."""
    with _LOCK:
        for array in arrays:
            xla.drop_copy(array)
        if any(weakref.getweakrefcount(array) and _has_old_copy(array) for array in arrays):
            programs.forget()


@np.errstate(all="ignore")
def _has_old_copy(array: Any) -> bool:
    """Whether JAX holds a copy from before an edit, or in another precision."""
    if not (type(array) is np.ndarray and array.dtype in (float, int, complex, np.uint64)):
        return False
    copies = map(np.asarray, trace(lambda: array).consts)
    return not all(copy.dtype == jax.typeof(array).dtype and closures.is_copy(copy, array) for copy in copies)
