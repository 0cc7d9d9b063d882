"""What each of many runs does, in the form that the engine's tiles ask for."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from infimum.base.arrays import integer, real, select
from infimum.base.draws import KeyPair, run_key
from infimum.base.per_run import as_numbers, is_key, typed_like
from infimum.base.pytree import Node, static
from infimum.engine.loops import when
from infimum.engine.tiles import Seat
from infimum.problem.problem import Problem
from infimum.search.recorder import Recorder, recorded_step
from infimum.search.run import Run, Trial
from infimum.search.search import Search
from infimum.search.status import Status

# The column of a study that holds ``Run.hitting_time``. Earlier releases did not write it.
HITTING_TIME = "hitting_time"


class Lane(Node):
    """Everything that one run carries."""

    run: Run
    key_pair: KeyPair
    recorded: dict[str, Any]

    def with_memory_of(self, other: "Lane") -> "Lane":
        """This lane with the other's memory, but for its counters.

        An idle lane's memory is not read again before it starts afresh, and to keep it unchanged would cost a kernel
        for each array. Its counters are kept: left to grow, they would lengthen loops that all lanes wait for.
        """
        memory = jax.tree.map(
            lambda a, b: a if a.size == 1 and a.dtype == jnp.int32 else b, self.run.memory, other.run.memory
        )
        return self.replace(run=self.run.replace(memory=memory))


def _stand_in(x: Any, key: Any = None) -> Array:
    return sum(jnp.sum(real(leaf)) for leaf in jax.tree.leaves(x))  # type: ignore[return-value]


class Job(Node):
    """What many runs share, and what one lane does with it."""

    search: Search
    key: Array
    start: Any
    recorders: dict[str, Recorder]
    # The leaves of (search, start, recorders) for which each run has its own value.
    places: tuple[int, ...] = static(default=())
    # Whether to keep the evaluation, inside its block, that reached the target.
    keeps_time: bool = static(default=False)

    @property
    def block(self) -> int | None:
        return self.search.method.block

    @property
    def host_threads(self) -> int:
        """0 if runs may be batched. Otherwise 1, unless a host objective has workers to keep busy."""
        problem, judge = self.search.problem, self.search.judge
        if problem.host is not None:
            return math.ceil(problem.host.width / (self.block or 1))
        return int(problem.is_serial or not (judge is None or judge.may_mask))

    @property
    def is_small(self) -> bool:
        return self.search.is_small

    @property
    def objective_work(self) -> int:
        """The objective's operations in a step."""
        return 0 if self.host_threads else self.search.problem.profile().work * (self.block or 1)

    def without_python(self) -> "Job":
        """With a stand-in for an objective or a judge that calls Python, so that the rest of the code can be read."""

        def plain(problem: Any) -> Any:
            is_kept = problem is None or problem.may_mask or self.search.method.traits.uses_residuals
            return problem if is_kept else Problem(_stand_in, problem.domain, noisy=problem.noisy)

        search = self.search
        return self.replace(search=search.replace(problem=plain(search.problem), judge=plain(search.judge)))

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

    def new_lane(self, index: Array, is_valid: Any = None) -> Lane:
        key_pair = run_key(self.key, index)
        recorded = {name: recorder.start() for name, recorder in self.recorders.items()}
        run = self.search.first_run(key_pair, self.start).replace(hitting_time=integer(0) if self.keeps_time else None)
        if run.own is not None and not self.recorders and self.search.judge is None:
            run = run.replace(own=run.own.replace(is_read_after=False))
        return Lane(run if is_valid is None else run.ending(~is_valid, Status.INVALID_INPUT), key_pair, recorded)

    def _stepped(self, lane: Lane, step: Callable[[Run, KeyPair], tuple[Run, Trial]]) -> Lane:
        run, trial = step(lane.run, lane.key_pair)
        return Lane(run, lane.key_pair, recorded_step(self.search, self.recorders, lane.recorded, lane.run, run, trial))

    def initialise(self, lane: Lane) -> Lane:
        return self._stepped(lane, self.search.initialise)

    def advance(self, lane: Lane) -> Lane:
        return self._stepped(lane, self.search.advance)

    def is_going(self, lane: Lane, seat: Seat) -> Array:
        is_running = self.with_own(seat.own).search.is_running(lane.run)
        return is_running if seat.horizon is None else is_running & (lane.run.nfev < seat.horizon)

    def needs_start(self, lane: Lane, seat: Seat) -> Array:
        return seat.is_fresh | (self.is_going(lane, seat) & lane.run.is_initialising)

    def steps_left(self, lane: Lane, seat: Seat) -> Array:
        evals = (self.search.max_evals if seat.horizon is None else seat.horizon) - lane.run.nfev
        return jnp.where(self.is_going(lane, seat) & ~lane.run.is_initialising, (evals - 1) // (self.block or 1) + 1, 0)

    def started(self, lane: Lane, seat: Seat, is_alone: bool) -> Lane:
        mine = self.with_own(seat.own)
        fresh = mine.new_lane(seat.index, seat.is_valid)
        lane = select(seat.is_fresh, fresh.replace(run=fresh.run.replace(memory=lane.run.memory)), lane)
        is_due = self.is_going(lane, seat) & lane.run.is_initialising
        # A lone lane really skips the step, so a host objective gets no surplus calls.
        return when(is_due, mine.initialise, lane) if is_alone else select(is_due, mine.initialise(lane), lane)

    def stepped(self, lane: Lane, seat: Seat, is_alone: bool) -> Lane:
        advance, is_due = self.with_own(seat.own).advance, self.is_going(lane, seat) & ~lane.run.is_initialising
        if is_alone:
            return when(is_due, advance, lane)
        advanced = advance(lane)  # A run that pauses at a horizon will need its memory again.
        return select(is_due, advanced, lane.with_memory_of(advanced) if seat.horizon is None else lane)

    def unroll(self, lane: Lane) -> int:
        return self.search.unroll(lane.run)

    def result(self, lane: Lane, seat: Seat) -> dict[str, Any]:
        mine, run = self.with_own(seat.own), lane.run
        status, first = mine.search.status(run), len(jax.tree.leaves((self.search, self.start)))
        paths = enumerate(jax.tree.leaves_with_path(mine.recorders), first)
        return {
            "x": mine.search.problem.domain.coordinates(run.reported[0]),
            "fun": run.reported[1],
            "nfev": run.nfev,
            "njev": run.njev,
            "nit": run.nit,
            "status": status,
            "success": mine.search.succeeded(status),
            "recorded": lane.recorded,
            HITTING_TIME: run.hitting_time,
            # Those of a ``HittingTimes``, if they vary by run.
            "targets": {
                path[0].key: leaf for place, (path, leaf) in paths if place in self.places and path[1].name == "targets"
            },
        }
