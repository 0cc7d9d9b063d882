"""Pure adaptive search of high order, a half at a time.

Each round drops the worse half of the live points and fills their places: by rejection from an envelope while that
is cheaper, and otherwise by walks from the survivors. The level set's volume halves, and the points stay uniform in it.
The first points come the same way, in two rounds that fill all places from the domain.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from infimum.base.arrays import as_divisor, dot, epsilon, integer, put, real, real_zeros, select, zeros_like_result
from infimum.base.pytree import Node
from infimum.engine.loops import when
from infimum.error_bar.envelope import Envelope
from infimum.error_bar.request import Counters, Request, Use
from infimum.methods.parts.level_walk import draw_on_line, walk_line

# The share of walks that may end still recognisable as copies, and the most that steps may grow for it.
_RECOGNISABLE, _MOST_GROWTH = 0.03, 16
# Above this share they have not mixed.
TOO_STICKY = 0.35
# The envelope is given up only once it is this many points behind what walks would have made.
_BAD_LUCK = 3
# A draw outside the domain counts as this share of an evaluation. Those are common in a corner, where walks mix worst.
_OUTSIDE_COST = 0.2
# The dropped points that are kept as starts for the multistart check.
DROPPED = 64
# A canonical point this share of the width away lies in another period.
_OTHER_PERIOD = 0.01
# Each gives half of the live points.
_SEEDING_ROUNDS = 2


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


class Seeding(Node):
    """The rounds still to draw from the domain; or if ``shrink`` is below 1, from a copy shrunk to ``centre``."""

    left: Array
    centre: Array
    shrink: Array

    @classmethod
    def toward(cls, centre: Array, shrink: Array, is_due: Array | bool = True) -> "Seeding":
        return cls(left=integer(jnp.where(is_due, _SEEDING_ROUNDS, 0)), centre=centre, shrink=shrink)


class LevelSet(Node):
    """The live points in order of value, and what is known of the way down."""

    points: Array
    values: Array
    rounds: Array
    # The spread of the live values in recent rounds, the latest first; NaN before the first.
    spreads: Array
    greatest_spread: Array
    # Rounds in a row in which the better half of the values were all the same.
    idle_rounds: Array
    dropped: Array
    envelope: Envelope
    mixing: Mixing
    refill: Refill
    seeding: Seeding

    @property
    def half(self) -> int:
        return len(self.values) // 2

    @property
    def is_seeding(self) -> Array:
        return self.seeding.left > 0


def usual_steps(dim: int) -> int:
    """The fewest trials in a walk. About a third are accepted."""
    return 12 + 8 * dim


def blank_levels(request: Request) -> LevelSet:
    """No points yet."""
    domain, zero = request.problem.domain, real(0)
    points, values = real_zeros((request.order, domain.dim)), real_zeros(request.order)
    return LevelSet(
        points=points,
        values=values,
        rounds=integer(0),
        spreads=real(jnp.full(64 + 16 * domain.dim, jnp.nan)),
        greatest_spread=zero,
        idle_rounds=integer(0),
        dropped=real_zeros((DROPPED, domain.dim)),
        envelope=zeros_like_result(Envelope.around, points),
        mixing=_first_mixing(request),
        refill=zeros_like_result(_copies, points, values),
        seeding=Seeding.toward(domain.anchor, real(1)),
    )


def seeds(request: Request, levels: LevelSet) -> Array:
    """The new points of a round of seeding, which ``refill_block`` evaluates as they are."""
    domain, seeding, count = request.problem.domain, levels.seeding, len(levels.refill.values)

    def draw(index: Array) -> Array:
        point = domain.draw(request.draws(Use.SEED, levels.rounds, seeding.left * count + index))
        shrunk = seeding.centre + seeding.shrink * (point - seeding.centre)
        return domain.retract(jnp.where(seeding.shrink < 1, shrunk, point), seeding.centre)

    return request.batch(draw, jnp.arange(count, dtype=jnp.int32))


def _copies(points: Array, values: Array) -> Refill:
    parents, zero = jnp.arange(len(values) - len(values) // 2) % (len(values) // 2), integer(0)
    return Refill(points=points[parents].T, values=values[parents], drawn=zero, draws=zero, cost=real(0), walked=zero)


def has_places(levels: LevelSet) -> Array:
    """Whether places are left, whose walks have not ended."""
    refill, steps = levels.refill, jnp.where(levels.is_seeding, 1, integer(levels.mixing.steps))
    return (refill.drawn < len(refill.values)) & (refill.walked < steps)


def refill_block(request: Request, counters: Counters, levels: LevelSet) -> tuple[Counters, Refill]:
    """The seeds, or draws from the envelope, or one trial of each walk. They share one copy of the objective."""
    old, draws = levels.refill, _wants_draws(request, levels)
    offered = old.points, jnp.ones(len(old.values), bool)
    offered = when(draws, lambda _: _drawn(request, levels), offered)
    points, wanted = when(~draws & ~levels.is_seeding, lambda _: _walked(request, levels), offered)
    counters, trials = request.evaluate(counters, points[None], wanted)
    passes = trials.counted[0] & _is_inside(levels, trials.value[0], draws)

    def placed(found: tuple[Array, Array, Array, Refill]) -> tuple[Array, Array, Array, Refill]:
        """The draws that passed, moved to the first free places."""
        points, values, passes, refill = found
        count, passed = len(passes), jnp.cumsum(passes, dtype=jnp.int32)
        places = jnp.where(passes, refill.drawn + passed - 1, count)
        source = jnp.full(count, -1, jnp.int32).at[places].set(jnp.arange(count, dtype=jnp.int32), mode="drop")
        cost = refill.cost + jnp.sum(jnp.where(wanted, real(1), _OUTSIDE_COST))
        refill = refill.replace(drawn=jnp.minimum(refill.drawn + passed[-1], count), draws=refill.draws + 1, cost=cost)
        return points[:, source], values[source], source >= 0, refill

    points, values, passes, refill = when(draws, placed, (points, trials.value[0], passes, old))
    points, values = select(passes, (points, values), (old.points, old.values))
    return counters, refill.replace(points=points, values=values, walked=old.walked + integer(~draws))


def _wants_draws(request: Request, levels: LevelSet) -> Array:
    """Whether the envelope, once tried, has been filling places faster than walks would."""
    if request.steps is not None or not request.problem.domain.is_flat:
        return jnp.asarray(False)
    is_faster = (levels.refill.drawn + _BAD_LUCK) * levels.mixing.steps >= levels.refill.cost
    return ~levels.is_seeding & (levels.refill.walked == 0) & is_faster


def _is_inside(levels: LevelSet, values: Array, are_draws: Array) -> Array:
    """Ties with the level pass, so that a walk can cross a plateau or a stretch of NaN.

    But a plateau that holds the worse half is to be left. A walk that is below it stays below. A draw must be below
    it too, unless the search came down onto it and knows nothing lower, which makes it likely to be the bottom.
    """
    y, level = levels.values, levels.values[levels.half]
    is_strict = jnp.where(are_draws, (y[0] < level) | (levels.greatest_spread == 0), levels.refill.values < level)
    return levels.is_seeding | jnp.where(is_strict & (level == y[-1]), values < level, values <= level)


def _drawn(request: Request, levels: LevelSet) -> tuple[Array, Array]:
    """Uniform points of the envelope, and which are in the domain."""
    domain, count = request.problem.domain, len(levels.refill.values)

    def draw(index: Array) -> tuple[Array, Array]:
        point = levels.envelope.draw(request.draws(Use.DRAW, levels.rounds, levels.refill.draws * count + index))
        is_inside = domain.contains(point)
        is_inside &= jnp.all(jnp.abs(domain.canonical(point) - point) <= _OTHER_PERIOD * domain.extent(point))
        return jnp.where(is_inside, point, levels.points[0]), is_inside

    return request.batch(draw, jnp.arange(count, dtype=jnp.int32))


def _walked(request: Request, levels: LevelSet) -> tuple[Array, Array]:
    """A trial point for each walk, and which are worth evaluating."""
    domain, old, half = request.problem.domain, levels.refill, levels.half
    indices = jnp.arange(len(old.values), dtype=jnp.int32)

    def propose(point: Array, index: Array) -> tuple[Array, Array]:
        random = request.draws(Use.WALK, levels.rounds, old.walked * len(indices) + index)
        _, trial = draw_on_line(
            domain, point, walk_line(domain, point, levels.points[:half], index % half, random), random
        )
        return trial, domain.keeps_uniform(point, trial, random) & jnp.any(trial != point) & (index >= old.drawn)

    return request.batch(propose, old.points, indices)


def next_round(request: Request, old: LevelSet) -> LevelSet:
    """Rank the new points with the survivors, and prepare to halve the level set again."""
    half, refill, is_seeding = old.half, old.refill, old.is_seeding
    # The first seeds have no survivors to join. NaN is ranked last, so those places go to the second.
    survivors = jnp.where(old.seeding.left == _SEEDING_ROUNDS, jnp.nan, old.values[:half])
    values = jnp.concatenate([survivors, refill.values])
    ranking = jnp.argsort(values)
    points, values = jnp.concatenate([old.points[:half], refill.points.T])[ranking], values[ranking]
    # The mean depth below the worst value, which is (level - m) / (alpha + 1) under a power law.
    spread = jnp.mean(values[-1] - values)
    greatest = jnp.where(spread < jnp.inf, jnp.maximum(old.greatest_spread, spread), old.greatest_spread)
    recognisable = when(
        (refill.walked > 0) & ~is_seeding, lambda _: _recognisable(old.points[:half], refill.points.T[:half]), real(0)
    )
    # A reservoir, in which every round has the same chance.
    place = jnp.where(old.rounds < DROPPED, old.rounds, request.draws(Use.DROP, old.rounds).integer(old.rounds + 1))
    envelope = select((old.envelope.radius < jnp.inf) & ~is_seeding, old.envelope, Envelope.around(points))
    return LevelSet(
        points=points,
        values=values,
        rounds=old.rounds + integer(~is_seeding),
        spreads=jnp.where(is_seeding, jnp.nan, jnp.concatenate([spread[None], old.spreads[:-1]])),
        greatest_spread=jnp.where(is_seeding, 0, greatest),
        idle_rounds=jnp.where(is_seeding | (values[0] < values[half]), 0, old.idle_rounds + 1),
        dropped=put(old.dropped, place, old.points[half]),
        envelope=envelope.refitted(points[:half]),
        mixing=select(is_seeding, _first_mixing(request), _adapted(request, old.mixing, recognisable)),
        refill=_copies(points, values),
        seeding=old.seeding.replace(left=old.seeding.left - integer(is_seeding)),
    )


def _first_mixing(request: Request) -> Mixing:
    steps = real(usual_steps(request.problem.domain.dim) if request.steps is None else request.steps)
    return Mixing(steps=steps, stickiness=real(0), worst=real(0), futile_rounds=integer(0))


def _adapted(request: Request, old: Mixing, recognisable: Array) -> Mixing:
    fewest, stickiness = usual_steps(request.problem.domain.dim), old.stickiness + (recognisable - old.stickiness) / 4
    growth = jnp.exp(jnp.clip(3 * (recognisable - _RECOGNISABLE), -0.1, 0.7))
    is_futile = (old.steps >= _MOST_GROWTH * fewest) & (recognisable > TOO_STICKY)
    return Mixing(
        steps=jnp.clip(old.steps * growth, fewest, _MOST_GROWTH * fewest) if request.steps is None else old.steps,
        stickiness=stickiness,
        worst=jnp.maximum(old.worst, stickiness),
        futile_rounds=jnp.where(is_futile, old.futile_rounds + 1, 0),
    )


def _recognisable(starts: Array, ends: Array) -> Array:
    """The share of walks that ended nearer their own start than any other, beyond chance.

    Distance is measured against the walks' own covariance, so the answer is the same for a
    needle as for a ball, and for several basins as for one.
    """
    count, dim = starts.shape
    scale = jnp.max(jnp.abs(ends - starts), axis=0)
    scale = as_divisor(scale)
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
