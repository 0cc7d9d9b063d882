"""Watches a host function that is given float64, for signs that it works in float32."""

import contextlib
import logging
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

# The verdict waits for so many pairs of steps that are too short for float32.
_PAIRS = 24
# Pairs that change the same entries but for a fifth, and so many entries in all, show a smooth function at once.
_SAME, _REPEATED = 0.8, 12
# So many changes in whole steps of float32 are no chance.
_STEPPED = 4
# A change of a few steps has at most so many bits.
_FEW_BITS = 6
# Probes follow their centre closely, so only this many points are remembered.
_REMEMBERED = 1000
# By the id of the function, since a callback's thread has no context.
_WATCHES: dict[int, "Watch"] = {}
_CALLBACKS_LOG = logging.getLogger("jax._src.callback")
ROUNDS = "its host function seems to round x or its result, whose entries move in steps"


class NarrowModelError(TypeError):
    """A fit's model does not work in 64 bits. The message says how that shows."""


class Watch:
    """It ``is_open`` until it knows whether the function ``rounds``. If that is so and it ``may_stop``, it raises.

    The function has been asked for so many ``points``, and ``has_begun`` once it has given a result.
    """

    def __init__(self, may_stop: bool) -> None:
        self.points, self.has_begun, self.is_open, self.rounds = 0, False, True, False
        self._may_stop, self._counts, self._stepped = may_stop, np.zeros(4, int), 0
        # The first point and result for each x in float32; and for each axis, the entries that its last step changed.
        self._seen: dict[bytes, tuple[Any, Any]] = {}
        self._changed: dict[bytes, Any] = {}
        # For each entry, its least and greatest change over any such step.
        self._least: Any = np.inf
        self._most: Any = 0.0

    def see_result(self, result: Any) -> None:
        types = {getattr(getattr(leaf, "dtype", None), "name", None) for leaf in jax.tree.leaves(result)}
        if not self.has_begun and types & {"float16", "float32", "complex64"}:
            raise NarrowModelError("its host function returns float32")
        self.has_begun = True

    def see_point(self, x: Any, value: Any) -> None:
        """A tiny step along one axis changes the same entries of a smooth result each time, but not of a rounded."""
        if len(self._seen) > _REMEMBERED:
            self._seen.clear()
        with np.errstate(over="ignore", under="ignore"):
            centre, there = self._seen.setdefault(x.astype(np.float32).tobytes(), (x, value))
        axis = (x != centre).tobytes()
        if not (self.is_open and any(axis) and np.shape(value) == np.shape(there) and np.isfinite(value).all()):
            return
        changed = np.not_equal(value, there)
        # A round step in x, as at a round bound, makes round changes in any linear function.
        changes = np.atleast_1d(np.subtract(value, there))
        self._stepped += _is_in_float32_steps(changes, value) and not _has_few_bits(x - centre)
        self._note_sizes(np.abs(changes))
        if (last := self._changed.get(axis)) is not None and last.shape == changed.shape:
            both, either = np.sum(changed & last), np.sum(changed | last)
            self._counts += 1, both, either, both * (both >= _SAME * either)
        self._changed[axis] = changed
        pairs, both, either, repeated = self._counts
        self.rounds = self._stepped >= _STEPPED or (pairs >= _PAIRS and repeated < _REPEATED and both <= either / 2)
        self.is_open = not self.rounds and pairs < _PAIRS and (repeated < _REPEATED or self._stepped > 0)
        if self.rounds and self._may_stop:
            raise NarrowModelError(ROUNDS)

    def _note_sizes(self, sizes: Any) -> None:
        """A result that rounds, but moves by many steps within one of float32's in x, needs the digits of x.

        So it is with a large constant in float64, such as a Julian date.
        """
        if np.shape(self._least) in ((), sizes.shape):
            self._least, self._most = (
                np.fmin(self._least, np.where(sizes > 0, sizes, np.inf)),
                np.fmax(self._most, sizes),
            )
            self._may_stop &= np.mean(self._most > 2**_FEW_BITS / 2 * self._least) <= 0.5


def _has_few_bits(numbers: Any) -> bool:
    bits = np.ldexp(np.frexp(numbers)[0], _FEW_BITS)
    return bool(np.all(np.abs(bits - np.rint(bits)) < 1e-4))


def _is_in_float32_steps(changes: Any, value: Any) -> bool:
    """Whether the changes that are above float64's rounding all have few bits, as a few steps of float32 do."""
    changes = changes[np.abs(changes) > 1e-10 * np.abs(value)]
    return changes.size > 2 and _has_few_bits(changes)


@contextlib.contextmanager
def watched(function: Any, may_stop: bool) -> Iterator[Watch]:
    """A watch on every call of this function."""

    def is_worth_logging(record: logging.LogRecord) -> bool:
        """JAX logs any exception in a callback, but the watch's own is no fault."""
        return not (record.exc_info and isinstance(record.exc_info[1], NarrowModelError))

    watch = _WATCHES[id(function)] = Watch(may_stop)
    _CALLBACKS_LOG.addFilter(is_worth_logging)
    try:
        yield watch
    finally:
        _WATCHES.pop(id(function), None)
        _CALLBACKS_LOG.removeFilter(is_worth_logging)


def open_watch(function: Any) -> Watch | None:
    """The watch on this function, if there is one that has more to learn."""
    watch = _WATCHES.get(id(function))
    return watch if watch and watch.is_open else None
