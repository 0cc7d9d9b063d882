"""Steps a search from Python, so that a host objective's exceptions and Ctrl-C arrive as usual."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from infimum.core.arrays import real_dtype
from infimum.core.draws import Draws, key_words
from infimum.core.search import Search, State
from infimum.core.status import Status


def drive(
    search: Search, state: State, key: Any, fun: Callable[..., Any], watch: Callable[[State], bool] | None = None
) -> State:
    """Run to the end. ``watch`` sees the state after each iteration, and stops the search by returning true."""
    args, state = search.problem.args, search.state(state.run, state.asked)
    if int(state.status) != Status.RUNNING:
        return state
    # Flattening nodes costs more than a step, so the loop passes bare leaves.
    (fixed, fixed_structure), (leaves, structure) = jax.tree.flatten(jax.device_put((search, key))), jax.tree.flatten(state)
    exchange, value, last_nit = _exchange(fixed_structure, structure), None, int(state.nit)
    while True:
        leaves, counts, asked = exchange(fixed, leaves, real_dtype().type(value or 0), value is not None)
        status, nit = np.asarray(counts)
        is_stopped = watch is not None and nit != last_nit and watch(structure.unflatten(leaves))
        if status != Status.RUNNING or is_stopped:
            return structure.unflatten(leaves)  # type: ignore[no-any-return]
        value, last_nit = float(fun(*asked, *args)), nit


@functools.lru_cache(maxsize=64)
def _exchange(fixed_structure: Any, structure: Any) -> Callable[..., Any]:
    """One compiled call that tells the last value, if there is one, and asks for the next point."""

    @jax.jit
    def exchange(fixed: list[Any], leaves: list[Any], value: Array, has_value: Array) -> Any:
        (search, key), state = fixed_structure.unflatten(fixed), structure.unflatten(leaves)
        state = jax.lax.cond(has_value, lambda: search.tell(state, value), lambda: state)
        asking, x = search.ask(state, key)
        # Far past any offset that a step's own draws reach.
        noise = jax.random.key_data(Draws(key_words(key), state.nfev, first=2**31).key())
        state = jax.lax.cond(state.status == Status.RUNNING, lambda: asking, lambda: state)
        return jax.tree.leaves(state), jax.numpy.stack([state.status, state.nit]), (x, noise)[: 1 + search.problem.noisy]

    return exchange
