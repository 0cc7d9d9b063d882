"""Bounds over a box that are sharper than an enclosure's own, from its slopes."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from infimum.base.arrays import larger, smaller
from infimum.proof import intervals as iv
from infimum.proof.enclosures import COMPUTED, EXACT, Enclosure
from infimum.proof.intervals import ZERO, Interval

# Passes over the constraints in choosing their multipliers.
_SWEEPS = 40
# At each, the rounding of the kinks in the dual function shrinks by this factor.
_SHARPENING = 0.7


def mean_value(centre: Interval, slopes: Interval, offsets: Interval) -> Interval:
    """f(c) + slopes · (x - c), whose excess falls as the square of the box's width."""
    return iv.plus(centre, iv.summed(iv.times(slopes, offsets), -2).map(lambda end: end[..., None, :]))


def sharpened(a: Enclosure, offsets: Interval, view: int = EXACT) -> Interval:
    """The values over the box: the better of the plain bound and the mean-value form about a view of the centre."""
    assert a.slopes is not None
    other = iv.choose(a.is_smooth, mean_value(a.view(view), a.slopes, offsets), a.box)
    return Interval(larger(a.box.lo, other.lo), smaller(a.box.hi, other.hi))


def lagrangian(f: Enclosure, g: Enclosure, is_open: Array, offsets: Interval) -> Array:
    """A lower bound on f where g <= 0: the mean-value form of f + λ·g, which is true for any λ >= 0.

    On an active constraint f has a slope, so its own bounds gain only in proportion to a box's width. With the right
    multipliers the Lagrangian has none. Only the constraints that are marked ``is_open`` get one.
    They are taken as computed, since one rounding can make a point feasible.
    """
    assert f.slopes is not None and g.slopes is not None
    is_open &= g.is_smooth & ~iv.is_unbounded(g.slopes).any(1, keepdims=True)
    centre, slopes, reach = (
        iv.choose(is_open, g.view(COMPUTED), ZERO),
        iv.choose(is_open, g.slopes, ZERO),
        offsets.hi - offsets.lo,
    )
    found = _multipliers((f.slopes.lo + f.slopes.hi) / 4 * reach, centre.lo[:, 0], (slopes.lo + slopes.hi) / 4 * reach)
    weights = lax.optimization_barrier(iv.point(jnp.where((found > 0) & (found < np.inf), found, 0)[:, None]))
    value, gradient = (
        iv.plus(a, iv.summed(iv.times(weights, b), 0)) for a, b in ((f.view(EXACT), centre), (f.slopes, slopes))
    )
    return jnp.where(f.is_smooth, mean_value(value, gradient, offsets).lo, -np.inf)


def _multipliers(gradient: Array, excess: Array, normals: Array) -> Array:
    """Maximise λ·excess - |gradient + λ·normals|₁, the linearised problem's dual, one multiplier at a time."""
    count, scale = len(normals), jnp.max(jnp.abs(gradient), axis=0)

    def improve(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (weights, residual), i = carry, turn % count
        pull = normals[i] / (jnp.abs(residual) + scale * _SHARPENING ** (turn // count) + iv.TINY)
        move = (excess[i] - jnp.sum(pull * residual, axis=0)) / (jnp.sum(pull * normals[i], axis=0) + iv.TINY)
        move = larger(move, -weights[i])
        return weights.at[i].add(move), residual + move * normals[i]

    return lax.fori_loop(0, _SWEEPS * count, improve, (jnp.zeros_like(excess), gradient))[0]
