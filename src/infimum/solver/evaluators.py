"""How the host loop gets its values: from Python, from a separately compiled objective, or from one being debugged."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from infimum.base.arrays import indexed, real_dtype
from infimum.base.checks import warn
from infimum.base.draws import typed_key
from infimum.base.machine import usable_cores
from infimum.base.settings import users_debugging
from infimum.engine import programs
from infimum.engine.closures import reachable_arrays
from infimum.engine.loops import in_variant
from infimum.engine.rows import in_parts
from infimum.engine.xla import Tuning
from infimum.problem.arguments import host_arguments
from infimum.problem.inspection import crossed, warn_of_crossed
from infimum.problem.problem import Problem
from infimum.search.measuring import measure
from infimum.search.search import Search
from infimum.search.traits import Traits
from infimum.solver.host_loop import Evaluator, Found

# Points that tie only once rounded may lie this far apart, as a share of the way from the start.
_TIED_SHARE = 0.01
# A thread's part of a block has at least this many points and operations; and a block at most this many parts.
_PART_POINTS, _PART_WORK, _PARTS = 8, 30_000_000, 64


class HostEvaluator(Evaluator):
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
        self._known[0] = self._host.at(x, self._args)
        self.residual_count = len(self._known[0])
        side, data = math.isqrt(self.residual_count), jax.tree.leaves(host_arguments(self._args))
        if side**2 == self.residual_count:
            shapes = [getattr(leaf, "shape", ()) for leaf in data + reachable_arrays(self._host.function)]
            warn_of_crossed(crossed(shapes, {(side, side)}))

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
            warn(
                "float32 erased differences between the objective's values, so x is not the lowest point seen. "
                "Enable x64 (JAX_ENABLE_X64=1), or shift and rescale the objective, as by taking its logarithm."
            )


def part_size(search: Search) -> int:
    """The points of a block that one thread takes. It follows from the shapes alone, so the cores change no bit."""
    block, work = search.method.block or 1, max(search.problem.profile().work, 1)
    parts = min(block // max(_PART_POINTS, math.ceil(_PART_WORK / work)), _PARTS)
    return math.ceil(block / 2 ** int(math.log2(max(parts, 1))))


class CompiledEvaluator(Evaluator):
    """Calls a JAX objective as a program of its own, a large block in parts on every core."""

    def __init__(self, search: Search) -> None:
        self._search, self._size = search, part_size(search)
        self._all = np.ones(search.method.block or 1, bool)
        self._leaves = jax.device_put(jax.tree.leaves(search.problem))
        self._program: Any = None

    def evaluate(self, request: Any, keys: Any, count: int, is_enough: Any) -> Found:
        def part(rows: Any) -> Any:
            return self._call(*indexed((request, keys), rows))

        if len(request) == self._size:
            return self._call(request, keys), self._all
        return in_parts(part, len(request), self._size, usable_cores()), self._all

    def _call(self, points: Any, keys: Any) -> Any:
        if self._program is None:  # Parts already have a core each.
            tuning = Tuning.NONE if self._size == self._search.method.block else Tuning.ONE_CORE | Tuning.SMALL
            problem, traits = self._search.problem, self._search.method.traits
            self._program = programs.compiled(_measured, problem, points, keys, tuning=tuning, traits=traits)
        return self._program(self._leaves, [points], jax.tree.leaves(keys))


class DebuggedEvaluator(Evaluator):
    """Calls a JAX objective a point at a time under the user's debugging switches, which then see only that."""

    def __init__(self, search: Search) -> None:
        self._problem, self._traits, self._switches = search.problem, search.method.traits, users_debugging()

    def evaluate(self, request: Any, keys: Any, count: int, is_enough: Callable[[float], bool] | None) -> Found:
        trials = []
        for row in range(count if is_enough is None else 1):
            key = typed_key(indexed(keys, row))
            with self._switches.applied():
                trials.append(_measure(self._problem, request[row], key, self._traits))
        padded = trials + trials[:1] * (len(request) - len(trials))
        return jax.tree.map(lambda *rows: np.stack(rows), *padded), np.arange(len(request)) < len(trials)


def _told(problem: Problem, point: Array, key: Array | None, traits: Traits) -> tuple[Any, ...]:
    trial = measure(problem, traits.uses_gradient, traits.uses_residuals, point, key)
    return trial.value, trial.gradient, trial.residuals, trial.jacobian


# Under the user's switches JAX must see the call, so it is no program of ours.
_measure = jax.jit(_told, static_argnums=3)


def _measured(problem: Problem, points: Array, keys: Array | None, traits: Traits) -> tuple[Any, ...]:
    block = jax.vmap(functools.partial(_told, problem, traits=traits))
    return in_variant(block, points, typed_key(keys), may_mask=False)
