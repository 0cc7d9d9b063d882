"""A lower bound on a sum of squares, from residuals that are linearised over the box with an interval remainder.

For any weights w, |r|² >= (w·r)² / |w|², and the mean-value form bounds w·r. That is true however w was found, so w
comes from plain floating point. The best w is the residual of the linearised problem at its minimum in the box. With
it the bound sees all of the sum's curvature but that of the residuals themselves, which a narrow valley needs.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from infimum.proof import intervals as iv
from infimum.proof.enclosures import EXACT, Enclosure
from infimum.proof.intervals import ZERO, Interval

# With more variables, solving for each box would cost more than enclosing it.
_MOST_VARIABLES = 12
# Rounds of reweighted least squares.
_ROUNDS = 6
# This share of the diagonal is added to it, so that the normal equations can always be solved.
_RIDGE = 1e-13


def pays(residuals: int, variables: int) -> bool:
    """Whether the bound is worth its cost. With no more residuals than variables, the plain one is as good."""
    return variables < residuals and variables <= _MOST_VARIABLES


def lower_bound(r: Enclosure, offsets: Interval) -> Array:
    """For each box, a number that the sum of the squares of the vector ``r`` is nowhere below."""
    assert r.slopes is not None
    is_smooth = r.is_smooth & ~jnp.any(iv.is_unbounded(r.slopes), axis=1, keepdims=True)
    centre, slopes = iv.choose(is_smooth, r.view(EXACT), ZERO), iv.choose(is_smooth, r.slopes, ZERO)
    w = _weights(centre.lo, slopes, iv.magnitude(offsets).hi)
    w = lax.optimization_barrier(iv.point(jnp.where(jnp.isfinite(w), w, 0)))
    change = iv.summed(iv.times(iv.summed(iv.times(w, slopes), 0), offsets), 0)
    along = iv.magnitude(iv.plus(iv.summed(iv.times(w, centre), 0), change))
    return iv.times(iv.power(along, 2), iv.reciprocal(iv.summed(iv.power(w, 2), 0))).lo


def _weights(centre: Array, slopes: Interval, reach: Array) -> Array:
    """Maximise 2 w·r - |w|² - 2 |w|·remainder - 2 |J'w|₁, with each absolute value replaced by a parabola over it."""
    jacobian, spread = (slopes.hi + slopes.lo) / 2 * reach, (slopes.hi - slopes.lo) / 2 * reach
    remainder = jnp.sum(spread, axis=1, keepdims=True)

    def improve(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        w, damping = carry
        trust = jnp.abs(w) / (jnp.abs(w) + remainder + iv.TINY)
        columns = jnp.concatenate([jacobian, centre], axis=1)
        normal = jnp.sum((trust * jacobian)[:, :, None] * columns[:, None], axis=0)
        move = _solve(normal, damping)
        return trust * (centre - jnp.sum(jacobian * move, axis=1, keepdims=True)), damping * jnp.abs(move)

    return lax.fori_loop(0, _ROUNDS, improve, (centre, jnp.sum(jnp.abs(centre) * spread, axis=0)))[0]


def _solve(normal: Array, damping: Array) -> Array:
    """Gauss-Jordan elimination of [A + damping | b], with the boxes along the last axis."""
    size = len(normal)
    system = normal + np.eye(size, size + 1)[..., None] * (damping[:, None] + _RIDGE * normal + iv.TINY)

    def eliminate(k: Array, system: Array) -> Array:
        row = system[k] / system[k, k]
        return jnp.where((jnp.arange(size) == k)[:, None, None], row, system - system[:, k][:, None] * row)

    return lax.fori_loop(0, size, eliminate, system)[:, -1]
