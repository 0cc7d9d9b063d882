"""Runs a computation on one fit, inside ``jit`` or not, or on each row of a ``PerRun`` problem."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from infimum.base import checks
from infimum.base.arrays import real, real_dtype, select
from infimum.base.data import require_unmasked
from infimum.base.layout import Layout, as_arrays, in_order
from infimum.base.per_run import PerRun, varies
from infimum.base.settings import without_mesh
from infimum.engine import programs
from infimum.engine.loops import in_variant, when
from infimum.engine.plan import power_of_two
from infimum.engine.rows import Workload, map_rows
from infimum.engine.target import Target
from infimum.engine.tracing import trace
from infimum.engine.xla import Tuning
from infimum.fitting.curvature import is_differentiable
from infimum.fitting.evaluations import with_whole_args
from infimum.problem.domain import violations
from infimum.problem.host import host_errors
from infimum.problem.objectives import NegativeLogLikelihood, SumOfSquares
from infimum.problem.problem import Problem, require_problem
from infimum.solver.rounding import warn_of_lost_precision
from infimum.studies.rows import Rows, run_count

# The rows that are stepped together hold about this many numbers in an array, so that they stay in the cache.
_TILE_NUMBERS = 2**16
# Fewer rows than this would leave most of a vector empty.
_FEWEST_ROWS = 16
# An array over the rows of one call holds at most this many numbers.
_CALL_NUMBERS = 2**22


class Computation(NamedTuple):
    """``compute(problem, x, options, is_exact)`` returns a result, and whether it needs differences after all.

    ``name`` is the public function's, and the computation holds ``points`` points at a time.
    """

    name: str
    compute: Callable[..., tuple[Any, Array]]
    points: int


def for_each_fit(
    computation: Computation, problem: Any, x: Any, options: Any, workload: Workload
) -> tuple[Any, Problem]:
    """The result, with the run as first axis if there is a ``PerRun``; and the problem, or that of run 0."""
    if varies((problem, x)):
        return _for_each_row(computation, problem, x.values if isinstance(x, PerRun) else x, options, workload)
    problem = _checked(computation, problem)
    flat, whole = problem.domain.layout.flatten(x), with_whole_args(problem)
    if problem.host is None:
        warn_of_lost_precision(problem)
    if checks.is_tracing(problem, flat, options) or problem.closes_over_tracers:
        return programs.run(_with_fallback, whole, flat, options, computation=computation), problem
    _require_inside(computation, problem, flat)
    program = functools.partial(
        programs.run, _one_fit, whole, flat, options, tuning=Tuning.QUICK, computation=computation
    )
    with host_errors():
        result, has_failed = program(is_exact=True)
        return jax.block_until_ready(program(is_exact=False)[0] if has_failed else result), problem


def _checked(computation: Computation, problem: Any) -> Problem:
    require_problem(problem)
    if not isinstance(problem.fun, SumOfSquares | NegativeLogLikelihood) or problem.noisy:
        raise ValueError(
            f"{computation.name} needs residuals or a likelihood: write the objective as sum_of_squares(residuals) "
            "or negative_log_likelihood(f), with no noise."
        )
    if not (problem.domain.is_continuous and problem.domain.dim):
        raise ValueError(f"{computation.name} needs a free, continuous parameter. Give it a domain such as a Box.")
    return problem.plain()


def _require_inside(computation: Computation, problem: Problem, x: Any) -> None:
    if (
        np.isfinite(x).all()
        and (broken := np.asarray(programs.run(violations, problem.domain, x, tuning=Tuning.ONCE))).any()
    ):
        reason = problem.domain.name_violation(int(np.argmax(broken)), x)
        message = f"x is outside the domain: {reason}. Pass the x that minimize returned, or widen the domain."
        if computation.name != "standard_errors":
            raise ValueError(message)
        checks.warn(f"The errors are NaN, since {message}")  # Released programs must not begin to raise.


def _computed(computation: Computation, problem: Problem, x: Array, options: Any, is_exact: bool) -> tuple[Any, Array]:
    is_exact = is_exact and is_differentiable(problem)
    result, has_failed = computation.compute(problem, real(x), options, is_exact)
    return result, has_failed & is_exact


def _one_fit(problem: Problem, x: Array, options: Any, computation: Computation, is_exact: bool) -> tuple[Any, Array]:
    return in_variant(_computed, computation, problem, x, options, is_exact, may_mask=False)


def _with_fallback(problem: Problem, x: Array, options: Any, computation: Computation) -> Any:
    """Under a trace Python cannot see whether JAX's derivatives failed, so finite differences are compiled too."""

    def compute() -> Any:
        result, has_failed = _computed(computation, problem, x, options, True)
        if not is_differentiable(problem):
            return result
        again = trace(lambda: _computed(computation, problem, x, options, False)[0])
        inputs = [lax.stop_gradient(value) if checks.is_traced(value) else value for value in again.consts]
        return select(has_failed, when(has_failed, lambda _: again.given(inputs), lax.stop_gradient(result)), result)

    return in_variant(compute, may_mask=False)


