"""Blocks of points that look for a start: across magnitudes, near the best point, and along its axes."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from infimum.base.arrays import integer, is_first_least, larger, real
from infimum.base.draws import Draws
from infimum.base.pytree import Node
from infimum.methods.parts.slopes import scale_at
from infimum.problem.domain import Domain
from infimum.search.run import Run, Trial

# A variable's scale is at most this many times its value: for a start whose magnitudes matter, and for any other.
OWN_SIZES, ANY_SIZES = 4.0, 50.0
# Starts are shrunk by up to this many decades, or with a heavy tail by up to the next.
_DECADES, _MOST_DECADES = 2.0, 24.0
# Bounds are mostly too wide by like factors, so this share of the decades is the same for all variables.
_SHARED = 0.65
# Rates, widths and amounts are positive, whatever their bounds say. So are this share of such starts.
_POSITIVE = 0.5
# One point in so many stays as it is, lest a long descent should begin where all small points are far too high.
_UNSHRUNK = 12
# The shortest and longest hop, as shares of the scale: of all the variables, and of a few.
_HOPS, _FEW_HOPS = (0.01, 0.3), (0.2, 0.6)
# In a cycle of hops, one moves a few variables and one has any length. The rest are tuned, to within the jitter.
_CYCLE, _FEW_PLACE, _FREE_PLACE, _JITTER = 5, 1, 4, 0.3
# The tuned length grows by this factor after a hop that fell back, and otherwise shrinks by it, down to the next.
_TUNING, _LEAST_REACH = 1.4, 1e-3
# A sweep's heavy-tailed moves are log-uniform between these shares of the scale. Descents see to shorter ones.
_AXIS_MOVES = 0.008, 0.3
# f counts as a sum over its variables once so many joint moves in a row have been foretold to within this share.
_ADDITIVE_MOVES, _ADDITIVE_ERROR = 3, 0.02
_GOLDEN = (math.sqrt(5) - 1) / 2


def uniforms(random: Draws, size: int, dim: int) -> Array:
    """Enough numbers for any one of the moves below, as rows of ``dim``."""
    rows = max(size + math.ceil((size + 3) / dim), 2)
    return random.uniform(rows * dim).reshape(rows, dim)


def _fraction(x: Array) -> Array:
    """x % 1, which XLA would not vectorise."""
    return x - jnp.floor(x)


def across_magnitudes(domain: Domain, points: Array, u: Array) -> Array:
    """Points shrunk toward 0 by log-uniform factors, which are partly shared and partly each coordinate's own."""
    if not domain.has_users_origin:
        return points
    own, shared = u[: len(points)], u[len(points) :].ravel()
    decades = jnp.minimum(_DECADES / (1 - shared[0]), _MOST_DECADES)
    depths = decades * (_SHARED * shared[1] + (1 - _SHARED) * own)
    depths = jnp.where(jnp.arange(1, len(points) + 1)[:, None] % _UNSHRUNK == 0, 0, depths)
    lower, upper = domain.enclosure
    origin = jnp.clip(0, lower, upper)
    points = jnp.where((shared[2] < _POSITIVE) & (-points <= upper), jnp.abs(points), points)
    return origin + (points - origin) * jnp.exp(-math.log(10) * depths)


class Hops(Node):
    """Moves from the best point. Most are about ``reach`` long, which is tuned to leave its well and no more."""

    count: Array
    reach: Array

    @classmethod
    def begin(cls) -> "Hops":
        return cls(count=integer(0), reach=real(math.sqrt(_HOPS[0] * _HOPS[1])))

    @property
    def _is_tuned(self) -> Array:
        return (self.count != _FEW_PLACE) & (self.count != _FREE_PLACE)

    def points(self, domain: Domain, best: Array, numbers: Array, size: int, is_wide: Array) -> Array:
        """Points at one distance from the best, in all variables or in a few neighbouring ones."""
        dim, u = len(best), numbers[size:].ravel()[: 3 + size]
        is_few = (self.count == _FEW_PLACE) & (dim > 3)
        places = jnp.arange(dim) - jnp.floor(u[3:, None] * dim)
        is_moved = jnp.where(places < 0, places + dim, places) < 2 + jnp.floor(3 * u[2])
        shortest, longest = jnp.where(is_few, jnp.log(real(_FEW_HOPS)), jnp.log(real(_HOPS)))
        free, tuned = jnp.exp(longest + (shortest - longest) * u[0]), self.reach * (1 + _JITTER * (2 * u[0] - 1))
        own = scale_at(domain, best, jnp.where(is_wide, OWN_SIZES, ANY_SIZES))
        length = jnp.where(self._is_tuned, tuned, free) * jnp.where(is_few & ~is_wide, domain.extent(best), own)
        moves = larger(length, domain.grain(best) / 2) * math.sqrt(12) * (numbers[:size] - 0.5)
        return best + jnp.where(is_few & ~is_moved, 0, moves)

    def told(self, has_fallen_back: Array) -> "Hops":
        """After the descent from a hop."""
        reach = jnp.clip(self.reach * jnp.where(has_fallen_back, _TUNING, 1 / _TUNING), _LEAST_REACH, _HOPS[1])
        return Hops(count=(self.count + 1) % _CYCLE, reach=jnp.where(self._is_tuned, reach, self.reach))


