"""The order of work: seed the level sets, shrink them, check their interval, and go on wherever it is refuted.

It can pause after any block of evaluations, so that Python may show progress and answer Ctrl-C.
"""

import jax.numpy as jnp
from jax import Array, lax

from infimum.base.arrays import integer, real, select
from infimum.base.pytree import Node
from infimum.engine.loops import steps_while, when
from infimum.error_bar import level_sets
from infimum.error_bar.level_sets import LevelSet, Seeding
from infimum.error_bar.multistart_check import MultistartCheck, blank_check, check_block, renewed
from infimum.error_bar.request import Counters, Request
from infimum.error_bar.verdict import Ends, ends, obstacle
from infimum.search.status import Status, first_status

# A refuted interval is tried again this often, each time after rounds enough to renew the least values.
_RETRIES, _RETRY_ROUNDS = 10, 5
# A refuting point further from the live ones than this many times their range lies in another basin.
_SAME_BASIN = 3.0
# The search goes on around it, this share of the way to the old one.
_NEW_RADIUS = 0.25


class LoopState(Node):
    """``ends`` are those of the latest round, and ``earliest`` is the first round that may be checked."""

    counters: Counters
    levels: LevelSet
    ends: Ends
    check: MultistartCheck | None
    is_checking: Array
    earliest: Array
    attempts: Array
    status: Array


def first_state(request: Request) -> LoopState:
    """Nothing evaluated."""
    zero = integer(0)
    return LoopState(
        counters=Counters(best=request.problem.domain.anchor, fun=real(jnp.inf), nfev=zero),
        levels=level_sets.blank_levels(request),
        ends=Ends(real(-jnp.inf), real(0), real(jnp.nan if request.tail_index is None else request.tail_index)),
        check=blank_check(request) if request.challenge else None,
        is_checking=jnp.asarray(False),
        earliest=zero,
        attempts=zero,
        status=integer(jnp.where(request.is_valid, Status.RUNNING, Status.INVALID_INPUT)),
    )


def status_of(request: Request, state: LoopState) -> Array:
    """``RUNNING``, or how it ended."""
    return first_status(
        (state.counters.fun == -jnp.inf, Status.UNBOUNDED),
        (state.status != Status.RUNNING, state.status),
        (request.evals_left(state.counters) <= 0, Status.BUDGET_EXHAUSTED),
        otherwise=Status.RUNNING,
    )


def advanced(request: Request, state: LoopState, until: Array) -> LoopState:
    """The state once it has ended, or made ``until`` evaluations."""

    def is_going(counters: Counters) -> Array:
        return (counters.nfev < until) & (request.evals_left(counters) > 0) & (counters.fun > -jnp.inf)

    def is_running(state: LoopState) -> Array:
        return (state.status == Status.RUNNING) & is_going(state.counters)

    def one_round(state: LoopState) -> LoopState:
        levels = state.levels
        points = when(levels.is_seeding, lambda _: level_sets.seeds(request, levels), levels.refill.points)
        counters, refill = steps_while(
            lambda carry: is_going(carry[0]) & level_sets.has_places(levels.replace(refill=carry[1])),
            lambda carry: level_sets.refill_block(request, carry[0], levels.replace(refill=carry[1])),
            (state.counters, levels.refill.replace(points=points)),
        )
        state = state.replace(counters=counters, levels=levels.replace(refill=refill))
        is_full = ~level_sets.has_places(state.levels) & (request.evals_left(counters) > 0)
        return when(is_full, lambda state: _after_round(request, state), state)

    def attempt(state: LoopState) -> LoopState:
        check, was_checking = state.check, state.is_checking
        assert check is not None
        state = lax.while_loop(lambda c: is_running(c) & ~c.is_checking, one_round, state.replace(check=None))
        is_due, levels = state.is_checking, state.levels
        fresh = renewed(request, check, state.counters, state.ends.lower, levels.rounds)
        counters, check = steps_while(
            lambda carry: is_due & is_going(carry[0]) & carry[1].is_going,
            lambda carry: check_block(request, carry[0], levels, carry[1]),
            (state.counters, select(is_due & ~was_checking, fresh, check)),
        )
        state = state.replace(counters=counters, check=check)
        is_over = is_due & ~check.is_going & (request.evals_left(counters) > 0)
        return select(is_over, _after_check(request, state), state)

    return lax.while_loop(is_running, attempt if request.challenge else one_round, state)


def _after_round(request: Request, state: LoopState) -> LoopState:
    levels = level_sets.next_round(request, state.levels)
    found, is_ready = ends(request, state.counters, levels)
    status = obstacle(request, state.counters, levels, is_ready)
    is_ready &= (levels.rounds >= state.earliest) & (status == Status.RUNNING)
    if request.challenge:
        return state.replace(levels=levels, ends=found, status=status, is_checking=is_ready)
    return state.replace(levels=levels, ends=found, status=integer(jnp.where(is_ready, Status.ESTIMATED, status)))


def _after_check(request: Request, state: LoopState) -> LoopState:
    points, best = state.levels.points, state.counters.best
    offsets = jnp.abs(best - points[0])
    is_elsewhere = jnp.any(offsets > _SAME_BASIN * jnp.ptp(points, axis=0))
    shrink = _NEW_RADIUS * jnp.minimum(jnp.max(offsets / request.problem.domain.extent(best)), 1)
    return state.replace(
        levels=state.levels.replace(seeding=Seeding.toward(best, shrink, is_elsewhere)),
        is_checking=jnp.asarray(False),
        earliest=state.levels.rounds + _RETRY_ROUNDS,
        attempts=state.attempts + 1,
        status=first_status(
            (state.counters.fun >= state.ends.lower, Status.ESTIMATED),
            (state.attempts >= _RETRIES, Status.REFUTED),
            otherwise=Status.RUNNING,
        ),
    )
