"""Chooses a tile's size for the back end, and compiles its loop for the devices."""

import dataclasses
import functools
import math
import os
import re
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from infimum.base import xla
from infimum.base.machine import memory_limit
from infimum.base.settings import Context, is_straight, straight
from infimum.batching.cost import Cost
from infimum.batching.lanes import Lanes
from infimum.batching.tile import NO_RUN, Job, Tile, run_tile

TILE = xla.Tuning.LANES | xla.Tuning.ONE_CORE
# Operations in one step of a CPU tile: enough to dwarf XLA's dispatch, few enough to stay in cache.
_CPU_TILE_WORK = 800_000
# The step of a block has about this many times more kernels to dispatch.
_BLOCK_FACTOR = 8
# A method's branches are loops of many small kernels, and often skipped, so their work counts for this share.
_LOOPED_SHARE = 1 / 8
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
    """How a study is laid out. Nothing here depends on the number of runs or threads."""

    lane: Any
    result: Any
    width: int
    capacity: int
    fixed_lanes: bool
    on_host: bool
    devices: tuple[Any, ...]
    job: Any
    is_straight: bool

    @functools.cached_property
    def _mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), ("devices",))

    def new_tile(self, queue: Any, lanes: Any = None, rows: Callable[[Any], Any] | None = None) -> Tile:
        """A tile on the host, about to start ``queue``, or to go on with saved ``lanes``."""
        host: Any = np
        queue = host.pad(queue, (0, self.capacity - len(queue)), constant_values=NO_RUN).astype(np.int32)
        return Tile(
            lanes=lanes or jax.tree.map(lambda s: np.zeros((*s.shape, self.width), s.dtype), self.lane),
            slot=host.arange(self.width, dtype=np.int32),
            is_fresh=host.full(self.width, lanes is None),
            queue=queue,
            results=jax.tree.map(lambda s: np.zeros((self.capacity, *s.shape), s.dtype), self.result),
            is_done=host.zeros(self.capacity, bool),
            retired=host.int32(0),
            steps=host.float32(0),
            rows=self._own_rows(queue, rows) if self.job.places else None,
        )

    def _own_rows(self, queue: Any, rows: Callable[[Any], Any] | None) -> Any:
        types = self.job.own()
        if rows is None:
            return [np.zeros((len(queue), *t.shape), t.dtype) for t in types], np.zeros(len(queue), bool)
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

    def replicate(self, job: Job) -> Any:
        """The job on every device."""
        return jax.device_put(job, NamedSharding(self._mesh, PartitionSpec()))

    def shard(self, tiles: Sequence[Tile]) -> Any:
        """One tile on each device, stacked along a new first axis."""
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves) if len(leaves) > 1 else leaves[0][None], *tiles)
        return jax.device_put(stacked, NamedSharding(self._mesh, PartitionSpec("devices")))

    @functools.cached_property
    def code(self) -> str:
        """The text of a start and one step, as far as it is the same from one process to the next."""
        if self.on_host:
            return ""
        text = jax.jit(lambda job: job.advance(job.open(job.new_lane(np.int32(0))))).lower(self.job).as_text()
        # Callbacks are compiled in by address, and inner functions by name.
        return "" if "callback" in text else re.sub(r"@[\w.$]+|@\"[^\"]*\"", "@", text)

    @functools.cached_property
    def loop(self) -> Any:
        """The compiled ``run_tile`` over sharded tiles."""
        platform, each, shared = self.devices[0].platform, PartitionSpec("devices"), PartitionSpec()
        has_lanes = platform == "cpu" and self.width > 1 and not self.is_straight
        batch = batching(self.width, has_lanes)

        def on_device(job: Job, tiles: Tile, steps: Any) -> Any:
            first = jax.tree.map(lambda a: a[0], tiles)
            with straight(self.is_straight):
                run = functools.partial(run_tile, job, first, steps, batch, self.fixed_lanes)
                tile = run() if self.is_straight else xla.one_matrix_at_a_time(run)
            return jax.tree.map(lambda a: a[None], tile)

        loop: Any = on_device
        if len(self.devices) > 1:
            loop = jax.shard_map(
                loop, mesh=self._mesh, in_specs=(shared, each, shared), out_specs=each, check_vma=False
            )
        on_each, on_all = NamedSharding(self._mesh, each), NamedSharding(self._mesh, shared)
        one_tile = self.new_tile(np.zeros(0, int))
        tiles = jax.tree.map(lambda a: jax.ShapeDtypeStruct((len(self.devices), *a.shape), a.dtype), one_tile)
        jitted = xla.jit(loop, in_shardings=(on_all, on_each, on_all), out_shardings=on_each, donate_argnums=1)
        traced = jitted.trace(self.job, tiles, np.int32(0))
        tuning = xla.tuning_for(traced.jaxpr) | (TILE if has_lanes else xla.Tuning.NONE)
        return traced.lower().compile(xla.options(tuning) if platform == "cpu" else None)


