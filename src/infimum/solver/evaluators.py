"""How the host loop gets its values: from Python, from a separately compiled objective, or from one being debugged."""

import concurrent.futures
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from infimum.base import xla
from infimum.base.arrays import real_dtype
from infimum.base.loops import in_form
from infimum.base.machine import usable_cores
from infimum.base.settings import in_thread, users_debugging
from infimum.base.xla import Tuning
from infimum.problem.arguments import host_arguments
from infimum.problem.problem import Problem
from infimum.search.measuring import measure
from infimum.search.search import Search
from infimum.solver.host_loop import Found

# Points that tie only once rounded may lie this far apart, as a share of the way from the start.
_TIED_SHARE = 0.01
# A thread's part of a block has at least this many points and operations; and a block at most this many parts.
_PART_POINTS, _PART_WORK, _PARTS = 8, 30_000_000, 64


class HostEvaluator:
    """Calls an ``on_host`` objective, and notices if float32 erases what it returns."""

    def __init__(self, problem: Problem) -> None:
        assert problem.host is not None
        self._host, self._args, self._layout = problem.host, problem.args, problem.domain.layout
        self._found: dict[int, Any] = {}
        self._known: dict[int, Any] = {}
        self._rows, self._dtype = 0, real_dtype()
        self._is_watching = self._dtype == np.float32 and not problem.noisy
        self._first: Any = None
        self._record: tuple[float, Any] = math.inf, None
        self._erased = 0.0
        self.residual_count: int | None = None

    @staticmethod
    def request(search: Search, points: Array) -> Any:
        return jax.vmap(search.problem.domain.coordinates)(points)

    def read_first(self, x: Any) -> None:
        """Evaluate the start ahead of its step, to learn how many residuals there are."""
        self._host.fill(self._known, (jax.tree.map(lambda a: np.asarray(a)[None], x),), host_arguments(self._args), [0])
        self.residual_count = len(self._known[0])

    def evaluate(self, request: Any, keys: Any, count: int, is_enough: Callable[[float], bool] | None) -> Found:
        self._found, self._known, self._rows, points = self._known, {}, len(request), np.asarray(request)
        each = self._layout.unflatten(points), *([] if keys is None else [np.asarray(keys)])
        rows = list(range(len(self._found), count))
        if is_enough is None:
            self._host.fill(self._found, each, host_arguments(self._args), rows)
        else:
            self._host.fill_in_turn(self._found, each, self._args, rows, lambda found: is_enough(self._value(found)))
        told = self._told()
        if self._is_watching:
            self._note_ties(points, told[0][0])
        return told

    def salvage(self) -> Found | None:
        return self._told() if self._found else None

    def _value(self, found: Any) -> Any:
        if not self._host.is_vector:
            return found
        with np.errstate(over="ignore", under="ignore", invalid="ignore"):
            return found @ found

    def _told(self) -> Found:
        self._exact, residuals, is_found = np.full(self._rows, np.inf), None, np.zeros(self._rows, bool)
        rows, found = list(self._found), list(self._found.values())
        with np.errstate(over="ignore", under="ignore", invalid="ignore"):
            if self.residual_count is not None:
                if any(len(vector) != self.residual_count for vector in found):
                    raise ValueError(
                        f"residuals must return {self.residual_count} numbers at every point, NaN if need be."
                    )
                residuals = np.zeros((self._rows, self.residual_count), self._dtype)
                residuals[rows] = found
            self._exact[rows] = [vector @ vector for vector in found] if self._host.is_vector else found
            is_found[rows] = True
            return (self._exact.astype(self._dtype), None, residuals, None), is_found

    def _note_ties(self, points: Any, rounded: Any) -> None:
        if self._first is None:
            self._first = points[0]
        for row in np.flatnonzero(rounded <= np.float32(self._record[0])):
            value, (record, best) = self._exact[row], self._record
            if rounded[row] < np.float32(record):
                self._record, self._erased = (value, points[row]), 0.0
            elif value < record:
                self._erased = max(self._erased, float(np.max(np.abs(points[row] - best))))

    def warn_of_erased_differences(self) -> None:
        """Warn if a point far from the best was lower, by less than float32 holds."""
        if self._erased and self._erased > _TIED_SHARE * np.max(np.abs(self._record[1] - self._first)):
            warnings.warn(
                "float32 erased differences between the objective's values, so x is not the lowest point seen. "
                "Enable x64 (JAX_ENABLE_X64=1), or shift and rescale the objective, as by taking its logarithm.",
                stacklevel=5,
            )


