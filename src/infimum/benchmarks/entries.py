"""A benchmark's problems, checked, with the values that their runs must reach."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from infimum.base import checks
from infimum.base.arrays import real_dtype
from infimum.base.per_run import Deferred, PerRun, varies
from infimum.benchmarks.folders import label
from infimum.engine.precision import NARROW, WIDE, switched
from infimum.problem.inspection import inspect
from infimum.problem.objectives import is_fit
from infimum.problem.precision import precision_of
from infimum.problem.problem import Problem
from infimum.problems import coco_stages
from infimum.search.judging import as_judge
from infimum.studies.rows import Rows, run_count

# From 100 down to 1e-8, five to a decade. Reading them from text makes the decades exact.
COCO_TARGETS = np.array([float(f"{10 ** (fifths / 5):.15g}") for fifths in range(10, -41, -1)])
_COCO_RUNS = 15
# The value, the minimum and the target are each rounded, so a gap of fewer roundings than this means little.
_ROUNDINGS = 4
# A message lists at most this many names.
_LISTED = 5


@dataclasses.dataclass(frozen=True)
class Entry:
    """A problem as it was given, and as its first run sees it. ``minimum`` is a number, one for each run, or None."""

    name: Any
    problem: Any
    first: Problem
    runs: int
    max_evals: int
    minimum: Any
    is_stated: bool = True
    # That of its studies.
    dtype: Any = None
    x0: Any = None
    judge: Any = None

    @property
    def dim(self) -> int:
        return int(self.first.domain.dim)

    @property
    def calls_python(self) -> bool:
        judge = as_judge(self.judge, self.first)
        return not (self.first.may_mask and (judge is None or judge.may_mask))

    @property
    def coco(self) -> tuple[int, Any] | None:
        """For a ``bbob`` problem, its function's number and each run's instance."""
        bounds = self.first.domain.users_bounds if self.first.fun is coco_stages.evaluate else None
        if bounds is None or np.any(np.abs(np.array(bounds)) != 5):
            return None
        function, instance = self.problem.named()["args"] if isinstance(self.problem, Deferred) else self.problem.args
        return int(function.number), np.broadcast_to(getattr(instance.number, "values", instance.number), self.runs)

    def hidden(self, targets: Any) -> Any:
        """Which gaps are lost in the rounding of the minimum: a row, or one for each run."""
        return targets < _ROUNDINGS * np.finfo(self.dtype).eps * np.abs(self.minimum)[..., None]

    def levels(self, targets: Any) -> Any:
        """The values to reach, shaped like ``hidden``, with -inf for those that are hidden or not yet known."""
        if self.minimum is None:
            return np.full((self.runs, len(targets)) if varies(self.problem) else len(targets), -np.inf)
        return np.where(self.hidden(targets), -np.inf, np.asarray(self.minimum)[..., None] + targets)


def listed(names: Any) -> str:
    """A few of the names, for a message."""
    names = list(map(repr, names))
    return ", ".join(names[:_LISTED]) + (f" and {len(names) - _LISTED} more" if len(names) > _LISTED else "")


def require_names(argument: str, given: Any, example: str) -> None:
    """Raise unless this is a mapping whose names differ as text, from which keys and folders are made."""
    if not isinstance(given, Mapping):
        raise TypeError(f"{argument} must be a mapping by name, as in {example}.")
    if not given or len(set(map(label, given))) < len(given):
        raise ValueError(f"{argument} needs at least one entry, and names that differ as text, as in {example}.")


def checked_targets(targets: Any) -> Any:
    """The gaps, from the widest down."""
    if targets is None:
        return COCO_TARGETS
    if varies(targets) or np.ndim(targets) > 1 or not np.size(targets):
        raise ValueError("targets must be a list of gaps above each problem's minimum, such as [1, 1e-2, 1e-4].")
    checks.require("targets", np.asarray(targets), lambda v: (v >= 0) & (v < np.inf), "finite gaps of at least 0")
    return np.unique(np.asarray(targets, np.float64))[::-1]


def new_entry(
    name: Any, given: Any, methods: Mapping[Any, Any], runs: Any, max_evals: Any, begun: Any, x0: Any, judge: Any
) -> Entry:
    """Check one problem, or one pair of a problem and its minimum. Its saved studies have ``begun`` in that type."""
    problem, minimum = given if isinstance(given, tuple) and len(given) == 2 else (given, _own_minimum(given))
    if not issubclass(problem.cls if isinstance(problem, Deferred) else type(problem), Problem):
        raise TypeError(f"problems[{name!r}] must be a Problem or (problem, minimum), not {type(problem).__name__}.")
    inputs = {f"problems[{name!r}]": (problem, minimum), "x0": x0} | {f"methods[{n!r}]": m for n, m in methods.items()}
    runs = run_count(inputs, _COCO_RUNS if runs is None and not varies(list(inputs.values())) else runs)
    if runs < 2:
        raise ValueError(f"Errors come from the runs, so problems[{name!r}] needs at least 2 runs.")
    first = Rows(lambda problem: problem.plain(), {"problem": problem}, runs).first
    dtype = precision_of(problem, (), begun)
    if dtype == begun == NARROW and is_fit(first.fun):  # So do those of any new method.
        problem = problem.replace(dtype=dtype)
    elif dtype == WIDE != real_dtype() and first.dtype is None:
        with switched(WIDE, problem):
            try:
                inspect(problem, is_strict=True)
            except TypeError:  # Its studies will say so.
                dtype = NARROW
    if first.noisy and judge is None:
        raise ValueError(
            f"problems[{name!r}] is noisy, and one lucky reading would count as reaching a target. "
            "Pass judge=f, the objective without its noise; or use study, and compare its fun, a fresh estimate."
        )
    budget: Callable[[int], Any] = max_evals if callable(max_evals) else lambda dim: max_evals
    max_evals = checks.count("max_evals", budget(first.domain.dim))
    minimum, x0 = _checked_minimum(name, minimum, runs), x0(first.domain.dim) if callable(x0) else x0
    return Entry(name, problem, first, runs, max_evals, minimum, dtype=dtype, x0=x0, judge=judge)


def _own_minimum(problem: Any) -> Any:
    if isinstance(problem, Deferred):
        return problem.named().get("minimum", getattr(problem.cls, "minimum", None))
    return getattr(problem, "minimum", None)


def _checked_minimum(name: Any, minimum: Any, runs: int) -> Any:
    if minimum is None:
        return None
    values = np.asarray(minimum.values if isinstance(minimum, PerRun) else minimum)
    if values.dtype.kind not in "iuf" or values.shape not in ((), (runs,)) or not np.isfinite(values).all():
        raise ValueError(f"The minimum of problems[{name!r}] must be a finite number, or one for each of {runs} runs.")
    return values.astype(np.float64)


def warn_of_hidden(entries: list[Entry], targets: Any) -> None:
    """Say which targets rounding hides."""
    widest = {e.name: np.max(e.hidden(targets) * targets) for e in entries if e.hidden(targets).any()}
    if widest:
        dtype = min(entry.dtype for entry in entries if entry.name in widest)
        cure = "Enable x64 (JAX_ENABLE_X64=1), or pass" if dtype == np.float32 else "Pass"
        checks.warn(
            f"Rounding in {dtype.name} hides the finest targets, up to {max(widest.values()):.2g}, beside the "
            f"minima of {listed(widest)}. They count as missed, and result.hidden marks them. {cure} wider targets."
        )
