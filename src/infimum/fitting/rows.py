"""Runs a computation on one fit, inside ``jit`` or not, or on each row of a ``PerRun`` problem."""

import functools
import math
import threading
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from infimum.base import checks, xla
from infimum.base.arrays import real, real_dtype, select, when
from infimum.base.data import require_unmasked
from infimum.base.driver import Driver
from infimum.base.layout import Layout, as_arrays
from infimum.base.loops import on_each_shard
from infimum.base.machine import usable_cores
from infimum.base.per_run import PerRun, varies
from infimum.base.settings import without_mesh
from infimum.base.xla import Tuning
from infimum.batching.plan import TILE, batching
from infimum.fitting.curvature import is_differentiable
from infimum.fitting.readings import with_whole_args
from infimum.problem.host import host_errors
from infimum.problem.objectives import NegativeLogLikelihood, SumOfSquares
from infimum.problem.problem import Problem, require_problem
from infimum.solver.precision import warn_of_lost_precision
from infimum.studies.rows import Rows, run_count

# The rows that are stepped together hold about this many numbers in an array, so that they stay in the cache.
_TILE_NUMBERS = 2**16
# Fewer rows than this would leave most of a vector empty.
_FEWEST_ROWS = 16
# An array over the rows of one call holds at most this many numbers.
_CALL_NUMBERS = 2**22


class Task(NamedTuple):
    """``compute(problem, x, options, is_exact)`` returns a result, and whether it needs differences after all.

    ``name`` is the public function's, and the computation holds ``points`` points at a time.
    """

    name: str
    compute: Callable[..., tuple[Any, Array]]
    points: int


def for_each_fit(task: Task, problem: Any, x: Any, options: Any) -> tuple[Any, Problem]:
    """The result, with the run as first axis if there is a ``PerRun``; and the problem, or that of run 0."""
    if varies((problem, x)):
        return _for_each_row(task, problem, x.values if isinstance(x, PerRun) else x, options)
    problem = _checked(task, problem)
    flat, whole = problem.domain.layout.flatten(x), with_whole_args(problem)
    if checks.is_tracing(problem, flat, options) or problem.closes_over_tracers:
        return xla.tuned(_traced, Tuning.NONE, "task")(task, whole, real(flat), options), problem
    _require_inside(task, problem, flat)
    if problem.host is None:
        warn_of_lost_precision(problem)
    tuning = Tuning.QUICK | _tuning(problem) if jax.default_backend() == "cpu" else Tuning.NONE
    program = functools.partial(xla.tuned(_alone, tuning, "task", "is_exact"), task, whole, real(flat), options)
    with host_errors():
        result, has_failed = program(True)
        return jax.block_until_ready(program(False)[0] if has_failed else result), problem


def _checked(task: Task, problem: Any) -> Problem:
    require_problem(problem)
    if not isinstance(problem.fun, SumOfSquares | NegativeLogLikelihood) or problem.noisy:
        raise ValueError(
            f"{task.name} needs residuals or a likelihood: write the objective as sum_of_squares(residuals) "
            "or negative_log_likelihood(f), with no noise."
        )
    if not (problem.domain.is_continuous and problem.domain.dim):
        raise ValueError(f"{task.name} needs a free, continuous parameter. Give it a domain such as a Box.")
    return problem.plain()


def _require_inside(task: Task, problem: Problem, x: Any) -> None:
    if np.isfinite(x).all() and (broken := np.asarray(xla.once(_violations, problem.domain, real(x)))).any():
        reason = problem.domain.name_violation(int(np.argmax(broken)), x)
        message = f"x is outside the domain: {reason}. Pass the x that minimize returned, or widen the domain."
        if task.name != "standard_errors":
            raise ValueError(message)
        warnings.warn(
            f"The errors are NaN, since {message}", stacklevel=6
        )  # Released programs must not begin to raise.


def _violations(domain: Any, x: Array) -> Array:
    return domain.violations(x)


def _tuning(problem: Problem) -> Tuning:
    return Tuning.NONE if problem.host is not None else problem.profile().tuning


def _computed(task: Task, problem: Problem, x: Array, options: Any, is_exact: bool) -> tuple[Any, Array]:
    is_exact = is_exact and is_differentiable(problem)
    result, has_failed = task.compute(problem, real(x), options, is_exact)
    return result, has_failed & is_exact


def _alone(task: Task, problem: Problem, x: Array, options: Any, is_exact: bool) -> tuple[Any, Array]:
    return xla.one_matrix_at_a_time(lambda: _computed(task, problem, x, options, is_exact))


def _traced(task: Task, problem: Problem, x: Array, options: Any) -> Any:
    return on_each_shard(lambda: xla.one_matrix_at_a_time(lambda: _either_way(task, problem, x, options)))


def _either_way(task: Task, problem: Problem, x: Array, options: Any) -> Any:
    """Python cannot look at the first result, so the differences are compiled too, and skipped unless needed."""
    result, has_failed = _computed(task, problem, x, options, True)
    if not is_differentiable(problem):
        return result
    traced, shapes = jax.make_jaxpr(lambda: _computed(task, problem, x, options, False)[0], return_shape=True)()
    inputs = [lax.stop_gradient(value) if checks.is_traced(value) else value for value in traced.consts]

    def again(_: Any) -> Any:
        return jax.tree.unflatten(jax.tree.structure(shapes), jax.core.eval_jaxpr(traced.jaxpr, inputs))

    return select(has_failed, when(has_failed, again, lax.stop_gradient(result)), result)


