"""A run's record, and the trials that it is told."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from infimum.base.arrays import indexed, integer, is_first_least, pick, real
from infimum.base.pytree import Node
from infimum.search.status import Status


class Trial(Node):
    """One evaluation: the point, its value (NaN read as +inf) and whatever else the method asked for.

    For a block each field has a first axis, and a point that is not ``counted`` has value inf.
    """

    point: Array
    value: Array
    gradient: Any = None
    residuals: Any = None
    jacobian: Any = None
    counted: Any = None

    def rows(self, index: Any) -> "Trial":
        """Part of a block."""
        return indexed(self, index)

    def least(self) -> "Trial":
        """The best trial of a block, the first of any that tie."""
        is_best = is_first_least(self.value)
        return jax.tree.map(lambda leaf: pick(leaf, is_best), self.replace(counted=None))


def has_nan(points: Array) -> Array:
    """Whether a point, or each of a block, has a NaN."""
    return jnp.any(jnp.isnan(points), axis=-1)


class Own(Node):
    """What a user's method does with its run. It has a ``best`` and ``fun`` here if they may not be the record's."""

    best: Any
    fun: Any
    sets_best: bool
    sets_fun: bool
    # Whether it knows that some points of a block may not have been evaluated.
    takes_part_blocks: bool
    # Whether anything reads its memory once the budget is spent. To keep it from a last part block slows every step.
    is_read_after: bool = True


class Score(Node):
    """The iterate that a judge saw last, its value, and the least such value so far."""

    point: Array
    value: Array
    lowest: Array


class Run(Node):
    """One run so far: its best point and value, its counts, and the method's own memory."""

    best: Array
    fun: Array
    nfev: Array
    njev: Array
    nit: Array
    status: Array
    memory: Any
    # The greatest finite value seen, which shows whether the search has told any two apart.
    highest: Array
    # The memory of each stopping rule. Only a search's outermost run has any.
    rules: tuple[Any, ...] = ()
    # ``nfev`` without the points of the last block that followed one at the target. Only a study keeps it.
    hitting_time: Any = None
    # An ``Own``, for a user's method.
    own: Any = None
    # The rest are only in a search's outermost run, and only where they are needed. A judge's ``Score``; the point of
    # x0, or inf without one; the key of common noise; and the count of a user's proposals that held a NaN.
    score: Any = None
    centre: Any = None
    noise_words: Any = None
    nan_proposals: Any = None

    @property
    def is_initialising(self) -> Array:
        """Whether the run still lacks a finite value to start from."""
        return self.fun == jnp.inf

    @property
    def reported(self) -> tuple[Array, Array]:
        """The point and the value that a result gives."""
        return (self.best, self.fun) if self.score is None else (self.score.point, self.score.value)

    @classmethod
    def at(cls, point: Array, memory: Any) -> "Run":
        """A run that has evaluated nothing, and will evaluate ``point`` first."""
        zero, infinity = integer(0), real(jnp.inf)
        return cls(
            best=point, fun=infinity, nfev=zero, njev=zero, nit=zero, status=zero, memory=memory, highest=-infinity
        )

    def restarted(self, point: Array) -> "Run":
        """Like ``at``, for the same method. The memory is stale until the start has been evaluated."""
        return Run.at(point, self.memory).replace(own=self.own)

    def standing_at(self, point: Array, value: Array) -> "Run":
        """The run with this point as its best, for its method too."""
        own = self.own if self.own is None or self.own.best is None else self.own.replace(best=point, fun=value)
        return self.replace(best=point, fun=value, own=own)

    def as_seen(self) -> "Run":
        """The run as its method left it. A user's sees none of the library's further fields."""
        if self.own is None:
            return self
        best, fun = (self.best, self.fun) if self.own.best is None else (self.own.best, self.own.fun)
        memory = jax.tree.map(lambda leaf: leaf, self.memory)  # New containers, which the method may write to.
        return Run(best, fun, self.nfev, self.njev, self.nit, self.status, memory, self.highest)

    def ending(self, condition: Any, status: Any) -> "Run":
        """The run with ``status`` if ``condition`` holds and it has not ended already."""
        ends = condition & (self.status == Status.RUNNING)
        return self.replace(status=jnp.where(ends, integer(status), self.status))


def counting(run: Run, memory: Any, ends_iteration: Any) -> Run:
    """The run with this memory, and with one more iteration if the step ends one."""
    return run.replace(memory=memory, nit=run.nit + integer(ends_iteration))
