"""What ``minimize`` returns."""

from typing import Any

from jax import Array

from infimum.base.pytree import Node
from infimum.search.display import Table
from infimum.search.search import Search
from infimum.search.state import State
from infimum.search.status import describe


class Result(Table, Node):
    """What ``minimize`` returns.

    ``x`` is the best point and ``fun`` its value (under noise, a fresh estimate there).
    ``nfev`` and ``njev`` count evaluations of the objective and its gradient, and ``nit``
    the method's iterations. ``success`` says that the target was reached or, without one,
    that the search ended in order; ``status`` says how. ``state`` lets a later call go on.

    >>> result = im.minimize(im.problems.sphere(2), key=0, max_evals=500, target=1e-3)
    >>> result.message
    'A value at or below the target was found.'
    """

    x: Any
    fun: Array
    nfev: Array
    njev: Array
    nit: Array
    status: Array
    success: Array
    state: State

    @property
    def message(self) -> Any:
        """The status in words; available outside jit."""
        return describe(self.status)


def result_of(search: Search, state: State, status: Any = None) -> Result:
    """The result of a search. A ``status`` from outside, such as the clock's, is not the state's, which can go on."""
    status = state.status if status is None else status
    return Result(state.x, state.fun, state.nfev, state.njev, state.nit, status, search.succeeded(status), state)
