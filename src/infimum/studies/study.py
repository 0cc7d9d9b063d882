"""Many independent runs of one search."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from infimum.batching.plan import Batch, Plan, make_plan
from infimum.batching.tile import NO_RUN, Job
from infimum.core import checks
from infimum.core.draws import key_data, study_key
from infimum.core.host import host_errors
from infimum.core.machine import usable_cores
from infimum.core.method import Method, require_method
from infimum.core.problem import Problem
from infimum.core.progress import progress_bar
from infimum.core.recorder import Recorder
from infimum.methods.wrappers.stopping import StoppingRule, with_stopping
from infimum.storage import identity
from infimum.storage.checkpoint import Checkpoint
from infimum.storage.columns import RunSet, to_ranges
from infimum.storage.memory import InMemory
from infimum.studies.recording import Smallest
from infimum.studies.results import Study
from infimum.studies.workers import Workers


def study(
    problem: Problem,
    method: Method,
    *,
    key: Any,
    runs: int,
    max_evals: int,
    x0: Any = None,
    target: float | None = None,
    stop: StoppingRule | Sequence[StoppingRule] | None = None,
    keep: int | None = None,
    record: Mapping[str, Recorder] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
    threads: int | None = None,
    devices: Sequence[Any] | None = None,
    tile: int | None = None,
) -> Study:
    """Run a search many times, on every core or device.

    Run i depends on ``(key, i)`` alone: its bits do not change with ``runs``, ``threads``
    or ``devices``, nor across an interruption. Other arguments are as in ``minimize``.

    Args:
        runs: The number of independent runs.
        keep: Keep each run's ``keep`` least values, as ``smallest``.
        record: Recorders by name: ``BestAt``, ``HittingTimes``, ``Records``, ``Performance`` or ``Statistic``.
        checkpoint: A folder to save to as the study goes. The same call resumes from it.
        progress: Whether to show a progress bar.
        threads: The number of tiles worked on at once; by default one a CPU core.
        devices: The JAX devices to shard the runs over; by default all local ones.
        tile: The number of runs stepped together. Lower it for a few long runs; doing so
            may change the rounding.

    >>> problem = im.problems.sphere(10)
    >>> done = im.study(problem, im.ImprovingHitAndRun(), key=0, runs=1000, max_evals=50_000, target=0.01)
    >>> float(done.success.mean())
    1.0
    """
    require_method("method", method)
    if checks.is_tracing(problem, method, key, max_evals, x0, target):
        raise TypeError("study runs on the host and cannot be traced. Inside jit or vmap, use jax.vmap of minimize.")
    runs = checks.size("runs", runs)
    method = with_stopping(method, stop)
    search = method.bind(problem, max_evals=checks.count("max_evals", max_evals), target=target)
    job = Job(search=search, key=study_key(key), start=search.checked_start(x0), recorders=_recorders(keep, record))
    plan = make_plan(job, _devices(devices), None if tile is None else checks.size("tile", tile))
    threads = _threads(threads, plan)
    manifest = identity.new_manifest(job, plan, method, key_data(key), target)
    sink = InMemory(manifest, runs) if checkpoint is None else Checkpoint(checkpoint, manifest, job, plan, runs)
    with host_errors(), sink.opened(jax.process_index()):
        finished = sink.finished()
        if len(finished) < runs:
            batches = _batches(plan, runs, finished, sink.unfinished(), threads)
            share = math.ceil((runs - len(finished)) / jax.process_count())
            with progress_bar(share, progress and jax.process_index() == 0, "run") as bar:
                Workers(plan, job, batches, sink).run(threads, lambda done: bar.update(min(int(done), share) - bar.n))
        return Study(sink.manifest, *sink.collect(), identity.nesting(job, plan))


def _recorders(keep: int | None, record: Mapping[str, Recorder] | None) -> dict[str, Recorder]:
    record = {} if record is None else record
    if not isinstance(record, Mapping) or not all(isinstance(r, Recorder) for r in record.values()):
        raise TypeError('record must map names to recorders, as in {"best": im.BestAt([10, 100])}.')
    for name in record:
        if not isinstance(name, str) or "/" in name or name == "smallest":
            raise ValueError(f'A recorder cannot be named {name!r}: use a string without "/", other than "smallest".')
    return {**record, **({} if keep is None else {"smallest": Smallest(checks.size("keep", keep))})}


def _devices(devices: Sequence[Any] | None) -> Sequence[Any]:
    if devices is None:
        return jax.local_devices()
    is_list = isinstance(devices, Sequence) and all(isinstance(device, jax.Device) for device in devices)
    if not is_list or not devices or any(device.process_index != jax.process_index() for device in devices):
        raise ValueError("devices must be a list of this process's devices, as from jax.local_devices().")
    return list(dict.fromkeys(devices))


def _threads(threads: int | None, plan: Plan) -> int:
    if threads is not None:
        return checks.size("threads", threads)
    # A host objective need not be safe to call from two threads.
    is_parallel = plan.devices[0].platform == "cpu" and not plan.on_host
    return math.ceil(usable_cores() / len(plan.devices)) if is_parallel else 1


def _batches(plan: Plan, runs: int, finished: RunSet, resumed: list[Batch], threads: int) -> Iterator[Batch]:
    """This process's work: saved lanes, then windows of fresh runs, dealt to the processes in turn."""
    process, processes = jax.process_index(), jax.process_count()
    yield from (batch for batch in resumed if int(batch.name, 16) % processes == process)
    going = [to_ranges(np.sort(batch.queue[batch.queue != NO_RUN])) for batch in resumed]
    claimed = RunSet([finished.ranges, *going], runs)
    # Processes may differ in cores and in what they found on disk, so their shares depend on neither.
    share = runs if processes == 1 else _whole_tiles(plan, min(runs / processes, plan.capacity))
    tiles = threads * len(plan.devices)
    load = (runs - len(claimed)) / processes / tiles
    size = _whole_tiles(plan, load / max(1, math.ceil(load / plan.capacity)))
    for begin in range(process * share, runs, processes * share):
        end = min(begin + share, runs)
        for first in range(begin, end, size):
            indices = np.arange(first, min(first + size, end))
            indices = indices[~claimed.holds(indices)]
            if len(indices):
                yield Batch(plan.queue(indices))


def _whole_tiles(plan: Plan, runs: float) -> int:
    return plan.width * max(1, math.ceil(runs / plan.width))
