"""Pure adaptive search of high order, a half at a time.

Each round drops the worse half of the live points and fills their places: by rejection from an envelope while that
is cheaper, and otherwise by walks from the survivors. The level set's volume halves, and the points stay uniform in it.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from infimum.base.arrays import dot, epsilon, integer, put, real, select, when
from infimum.base.pytree import Node
from infimum.error_bar.envelope import Envelope
from infimum.error_bar.task import Tally, Task, Use
from infimum.methods.parts.level_walk import draw_on_line, walk_line

# The share of walks that may end still recognisable as copies, and the most that steps may grow for it.
_RECOGNISABLE, _MOST_GROWTH = 0.03, 16
# Above this share they have not mixed.
TOO_STICKY = 0.35
# The envelope is given up only once it is this many points behind what walks would have made.
_BAD_LUCK = 3
# A draw outside the domain counts as this share of an evaluation. Those are common in a corner, where walks mix worst.
_OUTSIDE_COST = 0.2
# The dropped points that are kept as starts for the challenge.
DROPPED = 64
# A canonical point this share of the width away lies in another period.
_OTHER_PERIOD = 0.01


class Mixing(Node):
    """The trials in a walk; the share of walks that stay recognisable, lately and at worst; and rounds of no help."""

    steps: Array
    stickiness: Array
    worst: Array
    futile_rounds: Array


class Refill(Node):
    """The round's new points, of which the first ``drawn`` came from the envelope; and the blocks spent each way."""

    points: Array
    values: Array
    drawn: Array
    draws: Array
    # Of the draws, in evaluations.
    cost: Array
    walked: Array


class LevelSet(Node):
    """The live points in order of value, and what is known of the way down."""

    points: Array
    values: Array
    rounds: Array
    # The spread of the live values in recent rounds, the latest first; NaN before the first.
    spreads: Array
    first_spread: Array
    idle_rounds: Array
    dropped: Array
    envelope: Envelope
    mixing: Mixing
    refill: Refill

    @property
    def half(self) -> int:
        return len(self.values) // 2


def usual_steps(dim: int) -> int:
    """The fewest trials in a walk. About a third are accepted."""
    return 12 + 8 * dim


