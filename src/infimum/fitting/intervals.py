"""What ``profile_intervals`` returns."""

from typing import Any

import jax
import numpy as np

from infimum.search.status import Status, named

_MESSAGES = {
    Status.FINISHED: "The profiles were followed. NaN marks an end that could not be found.",
    Status.REFUTED: "A better fit than x was found. Search again from the result's x.",
    Status.NO_FINITE_VALUE: "No end was found: the objective has no value or slope at x, or is too rough there.",
}


class Intervals(tuple[Any, Any]):
    """The pair ``(lower, upper)`` that ``profile_intervals`` returns, with what else the search found.

    Attributes:
        lower, upper: The ends, each shaped like x. NaN marks one that could not be found.
        is_open: A pair like those, true for an end that the domain sets and not the data.
        found_better: Whether a better fit than x was found.
        x: That fit, or else the given x.
        status, message: ``FINISHED``; ``REFUTED`` if a better fit was found; or ``NO_FINITE_VALUE`` if no end was.
    """

    is_open: tuple[Any, Any]
    found_better: Any
    x: Any

    def __new__(cls, lower: Any, upper: Any, is_open: tuple[Any, Any], found_better: Any, x: Any) -> "Intervals":
        self = super().__new__(cls, (lower, upper))
        self.is_open, self.found_better, self.x = is_open, found_better, x
        return self

    @property
    def lower(self) -> Any:
        return self[0]

    @property
    def upper(self) -> Any:
        return self[1]

    @property
    def status(self) -> Any:
        ends = [np.reshape(end, (*np.shape(self.found_better), -1)) for end in jax.tree.leaves(tuple(self))]
        codes = np.where(np.isnan(np.concatenate(ends, -1)).all(-1), Status.NO_FINITE_VALUE, Status.FINISHED)
        return named(np.where(self.found_better, Status.REFUTED, codes))

    @property
    def message(self) -> Any:
        return np.vectorize(_MESSAGES.get, otypes=[object])(np.asarray(self.status))[()]

    def __getnewargs__(self) -> tuple[Any, ...]:
        return *self, self.is_open, self.found_better, self.x

    def __repr__(self) -> str:
        return "Intervals(lower={}, upper={}, is_open={}, found_better={})".format(*self.__getnewargs__())


jax.tree_util.register_pytree_node(
    Intervals, lambda found: (found.__getnewargs__(), None), lambda _, fields: Intervals(*fields)
)
