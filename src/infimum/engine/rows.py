"""The one way to map a function over rows: a tile at a time inside a program, and a part at a time on every core."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from infimum.base import checks
from infimum.base.arrays import AnyFunction, indexed, with_axis_moved, zeros_for
from infimum.base.checks import is_tracing
from infimum.base.settings import is_branch_free
from infimum.engine import programs
from infimum.engine.driver import Driver
from infimum.engine.lanes.interpreter import Lanes
from infimum.engine.loops import in_variant
from infimum.engine.target import Target
from infimum.engine.tracing import trace
from infimum.engine.xla import Tuning


class Workload(NamedTuple):
    """What a user may ask of a call on many rows or studies."""

    driver: Driver
    progress: bool
    threads: int | None
    devices: Sequence[Any] | None

    @classmethod
    def of(cls, time_limit: Any, progress: bool, threads: Any, devices: Any) -> "Workload":
        """From the user's arguments, checked."""
        threads = None if threads is None else checks.size("threads", threads)
        return cls(Driver(time_limit, defers_interrupt=True), progress, threads, devices and Target.on(devices).devices)


def over_tile(function: AnyFunction, *args: Any, has_lanes: bool = True) -> Any:
    """Map over the last axis. A lone row keeps its branches, and so really skips what it does not need."""
    width = jax.tree.leaves(args)[0].shape[-1]
    if width == 1:
        return indexed(function(*indexed(args, (..., 0))), (..., None))
    return (
        Lanes(width).map(function, *args) if has_lanes and not is_branch_free() else jax.vmap(function, -1, -1)(*args)
    )


def in_parts(call: Callable[[Any], Any], count: int, size: int, threads: int, driver: Driver | None = None) -> Any:
    """The rows that ``call(indices)`` gives for each ``size`` of ``count`` indices, joined on the host.

    The last part repeats its last index, so that all have one shape. If the driver runs out of time, only the first
    parts are returned.
    """

    def part(first: int) -> Any:
        found = call(np.minimum(np.arange(first, first + size), count - 1))
        return indexed(jax.device_get(found), slice(min(size, count - first)))

    parts = (driver or Driver()).map(part, range(0, count, size), threads) if count > size else []
    return jax.tree.map(lambda *rows: np.concatenate(rows), *parts or [part(0)])


def map_rows(
    function: AnyFunction,
    shared: Any,
    rows: Callable[[Any], Any],
    count: int,
    width: int,
    tiles: int,
    workload: Workload | None = None,
    **static: Any,
) -> Any:
    """``function(shared, row, **static)`` for each of ``count`` rows, which ``rows(indices)`` gives on demand.

    A call takes up to ``tiles`` tiles of ``width`` rows. Neither may depend on ``count``, which then changes no bit.
    With a width of 1 the rows go in turn, on one thread. If the workload is cut short, only the first are returned.
    """
    driver, progress, threads, devices = workload or (Driver(), False, None, None)
    target = Target.on(devices) if devices else Target.of(shared)
    threads = threads or (target.threads * len(devices or [None]) if width > 1 else 1)
    tuning, size = Tuning.TILE if width > 1 else Tuning.NONE, width * min(tiles, math.ceil(count / width / threads))
    is_reused = devices or count > width * tiles
    copies = [jax.device_put(shared, device) if is_reused else shared for device in devices or [None]]

    def call(indices: Any) -> Any:
        own = jax.tree.map(lambda a: a.reshape(tiles, width, *a.shape[1:]), rows(np.resize(indices, tiles * width)))
        used = np.int32((indices[-1] - indices[0]) // width + 1)
        shared = copies[indices[0] // size % len(copies)]
        return programs.run(_in_tiles, shared, own, used, tuning=tuning, row=function, keywords=tuple(static.items()))

    with driver.showing(progress, "part", math.ceil(count / size)):
        return in_parts(call, count, size, threads, driver)


def map_indices(function: AnyFunction, shared: Any, count: int, width: int, tiles: int, **static: Any) -> Any:
    """``map_rows`` over the numbers below ``count``, as a JAX array. In ``jit`` or on an accelerator, at once."""
    if count and not is_tracing(shared) and not Target.of(shared).is_branch_free:
        return jax.device_put(map_rows(function, shared, lambda indices: indices, count, width, tiles, **static))
    return programs.run(_at_once, shared, row=function, count=count, keywords=tuple(static.items()))


def _at_once(shared: Any, row: AnyFunction, count: int, keywords: Any) -> Any:
    return in_variant(
        lambda shared: jax.vmap(functools.partial(row, shared, **dict(keywords)))(jnp.arange(count)), shared
    )


def _in_tiles(shared: Any, own: Any, used: Array, row: AnyFunction, keywords: Any) -> Any:
    """The results of the first ``used`` tiles of ``own``, and zeros for the rest."""
    tiles, width = jax.tree.leaves(own)[0].shape[:2]

    def one_tile(number: Array) -> Any:
        tile = with_axis_moved(indexed(own, number), 0, -1)
        return with_axis_moved(over_tile(functools.partial(row, shared, **dict(keywords)), tile), -1, 0)

    traced = trace(lambda number: in_variant(one_tile, number, may_mask=width > 1), used)
    blank = traced.structure.unflatten(zeros_for(traced.jaxpr.out_avals, (tiles,), xp=jnp))
    found = lax.fori_loop(0, used, lambda i, all: jax.tree.map(lambda a, b: a.at[i].set(b), all, traced(i)), blank)
    return jax.tree.map(lambda a: a.reshape(tiles * width, *a.shape[2:]), found)
