"""Pure adaptive search of high order, a half at a time: the engine of ``minimum_interval``.

Each round drops the worse half of the live points, and replaces each by a walk from a copy of a
survivor. The volume of the level set halves, and the live points stay uniform in it.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from infimum.core.arrays import dot, epsilon, integer, real, select, smaller
from infimum.core.draws import START_COUNTER, Draws, Words, run_words
from infimum.core.problem import Problem
from infimum.core.pytree import Node
from infimum.methods.parts.level_walk import draw_on_line, walk_line

# The share of walks that may end still recognisable as copies, and the most that steps may grow for it.
_RECOGNISABLE, _MOST_GROWTH = 0.03, 16


class Descent(Node):
    """The live points in order of value, and what is known of the way down."""

    points: Array
    values: Array
    best: Array
    fun: Array
    nfev: Array
    rounds: Array
    steps: Array
    # The spread of the live values in recent rounds, the latest first; NaN before the first.
    spreads: Array
    first_spread: Array
    stickiness: Array
    worst_stickiness: Array
    idle_rounds: Array


def _value(problem: Problem, point: Array) -> Array:
    return smaller(problem.value(point), jnp.inf)


def _spread(values: Array) -> Array:
    """The mean depth below the worst value, which is (level - m) / (alpha + 1) under a power law."""
    return jnp.mean(values[-1] - values)


def usual_steps(dim: int) -> int:
    """The fewest trials in a walk. About a third are accepted."""
    return 12 + 8 * dim


def first_descent(problem: Problem, key: Array, order: int, steps: Any, max_evals: Array) -> Descent:
    """``order`` uniform points, evaluated as far as the budget allows."""
    domain, count = problem.domain, jnp.clip(max_evals, 0, order)

    def draw(index: Array) -> Array:
        return domain.retract(domain.draw(Draws(run_words(key, index), START_COUNTER)), domain.anchor)

    points = jax.vmap(draw)(jnp.arange(order))
    values = lax.fori_loop(
        0, count, lambda i, v: v.at[i].set(_value(problem, points[i])), real(jnp.full(order, jnp.inf))
    )
    ranking, zero = jnp.argsort(values), real(0)
    points, values = points[ranking], values[ranking]
    spreads, steps = (
        real(jnp.full(64 + 16 * domain.dim, jnp.nan)),
        real(usual_steps(domain.dim) if steps is None else steps),
    )
    return Descent(
        points=points,
        values=values,
        best=points[0],
        fun=values[0],
        nfev=integer(count),
        rounds=integer(0),
        steps=steps,
        spreads=spreads,
        first_spread=real(jnp.nan),
        stickiness=zero,
        worst_stickiness=zero,
        idle_rounds=integer(0),
    )


def round_cost(descent: Descent) -> Array:
    """The evaluations of the next round."""
    return integer(descent.steps) * (len(descent.values) - len(descent.values) // 2)


def next_round(problem: Problem, key: Array, old: Descent, adapts: bool) -> Descent:
    """Halve the level set."""
    domain, half = problem.domain, len(old.values) // 2
    live, level = old.points[:half], old.values[half]

    def walk(index: Array) -> tuple[Array, ...]:
        stream, parent = Draws(run_words(key, index), old.rounds).stream(), index % half

        def step(turn: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            (point, value, best, fun), random = carry, stream(turn)
            _, trial = draw_on_line(domain, point, walk_line(domain, point, live, parent, random), random)
            found = _value(problem, trial)
            # Ties pass, so that the walk can cross a plateau or a stretch of NaN.
            moves = (found <= level) & domain.keeps_uniform(point, trial, random)
            return *select(moves, (trial, found), (point, value)), *select(found < fun, (trial, found), (best, fun))

        return lax.fori_loop(0, integer(old.steps), step, (live[parent], old.values[parent], old.best, old.fun))

    ends, values, bests, funs = jax.vmap(walk)(jnp.arange(len(old.values) - half))
    points, values = jnp.concatenate([live, ends]), jnp.concatenate([old.values[:half], values])
    ranking = jnp.argsort(values)
    points, values = points[ranking], values[ranking]

    recognisable, spread = _recognisable(live, ends[:half]), _spread(values)
    stickiness = old.stickiness + (recognisable - old.stickiness) / 4
    growth = jnp.exp(jnp.clip(3 * (recognisable - _RECOGNISABLE), -0.1, 0.7))
    fewest = usual_steps(domain.dim)
    return Descent(
        points=points,
        values=values,
        best=bests[jnp.argmin(funs)],
        fun=jnp.min(funs),
        nfev=old.nfev + round_cost(old),
        rounds=old.rounds + 1,
        steps=jnp.clip(old.steps * growth, fewest, _MOST_GROWTH * fewest) if adapts else old.steps,
        spreads=jnp.concatenate([spread[None], old.spreads[:-1]]),
        first_spread=jnp.where(old.first_spread > 0, old.first_spread, jnp.where(spread < jnp.inf, spread, jnp.nan)),
        stickiness=stickiness,
        worst_stickiness=jnp.maximum(old.worst_stickiness, stickiness),
        idle_rounds=jnp.where(values[half] < level, 0, old.idle_rounds + 1),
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
    nearest = lax.map(lambda end: jnp.argmin(jnp.sum((starts - end) ** 2, axis=1)), ends)
    # Stuck walks leave exact copies among the starts, and any of them is the walk's own.
    return real(jnp.mean(jnp.all(starts[nearest] == starts, axis=1))) - 1 / count


def measured_index(descent: Descent) -> tuple[Array, Array, Array]:
    """The tail index, its relative standard error, and whether it has stopped drifting.

    A spread that falls by a factor s over r halvings gives alpha = r ln 2 / ln s. Only the latest
    fall by about 20 counts, since early levels follow no power law; the one before is the check.
    """
    logs, rounds = jnp.log(descent.spreads / descent.spreads[0]), jnp.arange(len(descent.spreads))

    def window(first: Array) -> tuple[Array, Array, Array]:
        is_far = (rounds >= first + 2) & (logs - logs[first] >= 3) & (logs < jnp.inf)
        last = jnp.argmax(is_far)
        fall, length = logs[last] - logs[first], last - first
        alpha = jnp.where(jnp.any(is_far), length * math.log(2) / fall, jnp.nan)
        # A halving has variance 1 / order in log volume, and a spread about 2 / order in its log.
        return alpha, jnp.sqrt((1 / (length * math.log(2) ** 2) + 4 / fall**2) / len(descent.values)), last

    alpha, error, last = window(integer(0))
    earlier, earlier_error, _ = window(last)
    return real(alpha), real(error), jnp.abs(jnp.log(alpha / earlier)) < 0.1 + 2 * jnp.hypot(error, earlier_error)


def words_of(key: Array) -> Words:
    """A key for work beside the walks, which use the keys counting up from this one."""
    return key[0] + jnp.uint32(1), key[1]
