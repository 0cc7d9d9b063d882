"""The compiled loop of a study: a tile of lanes works through a queue of runs.

All lanes step together. Between blocks of steps, a lane whose run has ended writes its
result and takes the next run, so no lane waits for the slowest.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from infimum.base.arrays import at_most_once, integer, repeat, select, smaller, when
from infimum.base.draws import Words, run_words
from infimum.base.loops import STRETCH
from infimum.base.per_run import as_numbers, is_key, typed_like
from infimum.base.pytree import Node, static
from infimum.base.settings import is_straight
from infimum.batching.lane_rules import stored_in_order
from infimum.search.recorder import Recorder
from infimum.search.run import Run, Trial
from infimum.search.search import Search
from infimum.search.state import Info
from infimum.search.status import Status

NO_RUN = -1
# Refilling a tile costs about this many steps.
_REFILL_STEPS = 4
# On an accelerator, the evaluations of a run between two refills, unless a stretch of steps holds more.
_STRAIGHT_EVALS = 128


class Lane(Node):
    """Everything that one run carries."""

    run: Run
    words: Words
    recorded: dict[str, Any]

    def with_memory_of(self, other: "Lane") -> "Lane":
        """This lane with the other's memory, but for its counters.

        An idle lane's memory is not read again before it starts afresh, and to keep it unchanged would cost a kernel
        for each array. Its counters are kept, so its loops stay short.
        """
        memory = jax.tree.map(
            lambda a, b: a if a.size == 1 and a.dtype == jnp.int32 else b, self.run.memory, other.run.memory
        )
        return self.replace(run=self.run.replace(memory=memory))


class Job(Node):
    """What all the runs of a study share, and what one lane does with it."""

    search: Search
    key: Array
    start: Any
    recorders: dict[str, Recorder]
    # The leaves of (search, start, recorders) for which each run has its own value.
    places: tuple[int, ...] = static(default=())

    def own(self) -> list[Any]:
        """The leaves at ``places``."""
        leaves = jax.tree.leaves((self.search, self.start, self.recorders))
        return [as_numbers(leaves[place]) for place in self.places]

    def with_own(self, own: list[Array]) -> "Job":
        """The job of one run."""
        leaves, structure = jax.tree.flatten((self.search, self.start, self.recorders))
        for place, numbers in zip(self.places, own, strict=True):
            # A whole tile's rows, which have the lanes last, serve only to tell which runs go on. That needs no key.
            if not is_key(leaves[place]) or numbers.shape == as_numbers(leaves[place]).shape:
                leaves[place] = typed_like(leaves[place], numbers)
        search, start, recorders = jax.tree.unflatten(structure, leaves)
        return self.replace(search=search, start=start, recorders=recorders)

    def new_lane(self, index: Array, is_valid: Any = True) -> Lane:
        words = run_words(self.key, index)
        recorded = {name: recorder.start() for name, recorder in self.recorders.items()}
        run = self.search.first_run(words, self.start)
        return Lane(run if is_valid is True else run.ending(~is_valid, Status.INVALID_INPUT), words, recorded)

    def _stepped(self, lane: Lane, step: Callable[[Run, Words], tuple[Run, Trial]]) -> Lane:
        run, trial = step(lane.run, lane.words)
        info = self.search.info(lane.run, run, trial)
        if trial.counted is None or not self.recorders:
            return Lane(run, lane.words, self._recorded(lane.recorded, info))
        return Lane(run, lane.words, self._recorded_by_points(lane, info))

    def _recorded(self, recorded: dict[str, Any], info: Info) -> dict[str, Any]:
        return {name: recorder.update(recorded[name], info) for name, recorder in self.recorders.items()}

    def _recorded_by_points(self, lane: Lane, block: Info) -> dict[str, Any]:
        """Recorders see a block's points one by one, as if they had been evaluated in turn."""

        def record(row: Array, carry: tuple[Array, dict[str, Any]]) -> tuple[Array, dict[str, Any]]:
            x, value = jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, row, keepdims=False), (block.x, block.value))
            (before, recorded), nfev = carry, lane.run.nfev + row + 1
            fun = jnp.where(nfev == block.nfev, block.fun, before if is_noisy else smaller(value, before))
            info = block.replace(x=x, value=value, fun=fun, nfev=nfev, improved=fun < before)
            return fun, select(nfev <= block.nfev, self._recorded(recorded, info), recorded)

        is_noisy = self.search.problem.noisy
        return repeat(len(block.value), record, (lane.run.fun, lane.recorded))[1]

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
    # For each slot, the run's own leaves and whether they are valid; None if runs have none.
    rows: Any

    @property
    def index(self) -> Array:
        """The run in each lane."""
        return self.queue.at[self.slot].get(mode="fill", fill_value=NO_RUN)

    def own(self) -> tuple[list[Array], Any]:
        """``rows`` for the run in each lane."""
        own = jax.tree.map(lambda rows: jnp.moveaxis(rows.at[self.slot].get(mode="clip"), 0, -1), self.rows)
        if own is None:
            return [], None
        return (own[0] if is_straight() else list(map(stored_in_order, own[0]))), own[1]


