"""Runs that stay on a device between stages, and the compiled stage that copies and steps them, a tile at a time."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from infimum.base import checks
from infimum.base.arrays import integer, real_dtype, repeat, with_axis_moved
from infimum.base.draws import run_key
from infimum.base.per_run import is_key
from infimum.engine import programs
from infimum.engine.driver import Driver
from infimum.engine.loops import in_variant
from infimum.engine.plan import Plan, nbytes
from infimum.engine.tiles import Seat, advanced, in_lanes
from infimum.search.job import Job, Lane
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
_CPU_STEPS, _BRANCH_FREE_STEPS = 32, 8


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

    def __init__(self, plan: Plan, device: Any, driver: Driver) -> None:
        self._rows, self._driver = capacity(plan), driver
        numbers = 2 * self._rows * nbytes(plan.lane) // real_dtype().itemsize
        checks.fits_memory("The runs to be cloned", numbers, "Use a method with a smaller state, or a smaller tile.")
        job, runs = jax.device_put(plan.job, device), [_zeros(plan.lane.run, self._rows, device) for _ in range(2)]
        rest = np.zeros(self._rows, np.int32), np.zeros(2, np.uint32), np.zeros(3, np.int32)
        self._program = programs.compiled(_stage, job, *runs, *rest, tuning=plan.tuning, donated=2, width=plan.width)
        # They go as lists, since to flatten them at each call would cost as much as a short stage.
        self._job, self._runs, self._spare = map(jax.tree.leaves, (job, *runs))
        self._nfev = np.zeros(1, np.int32)
        self._steps: float = 1 if plan.width == 1 else 64

    def advance(self, parents: Any, key: Any, horizon: int) -> Seen | None:
        """Make row i a copy of row ``parents[i]`` with new randomness, and step it to ``horizon`` evaluations.

        The work goes in short calls, whose lengths change nothing. It gives None if the driver ends it first.
        """
        count, rows, seen = len(parents), np.zeros(self._rows, np.int32), None
        before = int(self._nfev[parents[parents != NO_PARENT]].sum(dtype=np.int64))
        rows[:count] = parents

        def chunk(steps: int) -> int | None:
            nonlocal rows, seen
            order = np.array([count, horizon, steps], np.int32)
            runs, *found = self._program(self._job, self._runs, self._spare, [rows], [key], [order])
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
            self._steps = self._driver.run(chunk, self._steps)
        return seen


def _zeros(run: Run, rows: int, device: Any) -> Run:
    """Made on the host where that is possible, since JAX would compile a program for each shape."""
    zeros = jax.tree.map(lambda s: (jnp if is_key(s) else np).zeros((rows, *s.shape), s.dtype), run)
    return jax.device_put(zeros, device, may_alias=False)


def _stage(job: Job, old: Run, new: Run, parents: Array, key: Array, order: Array, width: int) -> tuple[Any, ...]:
    """Copy ``count`` rows from ``old`` to ``new``, and take up to ``steps`` steps of a tile towards ``horizon``."""
    job, (count, horizon, steps) = job.replace(key=key), order

    def one_tile(number: Array, carry: tuple[Run, Array]) -> tuple[Run, Array]:
        (new, steps), first = carry, number * width
        index, own = first + jnp.arange(width, dtype=jnp.int32), lax.dynamic_slice_in_dim(parents, first, width)
        key_pair = tuple(jnp.broadcast_to(word, width) for word in run_key(key, index))
        lanes = Lane(in_lanes(old, own), key_pair, {})  # type: ignore[arg-type]
        # Once the steps are spent, new runs are still set up, but nothing is evaluated.
        seats = Seat(index, own == NO_PARENT, horizon=jnp.where((index < count) & (steps > 0), horizon, 0))

        def turn(carry: tuple[Lane, Array, Array]) -> tuple[Lane, Array, Array]:
            lanes, is_fresh, steps = carry
            most = jnp.clip(steps, 0, _CPU_STEPS)
            lanes, length = advanced(job, lanes, seats._replace(is_fresh=is_fresh), most, _BRANCH_FREE_STEPS)
            return lanes, jnp.zeros_like(is_fresh), steps - jnp.maximum(length, 1)

        lanes, _, steps = lax.while_loop(
            lambda c: jnp.any(c[1] | ((c[2] > 0) & job.is_going(c[0], seats))), turn, (lanes, seats.is_fresh, steps)
        )
        write = functools.partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return jax.tree.map(write, new, with_axis_moved(lanes.run, -1, 0)), steps

    tiles = (count + width - 1) // width
    new, _ = in_variant(repeat, tiles, one_tile, (new, steps), may_mask=not job.host_threads)
    return jax.tree.leaves(new), _best(job.search, new), new.nfev, _outcome(job.search, new)


def _best(search: Search, run: Run) -> Array:
    """Under noise a run's own value means nothing until the fresh readings at its end."""
    return jnp.where(run.memory.count > 0, run.fun, run.memory.inner.fun) if search.is_estimated else run.reported[1]


def _outcome(search: Search, run: Run) -> Array:
    has_ended = ~search.is_running(run)
    otherwise = jnp.where(has_ended & (run.nfev < search.max_evals), _LOST, _GOING)
    return jnp.where(has_ended & (run.reported[1] <= search.target), run.hitting_time, integer(otherwise))
