"""Chooses a tile's size for the target, and compiles its loop for the devices."""

import dataclasses
import functools
import hashlib
import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from infimum.base import checks
from infimum.base.arrays import indexed, zeros_for
from infimum.base.settings import branch_free
from infimum.engine import programs
from infimum.engine.lanes.cost import Cost
from infimum.engine.loops import in_variant
from infimum.engine.one_kernel import as_one_kernel
from infimum.engine.target import Target
from infimum.engine.tiles import NO_RUN, Seat, Tile, run_tile
from infimum.engine.tracing import trace
from infimum.engine.xla import Tuning

# Operations in one step of a CPU tile: enough to dwarf XLA's dispatch, few enough to stay in cache.
_CPU_TILE_WORK = 800_000
# The step of a block has about this many times more kernels to dispatch.
_BLOCK_FACTOR = 8
# More lanes gain a few percent, but leave cores idle in a small study and lanes idle behind its last runs.
_CPU_LANES = 512
# Operations in one step of an accelerator's tile: some tens of microseconds' worth, to dwarf its launches.
_ACCELERATOR_TILE_WORK, _ACCELERATOR_LANES = 2**28, 2**16
# The bytes of a tile's queue of results and of its runs' own data.
_QUEUE_BYTES = 2**21
# An operation on an ordinary objective's array costs lanes about this share of one in a method's books.
_OBJECTIVE_SHARE = 0.25


def nbytes(tree: Any) -> int:
    """The size of a pytree of arrays or shapes."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


@dataclasses.dataclass(eq=False)
class Batch:
    """A queue of run indices for one tile, and the saved lanes to go on from, if any."""

    queue: Any
    lanes: Any = None
    name: str = ""


@dataclasses.dataclass(frozen=True)
class Plan:
    """How many runs are laid out. Nothing here depends on the number of runs or threads.

    ``lane`` and ``result`` are the shapes of one run's state and result.
    """

    job: Any
    target: Target
    lane: Any
    result: Any
    width: int
    fixed_lanes: bool
    # Whether a lone run's step is so small that its loop should be one kernel.
    is_small: bool

    @property
    def capacity(self) -> int:
        """The runs in a tile's queue."""
        return self.width * int(np.clip(_QUEUE_BYTES // (nbytes((self.result, self.job.own())) * self.width), 2, 256))

    @property
    def tuning(self) -> Tuning:
        return Tuning.TILE if self.width > 1 else Tuning.ONE_CORE | Tuning.SMALL if self.is_small else Tuning.NONE

    def threads(self, given: int | None) -> int:
        """The user's number, checked; or else enough to keep the cores or a host objective's workers busy."""
        return checks.size("threads", given) if given is not None else self.job.host_threads or self.target.threads

    def new_tile(self, queue: Any, lanes: Any = None, rows: Callable[[Any], Any] | None = None) -> Tile:
        """A tile on the host, about to start ``queue``, or to go on with saved ``lanes``."""
        host: Any = np
        queue = host.pad(queue, (0, self.capacity - len(queue)), constant_values=NO_RUN).astype(np.int32)
        return Tile(
            lanes=lanes or zeros_for(self.lane, lanes=(self.width,)),
            slot=host.arange(self.width, dtype=np.int32),
            is_fresh=host.full(self.width, lanes is None),
            queue=queue,
            results=zeros_for(self.result, queue.shape),
            is_done=host.zeros(len(queue), bool),
            retired=host.int32(0),
            steps=host.float32(0),
            rows=self._own_rows(queue, rows) if self.job.places else None,
        )

    def _own_rows(self, queue: Any, rows: Callable[[Any], Any] | None) -> Any:
        types = list(map(jax.typeof, self.job.own()))
        if rows is None:
            return zeros_for(types, queue.shape), np.zeros(len(queue), bool)
        columns, is_valid = rows(queue)
        return [np.asarray(column, t.dtype) for column, t in zip(columns, types, strict=False)], is_valid

    def queue(self, indices: Any) -> Any:
        """Order run indices for a tile; with fixed lanes, run i goes to lane i mod width."""
        if not self.fixed_lanes or not len(indices):
            return indices
        rows = indices // self.width - indices[0] // self.width
        grid = np.full((rows[-1] + 1, self.width), NO_RUN)
        grid[rows, indices % self.width] = indices
        packed = np.take_along_axis(grid, np.argsort(grid == NO_RUN, axis=0, kind="stable"), axis=0)
        return packed.reshape(-1)[: self.capacity]

    def on_devices(self, *axes: str) -> NamedSharding:
        """A copy on each device or, given the axis "devices", a part on each."""
        return NamedSharding(Mesh(np.array(self.target.devices), ("devices",)), PartitionSpec(*axes))

    def shard(self, tiles: Sequence[Tile]) -> Any:
        """One tile on each device, stacked along a new first axis."""
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves) if len(leaves) > 1 else leaves[0][None], *tiles)
        return jax.device_put(stacked, self.on_devices("devices"))

    @property
    def code(self) -> str:
        """A digest of a start and one step, as far as they are the same from one process to the next."""
        return programs.derived(_code, self.job, is_stored=True)

    @functools.cached_property
    def loop(self) -> Any:
        """The compiled ``run_tile``. Of the leaves of the job, the tiles and a count, it gives the tiles first."""

        def placed(tree: Any, sharding: Any, *first: int) -> Any:
            def shape(t: Any) -> Any:
                return jax.ShapeDtypeStruct((*first, *t.shape), t.dtype, weak_type=t.weak_type, sharding=sharding)

            return jax.tree.map(lambda leaf: shape(jax.typeof(leaf)), tree)

        tiles = placed(self.new_tile(np.zeros(0, int)), self.on_devices("devices"), len(self.target.devices))
        inputs = placed(self.job, self.on_devices()), tiles, np.int32(0)
        static: Any = {"fixed_lanes": self.fixed_lanes, "is_kernel": self.is_small and self.width == 1}
        return programs.compiled(_on_devices, *inputs, tuning=self.tuning, donated=1, **static)