class Sweep(Node):
    """Moves of one variable each. ``merged`` takes all that gained in the last block, for the next to try."""

    count: Array
    merged: Array
    is_merged: Array
    # The latest moves of several variables that changed f by the sum of what each did alone.
    foretold: Array

    @classmethod
    def begin(cls, point: Array) -> "Sweep":
        return cls(count=integer(0), merged=point, is_merged=jnp.asarray(False), foretold=integer(0))

    @property
    def is_additive(self) -> Array:
        """Whether f seems to be a sum over its variables, so that sweeps alone can find its minimum."""
        return self.foretold >= _ADDITIVE_MOVES

    def _is_testing(self, dim: int) -> Array:
        """Whether every block so far has been foretold, but too few to be sure."""
        return (self.count == self.foretold * dim) & ~self.is_additive

    def points(self, domain: Domain, best: Array, u: Array, size: int) -> Array:
        """Half go anywhere on their axis, by golden steps that leave no gap; the rest go a heavy-tailed way."""
        dim, (lower, upper), extent = len(best), domain.enclosure, domain.extent(best)
        rounds = self.count // dim
        steps = real(rounds // 2 % 2**12)
        share = _fraction(_GOLDEN * steps + _GOLDEN**2 * jnp.arange(dim) + u[0] / (steps + 1) / 4)
        anywhere = jnp.where(upper - lower < jnp.inf, lower + share * extent, best + (share - 0.5) * extent)
        shortest, longest = map(math.log, _AXIS_MOVES)
        length = larger(scale_at(domain, best) * jnp.exp(longest + (shortest - longest) * u[0]), domain.grain(best))
        moved = jnp.where(rounds % 2 == 0, anywhere, best + jnp.where(u[1] < 0.5, -length, length))
        if size == 1:
            return jnp.where(jnp.arange(dim) == self.count % dim, moved, best)[None]
        # With nothing to merge, the spare point moves a few variables at once, or all while that is a test.
        is_joined = self._is_testing(dim) | (_fraction(2 * u[1]) < 2.5 / dim)
        first = jnp.where(self.is_merged, self.merged, jnp.where(is_joined, moved, best))
        return jnp.concatenate([first[None], jnp.where(jnp.eye(dim, dtype=bool), moved, best)])

    def told(self, run: Run, trials: Trial, is_sweeping: Array) -> "Sweep":
        """``run`` holds the point that the block moved from."""
        size, dim = trials.point.shape
        count = self.count + integer(is_sweeping) * (1 if size == 1 else dim)
        if size == 1:
            return self.replace(count=count)
        gains = trials.value < run.fun
        base = jnp.where(gains[0], trials.point[0], run.best)
        merged = jnp.where(gains[1:], jnp.sum(jnp.where(jnp.eye(dim, dtype=bool), trials.point[1:], 0), axis=0), base)
        is_joined = trials.point[0] != run.best
        alone = jnp.where(is_joined, trials.value[1:] - run.fun, 0)
        error = jnp.abs(trials.value[0] - run.fun - jnp.sum(alone))
        # Against the second largest change, lest one variable that dwarfs the rest should pass the test alone.
        second = jnp.max(jnp.where(is_first_least(-jnp.abs(alone)), 0, jnp.abs(alone)))
        foretold = jnp.where(error < _ADDITIVE_ERROR * second, self.foretold + 1, 0)
        foretold = jnp.where(is_sweeping & ~self.is_merged & (second > 0), foretold, self.foretold)
        new = self.replace(count=count, merged=merged, foretold=foretold)
        return new.replace(is_merged=is_sweeping & (jnp.sum(gains) > 1) & ~new._is_testing(dim))


def spare_moves(domain: Domain, best: Array, random: Draws, size: int) -> Array:
    """Heavy-tailed moves of one variable each, for the points of a block that no explorer needs."""

    def one(u: Array) -> Array:
        length = larger(domain.extent(best) * jnp.exp(-5 * u[0] ** 2 - 0.7), domain.grain(best))
        is_moved = jnp.arange(len(best)) == integer(u[1] * len(best))
        return best + jnp.where(is_moved, jnp.where(u[2] < 0.5, -length, length), 0)

    return jax.vmap(one)(random.uniform(3 * size).reshape(size, 3))
