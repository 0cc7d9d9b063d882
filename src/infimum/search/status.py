"""How a search or an estimate ended, as a code that survives compilation."""

import contextlib
import enum
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from infimum.base.checks import is_traced, warn
from infimum.engine.driver import Driver


class Status(enum.IntEnum):
    """The codes in a ``status`` field. ``Status(code).message`` gives the cause and the cure.

    >>> im.Status(1), im.Status(jnp.asarray(2))
    (<Status.TARGET_REACHED: 1>, <Status.BUDGET_EXHAUSTED: 2>)
    """

    RUNNING = 0
    TARGET_REACHED = 1
    BUDGET_EXHAUSTED = 2
    CONVERGED = 3
    STALLED = 4
    STOPPED = 5
    NO_FINITE_VALUE = 6
    UNBOUNDED = 7
    INVALID_INPUT = 8
    ESTIMATED = 9
    TIED_VALUES = 10
    TOO_FEW_VALUES = 11
    NO_TAIL_INDEX = 12
    PRECISION_EXHAUSTED = 13
    POOR_MIXING = 14
    REFUTED = 15
    NOISY = 16
    TIME_LIMIT = 17
    NO_PROGRESS = 18
    INTERRUPTED = 19
    PROVED = 20
    MEMORY_LIMIT = 21
    NAN_PROPOSED = 22
    FINISHED = 23

    @classmethod
    def _missing_(cls, value: Any) -> "Status | None":
        """From Python 3.13, an enum no longer finds the member that a JAX or NumPy array equals."""
        return next((member for member in cls if np.ndim(value) == 0 and member.value == value), None)

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]


_X64 = "In float32, enable x64 (JAX_ENABLE_X64=1) for more digits."
_MESSAGES = {
    Status.RUNNING: "The search is still running.",
    Status.TARGET_REACHED: "A value at or below the target was found.",
    Status.BUDGET_EXHAUSTED: "All of max_evals was spent, as is usual for a global search. Raise it to search further.",
    Status.CONVERGED: f"The search settled on a point that it cannot improve. {_X64}",
    Status.STALLED: (
        "The search stalled: its values tie, as on a plateau, or all but one were NaN or +inf. "
        f"Check the objective, or restart with Multistart. {_X64}"
    ),
    Status.STOPPED: "The stopping rule was met.",
    Status.NO_FINITE_VALUE: (
        "The objective was NaN or +inf at every point tried. Check it, or pass an x0 where it is finite. "
        "With a judge: its last score was, or the first block never ended."
    ),
    Status.UNBOUNDED: f"The objective returned -inf: it has no minimum, or it overflowed. {_X64}",
    Status.INVALID_INPUT: (
        "A traced input was invalid: a start outside the domain, an empty or unbounded domain, a NaN, "
        "a number out of range, or a tell with no ask before it. The same call outside jit and vmap names it."
    ),
    Status.ESTIMATED: "The minimum was estimated.",
    Status.TIED_VALUES: (
        f"The smallest values tie, as on a plateau or after rounding, so there is no interval. {_X64}"
    ),
    Status.TOO_FEW_VALUES: (
        "There are fewer than k finite values. Supply more, or lower k. For a rare failure: no run was left to fail."
    ),
    Status.NO_TAIL_INDEX: (
        "The values do not determine a tail index that bounds the minimum. Pass tail_index, or more values."
    ),
    Status.PRECISION_EXHAUSTED: f"Rounding hides the differences in f. Subtract any constant, or raise tol. {_X64}",
    Status.POOR_MIXING: (
        "The points did not spread through the level set, so an interval would be too narrow. "
        "Raise order and steps, or leave them at their defaults. For a rare failure: a few runs carry the estimate."
    ),
    Status.REFUTED: "Descents kept finding values below the interval. Raise order, or try another key.",
    Status.NOISY: "The objective is noisy, and its least values say nothing of its minimum. Use minimize.",
    Status.TIME_LIMIT: "time_limit has passed. Raise it, or go on from a state or a checkpoint.",
    Status.NO_PROGRESS: (
        "The search can go no further, but has no evidence of a minimum: the objective may have a kink, a narrow "
        f"valley or too few digits here. Use the default method, which goes on. {_X64}"
    ),
    Status.INTERRUPTED: "An exception or Ctrl-C ended the work. A search can go on from the result's state.",
    Status.PROVED: "The global minimum is proved to within tol.",
    Status.MEMORY_LIMIT: "The boxes outgrew max_memory. Raise it or tol, or narrow the domain.",
    Status.NAN_PROPOSED: (
        "The method kept proposing points that hold NaN, each of which counted as an evaluation with the value inf, "
        "or its iterate is NaN. Look in propose and update for 0 / 0, inf - inf or an overflow."
    ),
    Status.FINISHED: "All the work was done.",
}


class _Codes(np.ndarray):
    """NumPy's array of statuses. What is computed from it is a plain array."""

    @property
    def name(self) -> Any:
        return np.array([code.name for code in Status], object)[np.asarray(self)]

    def __array_wrap__(self, array: Any, *_: Any) -> Any:
        return np.asarray(array)[()]

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def named(status: Any) -> Any:
    """An array of codes that also has their ``name``, as a ``Status`` has. A traced one has no value to name."""
    if not isinstance(status, Array):
        return np.asarray(status).view(_Codes)
    if not is_traced(status):
        with contextlib.suppress(AttributeError):  # JAX does not promise that its arrays take attributes.
            status.name = named(np.asarray(status)).name  # type: ignore[attr-defined]
    return status


def status_of(driver: Driver, is_finished: bool) -> Status:
    """That of work in parts, which ``driver`` may have ended early."""
    return Status.INTERRUPTED if driver.interrupt else Status.FINISHED if is_finished else Status.TIME_LIMIT


def first_status(*cases: tuple[Any, Any], otherwise: Any) -> Array:
    """The status of the first ``(condition, status)`` that holds."""
    status = jnp.asarray(otherwise, jnp.int32)
    for condition, code in reversed(cases):
        status = jnp.where(condition, jnp.asarray(code, jnp.int32), status)
    return status


def warn_of_nan_proposals(status: Any) -> None:
    """For the status of a run, or of each in a study."""
    if count := np.count_nonzero(np.asarray(status) == Status.NAN_PROPOSED):
        warn(f"In {count:,} of {np.size(status):,} runs: " * bool(np.ndim(status)) + Status.NAN_PROPOSED.message)


def describe(status: Any) -> Any:
    """The message of a status, or an array of messages for a batch."""
    if is_traced(status):
        raise TypeError("message is text, so it exists only outside jit and vmap; return status instead.")
    return np.array([code.message for code in Status], object)[np.asarray(status)]
