"""All that the library does around a method: how a run of any of them begins, asks and is told.

Each thing here keeps a point in the domain, keeps the record, or is asked for by the method.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from infimum.base import checks
from infimum.base.arrays import larger, put, real_zeros, select, zeros_like_result
from infimum.base.draws import Draws
from infimum.engine.loops import when
from infimum.problem.problem import Problem
from infimum.search import habits
from infimum.search.run import Run, Trial, has_nan
from infimum.search.status import Status
from infimum.search.stepper import Stepper


def checked(method: Stepper, problem: Problem) -> Any:
    """Check that a method suits a problem, and fill in its defaults."""
    name = type(method).__name__
    if method.traits.needs_continuum and not problem.domain.is_continuous:
        raise ValueError(f"{name} needs a continuous domain. On a FiniteSet use PureRandomSearch or StatisticalSearch.")
    if method.traits.needs_slopes and problem.domain.has_integers:
        raise ValueError(f"{name} needs slopes, which an integer variable lacks. Use the default method or SolisWets.")
    if method.traits.needs_uniform_law:
        problem.domain.require_bounded(name)
    method, kind = method.prepare(problem), type(method)
    if checks.is_traced(method.block):
        raise TypeError("block sets an array's size. Declare the field that it comes from as im.static(default).")
    if method.block is not None:
        checks.size("block", method.block)
    if method.traits.uses_residuals and problem.residual_count is None:
        raise ValueError(f"{name} needs residuals: write the objective as sum_of_squares(residuals).")
    if method.traits.is_local and kind.start is Stepper.start and kind.start_block is not Stepper.start_block:
        raise ValueError(f"{name} is_local, so it may be given one point to begin with. Define start as well.")
    return method


def blank_trial(method: Stepper, problem: Problem, point: Array, block: int | None) -> Trial:
    """Zeros in the shape of the trial, or the block of them, that ``method`` is told."""
    rows = () if block is None else (block,)
    residuals = (problem.residual_count or 0,) if method.traits.uses_residuals else None

    def zeros(*shape: int) -> Array:
        return real_zeros(rows + shape)

    return Trial(
        point=jnp.zeros(rows + point.shape, point.dtype),
        value=zeros(),
        gradient=zeros(*point.shape) if method.traits.uses_gradient else None,
        residuals=residuals and zeros(*residuals),
        jacobian=zeros(*residuals, *point.shape) if residuals and method.traits.uses_gradient else None,
        counted=None if block is None else jnp.zeros(rows, bool),
    )


def _fitted(method: Stepper, problem: Problem, trial: Trial) -> Trial:
    """A wrapper's trial with the fields that ``method`` asked for, and no others. A start needs no residuals."""
    if trial.counted is not None:
        return trial
    blank = blank_trial(method, problem, trial.point, None)
    names = [name for name, value in vars(blank).items() if value is not None and getattr(trial, name) is not None]
    return blank.replace(**{name: getattr(trial, name) for name in names})


def _snapped(method: Stepper, problem: Problem, points: Array) -> Array:
    """A user's method sees whole numbers in whole variables. The library's own move through the reals between them."""
    return _each(problem.domain.snapped, points) if method._is_users else points


def _seen_by(method: Stepper, problem: Problem) -> Problem:
    """So too in what it draws from the domain."""
    if not (method._is_users and problem.domain.has_integers):
        return problem
    domain = problem.domain.replace()
    domain._set(draw=lambda random: problem.domain.snapped(problem.domain.draw(random)))
    return problem.replace(domain=domain)


def _each(function: Any, points: Array) -> Array:
    return function(points) if points.ndim == 1 else jax.vmap(function)(points)


def feasible(method: Stepper, problem: Problem, points: Array, anchor: Array) -> Array:
    """A point or a block, pulled into the domain. A user's NaN stays as it is, and will be given the value inf."""
    domain = problem.domain

    def pulled(point: Array) -> Array:
        if not method._runs_users:
            return domain.retract(point, anchor)
        point = _snapped(method, problem, point)
        if domain.bounds is not None:  # Each number by itself, which is faster. A whole one is within its bounds.
            return jnp.where(jnp.isnan(point), point, domain.retract(point, anchor))
        inside = domain.retract(jnp.where(has_nan(point), anchor, point), anchor)
        return jnp.where(has_nan(point), point, _snapped(method, problem, inside))

    return _each(pulled, points)


def _started(method: Stepper, problem: Problem, trial: Trial) -> Any:
    start = method.start if trial.counted is None else method.start_block
    return start(_seen_by(method, problem), _fitted(method, problem, trial))


