"""The compiled loop of a study: a tile of lanes works through a queue of runs.

All lanes step together. Between blocks of steps, a lane whose run has ended writes its
result and takes the next run, so no lane waits for the slowest.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from infimum.core.arrays import at_most_once, integer, select, when
from infimum.core.draws import Words, run_words
from infimum.core.protocol import Run, Trial
from infimum.core.pytree import Node
from infimum.core.recorder import Recorder
from infimum.core.search import Search

NO_RUN = -1
# Refilling a tile costs about this many steps.
_REFILL_STEPS = 4


class Lane(Node):
    """Everything that one run carries."""

    run: Run
    words: Words
    recorded: dict[str, Any]

    def with_tables_of(self, other: "Lane") -> "Lane":
        """This lane with the other's arrays of memory that are larger than a point.

        An idle lane's memory is not read again before it starts afresh, and to keep its tables
        unchanged would cost a copy at every step. Its counters are kept, so its loops stay short.
        """
        size = self.run.best.size
        memory = jax.tree.map(lambda a, b: b if a.size > size else a, self.run.memory, other.run.memory)
        return self.replace(run=self.run.replace(memory=memory))


class Job(Node):
    """What all the runs of a study share, and what one lane does with it."""

    search: Search
    key: Array
    start: Any
    recorders: dict[str, Recorder]

    def new_lane(self, index: Array) -> Lane:
        words = run_words(self.key, index)
        recorded = {name: recorder.start() for name, recorder in self.recorders.items()}
        return Lane(self.search.first_run(words, self.start), words, recorded)

    def _stepped(self, lane: Lane, step: Callable[[Run, Words], tuple[Run, Trial]]) -> Lane:
        run, trial = step(lane.run, lane.words)
        info = self.search.info(lane.run, run, trial)
        recorded = {name: recorder.update(lane.recorded[name], info) for name, recorder in self.recorders.items()}
        return Lane(run, lane.words, recorded)

    def open(self, lane: Lane) -> Lane:
        return self._stepped(lane, self.search.open)

    def advance(self, lane: Lane) -> Lane:
        return self._stepped(lane, self.search.advance)

    def result(self, lane: Lane) -> dict[str, Any]:
        run, status = lane.run, self.search.status(lane.run)
        return {
            "x": self.search.problem.domain.coordinates(run.best),
            "fun": run.fun,
            "nfev": run.nfev,
            "njev": run.njev,
            "nit": run.nit,
            "status": status,
            "success": self.search.succeeded(status),
            "recorded": lane.recorded,
        }


class Tile(Node):
    """The loop's state. Lane j works on run ``queue[slot[j]]``, whose result goes to that slot."""

    lanes: Lane
    slot: Array
    is_fresh: Array
    queue: Array
    results: dict[str, Any]
    is_done: Array
    retired: Array
    steps: Array

    @property
    def index(self) -> Array:
        """The run in each lane."""
        return self.queue.at[self.slot].get(mode="fill", fill_value=NO_RUN)


def run_tile(job: Job, tile: Tile, steps: Array, batch: Callable[..., Any], fixed_lanes: bool) -> Tile:
    """Take up to ``steps`` steps. ``batch(function, *args)`` maps over the last axis.

    With ``fixed_lanes``, lane j takes slots j, j + width, ..., so a run's lane depends on
    its index alone; otherwise a free lane takes the first free slot.
    """
    width, capacity, search = len(tile.slot), len(tile.queue), job.search

    def open_lane(lane: Lane, is_fresh: Array, index: Array) -> Lane:
        lane = select(is_fresh, job.new_lane(index), lane)
        is_due = search.is_running(lane.run) & lane.run.is_opening
        # A lone lane really skips the step, so a host objective gets no surplus calls.
        return when(is_due, job.open, lane) if width == 1 else select(is_due, job.open(lane), lane)

    def advance_lane(lane: Lane) -> Lane:
        is_due = search.is_running(lane.run) & ~lane.run.is_opening
        if width == 1:
            return when(is_due, job.advance, lane)
        advanced = job.advance(lane)
        return select(is_due, advanced, lane.with_tables_of(advanced))

    def open_lanes(_: Array, tile: Tile) -> Tile:
        lanes = batch(open_lane, tile.lanes, tile.is_fresh, tile.index)
        return tile.replace(lanes=lanes, is_fresh=jnp.zeros_like(tile.is_fresh))

    def have_ended(tile: Tile) -> Array:
        return (tile.index != NO_RUN) & ~search.is_running(tile.lanes.run)

    def retire_lanes(_: Array, tile: Tile) -> Tile:
        ended = have_ended(tile)
        rows = jnp.where(ended, tile.slot, capacity)

        def write(column: Array, values: Array) -> Array:
            return column.at[rows].set(jnp.moveaxis(values, -1, 0), mode="drop")

        rank = jnp.cumsum(integer(ended))
        following = tile.slot + width if fixed_lanes else tile.retired + (width - 1) + rank
        return tile.replace(
            results=jax.tree.map(write, tile.results, batch(job.result, tile.lanes)),
            is_done=write(tile.is_done, ended),
            slot=jnp.where(ended, following, tile.slot),
            is_fresh=ended,
            retired=tile.retired + rank[-1],
        )

    def block_length(tile: Tile) -> Array:
        """Balance the cost of a refill against lanes idling for half a block."""
        run = tile.lanes.run
        run_length = tile.steps * width / (tile.retired + width).astype(jnp.float32)
        length = integer(jnp.clip(jnp.sqrt(2 * _REFILL_STEPS * run_length), 8, 256))
        is_active = (tile.index != NO_RUN) & search.is_running(run) & ~run.is_opening
        return jnp.minimum(length, jnp.max(jnp.where(is_active, search.max_evals - run.nfev, 0)))

    def block(carry: tuple[Tile, Array]) -> tuple[Tile, Array]:
        tile, remaining = carry
        needs_opening = (tile.is_fresh | tile.lanes.run.is_opening) & (tile.index != NO_RUN)
        tile = at_most_once(jnp.any(needs_opening), open_lanes, tile)
        length = jnp.minimum(block_length(tile), remaining)
        lanes = lax.fori_loop(integer(0), length, lambda _, lanes: batch(advance_lane, lanes), tile.lanes)
        tile = tile.replace(lanes=lanes, steps=tile.steps + length.astype(jnp.float32))
        return at_most_once(jnp.any(have_ended(tile)), retire_lanes, tile), remaining - jnp.maximum(length, 1)

    return lax.while_loop(lambda c: (c[1] > 0) & jnp.any(c[0].index != NO_RUN), block, (tile, steps))[0]