def run_tile(job: Job, tile: Tile, steps: Array, batch: Callable[..., Any], fixed_lanes: bool) -> Tile:
    """Take up to ``steps`` steps. ``batch(function, *args)`` maps over the last axis.

    With ``fixed_lanes``, lane j takes slots j, j + width, ..., so a run's lane depends on
    its index alone; otherwise a free lane takes the first free slot.
    """
    width, capacity, size = len(tile.slot), len(tile.queue), job.search.method.block or 1

    def open_lane(lane: Lane, own: list[Array], is_valid: Any, is_fresh: Array, index: Array) -> Lane:
        mine = job.with_own(own)
        fresh = mine.new_lane(index, True if is_valid is None else is_valid)
        lane = select(is_fresh, fresh.replace(run=fresh.run.replace(memory=lane.run.memory)), lane)
        is_due = mine.search.is_running(lane.run) & lane.run.is_opening
        # A lone lane really skips the step, so a host objective gets no surplus calls.
        return when(is_due, mine.open, lane) if width == 1 else select(is_due, mine.open(lane), lane)

    def advance_lane(lane: Lane, own: list[Array]) -> Lane:
        mine = job.with_own(own)
        is_due = mine.search.is_running(lane.run) & ~lane.run.is_opening
        if width == 1:
            return when(is_due, mine.advance, lane)
        advanced = mine.advance(lane)
        return select(is_due, advanced, lane.with_memory_of(advanced))

    def block(carry: tuple[Tile, Array]) -> tuple[Tile, Array]:
        (tile, remaining), (own, is_valid) = carry, carry[0].own()
        is_running = job.with_own(own).search.is_running  # It is elementwise, so it serves a whole tile.

        def open_lanes(tile: Tile) -> Tile:
            lanes = batch(open_lane, tile.lanes, own, is_valid, tile.is_fresh, tile.index)
            return tile.replace(lanes=lanes, is_fresh=jnp.zeros_like(tile.is_fresh))

        def retire_lanes(tile: Tile) -> Tile:
            def write(column: Array, values: Array) -> Array:
                return column.at[jnp.where(ended, tile.slot, capacity)].set(jnp.moveaxis(values, -1, 0), mode="drop")

            rank = jnp.cumsum(integer(ended))
            results = batch(lambda lane, own: job.with_own(own).result(lane), tile.lanes, own)
            following = tile.slot + width if fixed_lanes else tile.retired + (width - 1) + rank
            return tile.replace(
                results=jax.tree.map(write, tile.results, results),
                is_done=write(tile.is_done, ended),
                slot=jnp.where(ended, following, tile.slot),
                is_fresh=ended,
                retired=tile.retired + rank[-1],
            )

        is_taken = tile.index != NO_RUN
        tile = _if_any((tile.is_fresh | tile.lanes.run.is_opening) & is_taken, open_lanes, tile)
        run = tile.lanes.run
        left = jnp.where(is_taken & is_running(run) & ~run.is_opening, job.search.max_evals - run.nfev, 0)
        length: Any = straight_steps(size)
        if not is_straight():
            length = jnp.minimum(jnp.minimum(_block_length(tile), (jnp.max(left) - 1) // size + 1), remaining)
        lanes = repeat(length, lambda _, lanes: batch(advance_lane, lanes, own), tile.lanes, job.search.unroll(run))
        tile = tile.replace(lanes=lanes, steps=tile.steps + jnp.float32(length))
        ended = is_taken & ~is_running(lanes.run)
        return _if_any(ended, retire_lanes, tile), remaining - jnp.maximum(length, 1)

    return lax.while_loop(lambda c: (c[1] > 0) & jnp.any(c[0].index != NO_RUN), block, (tile, steps))[0]


def straight_steps(size: int) -> int:
    """An accelerator's steps of ``size`` points between two refills."""
    return max(STRETCH, _STRAIGHT_EVALS // size)


def _if_any(is_needed: Array, change: Callable[[Tile], Tile], tile: Tile) -> Tile:
    """``change`` leaves alone the lanes that do not need it, so an accelerator need not wait to learn if any does."""
    return change(tile) if is_straight() else at_most_once(jnp.any(is_needed), lambda _, tile: change(tile), tile)


def _block_length(tile: Tile) -> Array:
    """Balance the cost of a refill against lanes idling for half a block."""
    width = len(tile.slot)
    run_length = tile.steps * width / (tile.retired + width).astype(jnp.float32)
    return integer(jnp.clip(jnp.sqrt(2 * _REFILL_STEPS * run_length), 8, 256))
