"""The order of work: seed the level sets, shrink them, challenge their interval, and go on wherever it is refuted.

It can pause after any block of evaluations, so that Python may show progress and answer Ctrl-C.
"""

import enum
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from infimum.base.arrays import integer, real, when, zeros_like_result
from infimum.base.loops import steps_while
from infimum.base.pytree import Node
from infimum.error_bar import level_sets
from infimum.error_bar.challenge import Challenge, challenge_block, new_challenge
from infimum.error_bar.level_sets import LevelSet
from infimum.error_bar.task import Tally, Task
from infimum.error_bar.verdict import ends, obstacle
from infimum.search.status import Status, first_status

# A refuted interval is tried again this often, each time after rounds enough to renew the least values.
_RETRIES, _RETRY_ROUNDS = 10, 5
# A refuting point further from the live ones than this many times their range lies in another well.
_SAME_WELL = 3.0
# The search goes on around it, this share of the way to the old one.
_NEW_REACH = 0.25


class Phase(enum.IntEnum):
    SEEDING = 0
    SHRINKING = 1
    CHALLENGING = 2


class Course(Node):
    """``shrink`` is for the next seeding, and ``earliest`` is the first round that may be challenged."""

    tally: Tally
    levels: LevelSet
    challenge: Challenge | None
    phase: Array
    shrink: Array
    earliest: Array
    attempts: Array
    status: Array


def first_course(task: Task) -> Course:
    """Nothing evaluated."""
    zero, anchor = integer(0), task.problem.domain.anchor
    tally = Tally(best=anchor, fun=real(jnp.inf), nfev=zero)
    return Course(
        tally=tally,
        levels=zeros_like_result(lambda: level_sets.seeded(task, tally, zero, real(1))[1]),
        challenge=zeros_like_result(lambda: new_challenge(task, anchor, real(0), zero, True))
        if task.challenge
        else None,
        phase=integer(Phase.SEEDING),
        shrink=real(1),
        earliest=zero,
        attempts=zero,
        status=integer(jnp.where(task.is_valid, Status.RUNNING, Status.INVALID_INPUT)),
    )


def status_of(task: Task, course: Course) -> Array:
    """``RUNNING``, or how it ended."""
    return first_status(
        (course.tally.fun == -jnp.inf, Status.UNBOUNDED),
        (course.status != Status.RUNNING, course.status),
        (task.evals_left(course.tally) <= 0, Status.BUDGET_EXHAUSTED),
        otherwise=Status.RUNNING,
    )


def advanced(task: Task, course: Course, until: Array) -> Course:
    """The course once it has ended, or made ``until`` evaluations."""

    def is_going(tally: Tally) -> Array:
        return (tally.nfev < until) & (task.evals_left(tally) > 0) & (tally.fun > -jnp.inf)

    def refilled(course: Course, is_wanted: Callable[[LevelSet], Array], block: Callable[..., tuple]) -> Course:  # type: ignore[type-arg]
        levels, is_due = course.levels, course.phase == Phase.SHRINKING
        tally, refill = steps_while(
            lambda carry: is_due & is_going(carry[0]) & is_wanted(levels.replace(refill=carry[1])),
            lambda carry: block(task, carry[0], levels.replace(refill=carry[1])),
            (course.tally, levels.refill),
        )
        return course.replace(tally=tally, levels=levels.replace(refill=refill))

    def one_round(course: Course) -> Course:
        course = refilled(course, lambda levels: level_sets.wants_draws(task, levels), level_sets.draw_block)
        course = refilled(course, level_sets.wants_walks, level_sets.walk_block)
        is_full = ~level_sets.wants_walks(course.levels) & (task.evals_left(course.tally) > 0)
        return when(is_full, lambda course: _after_round(task, course), course)

    def is_at(course: Course, phase: Phase) -> Array:
        return (course.phase == phase) & (course.status == Status.RUNNING) & is_going(course.tally)

    def attempt(course: Course) -> Course:
        challenge, course = course.challenge, course.replace(challenge=None)
        was_challenging = course.phase == Phase.CHALLENGING
        course = when(course.phase == Phase.SEEDING, lambda course: _seeded(task, course), course)
        course = lax.while_loop(lambda course: is_at(course, Phase.SHRINKING), one_round, course)
        if challenge is None:
            return course
        is_due, tally, levels = (
            (course.phase == Phase.CHALLENGING) & (course.status == Status.RUNNING),
            course.tally,
            course.levels,
        )
        challenge = when(
            is_due & ~was_challenging,
            lambda _: new_challenge(
                task, tally.best, ends(task, tally, levels).lower, levels.rounds, course.attempts == 0
            ),
            challenge,
        )
        tally, challenge = steps_while(
            lambda carry: is_due & is_going(carry[0]) & carry[1].is_going,
            lambda carry: challenge_block(task, carry[0], levels, carry[1]),
            (tally, challenge),
        )
        is_over = is_due & ~challenge.is_going & (task.evals_left(tally) > 0)
        course = when(
            is_over, lambda course: _after_challenge(task, course, challenge.bar), course.replace(tally=tally)
        )
        return course.replace(challenge=challenge)

    return lax.while_loop(lambda course: (course.status == Status.RUNNING) & is_going(course.tally), attempt, course)


def _seeded(task: Task, course: Course) -> Course:
    tally, levels = level_sets.seeded(task, course.tally, course.levels.rounds, course.shrink)
    return course.replace(tally=tally, levels=levels, phase=integer(Phase.SHRINKING))


def _after_round(task: Task, course: Course) -> Course:
    levels = level_sets.next_round(task, course.levels)
    is_ready = ends(task, course.tally, levels).is_ready
    status = obstacle(task, course.tally, levels, is_ready)
    is_ready &= (levels.rounds >= course.earliest) & (status == Status.RUNNING)
    if not task.challenge:
        return course.replace(levels=levels, status=integer(jnp.where(is_ready, Status.ESTIMATED, status)))
    phase = integer(jnp.where(is_ready, Phase.CHALLENGING, Phase.SHRINKING))
    return course.replace(levels=levels, status=status, phase=phase)


def _after_challenge(task: Task, course: Course, lower: Array) -> Course:
    points, best = course.levels.points, course.tally.best
    offsets = jnp.abs(best - points[0])
    is_elsewhere = jnp.any(offsets > _SAME_WELL * jnp.ptp(points, axis=0))
    return course.replace(
        phase=integer(jnp.where(is_elsewhere, Phase.SEEDING, Phase.SHRINKING)),
        shrink=_NEW_REACH * jnp.minimum(jnp.max(offsets / task.problem.domain.extent(best)), 1),
        earliest=course.levels.rounds + _RETRY_ROUNDS,
        attempts=course.attempts + 1,
        status=first_status(
            (course.tally.fun >= lower, Status.ESTIMATED),
            (course.attempts >= _RETRIES, Status.REFUTED),
            otherwise=Status.RUNNING,
        ),
    )