def new_run(method: Stepper, problem: Problem, point: Array) -> Run:
    """A run that has evaluated nothing and will evaluate ``point`` first."""
    blank = blank_trial(method, problem, point, method.block)
    run = Run.at(_snapped(method, problem, point), zeros_like_result(lambda: _started(method, problem, blank)))
    return habits.with_habits(method, _seen_by(method, problem), run, blank) if method._is_users else run


def fresh_starts(method: Stepper, problem: Problem, random: Draws, count: int | None) -> Array:
    """One random start, or ``count`` of them, which have yet to be made feasible."""
    draw = functools.partial(method.draw_start, problem)
    return draw(random) if count is None else random.each(draw, count)


def _first_points(method: Stepper, problem: Problem, random: Draws) -> Array:
    """Fresh starts for a first step. Copies fill the rows of a block that it does not use."""
    points = fresh_starts(method, problem, random, method.block and method._first_size)
    return points if method.block in (None, method._first_size) else padded(points, method.block)


def padded(rows: Array, length: int) -> Array:
    """With copies of the last row, up to this many rows."""
    return jnp.concatenate([rows, jnp.broadcast_to(rows[-1], (length - len(rows), *rows.shape[1:]))])


def _with_start(method: Stepper, run: Run, points: Array) -> Array:
    """The start is evaluated exactly as it was given."""
    if method.block is None or method._first_size == 1:
        return jnp.where(run.nfev == 0, run.best, points)
    return put(points, jnp.where(run.nfev == 0, 0, -1), run.best)


def initial_point(method: Stepper, problem: Problem, run: Run, random: Draws) -> Array:
    """The start, and after it fresh starts until one has a finite value. A first block is filled with them."""

    def fresh(_: Any = None) -> Array:
        return feasible(method, problem, _first_points(method, problem, random), run.best)

    if method.block is None:
        return when(run.is_initialising & (run.nfev > 0), fresh, run.best)
    return _with_start(method, run, fresh())


def initialise_run(method: Stepper, problem: Problem, run: Run, trial: Trial) -> Run:
    """Start the method from a trial, or a block of them."""
    trial = trial.replace(point=_snapped(method, problem, trial.point))
    started, first = run.replace(memory=_started(method, problem, trial)), _least(trial)
    point = jnp.where(has_nan(first.point), run.best, first.point) if method._runs_users else first.point
    initialised = _counted(method, habits.typed_like(method, run, started).standing_at(point, first.value), trial)
    return (
        initialised.ending(True, Status.CONVERGED)
        if problem.domain.is_single_point and not problem.noisy
        else initialised
    )


def initialised_run(method: Stepper, problem: Problem, trial: Trial) -> Run:
    """A run whose start was ``trial``."""
    return initialise_run(method, problem, new_run(method, problem, _least(trial).point), trial)


def moved_run(method: Stepper, problem: Problem, run: Run, condition: Array, trial: Trial) -> Run:
    """The run, or if ``condition`` holds a new one whose start was ``trial``."""
    return when(condition, lambda old: initialise_run(method, problem, old.restarted(trial.point), trial), run)


def placed_run(method: Stepper, problem: Problem, run: Run, point: Array, value: Array) -> Run:
    """The run with its memory, going on from another point."""
    return run.standing_at(_snapped(method, problem, point), value)


def with_extra_gradients(inner: Stepper, run: Run, before: Run, after: Run) -> Run:
    """Add to a wrapper's count the derivatives that its inner run took by itself."""
    return run if inner.traits.uses_gradient else run.replace(njev=run.njev + jnp.maximum(after.njev - before.njev, 0))


def next_point(method: Stepper, problem: Problem, run: Run, random: Draws) -> tuple[Run, Array]:
    """The next proposal of a run that has been initialised, made feasible."""
    run, point = _proposal(method, problem, run, random)
    return run, feasible(method, problem, point, run.best)


def _proposal(method: Stepper, problem: Problem, run: Run, random: Draws) -> tuple[Run, Array]:
    memory, point = habits.proposed(method, _seen_by(method, problem), run.as_seen(), random)
    shape = run.best.shape if method.block is None else (method.block, *run.best.shape)
    point = _as_point(method, "propose", point, shape, run.best.dtype)
    if method.block is None and method.traits.shrinks_steps:
        point = problem.domain.mutated(point, run.best, random)
    return habits.typed_like(method, run, run.replace(memory=memory)), point