def _on_devices(job: Any, tiles: Tile, steps: Any, fixed_lanes: bool, is_kernel: bool) -> tuple[Tile, Any]:
    def on_device(job: Any, tiles: Tile, steps: Any) -> Tile:
        tile = in_variant(run_tile, job, indexed(tiles, 0), steps, fixed_lanes, may_mask=not job.host_threads)
        return indexed(tile, None)

    if len(tiles.slot) == 1:
        return as_one_kernel(lambda: on_device(job, tiles, steps), is_kernel)
    mesh, each, shared = jax.typeof(tiles.slot).sharding.mesh, PartitionSpec("devices"), PartitionSpec()
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=(shared, each, shared), out_specs=each, check_vma=False)
    return sharded(job, tiles, steps), []


def _code(job: Any) -> str:
    job = job.without_python()
    text = (
        ""
        if job.host_threads
        else programs.text(lambda job: job.advance(job.initialise(job.new_lane(np.int32(0)))), job)
    )
    # Callbacks are compiled in by address, and inner functions by name.
    text = "" if "callback" in text else re.sub(r"@[\w.$]+|@\"[^\"]*\"", "@", text)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def make_plan(job: Any, target: Target, width: int | None = None) -> Plan:
    """The plan for a job. Jobs that differ only in their numbers share one compilation."""
    lane, result, work, usual, position_matters = programs.derived(_measured, job, is_stored=True)
    fixed_lanes = position_matters or target.is_branch_free
    if job.host_threads:  # Batched, such an objective would get surplus calls, or give other values.
        target, width = target._replace(devices=target.devices[:1]), 1
    plan = functools.partial(Plan, job, target, lane, result, fixed_lanes=fixed_lanes, is_small=job.is_small)
    if width is not None:
        return plan(checks.size("tile", width))
    if target.is_branch_free:
        chosen = plan(power_of_two(_ACCELERATOR_TILE_WORK / (work + nbytes(lane)), 1, _ACCELERATOR_LANES))
    else:  # The heaviest steps fill the vector units within one run.
        wanted = _CPU_TILE_WORK * (1 if job.block is None else _BLOCK_FACTOR)
        chosen = plan(1 if work > 4 * wanted else power_of_two(wanted / usual, 16, _CPU_LANES))
    room = target.tile_bytes
    # No operation stores more than a few numbers, so most plans need not be compiled to know that they fit.
    while chosen.width > 1 and chosen.width * (64 * work + nbytes(lane)) > room and _bytes_needed(chosen) > room:
        chosen = plan(power_of_two(chosen.width * room / _bytes_needed(chosen), 1, chosen.width // 2))
    return chosen


def _measured(job: Any) -> tuple[Any, Any, float, float, bool]:
    """The shapes of a lane and a result; a step's operations, all and as a rule; and whether its lane may matter."""
    cost = Cost()

    def trial_run(job: Any) -> Any:
        nonlocal cost
        lane, zero = job.new_lane(jax.numpy.int32(0)), np.int32(0)
        if not job.host_threads:
            cost = Cost.of(trace(lambda lane, own: job.with_own(own).advance(lane), lane, job.own()).jaxpr)
        return lane, job.result(lane, Seat(zero, zero, job.own()))  # type: ignore[arg-type]

    with branch_free(False):
        lane, result = jax.eval_shape(trial_run, job)
    # The cost does not count the turns of the objective's loops.
    evaluating = max(int(_OBJECTIVE_SHARE * job.objective_work), 1)
    return lane, result, max(cost.work, evaluating), max(cost.usual, evaluating), cost.position_matters


def power_of_two(limit: float, least: int, most: int) -> int:
    """The greatest that is at most ``limit``, within two ends."""
    return int(np.clip(2 ** math.floor(math.log2(max(limit, 1))), least, most))


def _bytes_needed(plan: Plan) -> int:
    analysis = plan.loop.memory_analysis()
    return 0 if analysis is None else int(analysis.temp_size_in_bytes + analysis.argument_size_in_bytes)
