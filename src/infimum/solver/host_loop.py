"""Steps a search from Python, with the solver compiled apart from the objective.

So a host objective's exceptions arrive as usual, and an edited JAX objective waits only for its own compilation.
"""

import collections
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from infimum.base import xla
from infimum.base.draws import key_words
from infimum.problem.objectives import Elsewhere
from infimum.problem.problem import Problem
from infimum.search import protocol
from infimum.search.run import Trial
from infimum.search.search import Search, cleaned
from infimum.search.state import State
from infimum.search.status import Status
from infimum.solver.watch import Watch


class Evaluator(Protocol):
    """Evaluates the points that the solver asks for, given a row for each."""

    def request(self, search: Search, points: Array) -> Any:
        """What ``evaluate`` wants for these points. It is traced with the solver, so it is a static method."""

    def evaluate(self, request: Any, keys: Any, count: int) -> tuple[Any, ...]:
        """The values, gradients, residuals and Jacobians, or None for any; the first ``count`` rows matter."""

    def salvage(self) -> tuple[tuple[Any, ...], Any] | None:
        """After an exception, the same for the points that were finished, and a mask of those."""


def without_objective(search: Search) -> Search:
    """The search with a stand-in objective, which is the same for all."""
    problem = search.problem
    stand_in = Elsewhere(problem.residual_count if search.method.traits.uses_residuals else None)
    return search.replace(problem=Problem(fun=stand_in, domain=problem.domain, noisy=problem.noisy))


class _Turn(NamedTuple):
    """The packed state before an ask and after it; the status and the count of points; and what to evaluate."""

    rested: Any
    asked: Any
    news: Any
    request: Any
    keys: Any


def drive(search: Search, key: Any, state: State, evaluator: Evaluator, watch: Watch) -> State:
    """Run a search from ``without_objective`` to the end."""
    form, fixed = _form(state), _pack((search, key))
    exchange = _exchange(_form((search, key)), form, type(evaluator).request)
    blank = protocol.blank_trial
    shapes = jax.eval_shape(lambda: blank(search.method, search.problem, state.run.best, search.method.block or 1))
    nothing = jax.tree.map(
        lambda s: np.zeros(s.shape, s.dtype), (shapes.value, shapes.gradient, shapes.residuals, shapes.jacobian)
    )
    everything = jax.device_put(np.ones(shapes.value.shape, bool))
    turn, is_evaluating = exchange(fixed, _pack(state), nothing, ~everything), False

    def rested() -> State:
        return _unpack(form, jax.device_get(turn.rested))

    def latest() -> State:
        found = evaluator.salvage() if is_evaluating else None
        return _unpack(form, jax.device_get((turn if found is None else exchange(fixed, turn.asked, *found)).rested))

    watch.latest = latest
    status, count = np.asarray(turn.news).tolist()
    while status == Status.RUNNING:
        is_evaluating = True
        told = evaluator.evaluate(turn.request, turn.keys, count)
        turn, is_evaluating = exchange(fixed, turn.asked, told, everything), False
        status, count = np.asarray(turn.news).tolist()
        if watch.is_on and status == Status.RUNNING and watch.ends(search, rested):
            break
    return rested()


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


@xla.program_cache
def _exchange(fixed_form: Any, form: Any, request: Callable[..., Any]) -> Callable[..., _Turn]:
    """One compiled call that tells the values that were found, if any, and asks for the next points."""

    @functools.partial(xla.jit, tuning=xla.Tuning.QUICK if jax.default_backend() == "cpu" else xla.Tuning.NONE)
    def exchange(fixed: Any, packed: Any, told: tuple[Any, ...], found: Array) -> _Turn:
        (search, key), state = _unpack(fixed_form, fixed), _unpack(form, packed)
        words, is_block = key_words(key), search.method.block is not None
        trial = Trial(None, *told)  # type: ignore[arg-type]
        trial = (trial if is_block else trial.rows(0)).replace(point=state.asked)
        trial = cleaned(trial, found & search.wanted(state.run) if is_block else None)
        run = lax.cond(jnp.any(found), lambda: search.told(state.run, trial), lambda: state.run)
        asked, points = search.asked(run, words)
        keys, rested = search.noise_keys(run, words), search.state(run, state.digest)
        count = jnp.sum(search.wanted(run), dtype=jnp.int32) if is_block else jnp.int32(1)
        return _Turn(
            rested=_pack(rested),
            asked=_pack(search.state(asked, state.digest, points)),
            news=jnp.stack([rested.status, count]),
            request=request(search, points if is_block else points[None]),
            keys=None if keys is None else jax.random.key_data(keys).reshape(-1, 2),
        )

    return exchange
