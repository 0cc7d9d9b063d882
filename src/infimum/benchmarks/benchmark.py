"""A study for each problem and method."""

import collections
import dataclasses
import functools
import itertools
import math
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from infimum.base import checks
from infimum.base.arrays import AnyFunction
from infimum.base.draws import key_data
from infimum.base.per_run import Deferred, PerRun
from infimum.base.settings import without_mesh
from infimum.benchmarks.entries import Entry, checked_targets, listed, new_entry, require_names, warn_of_hidden
from infimum.benchmarks.folders import checked_root, digest, folder_name
from infimum.benchmarks.result import Benchmark
from infimum.engine.edits import entry_point
from infimum.engine.rows import Workload
from infimum.engine.target import Target
from infimum.problem.problem import Problem
from infimum.search.method import Method
from infimum.search.status import status_of
from infimum.solver.minimize import chosen_method
from infimum.studies.recording import BestAt, HittingTimes
from infimum.studies.results import Study
from infimum.studies.study import dropping_partial_studies, saved_precision, study

# The best value is kept at this many counts, whatever the budget, so that budgets share a compilation.
_COUNTS = 32
# A study gets a thread for each so many runs. With fewer, more tiles would only have more idle lanes.
_RUNS_A_THREAD = 64
_FIRST_PASS = "first pass"


@entry_point
@without_mesh
def benchmark(
    problems: Mapping[Any, Problem | tuple[Problem, Any]],
    methods: Mapping[Any, Method | Callable[[int], Method] | None],
    *,
    key: Any,
    max_evals: int | Callable[[int], int],
    runs: int | None = None,
    targets: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
    x0: Any = None,
    judge: AnyFunction | Mapping[Any, AnyFunction] | None = None,
    time_limit: float | None = None,
    threads: int | None = None,
    devices: Sequence[Any] | None = None,
) -> Benchmark:
    """Run a study of every method on every problem, and keep when each run reached each target.

    A run stops at its finest target. A study's key is made from ``key`` and its two names, so studies are independent,
    and none changes when others are added. See docs/benchmarks.md.

    Args:
        problems: By name: a problem that has a ``minimum``, or a pair ``(problem, minimum)``, whose minimum may be a
            ``PerRun``. For any other, the least value that a method finds stands in, which takes a first pass.
        methods: By name; None is the default method. One that must know the dimension, as those of evosax
            must, may be a function of it.
        max_evals: The budget of a run, or a function that gives it for a dimension.
        runs: The runs of each study; by default the rows of its ``PerRun``, or else 15.
        targets: Gaps above each run's minimum; by default COCO's 51, from 100 down to 1e-8.
        checkpoint: One folder for all the studies. A later call computes only what is not there.
        x0: The start of every run: one for all problems, a mapping by their names, or a function of the dimension.
        judge: As in ``study``: one for all problems, or a mapping by their names. A noisy problem needs one.
        time_limit: Seconds after which the problems that every method has finished are returned, with a warning.
            Ctrl-C arrives with them as ``error.result``.
        threads, devices: As in ``study``. Several small studies share the threads.

    >>> suite = {dim: im.problems.sphere(dim) for dim in (2, 3)}
    >>> done = im.benchmark(suite, {"local": im.SolisWets(), "blind": im.PureRandomSearch()}, key=0, max_evals=999)
    >>> float(done.compare("local", "blind").value), float(done.ecdf("local", 999).value)
    (1.0, 1.0)
    """
    if checks.is_tracing(key):
        raise TypeError("benchmark runs on the host and cannot be traced. Call it outside jit and vmap.")
    workload, target = Workload.of(time_limit, progress, threads, devices), Target.on(devices)
    require_names("problems", problems, '{"f1": im.problems.bbob(1, 5)}')
    require_names("methods", methods, '{"default": None, "local": im.SolisWets()}')
    for method in methods.values():
        if not isinstance(method, Deferred) and not _is_maker(method):
            chosen_method(method, False)
    targets = checked_targets(targets)
    root = checked_root(checkpoint)
    starts, judges = _by_problem("x0", x0, problems), _by_problem("judge", judge, problems)
    entries = [
        new_entry(name, given, methods, runs, max_evals, _begun(root, name, methods), starts[name], judges[name])
        for name, given in problems.items()
    ]
    made = {name: _made_once(given) for name, given in methods.items()}
    studies = _Studies(made, targets, np.asarray(key_data(key)).tolist(), root, workload, target)
    first_pass = studies.run([entry for entry in entries if entry.minimum is None])
    entries = [_with_least(e, first_pass) if e.minimum is None and studies.cover(e, first_pass) else e for e in entries]
    entries = [entry for entry in entries if entry.minimum is not None]
    warn_of_hidden(entries, targets)
    done = studies.run(entries)
    _warn_of_lower_values(entries, done, targets)
    entries = [entry for entry in entries if studies.cover(entry, done)]
    found = Benchmark(entries, list(methods), targets, done, status_of(workload.driver, len(entries) == len(problems)))
    shortfall = f"with {len(entries):,} of {len(problems):,} problems finished" * (len(entries) < len(problems))
    return workload.driver.delivered(found, shortfall)


