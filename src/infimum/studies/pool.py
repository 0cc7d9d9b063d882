"""Runs that stay on a device between stages, and the compiled stage that copies and steps them, a tile at a time."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from infimum.base import checks, xla
from infimum.base.arrays import at_most_once, integer, real_dtype, repeat, select, when
from infimum.base.draws import Words, run_words
from infimum.base.driver import Driver
from infimum.base.pytree import Node
from infimum.base.settings import is_straight, straight
from infimum.batching.plan import TILE, Plan, batching, nbytes
from infimum.batching.tile import Job
from infimum.search.run import Run
from infimum.search.search import Search

NO_PARENT = -1
# In place of a hitting time: the run may yet hit, or it has ended short of its target and its budget.
_GOING, _LOST = -1, -2
# More runs than this in one pool would leave the cache, and gain nothing over more pools.
_MOST_ROWS = 2**14
# Fewer cannot be spread over the decades of a tail.
_FEWEST_ROWS = 2**7
_POOL_BYTES = 2**26
# Steps between two looks at whether a tile has anything left to do. An accelerator masks those past the end.
_CPU_STEPS, _STRAIGHT_STEPS = 32, 8


class _Row(Node):
    run: Run
    # The count at the last point that mattered: in a block that reached the target, the first point to do so.
    time: Array


class Seen(NamedTuple):
    """Each run after a stage. ``time`` is the count at which it hit the target, or inf."""

    best: Any
    time: Any
    is_lost: Any
    evals: int


def capacity(plan: Plan) -> int:
    """The rows of a pool, which depend on shapes alone."""
    rows = int(np.clip(_POOL_BYTES // nbytes(plan.lane), _FEWEST_ROWS, _MOST_ROWS))
    return plan.width * math.ceil(rows / plan.width)


class Pool:
    """One worker's runs. Each stage copies them from one buffer to the other."""

    def __init__(self, plan: Plan, job: Job, device: Any, driver: Driver) -> None:
        self._rows, self._driver = capacity(plan), driver
        numbers = 2 * self._rows * nbytes(plan.lane) // real_dtype().itemsize
        checks.fits_memory("The runs to be cloned", numbers, "Use a method with a smaller state, or a smaller tile.")
        self._program = _program(plan.job, plan.lane, plan.width, self._rows, plan.is_straight, device)
        # They go as lists, since to flatten them at each call would cost as much as a short stage.
        self._job, shapes = jax.device_put(jax.tree.leaves(job), _on(device)), _shapes(plan.lane.run, self._rows)
        self._runs, self._spare = ([_zeros(shape, device) for shape in jax.tree.leaves(shapes)] for _ in range(2))
        self._nfev = np.zeros(1, np.int32)
        self._steps: float = 1 if plan.width == 1 else 64

    def advance(self, parents: Any, key: Any, horizon: int) -> Seen | None:
        """Make row i a copy of row ``parents[i]`` with new randomness, and step it to ``horizon`` evaluations.

        The work goes in short calls, whose lengths change nothing. It gives None if the driver ends it first.
        """
        count, rows, seen = len(parents), np.zeros(self._rows, np.int32), None
        before = int(self._nfev[parents[parents != NO_PARENT]].sum(dtype=np.int64))
        rows[:count] = parents

        def stretch(steps: int) -> int | None:
            nonlocal rows, seen
            order = np.array([count, horizon, steps], np.int32)
            runs, *found = self._program(self._job, self._runs, self._spare, rows, key, order)
            self._runs, self._spare = runs, self._runs
            best, self._nfev, time = (np.asarray(column)[:count] for column in found)
            if np.any((time == _GOING) & (self._nfev < horizon)):
                rows = np.arange(self._rows, dtype=np.int32)
                return steps
            seen = Seen(
                best, np.where(time < 0, np.inf, time), time == _LOST, int(self._nfev.sum(dtype=np.int64)) - before
            )
            return None

        if not self._driver.is_over:
            self._steps = self._driver.run(stretch, self._steps)
        return seen


def _on(device: Any) -> NamedSharding:
    return NamedSharding(Mesh(np.array([device]), ("devices",)), PartitionSpec())


def _shapes(run: Run, rows: int) -> _Row:
    return jax.tree.map(lambda s: jax.ShapeDtypeStruct((rows, *s.shape), s.dtype), _Row(run, run.nfev))


def _zeros(shape: Any, device: Any) -> Array:
    """Made on the host where that is possible, since JAX would compile a program for each shape."""
    is_key = jnp.issubdtype(shape.dtype, jax.dtypes.prng_key)
    return jax.device_put((jnp.zeros if is_key else np.zeros)(shape.shape, shape.dtype), _on(device), may_alias=False)


