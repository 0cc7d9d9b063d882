"""Many independent runs of one search."""

import contextlib
import functools
import math
import os
import types
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from infimum.base import checks
from infimum.base.draws import key_data, scrambled
from infimum.base.per_run import Deferred
from infimum.base.settings import without_mesh
from infimum.engine import programs
from infimum.engine.driver import Driver
from infimum.engine.plan import make_plan
from infimum.engine.target import Target
from infimum.engine.xla import Tuning
from infimum.problem.host import host_errors
from infimum.problem.precision import problem_entry
from infimum.problem.problem import Problem
from infimum.search.binding import bind
from infimum.search.job import Job
from infimum.search.method import Method
from infimum.search.recorder import Recorder
from infimum.search.search import Search
from infimum.search.status import warn_of_nan_proposals
from infimum.search.stopping import Stop, as_rules
from infimum.solver.minimize import chosen_method
from infimum.solver.rounding import warn_of_lost_precision
from infimum.storage import archive, identity
from infimum.storage.checkpoint import Checkpoint
from infimum.storage.memory import InMemory
from infimum.studies.dealing import batches
from infimum.studies.recording import BestAt, Records, Smallest
from infimum.studies.results import Study
from infimum.studies.rows import Rows, run_count
from infimum.studies.workers import Workers

# The most runs of a study whose answers are read in 64 bits.
_CHECKED_RUNS = 8


def saved_precision(checkpoint: Any) -> Any:
    """That of the study in a folder, if there is one."""
    with contextlib.suppress(Exception):  # The study itself names any fault.
        return np.dtype(archive.read_manifest(Path(checkpoint))["settings"]["precision"])
    return None


@functools.partial(problem_entry, saved_precision=lambda options: saved_precision(options.get("checkpoint")))
@without_mesh
def study(
    problem: Problem,
    method: Method | None = None,
    *,
    key: Any,
    runs: int | None = None,
    max_evals: int,
    x0: Any = None,
    target: Any = None,
    stop: Stop = None,
    keep: int | None = None,
    record: Mapping[str, Recorder] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
    threads: int | None = None,
    devices: Sequence[Any] | None = None,
    tile: int | None = None,
    gradient: bool = False,
    time_limit: float | None = None,
    batch: int | None = None,
    judge: Callable[..., Any] | None = None,
) -> Study:
    """Run a search many times, on every core or device.

    Run i depends on ``(key, i)`` and its own row of each ``PerRun`` alone: its bits do not change with
    ``runs``, ``threads`` or ``devices``, nor across an interruption.
    Other arguments are as in ``minimize``.

    Args:
        runs: The number of independent runs. It may be left out if some input is a ``PerRun``.
        keep: Keep each run's ``keep`` least values, as ``smallest``.
        record: Recorders by name: ``BestAt``, ``HittingTimes``, ``Records``, ``Performance`` or ``Statistic``.
        checkpoint: A folder to save to as the study goes. The same call resumes from it.
        progress: Whether to show a progress bar.
        threads: The number of tiles worked on at once; by default one a CPU core.
        devices: The JAX devices to shard the runs over; by default all local ones, or a ``default_device``.
        tile: The number of runs stepped together. Lower it for a few long runs; doing so
            may change the rounding.
        time_limit: Seconds after which the runs that have finished are returned. Short runs finish first,
            so they are no fair sample: such a study ``is_partial``, and its statistics refuse. Ctrl-C
            arrives with such a study as ``error.result``.
        judge: A noise-free function, ``judge(x, *args)`` or ``judge(x)``, that scores the method's ``iterate``
            after each step. It is not counted, and the method does not see it. ``x``, ``fun``, targets and recorders
            then follow that score, which may rise, and under noise no evaluation is set aside to confirm it.

    >>> problem = im.problems.sphere(10)
    >>> done = im.study(problem, im.ImprovingHitAndRun(), key=0, runs=1000, max_evals=50_000, target=0.01)
    >>> float(done.success.mean())
    1.0
    """
    # To gather the runs of several processes takes them all, and Ctrl-C may have reached only one.
    driver = Driver(time_limit, defers_interrupt=jax.process_count() == 1)
    recorders = _recorders(keep, record)
    inputs = {"problem": problem, "method": method, "stop": stop, "x0": x0, "target": target, "record": recorders}
    if checks.is_tracing(inputs, key, max_evals, judge):
        raise TypeError("study runs on the host and cannot be traced. Inside jit or vmap, use jax.vmap of minimize.")
    runs, max_evals = run_count(inputs, runs), checks.count("max_evals", max_evals)

    def build(problem: Problem, method: Any, stop: Any, x0: Any, target: Any, record: Any) -> tuple[Any, ...]:
        method = chosen_method(method, gradient)
        search = bind(method, problem, max_evals, target, batch, stop, judge=judge, is_flat=True)
        _require_curves(search, record)
        return search, search.checked_start(x0), record, (method, as_rules(stop))

    rows = Rows(build, inputs, runs)
    search, start, built, (method, rules) = rows.first
    job = Job(
        search=search,
        key=programs.run(scrambled, key_data(key), tuning=Tuning.ONCE),
        start=start,
        recorders={name: built[name] for name in recorders},
        places=tuple(int(place) for place in rows.places if place < len(jax.tree.leaves((search, start, built)))),
        keeps_time=target is not None and search.method.block is not None and search.follows_values,
    )
    plan = make_plan(job, Target.on(devices), tile)
    threads = plan.threads(threads)
    manifest = identity.new_manifest(plan, method, rules, key_data(key), target, rows.digests(), rows.kept())
    if batch is not None:
        manifest["settings"]["batch"] = int(batch)
    sink = InMemory(manifest, runs) if checkpoint is None else Checkpoint(checkpoint, manifest, plan, runs)
    process, processes = jax.process_index(), jax.process_count()
    with host_errors(), sink.opened(process):
        finished = sink.finished()
        if len(finished) < runs:
            work = batches(plan, runs, finished, sink.unfinished(), threads, process, processes)
            share = math.ceil((runs - len(finished)) / processes)
            with driver.showing(progress and process == 0, "run", share):
                Workers(plan, rows.of, sink, rows.kept()).run(driver, work, threads, share)
        found, columns = sink.collect(driver.deadline)
    if len(found) == runs:
        _check_precision(rows, columns)
        if search.method._runs_users:
            warn_of_nan_proposals(columns["status"])
        return driver.delivered(Study(sink.manifest, found, columns, identity.nesting(plan)))
    partial = Study(sink.manifest | {"partial": True}, found, columns, identity.nesting(plan))
    return driver.delivered(partial, f"with {len(found):,} of {runs:,} runs finished: no fair sample")


