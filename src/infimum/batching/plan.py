"""Chooses a tile's size for the back end, and compiles its loop for the devices."""

import dataclasses
import functools
import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from infimum.batching.lanes import Lanes
from infimum.batching.tile import NO_RUN, Job, Tile, run_tile

_HARMFUL_PASSES = (
    "cse_barrier_expander",  # Barriers must outlive fusion.
    "small-while-loop-hoisting",  # It hands loops to an emitter that rejects barriers.
    "while-loop-invariant-code-motion",  # It would run conditional work at every step.
    "cpu-parallel-task-assigner",  # The cores are already taken by whole tiles.
)
CPU_OPTIONS: dict[str, Any] = {
    "xla_disable_hlo_passes": ",".join(_HARMFUL_PASSES),
    "xla_cpu_prefer_vector_width": 512,
}
# Operations in one step of a CPU tile: enough to dwarf XLA's dispatch, few enough to stay in cache.
_CPU_TILE_WORK = 800_000
# More lanes gain a few percent, but leave cores idle in a small study and lanes idle behind its last runs.
_CPU_LANES = 512
_RESULT_BYTES = 2**21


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

    @functools.cached_property
    def _mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), ("devices",))

    def new_tile(self, queue: Any, lanes: Any = None) -> Tile:
        """A tile on the host, about to start ``queue``, or to go on with saved ``lanes``."""
        host: Any = np
        return Tile(
            lanes=lanes or jax.tree.map(lambda s: np.zeros((*s.shape, self.width), s.dtype), self.lane),
            slot=host.arange(self.width, dtype=np.int32),
            is_fresh=host.full(self.width, lanes is None),
            queue=host.pad(queue, (0, self.capacity - len(queue)), constant_values=NO_RUN).astype(np.int32),
            results=jax.tree.map(lambda s: np.zeros((self.capacity, *s.shape), s.dtype), self.result),
            is_done=host.zeros(self.capacity, bool),
            retired=host.int32(0),
            steps=host.float32(0),
        )

    def queue(self, indices: Any) -> Any:
        """Order run indices for a tile; with fixed lanes, run i goes to lane i mod width."""
        if not self.fixed_lanes or not len(indices):
            return indices
        rows = indices // self.width - indices[0] // self.width
        grid = np.full((rows[-1] + 1, self.width), NO_RUN)
        grid[rows, indices % self.width] = indices
        return np.take_along_axis(grid, np.argsort(grid == NO_RUN, axis=0, kind="stable"), axis=0).reshape(-1)

    def replicate(self, job: Job) -> Any:
        """The job on every device."""
        return jax.device_put(job, NamedSharding(self._mesh, PartitionSpec()))

    def shard(self, tiles: Sequence[Tile]) -> Any:
        """One tile on each device, stacked along a new first axis."""
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves) if len(leaves) > 1 else leaves[0][None], *tiles)
        return jax.device_put(stacked, NamedSharding(self._mesh, PartitionSpec("devices")))

    @functools.cached_property
    def code(self) -> str:
        """The text of one step, as far as it is the same from one process to the next."""
        if self.on_host:
            return ""
        text = jax.jit(lambda job: job.advance(job.new_lane(np.int32(0)))).lower(self.job).as_text()
        # Callbacks are compiled in by address, and inner functions by name.
        return "" if "callback" in text else re.sub(r"@[\w.$]+|@\"[^\"]*\"", "@", text)

    @functools.cached_property
    def loop(self) -> Callable[[Job, Tile, Any], Tile]:
        """The compiled ``run_tile`` over sharded tiles."""
        platform, each, shared = self.devices[0].platform, PartitionSpec("devices"), PartitionSpec()
        batch = batching(self.width, platform)

        def on_device(job: Job, tiles: Tile, steps: Any) -> Any:
            tile = run_tile(job, jax.tree.map(lambda a: a[0], tiles), steps, batch, self.fixed_lanes)
            return jax.tree.map(lambda a: a[None], tile)

        loop: Any = on_device
        if len(self.devices) > 1:
            loop = jax.shard_map(
                loop, mesh=self._mesh, in_specs=(shared, each, shared), out_specs=each, check_vma=False
            )
        on_each, on_all = NamedSharding(self._mesh, each), NamedSharding(self._mesh, shared)
        one_tile = self.new_tile(np.zeros(0, int))
        tiles = jax.tree.map(lambda a: jax.ShapeDtypeStruct((len(self.devices), *a.shape), a.dtype), one_tile)
        jitted = jax.jit(loop, in_shardings=(on_all, on_each, on_all), out_shardings=on_each, donate_argnums=1)
        has_lanes = platform == "cpu" and self.width > 1
        return jitted.lower(self.job, tiles, np.int32(0)).compile(dict(CPU_OPTIONS) if has_lanes else None)


def batching(width: int, platform: str) -> Callable[..., Any]:
    """The way to map a function over the last axis of a tile."""

    def alone(function: Callable[..., Any], *args: Any) -> Any:
        return jax.tree.map(lambda a: a[..., None], function(*jax.tree.map(lambda a: a[..., 0], args)))

    def vmapped(function: Callable[..., Any], *args: Any) -> Any:
        return jax.vmap(function, -1, -1)(*args)

    return alone if width == 1 else Lanes(width).map if platform == "cpu" else vmapped


def make_plan(job: Job, devices: Sequence[Any], width: int | None) -> Plan:
    """The plan for a job. Jobs that differ only in their numbers share one, and its compilation."""
    leaves, structure = jax.tree.flatten(job)
    types = [jax.typeof(leaf) for leaf in leaves]
    shapes = tuple(jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types)
    return _cached_plan(structure, shapes, tuple(devices), width, jax.dtypes.canonicalize_dtype(float))


@functools.lru_cache(maxsize=64)
def _cached_plan(structure: Any, shapes: Any, devices: tuple[Any, ...], width: int | None, precision: Any) -> Plan:
    job, probe = structure.unflatten(shapes), Lanes(2)

    def trial_run(job: Job) -> Any:
        lane = job.new_lane(jax.numpy.int32(0))
        probe.map(job.advance, jax.tree.map(lambda a: jax.numpy.stack([a, a], -1), lane))
        return lane, job.result(lane)

    lane, result = jax.eval_shape(trial_run, job)
    is_cpu, on_host = devices[0].platform == "cpu", job.search.problem.host is not None
    if on_host:
        width, devices = 1, devices[:1]
    elif width is None:
        width = _cpu_width(probe.work) if is_cpu else accelerator_width(devices[0], nbytes(lane) + probe.work)
    rows = _RESULT_BYTES // (nbytes(result) * width)
    capacity = width * int(np.clip(rows, 2, 256))
    return Plan(lane, result, width, capacity, probe.position_matters or not is_cpu, on_host, devices, job)


def _power_of_two(limit: float, least: int, most: int) -> int:
    return int(np.clip(2 ** math.floor(math.log2(max(limit, 1))), least, most))


def _cpu_width(work: int) -> int:
    # A step this heavy fills the vector units within one run.
    return 1 if work > 4 * _CPU_TILE_WORK else _power_of_two(_CPU_TILE_WORK / max(work, 1), 32, _CPU_LANES)


def accelerator_width(device: Any, lane_bytes: int) -> int:
    """As many lanes as a sixteenth of the device's memory holds, which leaves room for temporaries."""
    memory = (device.memory_stats() or {}).get("bytes_limit", 2**32)
    return _power_of_two(memory / 16 / lane_bytes, 1, 2**16)
