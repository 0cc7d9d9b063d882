"""What a study asks of a statistic that is kept as a run goes, and what it shows one of each step."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from infimum.base.arrays import repeat, select, smaller
from infimum.base.pytree import Node
from infimum.search.blocks import Chains, InPieces
from infimum.search.noise import Confirmed
from infimum.search.run import Run, Trial
from infimum.search.search import Search
from infimum.search.state import Info


class Recorder(Node, abc.ABC):
    """Folds the steps of one run into a value of fixed size."""

    # Whether it sees each of the method's steps whole, and not point by point.
    per_step: ClassVar[Any] = False

    @abc.abstractmethod
    def start(self) -> Any:
        """The value before any step."""

    @abc.abstractmethod
    def update(self, value: Any, info: Info) -> Any:
        """The value after one more step."""

    def grid(self) -> dict[str, Any]:
        """What the value's columns stand for, which is saved with it."""
        return {}


def recorded_step(
    search: Search, recorders: dict[str, Recorder], values: dict[str, Any], before: Run, after: Run, trial: Trial
) -> dict[str, Any]:
    """The recorders' values after one more step of the search."""

    def folded(values: dict[str, Any], info: Info) -> dict[str, Any]:
        return {name: recorders[name].update(value, info) for name, value in values.items()}

    def fold_point(row: Array, carry: tuple[Array, dict[str, Any]]) -> tuple[Array, dict[str, Any]]:
        """A block's points are shown one by one, as if they had been evaluated in turn."""
        x, value = jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, row, keepdims=False), (info.x, info.value))
        (earlier, values), nfev = carry, before.nfev + row + 1
        is_last = nfev == info.nfev
        fun = jnp.where(is_last, info.fun, smaller(value, earlier) if search.follows_values else earlier)
        improved = fun < earlier if search.judge is None else is_last & info.improved
        point = info.replace(x=x, value=value, fun=fun, nfev=nfev, improved=improved)
        return fun, select(nfev <= info.nfev, folded(values, point), values)

    info = search.info(before, after, trial).replace(memory=_users_memory(search, after))
    by_step, by_point = ({n: v for n, v in values.items() if recorders[n].per_step is kind} for kind in (True, False))
    if by_step:
        whole, is_due = _methods_step(search, before, after, trial, info)
        by_step = select(is_due, folded(by_step, whole), by_step)
    if trial.counted is None or not by_point:
        return by_step | folded(by_point, info)
    return by_step | repeat(len(trial.value), fold_point, (before.reported[1], by_point))[1]


def _users_memory(search: Search, run: Run) -> Any:
    """The memory of the method that the user gave, inside the wrappers that ``bind`` put around it."""
    method = search.method
    while isinstance(method, Chains | InPieces | Confirmed):
        method, run = method.method, run.memory if isinstance(method, Chains) else run.memory.inner
    return run.memory


def _methods_step(search: Search, before: Run, after: Run, trial: Trial, info: Info) -> tuple[Info, Any]:
    """The whole of the method's own step, and whether this step of the search ends it."""
    method, old, new, is_due = search.method, before, after, jnp.asarray(True)
    if isinstance(method, Confirmed):
        method, old, new = method.method, old.memory.inner, new.memory.inner
        is_due = before.is_initialising | (new.nfev > old.nfev)
    is_due &= ~jnp.asarray(method._is_mid_step(new)) | ~search.is_running(after)
    if not isinstance(method, InPieces):
        return info, is_due
    block = new.memory.trials
    if method.starts_at_once:
        first = trial if trial.counted is None else trial.least()
        start = first.point, jnp.where(jnp.arange(len(block.value)) == 0, first.value, jnp.inf)
        block = Trial(*select(before.is_initialising, start, (block.point, block.value)))
    if search.follows_values:
        info = info.replace(improved=before.is_initialising | (after.fun < old.memory.inner.fun))
    info = info.replace(x=jax.vmap(search.problem.domain.decode)(block.point), value=block.value)
    return info, is_due