def _as_point(method: Stepper, source: str, point: Any, shape: tuple[int, ...], dtype: Any) -> Array:
    if jnp.shape(point) != shape:
        raise ValueError(f"{type(method).__name__}.{source} must return shape {shape}, not {jnp.shape(point)}.")
    return jnp.asarray(point, dtype)


def iterate(method: Stepper, run: Run) -> Array:
    """Where the method stands, which may lie outside the domain. Before its first trial it has no memory to ask."""
    point = _as_point(method, "iterate", method.iterate(run.as_seen()), run.best.shape, run.best.dtype)
    return point if point is run.best else jnp.where(run.nfev == 0, run.best, point)


def advance_run(method: Stepper, problem: Problem, run: Run, trial: Trial) -> Run:
    """Update the method with a trial, keep the best point and count."""
    trial = _fitted(method, problem, trial)
    if method._is_users:
        return _counted(method, _advanced_users(method, problem, run, trial), trial)
    updated = habits.typed_like(method, run, method.update(problem, run, trial))
    if not (problem.noisy and method._has_answer):
        best, fun = _record(run, trial)
        updated = updated.replace(best=best, fun=fun)
    return _counted(method, updated, trial)


def _record(run: Run, trial: Trial) -> tuple[Array, Array]:
    least = _least(trial)
    return select(least.value < run.fun, (least.point, least.value), (run.best, run.fun))


def _advanced_users(method: Stepper, problem: Problem, run: Run, trial: Trial) -> Run:
    """All that ``update`` returns is kept. Any ``best`` and ``fun`` that it sets are kept beside the true record."""
    own, seen = run.own, run.as_seen()
    new = habits.typed_like(method, seen, habits.updated(method, _seen_by(method, problem), run.as_seen(), trial))
    if trial.counted is not None and not own.takes_part_blocks:  # Its values of inf would be the library's, not f's.
        new = select(jnp.all(trial.counted), new, seen if own.is_read_after else seen.replace(memory=new.memory))
    best, fun = _record(run, trial)
    run = run.replace(**{name: getattr(new, name) for name in ("memory", "njev", "nit", "status")})
    if own.best is None:
        return run.replace(best=best, fun=fun)
    usual = _record(seen, trial)
    own = own.replace(best=new.best if own.sets_best else usual[0], fun=new.fun if own.sets_fun else usual[1])
    run = run.replace(own=own)
    if problem.noisy:  # The least reading is only the luckiest, so the answer is where the method stands.
        point = feasible(method, problem, iterate(method, run), run.best)
        return run.replace(
            best=jnp.where(has_nan(point), run.best, point), fun=jnp.where(own.fun < jnp.inf, own.fun, run.fun)
        )
    is_tie = jnp.any((trial.value == fun) & jnp.all(trial.point == own.best, axis=-1))
    return run.replace(best=jnp.where(is_tie, own.best, best), fun=fun)


def ask(method: Stepper, problem: Problem, run: Run, random: Draws) -> tuple[Run, Array]:
    """The next point of a run in either phase. A method that wraps another calls this."""
    run, point = _proposal(method, problem, run, random)
    draws = run.is_initialising if method._first_size > 1 else run.is_initialising & (run.nfev > 0)
    point = when(draws, lambda _: _first_points(method, problem, random), point)
    # One call for both phases, since a region's loops are most of what is compiled.
    return run, _with_start(method, run, feasible(method, problem, _with_start(method, run, point), run.best))


def tell(method: Stepper, problem: Problem, run: Run, trial: Trial) -> Run:
    """The other half of ``ask``."""
    advanced = advance_run(method, problem, run, trial)
    return when(run.is_initialising, lambda _: initialise_run(method, problem, run, trial), advanced)


def _least(trial: Trial) -> Trial:
    return trial if trial.counted is None else Trial(trial.point, trial.value).least()


def _counted(method: Stepper, run: Run, trial: Trial) -> Run:
    count = 1 if trial.counted is None else jnp.sum(trial.counted, dtype=jnp.int32)
    finite = jnp.where(trial.value < jnp.inf, trial.value, -jnp.inf)
    if run.nan_proposals is not None:
        is_nan = has_nan(trial.point) & (True if trial.counted is None else trial.counted)
        run = run.replace(nan_proposals=run.nan_proposals + jnp.sum(is_nan, dtype=jnp.int32))
    return run.replace(
        nfev=run.nfev + count,
        njev=run.njev + count if method.traits.uses_gradient else run.njev,
        highest=larger(finite if trial.counted is None else jnp.max(finite), run.highest),
    )
