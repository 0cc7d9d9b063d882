"""The global minimum with an error bar."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from infimum.core import checks
from infimum.core.arrays import epsilon, integer, real, select, when
from infimum.core.draws import START_COUNTER, infimum_threefry, key_data, key_words
from infimum.core.host import host_errors
from infimum.core.problem import Problem, require_problem
from infimum.core.protocol import Trial, opened_run
from infimum.core.search import Search
from infimum.core.status import Status, first_status
from infimum.error_bar.descent import Descent, first_descent, measured_index, next_round, round_cost, words_of
from infimum.inference.estimate import Estimate
from infimum.inference.intervals import factor
from infimum.inference.linear import weights
from infimum.methods.papers.solis_wets import SolisWets

# Rounds in which the level does not fall before it counts as a plateau.
_IDLE_ROUNDS = 25
# A refuted interval is tried again after this many rounds, which renew the least values, this often.
_RETRY_ROUNDS, _RETRIES = 5, 3
_TOO_STICKY = 0.35


class Interval(Estimate):
    """What ``minimum_interval`` returns: an ``Estimate``, the best point ``x``, its value ``fun``, and ``nfev``."""

    x: Any
    fun: Array
    nfev: Array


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
) -> Interval:
    """Find the global minimum, with a confidence interval no wider than ``tol``. It fits jit and vmap.

    Pure adaptive search (Zhigljavsky and Zilinskas, Algorithm 2.3) keeps ``order`` points uniform
    in a shrinking level set, so their least k have the law that the interval (2.86) needs. The
    tail index is measured from the shrinking, and a local descent challenges the result.
    Without ``success``, ``lower`` is -inf and ``status`` says why. No method can see a well
    that is too narrow to be hit: see docs/error-bar.md.

    Args:
        tol: The greatest width, in the units of f.
        tail_index: By default it is measured.
        order: The number of live points; by default max(256, 20 dim). More see narrower wells.
        steps: The trials in each point's walk; by default as many as are measured to be needed.

    >>> found = im.minimum_interval(im.problems.branin(), key=0, tol=1e-3)
    >>> bool(found.lower <= 0.397887 <= found.upper), bool(found.upper - found.lower <= 1e-3)
    (True, True)
    """
    require_problem(problem)
    domain = problem.domain
    if not domain.is_continuous:
        raise ValueError("minimum_interval needs a continuous domain. On a FiniteSet, evaluate every point.")
    if tol is None:
        raise TypeError("tol must be the greatest width of the interval, not None.")
    checks.positive("tol", tol)
    checks.fraction("level", level)
    checks.positive("tail_index", tail_index)
    domain.require_bounded("minimum_interval")
    domain.require_precision()
    k = checks.size("k", k, 2)
    order = max(256, 20 * domain.dim, 4 * k) if order is None else checks.size("order", order, max(2 * k, 6))
    steps = None if steps is None else checks.count("steps", steps)
    numbers = (
        real(tol),
        real(level),
        integer(checks.count("max_evals", max_evals)),
        None if tail_index is None else real(tail_index),
    )
    with host_errors():
        plain = Problem(fun=problem.fun, domain=domain, args=problem.args, noisy=problem.noisy)
        return jax.block_until_ready(_interval(plain, key_data(key), *numbers, steps, order, k))


@functools.partial(jax.jit, static_argnames=("order", "k"))
def _interval(
    problem: Problem,
    key: Array,
    tol: Array,
    level: Array,
    max_evals: Array,
    tail_index: Any,
    steps: Any,
    order: int,
    k: int,
) -> Interval:
    domain = problem.domain
    if problem.noisy or domain.is_single_point:
        return _without_search(problem)
    key = jnp.stack(infimum_threefry(*key_words(key), START_COUNTER, START_COUNTER))
    is_valid = domain.is_valid() & domain.is_bounded() & (tol > 0) & (level > 0) & (level < 1) & (max_evals > 0)
    challenge_evals = 200 + 50 * domain.dim

    def index(descent: Descent) -> tuple[Array, Array, Array]:
        return measured_index(descent) if tail_index is None else (tail_index, real(0), measured_index(descent)[2])

    def ends(descent: Descent) -> tuple[Array, Array, Array]:
        """The interval, and whether it is time to trust it."""
        (alpha, error, is_steady), y = index(descent), descent.values
        r, rounding = factor(k, alpha * (1 + error), 1 - level), _rounding(y)
        lower, upper = y[0] - r * jnp.maximum(y[k - 1] - y[0], rounding / 2) - rounding, descent.fun + rounding
        # Stopping at the first narrow interval would favour the wrong ones. So wait until the
        # bulk of the values makes nearly any interval narrow enough.
        reach = ((k + 2 * k**0.5) / order) ** (1 / alpha) - (0.2 / order) ** (1 / alpha)
        is_small = r * reach * (alpha + 1) * descent.spreads[0] + 2 * rounding <= tol
        is_deep = (descent.spreads[0] < 1e-3 * descent.first_spread) & is_steady
        # Rounding may tie the least few values; only a plateau ties a quarter of them.
        is_untied = (y[max(k - 1, order // 4)] > y[0]) & (lower < y[0])
        return lower, upper, is_small & is_deep & is_untied & (upper - lower <= tol)

    def obstacle(descent: Descent) -> Array:
        y, half = descent.values, order // 2
        is_blurred = jnp.all(jnp.ptp(descent.points, axis=0) <= 4 * epsilon() * jnp.abs(descent.points[0]))
        is_blurred |= (descent.spreads[0] < _rounding(y)) & (descent.spreads[0] > 0) & (y[0] < y[half])
        is_idle = descent.idle_rounds >= _IDLE_ROUNDS
        return first_status(
            (~is_valid, Status.INVALID_INPUT),
            (descent.fun == -jnp.inf, Status.UNBOUNDED),
            (is_idle & (descent.fun == jnp.inf), Status.NO_FINITE_VALUE),
            (is_blurred, Status.PRECISION_EXHAUSTED),
            (
                (descent.worst_stickiness > _TOO_STICKY) & (steps is not None) | (order < 4 * (domain.dim + 1)),
                Status.POOR_MIXING,
            ),
            (is_idle, Status.TIED_VALUES),
            (round_cost(descent) > max_evals - descent.nfev - challenge_evals - 1, Status.BUDGET_EXHAUSTED),
            (descent.rounds > 2000 * (1 + domain.dim), Status.NO_TAIL_INDEX),
            otherwise=Status.RUNNING,
        )

    def attempt(carry: tuple[Descent, Array, Array]) -> tuple[Descent, Array, Array]:
        descent, attempts, _ = carry
        earliest = descent.rounds + _RETRY_ROUNDS

        def goes_on(descent: Descent) -> Array:
            return (obstacle(descent) == Status.RUNNING) & ~(ends(descent)[2] & (descent.rounds >= earliest))

        descent = lax.while_loop(goes_on, lambda descent: next_round(problem, key, descent, steps is None), descent)
        is_ready, status = ends(descent)[2], obstacle(descent)
        descent = when(is_ready & (attempts == 0), lambda d: _challenged(problem, key, d, challenge_evals), descent)
        is_refuted = descent.fun < ends(descent)[0]
        return (
            descent,
            attempts + 1,
            first_status(
                (~is_ready | (status == Status.POOR_MIXING) | (status == Status.UNBOUNDED), status),
                (descent.stickiness > _TOO_STICKY, Status.POOR_MIXING),
                (is_refuted & (attempts < _RETRIES) & (status == Status.RUNNING), Status.RUNNING),
                (is_refuted, Status.REFUTED),
                otherwise=Status.ESTIMATED,
            ),
        )

    first = (
        first_descent(problem, key, order, steps, jnp.where(is_valid, max_evals, 0)),
        integer(0),
        integer(Status.RUNNING),
    )
    descent, _, status = lax.while_loop(lambda carry: carry[2] == Status.RUNNING, attempt, first)

    # Noise that was not declared shows when the best point is read again.
    rereads = is_valid & (descent.nfev < max_evals)
    again = when(rereads, lambda _: problem.value(descent.best), descent.fun)
    is_noisy = jnp.abs(again - descent.fun) > tol / 2 + 64 * epsilon() * jnp.abs(descent.fun)
    status = jnp.where(is_noisy, Status.NOISY, status)
    success, alpha, y = status == Status.ESTIMATED, index(descent)[0], descent.values[:k]
    lower, upper, _ = ends(descent)
    estimate = jnp.clip(y[0] + jnp.sum(weights(k, alpha, "optimal") * (y - y[0])), lower, descent.fun)
    estimate, lower, upper = select(success, (estimate, lower, upper), (real(jnp.nan), real(-jnp.inf), descent.fun))
    x, nfev = domain.decode(descent.best), descent.nfev + integer(rereads)
    return lax.stop_gradient(Interval(estimate, lower, upper, alpha, status, success, x, descent.fun, nfev))


def _rounding(values: Array) -> Array:
    """The objective's rounding error. Cancellation inside it shows as values that tie on a coarse grid."""
    gaps = jnp.diff(values)
    grid = jnp.min(jnp.where(gaps > 0, gaps, jnp.inf))
    is_coarse = (jnp.sum(gaps == 0) > 2) & (jnp.sum(gaps > 0) > 2)
    return 2 * jnp.maximum(epsilon() * jnp.abs(values[0]), jnp.where(is_coarse, grid, 0))


def _challenged(problem: Problem, key: Array, descent: Descent, evals: int) -> Descent:
    """The descent after a local search from its best point."""
    search = Search(method=SolisWets(), problem=problem, max_evals=evals + 1, target=-jnp.inf)
    run = opened_run(search.method, problem, Trial(descent.best, descent.fun))
    run = lax.while_loop(search.is_running, lambda run: search.advance(run, words_of(key))[0], run)
    return descent.replace(best=run.best, fun=run.fun, nfev=descent.nfev + run.nfev - 1)


def _without_search(problem: Problem) -> Interval:
    """One reading, for a noisy problem or a domain of one point, whose value needs no interval."""
    point, unknown = problem.domain.anchor, real(jnp.nan)
    fun = problem.value(point, jax.random.key(0))
    status, upper = (Status.NOISY, real(jnp.inf)) if problem.noisy else (Status.TIED_VALUES, fun)
    return Interval(
        unknown,
        real(-jnp.inf),
        upper,
        unknown,
        integer(status),
        jnp.asarray(False),
        problem.domain.decode(point),
        fun,
        integer(1),
    )
