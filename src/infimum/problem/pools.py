"""Runs the calls of a block: in this process, on worker processes, or through a user's ``map``."""

import concurrent.futures
import functools
import operator
import pickle
from collections.abc import Callable, Iterable
from typing import Any

from infimum.base.machine import usable_cores

# Idle workers are kept this long, so that a notebook's next search does not wait for new ones.
_IDLE_SECONDS = 300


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


def run(workers: Any, function: Callable[..., Any], tasks: Iterable[Any], keep: Callable[[int, Any], None]) -> None:
    """Call ``keep(i, function(*task))`` for each task that finishes, even if another raises."""
    if workers is None:
        for number, task in enumerate(tasks):
            keep(number, function(*task))
        return
    try:
        if callable(workers):
            _through_map(workers, function, list(tasks), keep)
        else:
            _on_processes(workers, function, tasks, keep)
    except concurrent.futures.BrokenExecutor as error:
        raise RuntimeError(
            "A worker died, or could not load the objective. It may have crashed or run out of memory: "
            f"try the objective without workers. ({error})"
        ) from error


def _through_map(mapper: Any, function: Callable[..., Any], tasks: list[Any], keep: Callable[[int, Any], None]) -> None:
    # A partial of a built-in, so that a worker need not import this library, nor JAX.
    calls = [functools.partial(function, *task) for task in tasks]
    for number, result in enumerate(mapper(operator.call, calls)):
        keep(number, result.result() if hasattr(result, "result") else result)  # A Dask client maps to futures.


class _Parcel:
    """Arrives in a worker as the function, which is packed once for the block and not once a point."""

    def __init__(self, function: Callable[..., Any]) -> None:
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


def _on_processes(count: int, function: Callable[..., Any], tasks: Any, keep: Callable[[int, Any], None]) -> None:
    import loky  # It starts fresh interpreters, never a fork of this one, and can send them a lambda.

    pool = loky.get_reusable_executor(count, timeout=_IDLE_SECONDS)
    parcel: Any = _Parcel(function)
    futures = [pool.submit(parcel, *task) for task in tasks]
    try:
        concurrent.futures.wait(futures)
    except BaseException:
        finished = [future.done() for future in futures]
        pool.shutdown(wait=False, kill_workers=True)
        for number, future in enumerate(futures):
            if finished[number] and future.exception() is None:
                keep(number, future.result())
        raise
    for number, future in enumerate(futures):
        if future.exception() is None:
            keep(number, future.result())
    for future in futures:
        future.result()
