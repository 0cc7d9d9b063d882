"""Interval arithmetic in float64, rounded outward (Moore 1966).

XLA has no directed rounding, so each result is widened by several roundings instead. Every end is 0 or at least
``TINY`` in size. So no sum or product of two ends is subnormal, flushing changes nothing, and a zero is a true zero.
Every end also leaves through a selection, across which XLA neither reorders nor fuses arithmetic.
An infinite end means that there is no bound, or that the value itself is infinite. No end is NaN.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from infimum.base.arrays import larger, smaller

# Eight roundings: the operation's, the widening's own, and room for a division that is made a product.
ROUNDING = 2.0**-50
# The product of two such numbers is still normal.
TINY = 2.0**-480
# No lower end is above this, so that a sum of millions cannot overflow on the wrong side.
HUGE = 2.0**990
# A round number is a multiple of 1 / grid that is below an end in size. For float64 those are 2**8 and 2**36, so a sum
# of two has at most 45 bits. A product of two is a multiple of 2**-16, and has at most 52 if it is below that end too.
_GRID = 2.0**8
_GRID_END = 2.0**36
# For narrower floats the end is so low that a sum of four round numbers has no more bits than the type.
_NARROW_GRID = 2.0**4


class Interval(NamedTuple):
    """The numbers from ``lo`` to ``hi``, for each entry of an array."""

    lo: Any
    hi: Any

    def map(self, change: Callable[[Any], Any]) -> "Interval":
        """The same change to both ends."""
        return Interval(change(self.lo), change(self.hi))


ZERO, ONE, ENTIRE = Interval(0.0, 0.0), Interval(1.0, 1.0), Interval(-np.inf, np.inf)
# Its hull with another interval is that one.
NOTHING = Interval(np.inf, -np.inf)


@jax.jit
def outward(lo: Any, hi: Any, error: Any) -> Interval:
    """Ends that were computed with a relative ``error``, made safe. An end that is NaN becomes no bound."""
    less, more = 1 - error, 1 + error
    above = smaller(jnp.where(hi > 0, larger(TINY, hi * more), larger(-HUGE, hi * less)), np.inf)
    below = larger(jnp.where(lo < 0, smaller(-TINY, lo * more), smaller(HUGE, lo * less)), -np.inf)
    return Interval(jnp.where((lo >= 0) & (lo < TINY), 0.0, below), jnp.where((hi <= 0) & (hi > -TINY), 0.0, above))


def point(x: Any) -> Interval:
    """Numbers that are exact."""
    return outward(x, x, 0.0)


def choose(condition: Any, yes: Interval, no: Interval) -> Interval:
    """``jnp.where`` for intervals."""
    return Interval(jnp.where(condition, yes.lo, no.lo), jnp.where(condition, yes.hi, no.hi))


def hull(a: Interval, b: Interval) -> Interval:
    """The least interval that holds both."""
    return Interval(smaller(a.lo, b.lo), larger(a.hi, b.hi))


def clipped(a: Interval, low: Any, high: Any) -> Interval:
    """The values of ``clip`` over an interval."""
    return a.map(lambda end: smaller(larger(end, low), high))


def holds(a: Interval, number: Any) -> Array:
    """Whether the number is inside."""
    return (a.lo <= number) & (number <= a.hi)


def is_only(a: Interval, number: Any) -> Array:
    """Whether the number is all that is inside."""
    return (a.lo == number) & (a.hi == number)


def is_unbounded(a: Interval) -> Array:
    """Whether an end is infinite."""
    return (a.lo == -np.inf) | (a.hi == np.inf)


def grid(dtype: Any) -> tuple[float, float]:
    """The grid of a type's round numbers, and their end."""
    return (_GRID, _GRID_END) if dtype == np.float64 else (_NARROW_GRID, 2.0 ** (jnp.finfo(dtype).nmant - 5))


@functools.partial(jax.jit, static_argnums=1)
def is_round(a: Interval, dtype: Any = np.float64) -> Array:
    """Whether both ends are so short that arithmetic on them is exact, as a constraint on integers needs."""
    steps, end = grid(dtype)
    lo, hi = a.lo * steps, a.hi * steps
    return (lo == jnp.floor(lo)) & (hi == jnp.floor(hi)) & (a.lo > -end) & (a.hi < end)


