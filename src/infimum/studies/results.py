"""What ``study`` returns."""

import functools
import math
import os
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from infimum.base.layout import Layout
from infimum.base.per_run import PerRun
from infimum.inference.run_lengths import RunLengths
from infimum.search.display import Table
from infimum.search.job import HITTING_TIME
from infimum.search.status import Status, describe, named
from infimum.storage import archive
from infimum.storage.columns import INPUTS, RunSet, from_ranges, restore, to_ranges

_FIELDS = ("fun", "nfev", "njev", "nit", "status", "success")


class Study(Table):
    """The results of many runs, as NumPy arrays whose first axis is the run.

    ``x``, ``fun``, ``nfev``, ``njev``, ``nit``, ``status`` and ``success`` are as in a
    ``Result``. ``smallest`` holds what ``keep`` asked for and ``recorded`` what ``record``
    did. ``settings`` says how the study was made.

    >>> done = im.study(im.problems.sphere(2), im.SolisWets(), key=0, runs=50, max_evals=999, target=1e-4)
    >>> len(done), done.x.shape, bool(done.success.all())
    (50, (50, 2), True)
    """

    fun: Any
    nfev: Any
    njev: Any
    nit: Any
    status: Any
    success: Any

    def __init__(self, manifest: dict[str, Any], runs: RunSet, columns: Mapping[str, Any], nesting: Any = None) -> None:
        self._manifest, self._runs, self._columns = manifest, runs, columns
        # A live study keeps the user's own container types; a loaded one has only JSON's.
        self._nesting = nesting or {name: restore(tree) for name, tree in manifest["nesting"].items()}

    def __len__(self) -> int:
        return len(self._runs)

    def __getattr__(self, name: str) -> Any:
        if name not in _FIELDS:
            raise AttributeError(
                f"A Study has no {name!r}; its fields are x, {', '.join(_FIELDS)}, smallest, recorded."
            )
        vars(self)[name] = named(self._columns[name]) if name == "status" else self._columns[name]
        return vars(self)[name]

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *_FIELDS})

    @functools.cached_property
    def x(self) -> Any:
        """Each run's best point."""
        shapes = tuple(map(tuple, self._manifest["x_shapes"]))
        leaves = Layout(jax.tree.structure([0] * len(shapes)), shapes).unflatten(self._columns["x"])
        return jax.tree.map(leaves.__getitem__, self._nesting["x"])

    @functools.cached_property
    def smallest(self) -> Any:
        """Each run's ``keep`` least values in order, or None."""
        return self._columns.get("recorded/smallest")

    @functools.cached_property
    def recorded(self) -> dict[str, Any]:
        """Each recorder's values, by its name."""
        return dict(jax.tree.map(self._columns.__getitem__, self._nesting["recorded"]))

    @property
    def index(self) -> Any:
        """The number of each run; it has gaps only in an unfinished checkpoint, or if the study ``is_partial``."""
        return from_ranges(self._runs.ranges)

    @property
    def is_partial(self) -> bool:
        """Whether ``time_limit`` or Ctrl-C cut the study short. Its runs are then the quick ones: no fair sample."""
        return bool(self._manifest.get("partial"))

    def _require_fair(self) -> None:
        if self.is_partial:
            raise ValueError(
                "time_limit or Ctrl-C cut this study short, so it holds only the runs that finished first, and "
                "statistics of them are biased. Finish it from its checkpoint, or ask for fewer runs."
            )

    @property
    def message(self) -> Any:
        """Each run's status in words."""
        return describe(self.status)

    @property
    def settings(self) -> dict[str, Any]:
        """The problem, method, key, budget and library versions."""
        return {**self._manifest["settings"], "versions": self._manifest["versions"]}

    def hitting_times(self, target: Any = None) -> RunLengths:
        """The evaluation at which each run reached a target, even inside a block, with misses censored.

        ``target`` is the study's own by default, or else the only one recorded. It may be any that ``HittingTimes``
        recorded: a number, or one for each run. Under noise with no judge, a run must end there to count.
        """
        self._require_fair()
        target = target.values if isinstance(target, PerRun) else target
        if np.shape(target) not in ((), (len(self),)):
            raise ValueError(f"target must be a number, or one for each of {len(self):,} runs, not {np.shape(target)}.")
        own = self._columns.get(f"{INPUTS}target") if self.settings["target"] == "per run" else self.settings["target"]
        if self.settings["target"] is not None and (target is None or np.all(np.asarray(target) == own)):
            is_hit = self.status == Status.TARGET_REACHED
            if HITTING_TIME in self._manifest["columns"]:
                return self._lengths(self._columns[HITTING_TIME], is_hit)
            # One point a step needs no such column. An older file of blocks lacks it, and counts them whole.
            recorded = None if own is None else self._recorded_times(own)
            return self._lengths(self.nfev if recorded is None else recorded.evals, is_hit)
        if (recorded := self._recorded_times(target)) is None:
            raise ValueError(
                f"No hitting times of target {target} were kept. Pass study a target, or record HittingTimes(targets) "
                "and ask for one of those."
            )
        return recorded

    def _lengths(self, evals: Any, hit: Any) -> RunLengths:
        return RunLengths(evals, hit, self.settings.get("max_evals"))

    def _recorded_targets(self) -> Iterator[tuple[str, Any]]:
        """The name of each ``HittingTimes``, and its targets in one row or in a row for each run."""
        for name, grid in self._manifest["grids"].items():
            if "targets" in grid:
                varies = f"targets/{name}" in self._manifest["columns"]
                yield name, self._columns[f"targets/{name}"] if varies else np.array([grid["targets"]])

    def _recorded_times(self, target: Any) -> RunLengths | None:
        recorded = dict(self._recorded_targets())
        if target is None:
            if sum(targets.shape[1] for targets in recorded.values()) != 1:
                return None
            target = next(iter(recorded.values()))[:, 0]
        for name, targets in recorded.items():
            wanted = np.asarray(target, targets.dtype).reshape(-1, 1)
            is_wanted = (targets == wanted) | (np.isnan(targets) & np.isnan(wanted))
            if not is_wanted.any(axis=1).all():
                continue
            if self.settings["problem"]["noisy"] and "judge" not in self.settings:  # One lucky reading proves nothing.
                return self._lengths(self.nfev, self.fun <= wanted[:, 0].astype(self.fun.dtype))
            times = self._columns[f"recorded/{name}"][np.arange(len(self)), is_wanted.argmax(axis=1)]
            return self._lengths(np.where(times > 0, times, self.nfev), times > 0)
        return None

    def convergence(self) -> tuple[Any, Any]:
        """The evaluation counts that ``BestAt`` recorded, and each run's best value at them."""
        self._require_fair()
        for name, grid in self._manifest["grids"].items():
            if "evals" in grid:
                return np.array(grid["evals"]), self._columns[f"recorded/{name}"]
        raise ValueError('No convergence was kept. Pass study record={"best": im.BestAt(evals)}.')

    def chunks(self, size: int = 1_000_000) -> Iterator["Study"]:
        """Consecutive parts of at most ``size`` runs, to reduce a study too large to hold."""
        for first in range(0, int(self._runs.ranges[-1, 1]), size):
            indices = np.arange(first, min(first + size, self._runs.ranges[-1, 1]))
            indices = indices[self._runs.holds(indices)]
            runs = RunSet([to_ranges(indices)], first + size)
            if isinstance(self._columns, archive.StoredColumns):
                yield Study(self._manifest, runs, self._columns.restricted(runs), self._nesting)
            else:
                rows = self._runs.rank(indices)
                yield Study(self._manifest, runs, {name: c[rows] for name, c in self._columns.items()}, self._nesting)

    def to_pandas(self) -> Any:
        """A table with a row for each run, and a column for each scalar field and each number of a ``PerRun``.

        Those are named by their place, such as ``method.contraction`` or ``x0[1]``. An input with more than 16
        numbers a run is left out.
        """
        import pandas

        table: dict[str, Any] = {}
        for name, column in self._manifest["columns"].items():
            if name.startswith(INPUTS):
                values = self._columns[name]
                label = name if name.removeprefix(INPUTS) in table else name.removeprefix(INPUTS)
                table |= {f"{label}{list(at) or ''}": values[:, *at] for at in np.ndindex(*column["shape"])}
            elif not column["shape"] and name != HITTING_TIME:
                label = name if name.removeprefix("recorded/") in _FIELDS else name.removeprefix("recorded/")
                table[label] = self._columns[name]
        return pandas.DataFrame(table, index=pandas.Index(self.index, name="run"))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the study to one file, atomically, for ``load_study``. See docs/studies.md."""
        archive.save_study(path, self._manifest, self._runs, self._columns)

    def _rows(self) -> dict[str, str]:
        method = self.settings["method"]
        rows = {"method": (method["method"] if "rules" in method else method)["type"], "runs": f"{len(self):,}"}
        if self.is_partial:
            return rows | {"runs": f"{len(self):,} that finished first: no fair sample"}
        if not len(self) or isinstance(self._columns, archive.StoredColumns):
            return rows
        error = self.nfev.std(ddof=int(len(self) > 1)) / math.sqrt(len(self))
        counts = enumerate(np.bincount(self.status))
        return rows | {
            "fun": f"median {np.quantile(self.fun, 0.5, method='lower'):.6g}, least {self.fun.min():.6g}",
            "nfev": f"mean {self.nfev.mean():.6g} ± {error:.2g}",
            "status": ", ".join(f"{count:,} {Status(code).name}" for code, count in counts if count),
        }


def load_study(path: str | os.PathLike[str]) -> Study:
    """Read a file written by ``Study.save``, or the finished runs in a checkpoint folder.

    >>> done = im.study(im.problems.sphere(2), im.SolisWets(), key=0, runs=5, max_evals=9)
    >>> done.save("five.npz")
    >>> bool((im.load_study("five.npz").fun == done.fun).all())
    True
    """
    return Study(*archive.read_study(path))
