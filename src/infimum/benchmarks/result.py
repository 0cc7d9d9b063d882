"""What ``benchmark`` returns."""

import copy
import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from infimum.base import checks
from infimum.benchmarks import coco_format, statistics
from infimum.benchmarks.entries import COCO_TARGETS, Entry, listed
from infimum.benchmarks.folders import label
from infimum.inference.measurement import Measurement
from infimum.inference.run_lengths import RunLengths
from infimum.search.display import Table
from infimum.search.status import Status
from infimum.studies.results import Study

# A target may be named by its first few digits.
_SAME_TARGET = 1e-3


class Benchmark(Table):
    """The studies of a benchmark, as ``result[problem, method]``, and the statistics across them.

    ``problems`` and ``methods`` list the names, and ``targets`` the gaps from the widest down. By problem, ``dims``
    has the dimension, ``minima`` each run's minimum, and ``hidden`` a row for each run that marks the targets
    that rounding hides. Those count as missed. Errors are those of repeating the runs on these same problems.
    ``status`` and ``message`` say whether all the problems were finished.

    >>> done = im.benchmark({"bowl": im.problems.sphere(2)}, {"local": im.SolisWets()}, key=0, max_evals=999)
    >>> len(done["bowl", "local"]), len(done.to_pandas())
    (15, 765)
    """

    def __init__(
        self,
        entries: list[Entry],
        methods: list[Any],
        targets: Any,
        studies: Mapping[Any, Study],
        status: Status = Status.FINISHED,
    ) -> None:
        self.status, self.message = status, status.message
        self.methods, self.targets, self._studies = methods, targets.copy(), studies
        self.problems = [entry.name for entry in entries]
        self.dims = {entry.name: entry.dim for entry in entries}
        self.minima = {entry.name: np.broadcast_to(entry.minimum, entry.runs) for entry in entries}
        self.hidden = {e.name: np.broadcast_to(e.hidden(targets), (e.runs, len(targets))) for e in entries}
        self._levels = {entry.name: entry.levels(targets) for entry in entries}
        self._found = {entry.name for entry in entries if not entry.is_stated}
        self._coco = {entry.name: entry.coco for entry in entries}

    def __getitem__(self, names: tuple[Any, Any]) -> Study:
        if not isinstance(names, tuple) or len(names) != 2:
            raise TypeError("A benchmark takes two names, as in result[problem, method].")
        _require_known("problem", names[0], self.dims)
        _require_known("method", names[1], self.methods)
        return self._studies[names]

    def select(self, problems: Iterable[Any] | None = None, *, dim: int | None = None) -> "Benchmark":
        """The same result on some of the problems: those listed, or those of one dimension."""
        names = self.problems if problems is None else [problems] if self._is_name(problems) else list(problems)
        for name in names:
            _require_known("problem", name, self.dims)
        if not isinstance(dim, int | np.integer | None):
            raise TypeError("dim must be one number. For several, list the problems' names.")
        part = copy.copy(self)
        part.problems = [name for name in dict.fromkeys(names) if dim in (None, self.dims[name])]
        if not part.problems:
            raise ValueError(f"No problem is left. The dimensions are {sorted(set(self.dims.values()))}.")
        for field in ("dims", "minima", "hidden"):
            setattr(part, field, {name: getattr(self, field)[name] for name in part.problems})
        return part

    def _is_name(self, given: Any) -> bool:
        return isinstance(given, str) or any(type(name) is type(given) and name == given for name in self.problems)

    def _times(self, problem: Any, method: Any) -> Any:
        """By run and target, the evaluation that reached it, or 0."""
        return self[problem, method].recorded["hits"]

    def _gaps(self, problem: Any, method: Any) -> Any:
        return self[problem, method].fun - self.minima[problem]

    def ecdf(self, method: Any, evals: Any, *, per_dim: bool = False) -> Measurement:
        """The share of (problem, target, run) reached within ``evals``, a number or an array.

        With ``per_dim`` they are evaluations for each variable, as in COCO's figures.
        """
        checks.require("evals", np.asarray(evals), lambda v: v >= 0, "counts of at least 0")
        parts = [
            statistics.share_reached(self._times(name, method), np.multiply(evals, self.dims[name] if per_dim else 1))
            for name in self.problems
        ]
        return statistics.pooled(parts, [part.runs for part in parts], is_skewed=True)

    def compare(self, a: Any, b: Any) -> Measurement:
        """The chance that a run of method ``a`` does better than one of ``b``, on a problem drawn at random.

        Of two runs that reached their finest target, the sooner is better. Otherwise it is the one that reached it,
        or ended nearer to its minimum. Ties count half, so an interval that excludes 0.5 is a verdict.
        """
        parts = [statistics.chance_of_less(self._costs(name, a), self._costs(name, b)) for name in self.problems]
        if a == b:  # The same runs, and no sample.
            parts = [statistics.Part(0.5, np.float64(0), part.runs) for part in parts]
        return statistics.pooled(parts, np.ones(len(parts)), is_skewed=False)

    def _costs(self, problem: Any, method: Any) -> Any:
        """Numbers that order the runs: below 0 by their time for those that finished, and else by their gap."""
        times, hidden = self._times(problem, method), self.hidden[problem]
        is_finished = np.all((times > 0) | hidden, axis=1) & ~hidden.all(axis=1)
        return np.where(is_finished, times.max(axis=1) - 2.0**31, np.maximum(self._gaps(problem, method), 0))

    def hitting_times(self, problem: Any, method: Any, target: float) -> RunLengths:
        """The evaluations that each run took to come within one of ``targets``, with misses censored."""
        column = np.argmin(np.abs(self.targets - target))
        if not np.isclose(self.targets[column], target, _SAME_TARGET, 0):
            raise ValueError(
                f"target must be one of the gaps in result.targets, not {target}. The nearest is "
                f"{self.targets[column]:.4g}; for others, pass benchmark targets."
            )
        times = self[problem, method].hitting_times(self._levels[problem][..., column][()])
        if count := self.hidden[problem][:, column].sum():
            checks.warn(
                f"Rounding hides the target {target:g} in {count} of {len(times.hit)} runs on {problem!r}, which count "
                "as misses. Enable x64 (JAX_ENABLE_X64=1), or choose a wider target."
            )
        return times

    def ert(self, problem: Any, method: Any, target: float) -> Measurement:
        """The expected running time to one of ``targets``: all evaluations over all hits, or inf with no hit."""
        return self.hitting_times(problem, method, target).expected_running_time()

    def ert_table(self, target: float) -> Any:
        """A pandas table of ``ert`` with a row for each problem and method, as ``plot.scaling`` takes."""
        rows = []
        for problem in self.problems:
            for method in self.methods:
                times = self.hitting_times(problem, method, target)
                found = times.expected_running_time()
                row = {"problem": problem, "method": method, "dim": self.dims[problem], "runs": len(times.hit)}
                errors = {f"ert_{name}": getattr(found, name) for name in ("stderr", "lower", "upper")}
                rows.append(row | {"hits": times.hit.sum(), "ert": found.value} | errors)
        return checks.plotting_library("pandas").DataFrame(rows)

    def to_pandas(self) -> Any:
        """A long table, with a row for each problem, method, run and target.

        ``evals`` is the evaluation that ``hit`` the target, or all that the run spent. ``gap`` is the run's last.
        """
        pandas, tables = checks.plotting_library("pandas"), []
        for problem in self.problems:
            for method in self.methods:
                times = self._times(problem, method)
                run, column = np.indices(times.shape).reshape(2, -1)
                columns = {
                    "problem": pandas.Series([problem]).array.repeat(times.size),
                    "method": pandas.Series([method]).array.repeat(times.size),
                    "dim": self.dims[problem],
                    "run": run,
                    "target": self.targets[column],
                    "evals": np.where(times.ravel() > 0, times.ravel(), self[problem, method].nfev[run]),
                    "hit": times.ravel() > 0,
                    "hidden": self.hidden[problem].ravel(),
                    "gap": self._gaps(problem, method)[run],
                }
                tables.append(pandas.DataFrame(columns))
        return pandas.concat(tables, ignore_index=True)

    def to_coco(self, folder: str | os.PathLike[str]) -> list[str]:
        """Write the ``bbob`` problems as COCO's data, and return a folder for each method, to give to ``cocopp``."""
        numbers = {name: coco for name in self.problems if (coco := self._coco[name])}
        if not numbers:
            raise ValueError("COCO's report knows only its own functions, those of problems.bbob. Use to_pandas.")
        if others := [name for name in self.problems if name not in numbers]:
            checks.warn(f"COCO's report knows only problems.bbob, so this leaves out {listed(others)}.")
        if not np.isclose(COCO_TARGETS[:, None], self.targets, _SAME_TARGET, 0).any(axis=1).all():
            checks.warn(
                "COCO's report reads its own 51 targets, and will be too gloomy of those that were not timed. "
                "Run benchmark with targets=None."
            )
        folders = coco_format.method_folders(folder, self.methods)
        for method, path in zip(self.methods, folders, strict=True):
            runs = [
                coco_format.Runs(
                    *coco, self.dims[name], self.minima[name], self._times(name, method), self[name, method]
                )
                for name, coco in numbers.items()
            ]
            coco_format.write(path, runs, self.targets)
            for doubt in coco_format.doubts(runs):
                checks.warn(doubt.format(method=repr(method)))
        return list(map(str, folders))

    def _rows(self) -> dict[str, str]:
        ending = {} if self.status == Status.FINISHED else {"status": f"{self.status.name}, so problems are missing"}
        if not self.problems:
            return ending
        runs = sorted({len(minima) for minima in self.minima.values()})
        rows = {
            "problems": f"{len(self.problems):,}, with {' or '.join(f'{count:,}' for count in runs)} runs each",
            "targets": f"{len(self.targets)}, from {self.targets[0]:.3g} to {self.targets[-1]:.3g}",
        }
        if found_only := [name for name in self.problems if name in self._found]:
            rows["minima"] = f"the least values found, for {listed(found_only)}"
        if share := np.concatenate(list(self.hidden.values())).mean():
            rows["targets"] += f"; rounding hides {share:.0%}"
        for method in self.methods:
            found = self.ecdf(method, np.inf)
            rows[repr(label(method))] = f"reached {found.value:.3f} ± {found.stderr:.3f} of them"
        return rows | ending


def _require_known(kind: str, name: Any, known: Any) -> None:
    if name not in known:
        raise KeyError(f"This benchmark has no {kind} {name!r}; it has {listed(known)}.")