@xla.program_cache
def _program(job: Job, lane: Any, width: int, rows: int, is_accelerated: bool, device: Any) -> Any:
    has_lanes = device.platform == "cpu" and width > 1 and not is_accelerated
    (shared, job_form), (runs, form) = jax.tree.flatten(job), jax.tree.flatten(_shapes(lane.run, rows))

    def stage(shared: Any, old: Any, new: Any, *rest: Any) -> Any:
        trees = map(jax.tree.unflatten, (job_form, form, form), (shared, old, new))
        compute = functools.partial(_stage, batching(width, has_lanes), width, *trees, *rest)
        with straight(is_accelerated):
            new, *seen = compute() if is_accelerated else xla.one_matrix_at_a_time(compute)
        return jax.tree.leaves(new), *seen

    here = _on(device)
    jitted = xla.jit(stage, in_shardings=here, out_shardings=here, donate_argnums=2)
    traced = jitted.trace(shared, runs, runs, np.zeros(rows, np.int32), np.zeros(2, np.uint32), np.zeros(3, np.int32))
    tuning = xla.tuning_for(traced.jaxpr) | (TILE if has_lanes else xla.Tuning.NONE)
    return traced.lower().compile(xla.options(tuning) if device.platform == "cpu" else None)


def _stage(
    batch: Callable[..., Any], width: int, job: Job, old: _Row, new: _Row, parents: Array, key: Array, order: Array
) -> tuple[_Row, Array, Array, Array]:
    """Copy ``count`` rows from ``old`` to ``new``, and take up to ``steps`` steps of a tile towards ``horizon``."""
    count, horizon, steps = order

    def born(row: _Row, words: Words, is_new: Array) -> _Row:
        return select(is_new, _Row(job.search.first_run(words, job.start), integer(0)), row)

    def one_tile(number: Array, carry: tuple[_Row, Array]) -> tuple[_Row, Array]:
        (new, steps), first = carry, number * width
        index, own = first + jnp.arange(width, dtype=jnp.int32), lax.dynamic_slice_in_dim(parents, first, width)
        words = tuple(jnp.broadcast_to(word, width) for word in run_words(key, index))
        tile = jax.tree.map(lambda leaf: jnp.moveaxis(leaf.at[own].get(mode="clip"), 0, -1), old)
        tile = at_most_once(own[0] == NO_PARENT, lambda _, tile: batch(born, tile, words, own == NO_PARENT), tile)
        tile, steps = _stepped(batch, job.search, tile, words, jnp.where(index < count, horizon, 0), steps)
        write = functools.partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return jax.tree.map(lambda leaf, part: write(leaf, jnp.moveaxis(part, -1, 0)), new, tile), steps

    new, _ = repeat((count + width - 1) // width, one_tile, (new, steps))
    return new, _best(job.search, new.run), new.run.nfev, _outcome(job.search, new)


def _stepped(
    batch: Callable[..., Any], search: Search, tile: _Row, words: Any, horizons: Array, steps: Array
) -> tuple[_Row, Array]:
    """A tile after up to ``steps`` steps, and the steps left. Unlike a study's, a lane that waits keeps its memory."""
    is_alone, size = len(horizons) == 1, search.method.block or 1

    def is_due(run: Run, horizon: Array) -> Array:
        return search.is_running(run) & (run.nfev < horizon)

    def step(is_opening: bool, row: _Row, words: Words, horizon: Array) -> _Row:
        def moved(row: _Row) -> _Row:
            run, trial = (search.open if is_opening else search.advance)(row.run, words)
            return _Row(run, search.hitting_time(row.run, run, trial))

        is_turn = is_due(row.run, horizon) & (row.run.is_opening == is_opening)
        # A lone lane really skips the step, so a host objective gets no surplus calls.
        return when(is_turn, moved, row) if is_alone else select(is_turn, moved(row), row)

    def block(carry: tuple[_Row, Array]) -> tuple[_Row, Array]:
        tile, steps = carry
        opens = jnp.any(is_due(tile.run, horizons) & tile.run.is_opening)
        tile = at_most_once(opens, lambda _, tile: batch(functools.partial(step, True), tile, words, horizons), tile)
        left = jnp.where(is_due(tile.run, horizons) & ~tile.run.is_opening, horizons - tile.run.nfev, 0)
        length: Any = _STRAIGHT_STEPS
        if not is_straight():
            length = jnp.minimum(jnp.minimum((jnp.max(left) - 1) // size + 1, _CPU_STEPS), steps)
        tile = repeat(length, lambda _, tile: batch(functools.partial(step, False), tile, words, horizons), tile)
        return tile, steps - jnp.maximum(length, 1)

    return lax.while_loop(lambda c: (c[1] > 0) & jnp.any(is_due(c[0].run, horizons)), block, (tile, steps))


def _best(search: Search, run: Run) -> Array:
    """Under noise a run's own value means nothing until the fresh readings at its end."""
    return jnp.where(run.memory.count > 0, run.fun, run.memory.inner.fun) if search.problem.noisy else run.fun


def _outcome(search: Search, rows: _Row) -> Array:
    has_ended = ~search.is_running(rows.run)
    otherwise = jnp.where(has_ended & (rows.run.nfev < search.max_evals), _LOST, _GOING)
    return jnp.where(has_ended & (rows.run.fun <= search.target), rows.time, integer(otherwise))
