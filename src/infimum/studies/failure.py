"""The chance that a search misses its target, far below what counting can see, and the budget that makes it small."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from infimum.base import checks
from infimum.base.arrays import AnyFunction
from infimum.base.draws import key_data, scrambled
from infimum.base.per_run import varies
from infimum.base.settings import without_mesh
from infimum.engine import programs
from infimum.engine.driver import Driver
from infimum.engine.plan import make_plan
from infimum.engine.target import Target
from infimum.engine.xla import Tuning
from infimum.problem.host import host_errors
from infimum.problem.precision import problem_entry
from infimum.problem.problem import Problem, require_problem
from infimum.search.binding import bind
from infimum.search.job import Job
from infimum.search.method import Method
from infimum.search.stopping import Stop
from infimum.solver.minimize import chosen_method
from infimum.solver.rounding import warn_of_lost_precision
from infimum.studies import risk
from infimum.studies.cloning import Budgets
from infimum.studies.rounds import Scheduler, measure

# The usual cap on evaluations: about a minute of a core for a light method, or for a function on the host.
_EFFORT, _HOST_EFFORT = 10**9, 10**6
# Failures are weighed at every count up to this, and from there on at so many for each factor e.
_FINENESS = 1000
# The search for a budget goes on until the chance is this share of alpha, so that every repeat is well past it.
_BEYOND = 0.01
# Far below this, runs are no longer cloned.
_LEAST_ALPHA = 1e-90


@problem_entry
@without_mesh
def failure_probability(
    problem: Problem,
    method: Method | None = None,
    *,
    key: Any,
    target: Any,
    max_evals: Any,
    x0: Any = None,
    rtol: float = 0.1,
    max_total_evals: int | None = None,
    time_limit: float | None = None,
    stop: Stop = None,
    gradient: bool = False,
    batch: int | None = None,
    progress: bool = True,
    threads: int | None = None,
    devices: Sequence[Any] | None = None,
    tile: int | None = None,
    judge: AnyFunction | None = None,
) -> risk.Risk:
    """The chance that a run has not reached ``target`` within ``max_evals``, down to 1e-15 and beyond.

    A common failure is counted. For a rare one, runs carry weights, and those whose best value lags are cloned
    (a weighted ensemble: Huber and Kim 1996). The estimate is the weight of the runs that fail, and its error
    comes from independent repeats. A rare trap that the best value gives no sign of can be missed: see
    docs/rare-failures.md. Other arguments are as in ``study``.

    Args:
        max_evals: A budget, or an increasing sequence of them. Each run is given the largest, and watched at the rest.
        rtol: The work goes on until each standard error is at most this share of its value.
        max_total_evals: The cap on all evaluations; by default 10**9, or 10**6 for an ``on_host`` objective.
        time_limit: Seconds after which the last finished round is returned. The answer then depends on timing.
            Ctrl-C arrives with the same as ``error.result``.

    Returns:
        A ``Measurement`` shaped like ``max_evals``, with ``status``, ``success``, ``message``, ``is_reliable``,
        ``unseen`` and ``nfev``. Where no run was left to fail, ``value`` is NaN and ``upper`` is a bound.

    >>> problem = im.problems.spherical_program(2)  # A point hits with chance 1/4, and 0.75**100 is 3.2e-13.
    >>> risk = im.failure_probability(problem, im.PureRandomSearch(), key=0, target=0.5, max_evals=100)
    >>> bool(2e-13 < risk.value < 5e-13), risk.success
    (True, True)
    """
    arguments = _Arguments(
        problem, method, key, target, x0, rtol, max_total_evals, time_limit, stop, gradient, batch, judge
    )
    budgets = _budgets(max_evals)
    # Under noise a run ends with fresh readings, which depend on its budget. So each budget needs its own runs.
    groups = np.split(budgets.ravel(), budgets.size if problem.noisy and judge is None else 1)
    outcomes, indices, effort = [], [], arguments.effort
    for number, group in enumerate(groups):
        grid = np.union1d(_grid(group[-1]), group)
        indices.append(np.searchsorted(grid, group))
        with arguments.scheduler(grid, 0.0, progress, threads, devices, tile) as scheduler:
            outcomes.append(measure(scheduler, lambda _: indices[-1], rtol, effort // (len(groups) - number)))
        effort -= outcomes[-1].evals
    return arguments.driver.delivered(risk.chances(outcomes, indices, budgets, rtol))


@problem_entry
@without_mesh
def sufficient_budget(
    problem: Problem,
    method: Method | None = None,
    *,
    key: Any,
    target: Any,
    alpha: Any,
    max_evals: int = 1_000_000,
    x0: Any = None,
    rtol: float = 0.1,
    max_total_evals: int | None = None,
    time_limit: float | None = None,
    stop: Stop = None,
    gradient: bool = False,
    batch: int | None = None,
    progress: bool = True,
    threads: int | None = None,
    devices: Sequence[Any] | None = None,
    tile: int | None = None,
    judge: AnyFunction | None = None,
) -> risk.Risk:
    """The fewest evaluations that reach ``target`` with certainty 1 - ``alpha``: ``failure_probability``'s inverse.

    It is min {n : Pr(no hit within n) <= alpha}, which Zabinsky and Smith (1990) call K(alpha, m) for iterations.
    Above 1,000 it is rounded up, by at most 0.1%. Other arguments are as in ``failure_probability``.

    Args:
        alpha: A chance of failure, or a sequence of them.
        max_evals: The largest budget to consider.
        rtol: The relative error of the chance of failure at the budget found. The budget's own is usually far less.

    Returns:
        A ``Measurement`` shaped like ``alpha``, whose ``upper`` is the budget to use for safety. If none up to
        ``max_evals`` suffices, ``value`` is NaN, ``upper`` is inf, and ``message`` says why.

    >>> problem = im.problems.spherical_program(1)  # A point hits with chance 1/2.
    >>> int(im.sufficient_budget(problem, im.PureRandomSearch(), key=0, target=0.5, alpha=3e-15).value)
    49
    """
    arguments = _Arguments(
        problem, method, key, target, x0, rtol, max_total_evals, time_limit, stop, gradient, batch, judge
    )
    if problem.noisy and judge is None:
        raise ValueError(
            "Under noise a run is judged only at the end of its budget, so there is no first hit to wait for. "
            "Pass judge=f, the objective without its noise, or use failure_probability with a sequence of max_evals."
        )
    alphas, grid = _alphas(alpha), _grid(checks.size("max_evals", max_evals))
    least = float(alphas.min())
    with arguments.scheduler(grid, _BEYOND * least, progress, threads, devices, tile) as scheduler:
        outcome = measure(scheduler, lambda tail: risk.crossings(tail, alphas), rtol, arguments.effort, least)
    return arguments.driver.delivered(risk.budgets(outcome, grid, alphas, rtol))


class _Arguments:
    """The arguments that the two calls share, checked."""

    def __init__(
        self,
        problem: Problem,
        method: Method | None,
        key: Any,
        target: Any,
        x0: Any,
        rtol: float,
        effort: Any,
        time_limit: float | None,
        stop: Stop,
        gradient: bool,
        batch: int | None,
        judge: AnyFunction | None,
    ) -> None:
        self.driver, inputs = Driver(time_limit, defers_interrupt=True), (problem, method, target, x0, stop, judge)
        if varies(inputs):
            raise TypeError("A PerRun is for study: here all runs are of one search. Make a call for each row.")
        if checks.is_tracing(inputs, key):
            raise TypeError("Rare failures are measured from the host, which cannot be traced. Call it outside jit.")
        require_problem(problem)
        _one_number("target", target, np.isfinite, "one finite number")
        _one_number("rtol", rtol, lambda v: (v >= 1e-6) & (v < np.inf), "a number of at least 1e-6")
        effort = (_EFFORT if problem.host is None else _HOST_EFFORT) if effort is None else effort
        _one_number("max_total_evals", effort, lambda v: (v >= 1) & (v < 2.0**62), "a positive, finite number")
        self._problem, self._method, self._key = problem, chosen_method(method, gradient), key_data(key)
        self._x0, self._options, self.effort = x0, (target, batch, stop), int(effort)
        self._judge = judge

    @contextlib.contextmanager
    def scheduler(
        self, grid: Any, enough: float, progress: bool, threads: Any, devices: Any, tile: Any
    ) -> Iterator[Scheduler]:
        """Workers for runs whose budget is the last of ``grid``."""
        search = bind(self._method, self._problem, int(grid[-1]), *self._options, judge=self._judge, is_flat=True)
        key = programs.run(scrambled, self._key, tuning=Tuning.ONCE)
        plan = make_plan(
            Job(search, key, search.checked_start(self._x0), {}, keeps_time=True), Target.on(devices), tile
        )
        scheduler = Scheduler(plan, Budgets(grid, search.method.block or 1, enough), self.driver, plan.threads(threads))
        warn_of_lost_precision(self._problem)
        with host_errors(), self.driver.showing(progress, "eval"):
            yield scheduler


def _one_number(name: str, value: Any, holds: Any, wanted: str) -> None:
    if value is None or np.ndim(value):
        raise TypeError(f"{name} must be {wanted}, not {value!r}.")
    checks.require(name, value, holds, wanted)


def _numbers(name: str, values: Any) -> Any:
    if values is None or checks.is_traced(values) or varies(values):
        raise TypeError(f"{name} must be a plain number or a sequence of them, not {values!r}.")
    array = np.asarray(values)
    if array.ndim > 1 or not array.size:
        raise ValueError(f"{name} must be a number or a flat sequence of at least one, not shape {array.shape}.")
    return array


def _budgets(max_evals: Any) -> Any:
    given = _numbers("max_evals", max_evals)
    budgets = np.array([checks.count("max_evals", budget) for budget in given.ravel().tolist()], np.int64)
    if np.any(np.diff(budgets) <= 0):
        raise ValueError(f"max_evals must increase, not {max_evals!r}. Pass it through np.unique.")
    return budgets.reshape(given.shape)


def _alphas(alpha: Any) -> Any:
    alphas = _numbers("alpha", alpha)
    checks.require("alpha", alphas, lambda v: (v >= np.float64(_LEAST_ALPHA)) & (v < 1), "from 1e-90 to below 1")
    return alphas.astype(np.float64)


def _grid(largest: int) -> Any:
    """Budgets so close that one can stand for its neighbours, in a bound or an inverse."""
    far = _FINENESS * np.exp(np.arange(_FINENESS * math.log(largest / _FINENESS)) / _FINENESS)
    return np.unique(np.concatenate([np.arange(1, min(largest, _FINENESS)), far, [largest]]).astype(np.int64))