@without_mesh
def _for_each_row(
    computation: Computation, problem: Any, x: Any, options: Any, workload: Workload
) -> tuple[Any, Problem]:
    if checks.is_tracing(problem, x, options):
        raise TypeError(f"A PerRun cannot be traced. Inside jit or vmap, use jax.vmap of {computation.name}.")
    inputs = {"problem": problem}
    runs = run_count(inputs, None) if varies(problem) else len(jax.tree.leaves(x)[0])
    rows = Rows(functools.partial(_checked, computation), inputs, runs)
    first, flat = rows.first, _flat_rows(rows.first.domain.layout, x, runs)

    def computed(chosen: Any, is_exact: bool, workload: Workload | None) -> Any:
        def own(indices: Any) -> Any:
            leaves, is_valid = rows.of(chosen[indices]) or ([], np.ones(len(indices), bool))
            return np.where(is_valid[:, None], flat[chosen[indices]], np.nan), leaves

        static: Any = {"computation": computation, "places": tuple(map(int, rows.places)), "is_exact": is_exact}
        return map_rows(_one_row, (first, options), own, len(chosen), *_sizes(computation, first), workload, **static)

    with host_errors():
        found, has_failed = computed(np.arange(runs), True, workload)
        failed, missed = np.flatnonzero(has_failed), np.arange(len(has_failed), runs)
        result = jax.tree.map(lambda rows: np.resize(rows, (runs, *rows.shape[1:])), found) if len(missed) else found
        if len(failed):
            again, marks = computed(failed, False, workload)
            _fill(result, failed[: len(marks)], again)
            missed = np.append(missed, failed[len(marks) :])
        if len(missed):  # They get the result of a run that has no x.
            flat[missed[0]] = np.nan
            _fill(result, missed, computed(missed[:1], True, None)[0])
            if not workload.driver.interrupt:
                checks.warn(f"time_limit passed before {len(missed):,} of {runs:,} runs, whose results are NaN.")
    return result, first


def _fill(columns: Any, rows: Any, values: Any) -> None:
    jax.tree.map(lambda column, part: column.__setitem__(rows, part), columns, values)


def _flat_rows(layout: Layout, x: Any, runs: int) -> Any:
    require_unmasked("x", x)
    x = in_order("x", x, layout.labels)
    x = x if jax.tree.structure(x) == layout.structure else as_arrays("x", x)
    shapes = [(runs, *shape) for shape in layout.shapes]
    if jax.tree.structure(x) != layout.structure or list(map(np.shape, jax.tree.leaves(x))) != shapes:
        raise ValueError(
            "With PerRun inputs, x needs a row for each run, as a study's x has. Its shape must be "
            f"{layout.structure.unflatten(shapes)}, not {jax.tree.map(np.shape, x)}."
        )
    return np.concatenate([np.asarray(leaf, real_dtype()).reshape(runs, -1) for leaf in jax.tree.leaves(x)], axis=1)


def _sizes(computation: Computation, problem: Problem) -> tuple[int, int]:
    """The rows in a tile and the tiles in a call. The number of rows has no say, so it changes no bit."""
    if not problem.may_mask:
        return 1, 1
    dim = problem.domain.dim
    numbers = computation.points * dim * max(problem.profile().largest, dim)
    if numbers * _FEWEST_ROWS > _CALL_NUMBERS:
        return 1, 1
    rows = (_CALL_NUMBERS if Target.of().is_branch_free else _TILE_NUMBERS) / numbers
    width = power_of_two(rows, _FEWEST_ROWS, 2**14)
    return width, int(np.clip(_CALL_NUMBERS // (4 * numbers * width), 1, 16))


def _one_row(shared: Any, row: Any, computation: Computation, places: tuple[int, ...], is_exact: bool) -> Any:
    """``row`` holds x, and the problem's leaves at ``places``."""
    (leaves, structure), (x, own) = jax.tree.flatten(shared[0]), row
    for place, leaf in zip(places, own, strict=True):
        leaves[place] = leaf
    return _computed(computation, jax.tree.unflatten(structure, leaves), x, shared[1], is_exact)