def _by_problem(argument: str, given: Any, problems: Mapping[Any, Any]) -> dict[Any, Any]:
    """A mapping by problem, or one value for all. A start may itself be a dict, so its keys decide."""
    if not isinstance(given, Mapping) or (argument == "x0" and not given.keys() & problems.keys()):
        return dict.fromkeys(problems, given)
    if unknown := given.keys() - problems.keys():
        raise ValueError(f"{argument} names {listed(unknown)}, but the problems are {listed(problems)}.")
    return {name: given.get(name) for name in problems}


def _begun(root: Path | None, name: Any, methods: Any) -> Any:
    """The precision of a problem's saved studies, if it has any."""
    names = (folder_name(name, method, *more) for method in methods for more in ([], [_FIRST_PASS]))
    return root and next(filter(None, (saved_precision(root / folder) for folder in names)), None)


def _is_maker(method: Any) -> bool:
    return callable(method) and not isinstance(method, type | Method | Deferred)


def _made_once(method: Any) -> Any:
    """A function of the dimension is called once for each, since a new evosax strategy would compile anew."""
    return functools.cache(method) if _is_maker(method) else method


def _timing(entry: Entry, targets: Any) -> dict[str, Any]:
    """The arguments with which ``study`` times the targets, and stops at the last.

    A first pass has them too, out of reach, so that the second is the same program and repeats its runs.
    """
    levels = entry.levels(targets)
    given: Any = PerRun if levels.ndim > 1 else lambda values: values
    finest = np.min(levels, axis=-1, where=levels > -np.inf, initial=np.inf)
    counts = np.rint(np.geomspace(1, entry.max_evals, _COUNTS))
    return {
        "target": given(np.where(finest < np.inf, finest, -np.inf)[()]),
        "record": {"hits": HittingTimes(given(levels)), "best": BestAt(counts)},
    }


def _with_least(entry: Entry, studies: Mapping[Any, Study]) -> Entry:
    """With the least value found as its minimum: for each run, if runs have problems of their own."""
    own = [done for (name, _), done in studies.items() if name == entry.name]
    values = np.array([done.recorded["best"].min(axis=1) for done in own], np.float64)  # A judge's score may rise.
    least = np.asarray(values.min(axis=0 if isinstance(entry.problem, Deferred) else None))
    if not np.isfinite(least).all():
        raise ValueError(f"No finite minimum of problems[{entry.name!r}] was found. Pass (problem, minimum).")
    return dataclasses.replace(entry, minimum=least, is_stated=False)


