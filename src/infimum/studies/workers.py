"""Feeds batches of runs to the compiled loop, from one Python thread a core."""

import itertools
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import jax
import numpy as np

from infimum.base import checks
from infimum.base.driver import Driver
from infimum.base.machine import usable_cores
from infimum.base.settings import Context
from infimum.batching.plan import Batch, Plan
from infimum.batching.tile import NO_RUN, Job, Tile
from infimum.search.search import Search
from infimum.storage.columns import Columns, flatten_results

_SAVE_SECONDS = 2.0


class Sink(Protocol):
    """Where finished runs go."""

    keeps_unfinished: bool

    def store(self, batch: Batch, indices: Any, columns: Columns, unfinished: Batch | None) -> None:
        """Take all the runs of ``batch`` that have finished so far, and the lanes still going."""


class Workers:
    """Runs batches until none is left, one fails, time is up, or the user interrupts."""

    def __init__(
        self,
        plan: Plan,
        job: Job,
        rows: Callable[[Any], Any],
        batches: Iterator[Batch],
        sink: Sink,
        inputs: Columns | None = None,
    ) -> None:
        self._plan, self._rows, self._batches, self._sink = plan, rows, batches, sink
        self._inputs = inputs or {}
        self._loop, self._job = plan.loop, plan.replicate(job)
        self._budget = int(job.search.max_evals)
        self._lock = threading.Lock()
        self._steps: float = 1 if plan.on_host or plan.width == 1 else 64
        self._finished = 0
        self._partial: dict[int, float] = {}

    def run(self, driver: Driver, threads: int, report: Callable[[float], Any]) -> None:
        """Work on ``threads`` threads, reporting the number of runs done, with fractions."""

        def work(worker: int) -> None:
            while not driver.is_over:
                with self._lock:
                    batches = list(itertools.islice(self._batches, len(self._plan.devices)))
                if not batches:
                    return
                self._run_batches(driver, worker, batches)

        driver.on_threads(work, threads, lambda: report(self._finished + sum(list(self._partial.values()))))

    def _run_batches(self, driver: Driver, worker: int, batches: list[Batch]) -> None:
        plan, total = self._plan, sum(np.count_nonzero(batch.queue != NO_RUN) for batch in batches)
        idle = [Batch(np.zeros(0, int))] * (len(plan.devices) - len(batches))
        tiles = plan.shard([plan.new_tile(batch.queue, batch.lanes, self._rows) for batch in batches + idle])
        next_save, retired = time.monotonic() + _SAVE_SECONDS, 0

        def stretch(steps: int) -> int | None:
            nonlocal tiles, next_save, retired
            tiles = self._loop(self._job, tiles, np.int32(steps))
            if (retired := int(np.sum(np.array(tiles.retired)))) == total:
                return None
            going = np.array(tiles.lanes.run.nfev)[~np.array(tiles.is_fresh)]
            share = going.sum() / max(going.size, 1) / self._budget
            self._partial[worker] = retired + min(total - retired, going.size) * share
            if self._sink.keeps_unfinished and (now := time.monotonic()) > next_save:
                self._store(batches, tiles)
                next_save = time.monotonic() + max(_SAVE_SECONDS, 50 * (time.monotonic() - now))
            return steps

        self._steps = driver.run(stretch, self._steps)
        self._store(batches, tiles)
        with self._lock:
            self._finished, self._partial[worker] = self._finished + retired, 0

    def _store(self, batches: list[Batch], tiles: Tile) -> None:
        on_host = jax.device_get(tiles.replace(rows=None))
        for device, batch in enumerate(batches):
            tile = jax.tree.map(lambda leaf, device=device: leaf[device], on_host)
            done = np.flatnonzero(tile.is_done)
            done = done[np.argsort(tile.queue[done], kind="stable")]
            columns = {name: column[done] for name, column in flatten_results(tile.results).items()}
            columns |= {name: column[tile.queue[done]] for name, column in self._inputs.items()}
            going = np.where(tile.is_fresh, NO_RUN, np.append(tile.queue, NO_RUN).take(tile.slot, mode="clip"))
            unfinished = Batch(going, tile.lanes) if np.any(going != NO_RUN) else None
            self._sink.store(batch, tile.queue[done], columns, unfinished)


def chosen_devices(devices: Sequence[Any] | None) -> Sequence[Any]:
    """The user's, checked; or else the default device, or all local ones."""
    if devices is None:
        chosen = Context.current().device
        return [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)
    is_list = isinstance(devices, Sequence) and all(isinstance(device, jax.Device) for device in devices)
    if not is_list or not devices or any(device.process_index != jax.process_index() for device in devices):
        raise ValueError("devices must be a list of this process's devices, as from jax.local_devices().")
    return list(dict.fromkeys(devices))


def chosen_threads(threads: int | None, plan: Plan, search: Search) -> int:
    """The user's number, checked; or else enough to keep the cores or a host objective's workers busy."""
    if threads is not None:
        return checks.size("threads", threads)
    host = search.problem.host
    if plan.on_host:  # Unless it has workers to keep busy, it need not be safe to call from two threads.
        return 1 if host is None else math.ceil(host.width / (search.method.block or 1))
    return math.ceil(usable_cores() / len(plan.devices)) if plan.devices[0].platform == "cpu" else 1