def seeded(task: Task, tally: Tally, rounds: Array, shrink: Array) -> tuple[Tally, LevelSet]:
    """``order`` uniform points of the domain; or if ``shrink`` is below 1, of a copy shrunk toward the best point."""
    domain, zero = task.problem.domain, real(0)

    def draw(index: Array) -> Array:
        point = domain.draw(task.draws(Use.SEED, rounds, index))
        return domain.retract(jnp.where(shrink < 1, tally.best + shrink * (point - tally.best), point), tally.best)

    points = task.batch(draw, jnp.arange(task.order))
    tally, trials = task.evaluate(tally, points[None], jnp.ones(task.order, bool))
    ranking = jnp.argsort(trials.value[0])
    points, values = points.T[ranking], trials.value[0, ranking]
    steps = real(usual_steps(domain.dim) if task.steps is None else task.steps)
    return tally, LevelSet(
        points=points,
        values=values,
        rounds=rounds,
        spreads=real(jnp.full(64 + 16 * domain.dim, jnp.nan)),
        first_spread=real(jnp.nan),
        idle_rounds=integer(0),
        dropped=jnp.tile(points[0], (DROPPED, 1)),
        envelope=Envelope.around(points).refitted(points[: task.order // 2]),
        mixing=Mixing(steps=steps, stickiness=zero, worst=zero, futile_rounds=integer(0)),
        refill=_copies(points, values),
    )


def _copies(points: Array, values: Array) -> Refill:
    parents, zero = jnp.arange(len(values) - len(values) // 2) % (len(values) // 2), integer(0)
    return Refill(points=points[parents].T, values=values[parents], drawn=zero, draws=zero, cost=real(0), walked=zero)


def wants_draws(task: Task, levels: LevelSet) -> Array:
    """Whether the envelope, once tried, has been filling places faster than walks would."""
    refill, count = levels.refill, len(levels.refill.values)
    if task.steps is not None or not task.problem.domain.is_flat:
        return jnp.asarray(False)
    is_faster = (refill.drawn + _BAD_LUCK) * levels.mixing.steps >= refill.cost
    return (refill.drawn < count) & (refill.walked == 0) & is_faster


def wants_walks(levels: LevelSet) -> Array:
    """Whether places are left, whose walks have not ended."""
    refill = levels.refill
    return (refill.drawn < len(refill.values)) & (refill.walked < integer(levels.mixing.steps))


def draw_block(task: Task, tally: Tally, levels: LevelSet) -> tuple[Tally, Refill]:
    """Uniform points of the envelope. Those outside the domain are not evaluated."""
    domain, old, count = task.problem.domain, levels.refill, len(levels.refill.values)

    def draw(index: Array) -> tuple[Array, Array]:
        point = levels.envelope.draw(task.draws(Use.DRAW, levels.rounds, old.draws * count + index))
        is_inside = domain.contains(point)
        is_inside &= jnp.all(jnp.abs(domain.canonical(point) - point) <= _OTHER_PERIOD * domain.extent(point))
        return jnp.where(is_inside, point, levels.points[0]), is_inside

    points, is_inside = task.batch(draw, jnp.arange(count, dtype=jnp.int32))
    tally, trials = task.evaluate(tally, points[None], is_inside)
    passes = trials.counted[0] & (trials.value[0] <= levels.values[levels.half])
    passed = jnp.cumsum(passes, dtype=jnp.int32)
    places = jnp.where(passes, old.drawn + passed - 1, count)
    source = jnp.full(count, -1, jnp.int32).at[places].set(jnp.arange(count, dtype=jnp.int32), mode="drop")
    return tally, old.replace(
        points=jnp.where(source < 0, old.points, points[:, source]),
        values=jnp.where(source < 0, old.values, trials.value[0, source]),
        drawn=jnp.minimum(old.drawn + passed[-1], count),
        draws=old.draws + 1,
        cost=old.cost + jnp.sum(jnp.where(is_inside, real(1), _OUTSIDE_COST)),
    )


def walk_block(task: Task, tally: Tally, levels: LevelSet) -> tuple[Tally, Refill]:
    """One trial of each walk."""
    domain, old, half = task.problem.domain, levels.refill, levels.half
    indices = jnp.arange(len(old.values), dtype=jnp.int32)

    def propose(point: Array, index: Array) -> tuple[Array, Array]:
        random = task.draws(Use.WALK, levels.rounds, old.walked * len(indices) + index)
        _, trial = draw_on_line(
            domain, point, walk_line(domain, point, levels.points[:half], index % half, random), random
        )
        return trial, domain.keeps_uniform(point, trial, random) & jnp.any(trial != point)

    points, may_move = task.batch(propose, old.points, indices)
    tally, trials = task.evaluate(tally, points[None], may_move & (indices >= old.drawn))
    # Ties pass, so that a walk can cross a plateau or a stretch of NaN.
    moves = trials.counted[0] & (trials.value[0] <= levels.values[half])
    points, values = select(moves, (points, trials.value[0]), (old.points, old.values))
    return tally, old.replace(points=points, values=values, walked=old.walked + 1)


def next_round(task: Task, old: LevelSet) -> LevelSet:
    """Rank the new points with the survivors, and prepare to halve the level set again."""
    half, refill = old.half, old.refill
    values = jnp.concatenate([old.values[:half], refill.values])
    ranking = jnp.argsort(values)
    points, values = jnp.concatenate([old.points[:half], refill.points.T])[ranking], values[ranking]
    # The mean depth below the worst value, which is (level - m) / (alpha + 1) under a power law.
    spread = jnp.mean(values[-1] - values)
    recognisable = when(refill.walked > 0, lambda _: _recognisable(old.points[:half], refill.points.T[:half]), real(0))
    # A reservoir, in which every round has the same chance.
    place = jnp.where(old.rounds < DROPPED, old.rounds, task.draws(Use.DROP, old.rounds).integer(old.rounds + 1))
    envelope = select(old.envelope.radius < jnp.inf, old.envelope, Envelope.around(points))
    return LevelSet(
        points=points,
        values=values,
        rounds=old.rounds + 1,
        spreads=jnp.concatenate([spread[None], old.spreads[:-1]]),
        first_spread=jnp.where(old.first_spread > 0, old.first_spread, jnp.where(spread < jnp.inf, spread, jnp.nan)),
        idle_rounds=jnp.where(values[half] < old.values[half], 0, old.idle_rounds + 1),
        dropped=put(old.dropped, place, old.points[half]),
        envelope=envelope.refitted(points[:half]),
        mixing=_adapted(task, old.mixing, recognisable),
        refill=_copies(points, values),
    )


def _adapted(task: Task, old: Mixing, recognisable: Array) -> Mixing:
    fewest, stickiness = usual_steps(task.problem.domain.dim), old.stickiness + (recognisable - old.stickiness) / 4
    growth = jnp.exp(jnp.clip(3 * (recognisable - _RECOGNISABLE), -0.1, 0.7))
    is_futile = (old.steps >= _MOST_GROWTH * fewest) & (recognisable > TOO_STICKY)
    return Mixing(
        steps=jnp.clip(old.steps * growth, fewest, _MOST_GROWTH * fewest) if task.steps is None else old.steps,
        stickiness=stickiness,
        worst=jnp.maximum(old.worst, stickiness),
        futile_rounds=jnp.where(is_futile, old.futile_rounds + 1, 0),
    )


def _recognisable(starts: Array, ends: Array) -> Array:
    """The share of walks that ended nearer their own start than any other, beyond chance.

    Distance is measured against the walks' own covariance, so the answer is the same for a
    needle as for a ball, and for several wells as for one.
    """
    count, dim = starts.shape
    scale = jnp.max(jnp.abs(ends - starts), axis=0)
    scale = jnp.where(scale > 0, scale, 1)
    moves = (ends - starts) / scale
    root = jnp.linalg.cholesky(dot(moves.T, moves) + 4 * dim * count * epsilon() * jnp.eye(dim))
    whiten = jax.scipy.linalg.solve_triangular(root, real(jnp.eye(dim)), lower=True).T
    starts, ends = (dot((points - starts[0]) / scale, whiten) for points in (starts, ends))
    nearest = lax.map(lambda end: jnp.argmin(jnp.sum((starts.T - end[:, None]) ** 2, axis=0)), ends, batch_size=32)
    # Stuck walks leave exact copies among the starts, and any of them is the walk's own.
    return real(jnp.mean(jnp.all(starts[nearest] == starts, axis=1))) - 1 / count


def measured_index(levels: LevelSet) -> tuple[Array, Array, Array]:
    """The tail index, its relative standard error, and whether it has stopped drifting.

    A spread that falls by a factor s over r halvings gives alpha = r ln 2 / ln s. Only the latest
    fall by about 20 counts, since early levels follow no power law; the one before is the check.
    """
    logs, rounds = jnp.log(levels.spreads / levels.spreads[0]), jnp.arange(len(levels.spreads))

    def window(first: Array) -> tuple[Array, Array, Array]:
        is_far = (rounds >= first + 2) & (logs - logs[first] >= 3) & (logs < jnp.inf)
        last = jnp.argmax(is_far)
        fall, length = logs[last] - logs[first], last - first
        alpha = jnp.where(jnp.any(is_far), length * math.log(2) / fall, jnp.nan)
        # A halving has variance 1 / order in log volume, and a spread about 2 / order in its log.
        return alpha, jnp.sqrt((1 / (length * math.log(2) ** 2) + 4 / fall**2) / len(levels.values)), last

    alpha, error, last = window(integer(0))
    earlier, earlier_error, _ = window(last)
    return real(alpha), real(error), jnp.abs(jnp.log(alpha / earlier)) < 0.1 + 2 * jnp.hypot(error, earlier_error)