def _warn_of_lower_values(entries: list[Entry], done: Mapping[Any, Study], targets: Any) -> None:
    minima = {entry.name: entry.minimum for entry in entries}
    for (problem, method), found in done.items():
        below = minima[problem] - found.fun
        if np.any(below > math.sqrt(np.finfo(found.fun.dtype).eps) * np.maximum(np.abs(minima[problem]), targets[0])):
            checks.warn(
                f"{method!r} went {below.max():.3g} below the minimum of {problem!r}, so that minimum is wrong, and "
                "its targets are too easy. Pass (problem, minimum) with the right one."
            )
            return


@dataclasses.dataclass(frozen=True)
class _Studies:
    """What the studies of one benchmark share."""

    methods: Mapping[Any, Any]
    targets: Any
    key: list[int]
    root: Path | None
    workload: Workload
    target: Target

    def cover(self, entry: Entry, done: Mapping[Any, Study]) -> bool:
        """Whether every method has finished this problem."""
        return all((entry.name, method) in done for method in self.methods)

    def run(self, entries: list[Entry]) -> dict[Any, Study]:
        """Each finished study by its two names."""
        if not entries:
            return {}
        driver, progress, asked, _ = self.workload
        cores = (asked or self.target.threads) if jax.process_count() == 1 else 1
        threads = math.ceil(max(entry.runs for entry in entries) / _RUNS_A_THREAD)
        # An objective that calls Python need not be safe to call from two threads.
        # Nor can JAX trace with one array in two precisions at once.
        is_alone = any(entry.calls_python or entry.dtype != entries[0].dtype for entry in entries)
        at_once = 1 if is_alone else max(cores // threads, 1)

        def one(pair: tuple[Entry, Any]) -> None:
            if not (found := self._study(*pair, threads if at_once > 1 else asked)).is_partial:
                done[pair[0].name, pair[1]] = found

        def order(pair: tuple[Entry, Any]) -> Any:
            seen[program := _program(pair[0], self._method(*pair))] += 1
            return not self._is_saved(*pair), seen[program] > 1, -pair[0].max_evals

        # Saved studies go first, so that a changed setting is noticed at once. Then the first of each program, so that
        # no thread waits for another's compilation; then the longest.
        seen, done = collections.Counter[Any](), dict[Any, Study]()
        pairs = sorted(itertools.product(entries, self.methods), key=order)
        is_shown = progress and jax.process_index() == 0
        with driver.showing(is_shown, "study", len(pairs)), dropping_partial_studies():
            driver.map(one, pairs, at_once)
        return done

    def _method(self, entry: Entry, name: Any) -> Any:
        return self.methods[name](entry.dim) if _is_maker(self.methods[name]) else self.methods[name]

    def _folder(self, entry: Entry, method: Any) -> Path | None:
        if entry.minimum is None:
            return self.root and self.root / folder_name(entry.name, method, _FIRST_PASS)
        # A new method may lower a minimum that was only found, and that is no change of settings.
        found = () if entry.is_stated else (digest(entry.minimum.tolist()).hex()[:8],)
        return self.root and self.root / folder_name(entry.name, method, *found)

    def _is_saved(self, entry: Entry, method: Any) -> bool:
        return (folder := self._folder(entry, method)) is not None and folder.exists()

    def _study(self, entry: Entry, method: Any, threads: int | None) -> Study:
        try:
            return study(
                entry.problem,
                self._method(entry, method),
                key=int.from_bytes(digest(self.key, entry.name, method)[:8], "big"),
                runs=entry.runs,
                max_evals=entry.max_evals,
                checkpoint=self._folder(entry, method),
                progress=False,
                threads=threads,
                devices=self.target.devices,
                time_limit=self.workload.driver.time_left,
                x0=entry.x0,
                judge=entry.judge,
                **_timing(entry, self.targets),
            )
        except Exception as error:
            error.add_note(f"In the study of method {method!r} on problem {entry.name!r}.")
            raise


def _program(entry: Entry, method: Any) -> Any:
    """The same for studies that share a compilation."""
    leaves, structure = jax.tree.flatten((entry.first, method))
    return structure, tuple(map(np.shape, leaves)), isinstance(entry.problem, Deferred), np.ndim(entry.minimum)
