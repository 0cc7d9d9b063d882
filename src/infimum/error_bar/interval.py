"""The global minimum with an error bar."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from infimum.base import checks
from infimum.base.arrays import epsilon, integer, real, real_dtype, select
from infimum.base.draws import key_data, scrambled
from infimum.engine import programs
from infimum.engine.driver import Driver, first_length, keeping
from infimum.engine.loops import in_variant, when
from infimum.engine.xla import Tuning
from infimum.error_bar.loop import LoopState, advanced, first_state, status_of
from infimum.error_bar.multistart_check import unseen_share as bound_on_unseen_share
from infimum.error_bar.request import Request
from infimum.inference.estimate import Estimate
from infimum.inference.linear import weights
from infimum.problem.host import host_errors
from infimum.problem.precision import problem_entry
from infimum.problem.problem import Problem, require_problem
from infimum.search.footprint import require_room_for_points
from infimum.search.status import Status, describe, named
from infimum.solver.rounding import warn_of_lost_precision

# The operations of bookkeeping in an evaluation.
_BOOKKEEPING = 500
# A second evaluation that differs by more than this many roundings, and half of tol, shows noise.
_ROUNDINGS = 64


class Interval(Estimate):
    """What ``minimum_interval`` returns: an ``Estimate``, the best point ``x``, its value ``fun``, and ``nfev``.

    At ``level``, at most ``unseen_share`` of all uniform starts lead our own descents below ``lower``; 1 if none was
    tried. A basin that stops descents early, as a rough one does, may hold more of the domain than that.
    """

    x: Any
    fun: Array
    nfev: Array
    unseen_share: Array
    level: Array

    @property
    def message(self) -> Any:
        """The status in words, or with ``success`` the two statements that hold; available outside jit."""

        def words(plain: str, success: bool, lower: float, upper: float, share: float, level: float) -> str:
            if not success:
                return plain
            found = f"With {100 * level:.4g}% confidence, the lowest basin found has its minimum"
            missed = (
                "If a lower basin exists, with the same confidence our own searches "
                f"descend into it from at most {100 * share:.2g}% of starts"
            )
            return f"{found} in [{lower:.9g}, {upper:.9g}]. {missed if share < 1 else 'No lower basin was looked for'}."

        fields = self.success, self.lower, self.upper, self.unseen_share, self.level
        return np.vectorize(words, otypes=[object])(describe(self.status), *map(np.asarray, fields))[()]


@problem_entry
def minimum_interval(
    problem: Problem,
    *,
    key: Any,
    tol: Any,
    level: Any = 0.95,
    max_evals: Any = 10**9,
    tail_index: Any = None,
    order: int | None = None,
    steps: Any = None,
    k: int = 5,
    unseen_share: Any = 0.01,
    challenge: bool = True,
    gradient: bool = False,
    progress: bool = False,
    time_limit: float | None = None,
) -> Interval:
    """Find the global minimum, with a confidence interval no wider than ``tol``. It fits jit and vmap.

    Pure adaptive search (Zhigljavsky and Zilinskas, Algorithm 2.3) keeps ``order`` points uniform
    in a shrinking level set, so their least k have the law that the interval (2.86) needs. The
    tail index is measured from the shrinking. Then many local searches, with and without gradients, challenge the
    result, and the work goes on in any lower basin that they find. No method can see a basin that is too narrow to be
    hit, but the result's ``unseen_share`` bounds the share of starts from which our descents would reach it. Without
    ``success``, ``lower`` is -inf and ``status`` says why. Ctrl-C arrives with the best point so far as
    ``error.result``. See docs/error-bar.md.

    Args:
        tol: The greatest width, in the units of f.
        tail_index: By default it is measured.
        order: The number of live points; by default max(256, 20 dim). More see narrower basins.
        steps: The trials in each point's walk; by default as many as are measured to be needed.
            Giving it also switches off the cheaper draws from an ellipsoid.
        unseen_share: The greatest share of uniform starts that may lead our descents lower. It takes
            ln(1 - level) / ln(1 - unseen_share) descents.
        challenge: If false, no local search checks the interval, and it holds as often as ``level`` says.
        gradient: Let the descents use JAX's gradients, and not finite differences. They use any residuals unasked.
        progress: Whether to show a progress bar. Like the next, it is for use outside ``jit``.
        time_limit: Seconds after which no further block of evaluations is begun.

    >>> found = im.minimum_interval(im.problems.branin(), key=0, tol=1e-3)
    >>> bool(found.lower <= 0.397887 <= found.upper), bool(found.upper - found.lower <= 1e-3)
    (True, True)
    """
    require_problem(problem)
    domain, driver = problem.domain, Driver(time_limit)
    if not domain.is_continuous:
        raise ValueError("minimum_interval needs a continuous domain. On a FiniteSet, evaluate every point.")
    if domain.has_integers or not domain.has_volume:
        raise ValueError(
            "minimum_interval needs level sets with volume, which integer variables and nonlinear equalities do not "
            "leave. Take an interval for each setting of the integers, or write the equalities as a Surface."
        )
    if gradient and problem.host is not None:
        raise ValueError("on_host cannot give gradients. Leave gradient=False.")
    checks.fraction("unseen_share", unseen_share)
    if tol is None:
        raise TypeError("tol must be the greatest width of the interval, not None.")
    checks.positive("tol", tol)
    checks.fraction("level", level)
    checks.positive("tail_index", tail_index)
    domain.require_bounded("minimum_interval")
    domain.require_precision()
    k = checks.size("k", k, 2)
    order = max(256, 20 * domain.dim, 4 * k) if order is None else checks.size("order", order, max(2 * k, 6))
    require_room_for_points("order", order, domain.dim)
    steps = None if steps is None else checks.count("steps", steps)
    request = Request(
        problem=problem.plain(),
        key=key_data(key),
        tol=_number(tol),
        level=_number(level),
        max_evals=_number(checks.count("max_evals", max_evals), np.int32),
        unseen_share=_number(unseen_share),
        tail_index=None if tail_index is None else _number(tail_index),
        steps=steps,
        order=order,
        k=k,
        challenge=bool(challenge),
        gradient=bool(gradient),
    )
    with host_errors():
        if problem.noisy or domain.is_single_point:
            return _named(programs.run(_without_search, request))
        if checks.is_tracing(request) or problem.closes_over_tracers:
            if progress or time_limit is not None:
                raise ValueError("progress needs Python between steps, as time_limit does. Leave them out inside jit.")
            warn_of_lost_precision(problem)
            return programs.run(_at_once, lax.stop_gradient(request))
        found = _in_chunks(request, driver, progress)
    warn_of_lost_precision(problem, found)
    return found


def _number(value: Any, dtype: Any = None) -> Any:
    return (jnp if checks.is_traced(value) else np).asarray(value, dtype or real_dtype())


def _advanced(request: Request, state: LoopState | None, until: Array) -> LoopState:
    def compute(request: Request, state: LoopState | None, until: Array) -> LoopState:
        return advanced(request.replace(key=scrambled(request.key)), state or first_state(request), until)

    return in_variant(compute, request, state, until, may_mask=request.problem.may_mask)


def _at_once(request: Request) -> Interval:
    return _result(request, _advanced(request, None, integer(checks.MAX_COUNT)))


def _chunk(request: Request, state: LoopState, until: Array) -> tuple[LoopState, Array]:
    state = _advanced(request, state, until)
    return state, status_of(request, state)


def _named(found: Interval) -> Interval:
    return found.replace(status=named(found.status))


def _in_chunks(request: Request, driver: Driver, progress: bool) -> Interval:
    """They are all one program, so where they end changes no bit of the answer."""
    # With a small objective, compiling takes a hundred times as long as the search.
    tuning = (
        Tuning.NONE if not request.has_lanes else Tuning.LANES if request.has_threads else Tuning.TILE | Tuning.QUICK
    )
    state = programs.run(first_state, request, tuning=tuning)

    def result(if_running: Status) -> Interval:
        return _named(programs.run(_result, request, state, np.int32(if_running), tuning=tuning))

    def note() -> str:
        return f"best {float(state.counters.fun):.8g}, spread {np.asarray(state.levels.spreads)[0]:.2g}"

    def chunk(evals: int) -> int | None:
        nonlocal state
        done = int(state.counters.nfev)
        state, status = programs.run(
            _chunk, request, state, np.int32(min(done + evals, checks.MAX_COUNT)), tuning=tuning
        )
        driver.show(lambda: state.counters.nfev, note)
        return int(state.counters.nfev) - done if int(status) == Status.RUNNING else None

    with driver.showing(progress, "eval"), keeping(lambda: result(Status.INTERRUPTED)):
        driver.run(
            chunk, first_length(request.problem.profile().work + _BOOKKEEPING) if request.problem.may_mask else 1
        )
    return result(Status.TIME_LIMIT)


def _result(request: Request, state: LoopState, if_running: Any = Status.RUNNING) -> Interval:
    problem, counters, status = request.problem, state.counters, status_of(request, state)
    # Noise that was not declared shows when the best point is evaluated again.
    checks_noise = request.is_valid & (counters.nfev < request.max_evals) & (status != Status.RUNNING)
    status = jnp.where(status == Status.RUNNING, if_running, status)
    again = when(checks_noise, lambda _: problem.value(counters.best), counters.fun)
    is_noisy = jnp.abs(again - counters.fun) > request.tol / 2 + _ROUNDINGS * epsilon() * jnp.abs(counters.fun)
    status = integer(jnp.where(is_noisy, Status.NOISY, status))
    success, y = status == Status.ESTIMATED, state.levels.values[: request.k]
    lower, upper, alpha = state.ends.lower, state.ends.upper(request, counters, state.levels), state.ends.tail_index
    estimate = y[0] + jnp.sum(weights(request.k, alpha, "optimal") * (y - y[0]))
    estimate = jnp.clip(estimate, lower, counters.fun if request.challenge else y[0])
    estimate, lower, upper = select(success, (estimate, lower, upper), (real(jnp.nan), real(-jnp.inf), counters.fun))
    found = Interval(
        estimate=estimate,
        lower=lower,
        upper=upper,
        tail_index=alpha,
        status=status,
        success=success,
        x=problem.domain.decode(counters.best),
        fun=counters.fun,
        nfev=counters.nfev + integer(checks_noise),
        unseen_share=jnp.where(success & request.challenge, bound_on_unseen_share(request), 1),
        level=request.level,
    )
    return lax.stop_gradient(found)


def _without_search(request: Request) -> Interval:
    """One evaluation, for a noisy problem or a domain of one point, whose value needs no interval."""
    problem, unknown = request.problem, real(jnp.nan)
    fun = problem.value(problem.domain.anchor, jax.random.key(0))
    return Interval(
        estimate=unknown,
        lower=real(-jnp.inf),
        upper=real(jnp.inf) if problem.noisy else fun,
        tail_index=unknown,
        status=integer(Status.NOISY if problem.noisy else Status.TIED_VALUES),
        success=jnp.asarray(False),
        x=problem.domain.decode(problem.domain.anchor),
        fun=fun,
        nfev=integer(1),
        unseen_share=real(1),
        level=request.level,
    )
