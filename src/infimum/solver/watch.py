"""What watches a search from outside: the clock, a callback and a progress bar."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from infimum.engine.driver import Driver, keeping
from infimum.search.search import Search
from infimum.search.state import State
from infimum.search.status import Status, named, warn_of_nan_proposals
from infimum.solver.result import Result, result_of


class Watch:
    """A loop reports to it between steps, and keeps ``latest`` up to date in case of an exception."""

    latest: Callable[[], State]

    def __init__(self, time_limit: Any = None, callback: Any = None, progress: bool = False) -> None:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of the result so far, not {callback!r}.")
        self.is_on = time_limit is not None or callback is not None or bool(progress)
        self.callback, self._progress = callback, progress
        self.driver = Driver(time_limit)
        self._is_stopped = False

    def ends(self, search: Search, state: Callable[[], State]) -> bool:
        """Show a running search, and say whether it must stop. ``state`` is called only if it is needed."""
        self.driver.show(lambda: state().nfev, lambda: f"best {float(state().fun):.6g}")
        self._is_stopped = self.callback is not None and bool(self.callback(_on_host(search, state())))
        return self._is_stopped or self.driver.is_over

    def keeping_the_result(self, search: Search) -> Any:
        """A context that gives any exception the result so far."""
        return keeping(lambda: _result(search, self.latest(), np.int32(Status.INTERRUPTED)))

    def run(self, search: Search, loop: Callable[[], State]) -> Result:
        """The result of a loop."""
        with self.driver.showing(self._progress, "eval", int(search.max_evals)), self.keeping_the_result(search):
            state = loop()
        if self._is_stopped:
            return _result(search, state, np.int32(Status.STOPPED if state.fun < np.inf else Status.NO_FINITE_VALUE))
        if int(state.status) == Status.RUNNING:
            return _result(search, state, np.int32(Status.TIME_LIMIT))
        warn_of_nan_proposals(state.status)
        if self.callback is not None:
            self.callback(_on_host(search, state))
        return _result(search, state, None)


def _on_host(search: Search, state: State) -> Result:
    return result_of(search, state, named(np.asarray(state.status)))


def _result(search: Search, state: State, status: Any) -> Result:
    result = result_of(search, state, np.asarray(state.status) if status is None else status)
    return result.replace(
        status=named(jax.device_put(result.status)), success=jax.device_put(result.success), **_placed(state)
    )


def _placed(state: State) -> dict[str, Any]:
    """A host loop's state is made of NumPy arrays, but a result's fields are JAX's."""
    if isinstance(state.fun, jax.Array):
        return {}
    return jax.device_put({name: getattr(state, name) for name in ("x", "fun", "nfev", "njev", "nit")})