@contextlib.contextmanager
def dropping_partial_studies() -> Iterator[None]:
    """For a caller that leaves out any study which ``time_limit`` cuts short, and so needs no warning of it."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "time_limit passed .* no fair sample")
        yield


def _check_precision(rows: Rows, results: Mapping[str, Any]) -> None:
    """The first run, and those with the largest and the smallest data, speak for the rest."""
    data = rows.columns("problem")
    sizes = [np.fmax.reduce(np.abs(column).reshape(len(column), -1), axis=1) for column in data if column.size]
    ends = [int(end(np.nan_to_num(size))) for size in sizes for end in (np.argmax, np.argmin)]
    runs = np.sort(list(dict.fromkeys([0, *ends]))[:_CHECKED_RUNS])
    for run, x, fun in zip(runs, *archive.some_rows(results, ("x", "fun"), runs), strict=True):
        search = rows.run(run)[0]
        problem = search.problem if search.judge is None else search.judge
        answer = types.SimpleNamespace(x=problem.domain.layout.unflatten(x), fun=fun)
        if warn_of_lost_precision(problem, answer, columns=data if run == 0 else ()):
            return


def _require_curves(search: Search, recorders: Mapping[str, Recorder]) -> None:
    """Under noise, ``fun`` is known only from the fresh readings at a run's end, and is flat until then."""
    cure = "Pass judge=f, where f(x, *args) is the objective without its noise."
    for name, recorder in recorders.items() if search.is_estimated else ():
        if isinstance(recorder, BestAt):
            raise ValueError(f"record[{name!r}] cannot follow a noisy search, whose value is known at its end. {cure}")
        if isinstance(recorder, Records):
            checks.warn(f"record[{name!r}] holds only the start and the final estimate of a noisy search. {cure}")


def _is_recorder(value: Any) -> bool:
    kind = value.cls if isinstance(value, Deferred) else type(value)
    return isinstance(kind, type) and issubclass(kind, Recorder)


def _recorders(keep: int | None, record: Mapping[str, Recorder] | None) -> dict[str, Recorder]:
    record = {} if record is None else record
    if not isinstance(record, Mapping) or not all(map(_is_recorder, record.values())):
        raise TypeError('record must map names to recorders, as in {"best": im.BestAt([10, 100])}.')
    for name in record:
        if not isinstance(name, str) or "/" in name or name == "smallest":
            raise ValueError(f'A recorder cannot be named {name!r}: use a string without "/", other than "smallest".')
    return {**record, **({} if keep is None else {"smallest": Smallest(checks.size("keep", keep))})}