def part_size(search: Search) -> int:
    """The points of a block that one thread takes. It follows from the shapes alone, so the cores change no bit."""
    block, work = search.method.block or 1, max(search.problem.profile().work, 1)
    parts = min(block // max(_PART_POINTS, math.ceil(_PART_WORK / work)), _PARTS)
    return math.ceil(block / 2 ** int(math.log2(max(parts, 1))))


class CompiledEvaluator:
    """Calls a JAX objective as a program of its own, a large block in parts on every core."""

    def __init__(self, search: Search, pool: concurrent.futures.Executor) -> None:
        leaves, structure = jax.tree.flatten(search.problem)
        traits, tuning = search.method.traits, search.problem.profile().tuning
        if part_size(search) < (search.method.block or 1):  # Parts already have a core each.
            tuning |= Tuning.ONE_CORE | Tuning.SMALL
        tuning = tuning if jax.default_backend() == "cpu" else Tuning.NONE
        program = _program(structure, traits.uses_gradient, traits.uses_residuals, tuning)
        self._all = jax.device_put(np.ones(search.method.block or 1, bool))
        self._call, self._size, self._pool = functools.partial(program, jax.device_put(leaves)), part_size(search), pool

    @staticmethod
    def request(search: Search, points: Array) -> Any:
        return points

    def evaluate(self, request: Any, keys: Any, count: int, is_enough: Any) -> Found:
        if len(request) == self._size:
            return self._call(request, keys), self._all
        block = jax.device_get((request, keys))

        def part(first: int) -> Any:
            rows = np.minimum(np.arange(first, first + self._size), len(request) - 1)
            return jax.device_get(self._call(*jax.tree.map(lambda leaf: leaf[rows], block)))

        parts = self._pool.map(in_thread(part), range(0, len(request), self._size))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(request)], *parts), self._all

    def salvage(self) -> None:
        return None


class DebuggedEvaluator:
    """Calls a JAX objective a point at a time under the user's debugging switches, which then see only that."""

    def __init__(self, search: Search) -> None:
        self._problem, self._traits, self._switches = search.problem, search.method.traits, users_debugging()

    request = staticmethod(CompiledEvaluator.request)

    def evaluate(self, request: Any, keys: Any, count: int, is_enough: Callable[[float], bool] | None) -> Found:
        trials = []
        for row in range(count if is_enough is None else 1):
            key = None if keys is None else jax.random.wrap_key_data(keys[row], impl="threefry2x32")
            with self._switches.applied():
                trial = _measure(
                    self._problem, self._traits.uses_gradient, self._traits.uses_residuals, request[row], key
                )
            trials.append((trial.value, trial.gradient, trial.residuals, trial.jacobian))
        padded = trials + trials[:1] * (len(request) - len(trials))
        return jax.tree.map(lambda *rows: np.stack(rows), *padded), np.arange(len(request)) < len(trials)

    def salvage(self) -> None:
        return None


_measure = jax.jit(measure, static_argnums=(1, 2))


def threads() -> concurrent.futures.Executor:
    """A thread a core, none of which starts until it has work."""
    return concurrent.futures.ThreadPoolExecutor(usable_cores())


@xla.program_cache
def _program(structure: Any, uses_gradient: bool, uses_residuals: bool, tuning: Tuning) -> Callable[..., Any]:
    @functools.partial(xla.jit, tuning=tuning)
    def evaluate(leaves: list[Any], points: Array, keys: Array | None) -> tuple[Any, ...]:
        problem = structure.unflatten(leaves)
        keys = None if keys is None else jax.random.wrap_key_data(keys, impl="threefry2x32")
        block = jax.vmap(functools.partial(measure, problem, uses_gradient, uses_residuals))
        trials = in_form("cpu", lambda: block(jnp.asarray(points), keys))
        return trials.value, trials.gradient, trials.residuals, trials.jacobian

    return evaluate