@without_mesh
def _for_each_row(task: Task, problem: Any, x: Any, options: Any) -> tuple[Any, Problem]:
    if checks.is_tracing(problem, x, options):
        raise TypeError(f"A PerRun cannot be traced. Inside jit or vmap, use jax.vmap of {task.name}.")
    inputs = {"problem": problem}
    runs = run_count(inputs, None) if varies(problem) else len(jax.tree.leaves(x)[0])
    rows = Rows(functools.partial(_checked, task), inputs, runs)
    first, flat = rows.first, _flat_rows(rows.first.domain.layout, x, runs)
    width, tiles = _sizes(task, first)
    is_cpu = jax.default_backend() == "cpu"
    tuning = _tuning(first) | (TILE if width > 1 else Tuning.NONE) if is_cpu else Tuning.NONE
    program = xla.tuned(_in_tiles, tuning, "task", "structure", "places", "width", "is_exact")
    leaves, structure = jax.tree.flatten(first)
    shared = jax.device_put([None if place in rows.places else leaf for place, leaf in enumerate(leaves)])
    places, size = tuple(map(int, rows.places)), width * tiles

    def call(is_exact: bool, indices: Any) -> Any:
        padded = np.pad(indices, (0, size - len(indices)), mode="edge")
        own, is_valid = rows.of(padded) or ([], np.ones(size, bool))
        own = [a.reshape(tiles, width, *a.shape[1:]) for a in (np.where(is_valid[:, None], flat[padded], np.nan), *own)]
        found = program(task, structure, places, width, is_exact, shared, own, options, math.ceil(len(indices) / width))
        return jax.tree.map(lambda a: np.asarray(a).reshape(size, *a.shape[2:])[: len(indices)], found)

    threads = usable_cores() if is_cpu and width > 1 else 1
    with host_errors():
        result, has_failed = _gathered(functools.partial(call, True), np.arange(runs), size, threads)
        if len(failed := np.flatnonzero(has_failed)):
            again = _gathered(functools.partial(call, False), failed, size, threads)[0]
            jax.tree.map(lambda column, part: column.__setitem__(failed, part), result, again)
    return result, first


def _flat_rows(layout: Layout, x: Any, runs: int) -> Any:
    require_unmasked("x", x)
    x = x if jax.tree.structure(x) == layout.structure else as_arrays("x", x)
    shapes = [(runs, *shape) for shape in layout.shapes]
    if jax.tree.structure(x) != layout.structure or list(map(np.shape, jax.tree.leaves(x))) != shapes:
        raise ValueError(
            "With PerRun inputs, x needs a row for each run, as a study's x has. Its shape must be "
            f"{layout.structure.unflatten(shapes)}, not {jax.tree.map(np.shape, x)}."
        )
    return np.concatenate([np.asarray(leaf, real_dtype()).reshape(runs, -1) for leaf in jax.tree.leaves(x)], axis=1)


def _sizes(task: Task, problem: Problem) -> tuple[int, int]:
    """The rows in a tile and the tiles in a call. The number of rows has no say, so it changes no bit."""
    if problem.host is not None or problem.is_serial:
        return 1, 1
    dim = problem.domain.dim
    numbers = task.points * dim * max(problem.profile().largest, dim)
    if numbers * _FEWEST_ROWS > _CALL_NUMBERS:
        return 1, 1
    rows = (_TILE_NUMBERS if jax.default_backend() == "cpu" else _CALL_NUMBERS) / numbers
    width = int(np.clip(2 ** math.floor(math.log2(rows)), _FEWEST_ROWS, 2**14))
    return width, int(np.clip(_CALL_NUMBERS // (4 * numbers * width), 1, 16))


def _in_tiles(
    task: Task,
    structure: Any,
    places: tuple[int, ...],
    width: int,
    is_exact: bool,
    shared: list[Any],
    own: list[Array],
    options: Any,
    count: Array,
) -> Any:
    """The results of the first ``count`` tiles. ``own`` holds x and the leaves at ``places``, by tile and row."""

    def one_row(x: Array, *row: Array) -> Any:
        leaves = dict(enumerate(shared)) | dict(zip(places, row, strict=True))
        return _computed(task, structure.unflatten(leaves.values()), x, options, is_exact)

    def one_tile(number: Array) -> Any:
        tile = [jnp.moveaxis(leaf[number], 0, -1) for leaf in own]
        found = xla.one_matrix_at_a_time(lambda: batching(width, jax.default_backend() == "cpu")(one_row, *tile))
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), found)

    traced = jax.jit(one_tile)
    blank = jax.tree.map(lambda s: jnp.zeros((len(own[0]), *s.shape), s.dtype), traced.eval_shape(count))
    return lax.fori_loop(0, count, lambda i, all: jax.tree.map(lambda a, b: a.at[i].set(b), all, traced(i)), blank)


def _gathered(call: Callable[[Any], Any], indices: Any, size: int, threads: int) -> Any:
    """The results of ``call`` on each ``size`` of the indices, joined. The first call compiles, so it is alone."""
    first = call(indices[:size])
    joined = jax.tree.map(
        lambda a: np.concatenate([a, np.empty((len(indices) - len(a), *a.shape[1:]), a.dtype)]), first
    )
    driver, starts, lock = Driver(), iter(range(size, len(indices), size)), threading.Lock()

    def work(_: int) -> None:
        while not driver.is_over:
            with lock:
                if (start := next(starts, None)) is None:
                    return
            part = call(indices[start : start + size])
            for column, values in zip(jax.tree.leaves(joined), jax.tree.leaves(part), strict=True):
                column[start : start + size] = values

    if len(indices) > size:
        driver.on_threads(work, threads, lambda: None)
    return joined
