"""Steps a search from Python, so that a host objective's exceptions and Ctrl-C arrive as usual."""

import collections
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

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
    search = search.replace(problem=search.problem.replace(args=()))
    fixed, packed = jax.device_put(_pack((search, key))), _pack(state)
    exchange, value, last_nit = _exchange(_form((search, key)), _form(state)), None, int(state.nit)
    while True:
        packed, counts, asked = exchange(fixed, packed, np.array([value or 0, value is not None], real_dtype()))
        status, nit = np.asarray(counts).tolist()
        is_stopped = watch is not None and nit != last_nit and watch(_unpack(_form(state), jax.device_get(packed)))
        if status != Status.RUNNING or is_stopped:
            return jax.device_put(_unpack(_form(state), jax.device_get(packed)))  # type: ignore[no-any-return]
        value, last_nit = float(fun(*asked, *args)), nit


# A call costs more for each array than a step does, so the loop passes one array for each dtype.


def _form(tree: Any) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((np.shape(leaf), jnp.result_type(leaf).name) for leaf in leaves)


@jax.jit
def _pack(tree: Any) -> dict[str, Array]:
    groups = collections.defaultdict(list)
    for leaf in jax.tree.leaves(tree):
        groups[leaf.dtype.name].append(leaf.reshape(-1))
    return {dtype: jnp.concatenate(group) for dtype, group in groups.items()}


def _unpack(form: Any, packed: dict[str, Any]) -> Any:
    leaves, used = [], collections.Counter[str]()
    for shape, dtype in form[1]:
        leaves.append(packed[dtype][used[dtype] : used[dtype] + math.prod(shape)].reshape(shape))
        used[dtype] += math.prod(shape)
    return form[0].unflatten(leaves)


@functools.lru_cache(maxsize=64)
def _exchange(fixed_form: Any, form: Any) -> Callable[..., Any]:
    """One compiled call that tells the last value, if there is one, and asks for the next point."""

    @jax.jit
    def exchange(fixed: Any, packed: Any, told: Array) -> Any:
        (search, key), state = _unpack(fixed_form, fixed), _unpack(form, packed)
        state = lax.cond(told[1] > 0, lambda: search.tell(state, told[0]), lambda: state)
        state = lax.cond(state.status == Status.RUNNING, lambda: search.ask(state, key)[0], lambda: state)
        # Far past any offset that a step's own draws reach.
        noise = jax.random.key_data(Draws(key_words(key), state.nfev, first=2**31).key())
        asked = search.problem.domain.decode(state.asked), noise
        return _pack(state), jnp.stack([state.status, state.nit]), asked[: 1 + search.problem.noisy]

    return exchange