def batching(width: int, has_lanes: bool) -> Callable[..., Any]:
    """The way to map a function over the last axis of a tile."""

    def alone(function: Callable[..., Any], *args: Any) -> Any:
        return jax.tree.map(lambda a: a[..., None], function(*jax.tree.map(lambda a: a[..., 0], args)))

    def vmapped(function: Callable[..., Any], *args: Any) -> Any:
        return jax.vmap(function, -1, -1)(*args)

    return alone if width == 1 else Lanes(width).map if has_lanes else vmapped


def make_plan(job: Job, devices: Sequence[Any], width: int | None) -> Plan:
    """The plan for a job. Jobs that differ only in their numbers share one, and its compilation."""
    leaves, structure = jax.tree.flatten(job)
    types = [jax.typeof(leaf) for leaf in leaves]
    shapes = tuple(jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types)
    is_accelerated = is_straight() or devices[0].platform != "cpu"
    return _cached_plan(structure, shapes, tuple(devices), width, is_accelerated, Context.current())


@xla.program_cache
def _cached_plan(
    structure: Any, shapes: Any, devices: tuple[Any, ...], width: int | None, is_accelerated: bool, context: Context
) -> Plan:
    job, probe, on_host, objective_work = structure.unflatten(shapes), Cost(), False, 0

    def trial_run(job: Job) -> Any:
        nonlocal probe, on_host, objective_work
        problem, lane = job.search.problem, job.new_lane(jax.numpy.int32(0))
        # Batched, such an objective would get surplus calls, or give other values.
        on_host = problem.host is not None or problem.is_serial
        if not on_host:
            objective_work = problem.profile().work
            probe = Cost.of(jax.make_jaxpr(lambda lane, own: job.with_own(own).advance(lane))(lane, job.own()))
        return lane, job.result(lane)

    with straight(False):
        lane, result = jax.eval_shape(trial_run, job)

    def plan(width: int) -> Plan:
        rows = _QUEUE_BYTES // (nbytes((result, job.own())) * width)
        return Plan(
            lane=lane,
            result=result,
            width=width,
            capacity=width * int(np.clip(rows, 2, 256)),
            fixed_lanes=probe.position_matters or is_accelerated,
            on_host=on_host,
            devices=devices[:1] if on_host else devices,
            job=job,
            is_straight=is_accelerated and not on_host,
        )

    if on_host or width is not None:
        return plan(1 if on_host else width or 1)
    # The probe does not look inside the objective's loops.
    evaluating = int(_OBJECTIVE_SHARE * objective_work * (job.search.method.block or 1))
    work = max(probe.work, evaluating, 1)
    if is_accelerated:
        chosen = plan(_power_of_two(_ACCELERATOR_TILE_WORK / (work + nbytes(lane)), 1, _ACCELERATOR_LANES))
    else:  # The heaviest steps fill the vector units within one run.
        wanted = _CPU_TILE_WORK * (1 if job.search.method.block is None else _BLOCK_FACTOR)
        usual = max(probe.work - (1 - _LOOPED_SHARE) * probe.looped, evaluating, 1)
        chosen = plan(1 if work > 4 * wanted else _power_of_two(wanted / usual, 32, _CPU_LANES))
    room = _tile_memory(devices[0])
    # No operation stores more than a few numbers, so most plans need not be compiled to know that they fit.
    while chosen.width > 1 and chosen.width * (64 * work + nbytes(lane)) > room and _bytes_needed(chosen) > room:
        chosen = plan(_power_of_two(chosen.width * room / _bytes_needed(chosen), 1, chosen.width // 2))
    return chosen


def _power_of_two(limit: float, least: int, most: int) -> int:
    return int(np.clip(2 ** math.floor(math.log2(max(limit, 1))), least, most))


def _bytes_needed(plan: Plan) -> int:
    analysis = plan.loop.memory_analysis()
    return 0 if analysis is None else int(analysis.temp_size_in_bytes + analysis.argument_size_in_bytes)


def _tile_memory(device: Any) -> float:
    """The bytes that a tile may take: a quarter of a device's memory, or of a core's share of the machine's."""
    if device.platform == "cpu":
        return memory_limit() / (os.cpu_count() or 1) / 4
    try:
        return float(device.memory_stats()["bytes_limit"]) / 4
    except (KeyError, TypeError, RuntimeError):  # A device that is only compiled for has no statistics.
        return 2**32