def are_round(array: Any) -> bool:
    """Whether all the numbers of an array on the host are round in float32, and so in float64."""
    (steps, end), x = grid(np.float32), np.asarray(array, np.float64)
    return bool(np.all(np.abs(x) < end) and np.all(x * steps % 1 == 0))


def negative(a: Interval) -> Interval:
    """-a."""
    return Interval(-a.hi, -a.lo)


def magnitude(a: Interval) -> Interval:
    """|a|."""
    return Interval(larger(larger(a.lo, -a.hi), 0.0), larger(-a.lo, a.hi))


def plus(a: Interval, b: Interval, is_exact: Any = False) -> Interval:
    """a + b. ``is_exact`` says where both are round."""
    return outward(a.lo + b.lo, a.hi + b.hi, ROUNDING if is_exact is False else jnp.where(is_exact, 0, ROUNDING))


def minus(a: Interval, b: Interval) -> Interval:
    """a - b, which is exact for round numbers."""
    return plus(a, negative(b), is_round(a) & is_round(b))


@jax.jit
def _products(a: Interval, b: Interval) -> Interval:
    products = [jnp.where(p == p, p, 0.0) for p in (a.lo * b.lo, a.lo * b.hi, a.hi * b.lo, a.hi * b.hi)]
    return Interval(functools.reduce(smaller, products), functools.reduce(larger, products))


def times(a: Interval, b: Interval, is_exact: Any = False) -> Interval:
    """a b, in which 0 times no bound is 0. ``is_exact`` says where both are round."""
    lo, hi = _products(a, b)
    if is_exact is False:
        return outward(lo, hi, ROUNDING)
    return outward(lo, hi, jnp.where(is_exact & (lo > -_GRID_END) & (hi < _GRID_END), 0, ROUNDING))


def has_pole(a: Interval) -> Array:
    """Whether 1 / a takes both signs."""
    return (a.lo < 0) & (a.hi >= 0)


@jax.jit
def reciprocal(a: Interval) -> Interval:
    """1 / a, for an a whose zero is not negative."""
    lo, hi = jnp.where(a.hi == 0, np.inf, 1 / a.hi), jnp.where(a.lo == 0, np.inf, 1 / a.lo)
    # A reciprocal may be flushed to 0.
    lo, hi = jnp.where(a.hi < 0, smaller(lo, -TINY), lo), jnp.where(a.lo > 0, larger(hi, TINY), hi)
    return choose(has_pole(a), ENTIRE, outward(lo, hi, ROUNDING))


@functools.partial(jax.jit, static_argnums=1)
def power(a: Interval, exponent: int) -> Interval:
    """a to a whole power. It is exact for whole numbers if the result is round, since every partial product is less."""
    if exponent < 0:
        return power(reciprocal(a), -exponent)
    if exponent < 2:
        return a if exponent else a.map(jnp.ones_like)
    a = a if exponent % 2 else magnitude(a)
    lo, hi = a.map(lambda end: lax.integer_pow(end, exponent))
    is_exact = (a.lo == jnp.floor(a.lo)) & (a.hi == jnp.floor(a.hi)) & (lo > -_GRID_END) & (hi < _GRID_END)
    lo, hi = jnp.where(a.lo < 0, smaller(lo, -TINY), lo), jnp.where(a.hi > 0, larger(hi, TINY), hi)
    return outward(lo, hi, jnp.where(is_exact, 0, exponent * ROUNDING))


def total(a: Interval, add: Callable[[Array], Array], count: int) -> Interval:
    """The sums of at most ``count`` terms that ``add`` makes, in any order.

    Their error is under ``count`` roundings of each term (Higham 2002), so each is widened by that first.
    """
    return outward(*outward(*a, count * ROUNDING).map(add), 0.0)


def is_exact_total(a: Interval, add: Callable[[Array], Array], dtype: Any) -> Array:
    """Whether the terms are round, and the sum of their sizes too. Then so is every partial sum, in any order."""
    return add(jnp.where(is_round(a, dtype), magnitude(a).hi, np.inf)) < grid(dtype)[1]


def summed(a: Interval, axis: int) -> Interval:
    """The sum along an axis."""
    return total(a, lambda terms: jnp.sum(terms, axis), a.lo.shape[axis])
