"""A grid of studies as a tidy table."""

import collections
import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from infimum.base import checks
from infimum.base.arrays import AnyFunction
from infimum.benchmarks.folders import checked_root, folder_name, label
from infimum.engine.driver import Driver, keeping
from infimum.inference.measurement import mean
from infimum.search.status import Status
from infimum.studies.results import Study
from infimum.studies.study import dropping_partial_studies, study


def sweep(
    build: AnyFunction,
    grid: Mapping[str, Iterable[Any]],
    *,
    summary: Callable[[Study], Mapping[str, Any]] | None = None,
    progress: bool = True,
    time_limit: float | None = None,
    **options: Any,
) -> Any:
    """Run a study at every point of a grid, and return a pandas table with a row for each.

    Points that differ only in numbers, such as a method's constants, share one compilation.
    All use the same key. The columns are the grid's, the share of runs with ``success``, the
    median ``fun`` and the mean ``nfev``. With a target they also give the hitting time's mean
    ``evals``, which is NaN if any run missed, its ``median`` and the expected running time
    ``ert``. Each estimate has a column ``..._stderr``. The last two have lopsided intervals, whose
    ends are in ``..._lower`` and ``..._upper``.

    Args:
        build: Takes the grid's names as keywords. Returns ``(problem, method)``, or those and
            a dict of further arguments for ``study``.
        grid: The values of each name. Values given as a dict appear in the table by their keys.
        summary: Gives further columns from each ``Study``: numbers or ``Measurement``s.
        time_limit: Seconds after which the rows of the finished studies are returned, with a warning. Ctrl-C arrives
            with them as ``error.result``. The table's ``attrs`` have the ``status`` and its ``message``.
        options: Arguments of ``study``, such as ``key``, ``runs`` and ``max_evals``. A ``checkpoint`` is one folder
            for all the studies, and a later call computes only the points that are not there.

    >>> table = im.sweep(lambda dim: (im.problems.sphere(dim), im.SolisWets()), {"dim": [2, 4]},
    ...                  key=0, runs=100, max_evals=5000, target=1e-6)
    >>> table[["dim", "success"]].values.tolist()
    [[2.0, 1.0], [4.0, 1.0]]
    """
    pandas = checks.plotting_library("pandas")
    if not isinstance(grid, Mapping) or not all(
        isinstance(v, Iterable) and not isinstance(v, str) for v in grid.values()
    ):
        raise TypeError('grid must map each name to a list of values, as in {"dim": [2, 5, 10]}.')
    root, seen = checked_root(options.pop("checkpoint", None)), collections.Counter[str]()
    axes = [list(v.items()) if isinstance(v, Mapping) else [(_plain(a), _plain(a)) for a in v] for v in grid.values()]
    rows, driver, count = list[Any](), Driver(time_limit), math.prod(map(len, axes))

    def table(if_unfinished: Status) -> Any:
        found, status = pandas.DataFrame(rows), Status.FINISHED if len(rows) == count else if_unfinished
        found.attrs.update(status=status, message=status.message)
        return found

    with (
        driver.showing(progress, "study", count),
        keeping(lambda: table(Status.INTERRUPTED)),
        dropping_partial_studies(),
    ):
        for point in itertools.product(*axes):
            built = build(**{name: value for name, (_, value) in zip(grid, point, strict=True)})
            if not isinstance(built, tuple) or len(built) not in (2, 3):
                raise TypeError(f"build must return (problem, method) or (problem, method, options), not {built!r}.")
            labels = {name: shown for name, (shown, _) in zip(grid, point, strict=True)}
            own: dict[str, Any] = {"checkpoint": root and root / _folder(labels, seen), "time_limit": driver.time_left}
            done = study(built[0], built[1], progress=False, **options | own | (built[2] if len(built) > 2 else {}))
            if done.is_partial and driver.is_over:
                break
            rows.append(labels | _columns({**_usual(done), **(summary(done) if summary else {})}, labels))
            driver.show(rows.__len__)
    shortfall = f"with {len(rows):,} of {count:,} studies finished" * (len(rows) < count)
    return driver.delivered(table(Status.TIME_LIMIT), shortfall)


def _folder(labels: Mapping[str, Any], seen: collections.Counter[str]) -> str:
    """Points that read alike, as two lambdas do, are told apart by their order."""
    name = folder_name(*(f"{axis}={label(value)}" for axis, value in sorted(labels.items())))
    seen[name] += 1
    return name if seen[name] == 1 else f"{name}-{seen[name]}"


def _plain(value: Any) -> Any:
    return value.item() if getattr(value, "shape", None) == () else value


def _usual(done: Study) -> dict[str, Any]:
    done._require_fair()
    found = {"runs": len(done), "success": mean(done.success), "fun": np.median(done.fun), "nfev": mean(done.nfev)}
    if done.settings["target"] is None:
        return found
    times, misses = done.hitting_times(), int(np.sum(done.status != Status.TARGET_REACHED))
    lopsided = {"median": times.quantile(0.5), "ert": times.expected_running_time()}
    ends = {f"{name}_{end}": getattr(value, end) for name, value in lopsided.items() for end in ("lower", "upper")}
    return found | {"censored": misses, "evals": times.mean()} | lopsided | ends


def _columns(found: Mapping[str, Any], labels: Mapping[str, Any]) -> dict[str, Any]:
    for name in found.keys() & labels.keys():
        raise ValueError(f"The grid's name {name!r} is also a column of results: rename it.")
    columns: dict[str, Any] = {}
    for name, value in found.items():
        columns |= {name: value.value, f"{name}_stderr": value.stderr} if hasattr(value, "stderr") else {name: value}
    return columns
