"""Steps a search from Python, with the solver compiled apart from the objective.

So a host objective's exceptions arrive as usual, and an edited JAX objective waits only for its own compilation.
"""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from infimum.base.arrays import AnyFunction, integer, repeat, zeros_for
from infimum.base.draws import as_key_pair
from infimum.engine import programs
from infimum.engine.one_kernel import as_one_kernel
from infimum.engine.packing import pack, unpack
from infimum.engine.tracing import Shapes
from infimum.engine.xla import Tuning
from infimum.problem.objectives import Elsewhere
from infimum.problem.problem import Problem
from infimum.search import protocol
from infimum.search.blocks import InPieces
from infimum.search.run import Run, Trial
from infimum.search.search import Search
from infimum.search.state import State
from infimum.search.status import Status
from infimum.solver.watch import Watch

# With no more numbers in its state than this, a step costs less than its call even unoptimised.
_SMALL_STATE = 4000
# To compare a NumPy number with an enum takes longer than a cheap objective does.
_RUNNING = int(Status.RUNNING)
# The values, gradients, residuals and Jacobians, or None for any; and a mask of the rows that were evaluated.
Found = tuple[tuple[Any, ...], Any]


class Evaluator(abc.ABC):
    """Evaluates the points that the solver asks for, given a row for each."""

    @staticmethod
    def request(search: Search, points: Array) -> Any:
        """What ``evaluate`` wants for these points. It is traced with the solver."""
        return points

    @abc.abstractmethod
    def evaluate(self, request: Any, keys: Any, count: int, is_enough: Callable[[float], bool] | None) -> Found:
        """Evaluate the first ``count`` rows; if ``is_enough`` is given, in turn until it holds of a value."""

    def salvage(self) -> Found | None:
        """After an exception, the same for the points that were finished."""
        return None


def without_objective(search: Search) -> Search:
    """The search with a stand-in objective, which is the same for all."""
    problem = search.problem
    stand_in = Elsewhere(problem.residual_count if search.method.traits.uses_residuals else None)
    return search.replace(problem=Problem(fun=stand_in, domain=problem.domain, noisy=problem.noisy))


def drive(search: Search, key: Any, state: State, evaluator: Evaluator, watch: Watch) -> State:
    """Run a search from ``without_objective`` to the end."""
    request, fixed, packed = type(evaluator).request, pack((search, key), np), pack(state, np)
    nothing, asked = programs.derived(_forms, search, state.run.best, request=request, is_stored=True)
    given, shapes, asked = map(Shapes.of, (((search, key), state, nothing), state, asked))
    size, is_evaluating = len(packed), False
    is_small = size <= _SMALL_STATE
    tuning = Tuning.ONCE | Tuning.ONE_CORE | Tuning.SMALL if is_small else Tuning.QUICK
    first = np.concatenate([fixed, packed, pack(nothing, np)])
    program = programs.compiled(_exchange, first, tuning=tuning, given=given, request=request, is_small=is_small)

    def exchange(packed: Any, found: Found) -> Any:
        """The state before the next ask, that after it, and what is asked."""
        return np.asarray(program([np.concatenate([fixed, packed, pack(found, np)])])[0])

    def rested() -> State:
        return unpack(shapes, turn)

    def latest() -> State:
        found = evaluator.salvage() if is_evaluating else None
        return unpack(shapes, turn if found is None else exchange(turn[size : 2 * size], found))

    def is_enough(value: float) -> bool:
        """Whether the search might end here. Only the solver can tell for a rule, or show a callback its state."""
        return bool(search.stop or watch.callback or value <= near_target or watch.driver.is_over)

    # The search will round a value, and may flush it to zero.
    near_target = float(np.nextafter(search.target, search.target.dtype.type(np.inf))) + float(
        np.finfo(search.target.dtype).tiny
    )
    turn, watch.latest = exchange(packed, nothing), latest
    (status, count), points, keys = unpack(asked, turn[2 * size :])
    while status == _RUNNING:
        is_evaluating = True
        found = evaluator.evaluate(points, keys, int(count), is_enough if search.method.block is None else None)
        turn, is_evaluating = exchange(turn[size : 2 * size], found), False
        (status, count), points, keys = unpack(asked, turn[2 * size :])
        if watch.is_on and status == _RUNNING and watch.ends(search, rested):
            break
    return rested()


def _rows(search: Search) -> int:
    """The most points that are out at once. A block that is evaluated point by point is handed out ahead."""
    method = search.method
    return method.block or (method.method.block if isinstance(method, InPieces) else 1)


def _forms(search: Search, point: Array, request: AnyFunction) -> tuple[Found, Any]:
    """Zeros in the shape of what is told, and of what is asked: the status and a count, the points, and their keys."""

    def both() -> Any:
        blank = protocol.blank_trial(search.method, search.problem, point, _rows(search))
        told = (blank.value, blank.gradient, blank.residuals, blank.jacobian), blank.counted
        keys = jnp.zeros((search.method.block or 1, 2), jnp.uint32) if search.problem.noisy else None
        return told, (jnp.zeros(2, jnp.int32), request(search, blank.point), keys)

    return zeros_for(jax.eval_shape(both))


def _exchange(words: Array, given: Shapes, request: AnyFunction, is_small: bool) -> tuple[Array, Any]:
    """A call costs more for each array than a step does, so one array goes in and one comes out."""
    return as_one_kernel(lambda: pack(_told_and_asked(request, *unpack(given, words)), jnp), is_small)


def _told_and_asked(request: AnyFunction, fixed: Any, state: State, evaluated: Found) -> Any:
    """Tell the values that were found, if any, and ask for the next points."""
    (search, key), (told, found) = fixed, evaluated
    method, key_pair, trials = search.method, as_key_pair(key), Trial(None, *told)  # type: ignore[arg-type]

    def step(row: Array, carry: tuple[Run, Run, Array]) -> tuple[Run, Run, Array]:
        _, run, point = carry
        trial = (trials.rows(row) if method.block is None else trials).replace(point=point)
        trial = search.cleaned(trial, None if method.block is None else found & search.wanted(run))
        run = lax.cond(jnp.any(found), lambda: search.told(run, trial), lambda: run)
        return run, *search.asked(run, key_pair)

    first = state.run, state.run, state.asked
    if method.block is None and len(found) > 1:
        run, asked, point = repeat(jnp.maximum(jnp.sum(found, dtype=jnp.int32), 1), step, first)
        points, count = method.foreseen(asked, point)
    else:
        run, asked, point = step(integer(0), first)
        points = point.reshape(len(found), -1)
        count = 1 if method.block is None else jnp.sum(search.wanted(run), dtype=jnp.int32)
    keys, rested = search.noise_keys(asked, key_pair), search.state(run, state.digest)
    news = jnp.stack([rested.status, jnp.minimum(count, search.max_evals - run.nfev)])
    keys = None if keys is None else jax.random.key_data(keys).reshape(-1, 2)
    return (
        rested,
        search.state(asked, state.digest, point),
        news,
        request(search, search.without_nan(run, points)),
        keys,
    )
