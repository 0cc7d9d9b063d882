"""Runs the calls of a block: in this process, on worker processes, or through a user's ``map``."""

import concurrent.futures
import copy
import functools
import operator
import pickle
from collections.abc import Callable, Iterable
from typing import Any

from infimum.base.arrays import AnyFunction
from infimum.base.machine import usable_cores
from infimum.problem import processes


def width(workers: Any) -> int:
    """The number of calls that can run at once. Of an unknown ``map``, one a core is assumed."""
    if not callable(workers):
        return workers or 1
    pool = getattr(workers, "__self__", None)
    for name in ("_max_workers", "_processes", "num_workers"):  # Executors, multiprocessing and MPI.
        if isinstance(count := getattr(pool, name, None), int):
            return count
    client: Any = getattr(pool, "_client", pool)  # Dask.
    return max(sum(client.nthreads().values()), 1) if hasattr(client, "nthreads") else usable_cores()


def run(workers: Any, function: AnyFunction, tasks: Iterable[Any], keep: Callable[[int, Any], None]) -> None:
    """Call ``keep(i, function(*task))`` for each task that finishes, even if another raises."""
    if workers is None:
        for number, task in enumerate(tasks):
            keep(number, function(*task))
        return
    try:
        if callable(workers):
            _through_map(workers, _Copying(function), list(tasks), keep)
        else:
            _on_processes(workers, _Copying(function), tasks, keep)
    except concurrent.futures.BrokenExecutor as error:
        raise RuntimeError(
            "A worker died, or could not load the objective. It may have crashed or run out of memory: "
            f"try the objective without workers. ({error})"
        ) from error


class _Copying:
    """Copies each result, since a function may return one buffer that its next call overwrites.

    It is sent as a local function, so that a worker need not import this library.
    """

    def __init__(self, function: AnyFunction) -> None:
        self._function = function

    def __call__(self, *args: Any) -> Any:
        return copy.deepcopy(self._function(*args))

    def __reduce__(self) -> tuple[Any, ...]:
        return operator.call, (_Parcel(lambda function: lambda *args: copy.deepcopy(function(*args))), self._function)


def _through_map(mapper: Any, function: AnyFunction, tasks: list[Any], keep: Callable[[int, Any], None]) -> None:
    """A ``map`` drops every result after an exception, so none is raised inside it."""
    executor = getattr(mapper, "__self__", None)
    if isinstance(executor, concurrent.futures.Executor) and mapper == executor.map:
        _collect([executor.submit(function, *task) for task in tasks], keep)
        return
    errors = []
    for number, outcome in enumerate(mapper(_Attempt(), [functools.partial(function, *task) for task in tasks])):
        result, error = outcome.result() if hasattr(outcome, "result") else outcome  # A Dask client maps to futures.
        if error is None:
            keep(number, result)
        else:
            errors.append(error)
    if errors:
        raise errors[0]


class _Attempt:
    """Makes a call, and returns its result and its exception."""

    def __init__(self) -> None:
        # A local function is sent by value, so that a worker need not import this library, nor JAX.
        def attempt(call: Any) -> Any:
            try:
                return call(), None
            except Exception as error:
                return None, error

        self._attempt = attempt

    def __call__(self, call: Callable[[], Any]) -> Any:
        return self._attempt(call)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Parcel(self._attempt).__reduce__()


def _collect(futures: list[Any], keep: Callable[[int, Any], None], abandon: Callable[[], None] | None = None) -> None:
    """Keep all that finishes, up to Ctrl-C, and raise the first exception."""
    finished = futures
    try:
        concurrent.futures.wait(futures)
    except BaseException:
        finished = [future if future.done() else None for future in futures]
        if abandon is None:
            for future in futures:
                future.cancel()
        else:
            abandon()
        raise
    finally:
        for number, future in enumerate(finished):
            if future is not None and future.exception() is None:
                keep(number, future.result())
    for future in futures:
        future.result()


class _Parcel:
    """Arrives in a worker as the function, which is packed once for the block and not once a point."""

    def __init__(self, function: AnyFunction) -> None:
        import cloudpickle

        try:
            self._packed = cloudpickle.dumps(function)
        except (TypeError, pickle.PicklingError) as error:
            raise TypeError(
                f"The objective cannot be sent to another process ({error}). Open files, locks and connections "
                "inside it, or pass a thread pool's map as workers."
            ) from error

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (self._packed,)


def _on_processes(count: int, function: AnyFunction, tasks: Any, keep: Callable[[int, Any], None]) -> None:
    pool, futures = processes.submit(count, _Parcel(function), list(tasks))
    _collect(futures, keep, lambda: processes.kill(pool))
