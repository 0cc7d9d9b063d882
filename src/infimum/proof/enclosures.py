"""What is known of an array over a batch of boxes, and how each operation on single entries changes that."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from infimum.base.arrays import larger, smaller
from infimum.proof import elementary
from infimum.proof import intervals as iv
from infimum.proof.intervals import ENTIRE, HUGE, ONE, TINY, ZERO, Interval

# The codes of ``Enclosure.nan``. That of a result is at least those of its operands.
NEVER, MAYBE, SURELY = np.int8(0), np.int8(1), np.int8(2)


class Enclosure(NamedTuple):
    """An array, followed by two more axes. Integers and booleans are held as the real numbers that they equal.

    ``value`` holds every value that is not NaN, and ``nan`` says whether there are others. Their last axes are
    (2, boxes): over the whole box, and at its centre. For an array that does not depend on x they are (1, 1).

    ``slopes`` ends in (variables, boxes), and is None for such an array. Where ``nan`` is NEVER, it holds every
    difference quotient between two points of the box that differ in that one variable. So a jump makes it unbounded.
    """

    value: Interval
    nan: Any
    slopes: Interval | None

    @property
    def box(self) -> Interval:
        """The values over the whole box, in a shape that broadcasts against ``slopes``."""
        return self.value.map(on_box)

    @property
    def centre(self) -> Interval:
        """The value at the centre, in that shape too."""
        return self.value.map(lambda end: end[..., -1:, :])

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array itself."""
        return self.value.lo.shape[:-2]


def on_box(array: Array) -> Array:
    """The part of a value or a flag that is about the whole box."""
    return array[..., :1, :]


def of_data(array: Any) -> Enclosure:
    """Exact numbers. It is made in NumPy, since XLA would read a subnormal number as 0."""
    x = np.asarray(array, np.float64)[..., None, None]
    nan, x = np.where(np.isnan(x), SURELY, NEVER), np.where(np.isnan(x), 0, x)
    is_faint = np.abs(x) < TINY
    lo, hi = np.where(is_faint, -TINY * (x < 0), np.minimum(x, HUGE)), np.where(is_faint, TINY * (x > 0), x)
    return Enclosure(Interval(lo, np.maximum(hi, -HUGE)), nan, None)


def of_array(array: Array) -> Enclosure:
    """Numbers that JAX has computed. float64 holds them all, but for the largest integers."""
    x = jnp.asarray(array, jnp.float64)[..., None, None]
    nan, x = jnp.where(x == x, NEVER, SURELY), jnp.where(x == x, x, 0)
    error = 0.0 if jnp.issubdtype(array.dtype, jnp.floating) else jnp.where(jnp.abs(x) < 2**53, 0, iv.ROUNDING)
    return Enclosure(iv.outward(x, x, error), nan, None)


def nan_of(*operands: Enclosure, maybe: Any = False, surely: Any = False) -> Array:
    """The code of a result that is NaN if an operand is, and may or must be where the flags say."""
    own = jnp.where(surely, SURELY, jnp.where(maybe, MAYBE, NEVER))
    return functools.reduce(larger, [a.nan for a in operands], own)


def _chain(*terms: tuple[Enclosure, Interval | None]) -> Interval | None:
    """The chain rule: the sum of each operand's slopes times a factor, which None stands for if it is 1."""
    parts = [a.slopes if by is None else iv.times(a.slopes, by) for a, by in terms if a.slopes is not None]
    return functools.reduce(iv.plus, parts) if parts else None


def _stepped(value: Interval, nan: Array, *operands: Enclosure) -> Enclosure:
    """A function that is flat but for jumps. It may jump along any variable that moves an operand, or makes it NaN."""
    moves = [~iv.is_only(a.slopes, 0) | (on_box(a.nan) != NEVER) for a in operands if a.slopes is not None]
    if not moves:
        return Enclosure(value, nan, None)
    jumps = on_box(value.lo != value.hi) & functools.reduce(jnp.logical_or, moves)
    return Enclosure(value, nan, iv.choose(jumps, ENTIRE, ZERO))


def negative(a: Enclosure) -> Enclosure:
    """-a."""
    return Enclosure(iv.negative(a.value), a.nan, a.slopes and iv.negative(a.slopes))


def may_cancel(total: Interval) -> Array:
    """Whether a sum may have been inf - inf."""
    return (total.lo == -np.inf) & (total.hi == np.inf)


def add(a: Enclosure, b: Enclosure) -> Enclosure:
    """a + b."""
    value = iv.plus(a.value, b.value, iv.is_round(a.value) & iv.is_round(b.value))
    return Enclosure(value, nan_of(a, b, maybe=may_cancel(value)), _chain((a, None), (b, None)))


def multiply(a: Enclosure, b: Enclosure) -> Enclosure:
    """a b, of which 0 times inf is NaN."""
    x, y = a.value, b.value
    maybe = (iv.holds(x, 0) & iv.is_unbounded(y)) | (iv.holds(y, 0) & iv.is_unbounded(x))
    value = iv.times(x, y, iv.is_round(x) & iv.is_round(y))
    return Enclosure(value, nan_of(a, b, maybe=maybe), _chain((a, b.box), (b, a.box)))


def divide(a: Enclosure, b: Enclosure) -> Enclosure:
    """a / b, of which 0 / 0 and inf / inf are NaN."""
    x, y, inverse = a.value, b.value, iv.reciprocal(b.value)
    guess = x.map(lambda end: end / y.lo)
    is_exact = iv.is_only(y, y.lo) & (y.lo > 0) & iv.is_round(x) & iv.is_round(y) & iv.is_round(guess)
    is_exact &= (guess.lo * y.lo == x.lo) & (guess.hi * y.lo == x.hi)
    value = iv.choose(is_exact, guess, iv.times(x, inverse))
    maybe = (iv.holds(x, 0) & iv.holds(y, 0)) | (iv.is_unbounded(x) & iv.is_unbounded(y))
    nan, inverse = nan_of(a, b, maybe=maybe, surely=iv.is_only(x, 0) & iv.is_only(y, 0)), inverse.map(on_box)
    return Enclosure(value, nan, _chain((a, inverse), (b, iv.negative(iv.times(value.map(on_box), inverse)))))


def whole_power(a: Enclosure, exponent: int) -> Enclosure:
    """a to a fixed whole power. Even NaN to the power 0 is 1."""
    if exponent < 0:
        return whole_power(divide(of_data(1.0), a), -exponent)
    if exponent == 0:
        return of_data(np.ones(a.shape))
    factor = iv.times(Interval(float(exponent), float(exponent)), iv.power(a.box, exponent - 1))
    return Enclosure(iv.power(a.value, exponent), a.nan, _chain((a, factor)))


def real_power(a: Enclosure, b: Enclosure) -> Enclosure:
    """a to the power b. NaN to the power 0, and 1 to the power NaN, are 1."""
    value, maybe, surely = elementary.real_power(a.value, b.value)
    may_be_one = ((a.nan != NEVER) & iv.holds(b.value, 0)) | ((b.nan != NEVER) & iv.holds(a.value, 1))
    nan = jnp.where(may_be_one, MAYBE, nan_of(a, b, maybe=maybe, surely=surely))
    x, y = a.box, b.box
    along_base = iv.times(y, elementary.real_power(x, iv.minus(y, ONE))[0])
    along_base = iv.choose((x.lo < 0) & (iv.holds(x, 0) & (y.lo < 0) | ~iv.is_round(y)), ENTIRE, along_base)
    along_power = iv.times(value.map(on_box), elementary.log(iv.clipped(x, 0.0, np.inf)))
    along_power = iv.choose(iv.is_only(x, 0) & (y.lo > 0), ZERO, along_power)
    along_power = iv.choose((x.lo < 0) | ((x.lo == 0) & (y.lo <= 0)), ENTIRE, along_power)
    return Enclosure(iv.choose(may_be_one, iv.hull(value, ONE), value), nan, _chain((a, along_base), (b, along_power)))


def function(name: str, a: Enclosure) -> Enclosure:
    """An elementary function."""
    over, slope, domain = elementary.FUNCTIONS[name]
    x, nan = a.value, a.nan
    if domain is not None:
        low, high = domain
        x, nan = (
            iv.clipped(x, *domain),
            nan_of(a, maybe=(x.lo < low) | (x.hi > high), surely=(x.hi < low) | (x.lo > high)),
        )
    if name in elementary.PERIODIC:
        nan = nan_of(a, maybe=iv.is_unbounded(x))
    value = over(x)
    return Enclosure(value, nan, a.slopes and iv.times(a.slopes, slope(x.map(on_box), value.map(on_box))))


def angle(a: Enclosure, b: Enclosure) -> Enclosure:
    """atan2(a, b)."""
    value, has_jump = elementary.angle(a.value, b.value)
    inverse = iv.reciprocal(iv.plus(iv.power(a.box, 2), iv.power(b.box, 2)))
    along_a, along_b = (iv.choose(on_box(has_jump), ENTIRE, iv.times(x, inverse)) for x in (b.box, iv.negative(a.box)))
    return Enclosure(value, nan_of(a, b), _chain((a, along_a), (b, along_b)))


def remainder(a: Enclosure, b: Enclosure) -> Enclosure:
    """What is left of a by b, with the sign of a. XLA's is exact."""
    x, size = a.value, iv.magnitude(b.value)
    ends = x.map(lambda end: lax.rem(*jnp.broadcast_arrays(end, size.lo)))
    is_within_period = (size.lo == size.hi) & (iv.minus(x, x).hi < size.lo) & (ends.lo <= ends.hi)
    is_within_period &= (x.lo >= 0) | (x.hi <= 0)
    is_small = iv.magnitude(x).hi < size.lo
    anywhere = Interval(jnp.where(x.lo < 0, -size.hi, 0.0), jnp.where(x.hi > 0, size.hi, 0.0))
    value = iv.choose(is_small, x, iv.choose(is_within_period, iv.outward(*ends, 0.0), anywhere))
    slopes = _chain((a, iv.choose(on_box(is_within_period | is_small), ONE, ENTIRE)), (b, ENTIRE))
    return Enclosure(value, nan_of(a, b, maybe=iv.is_unbounded(x) | (size.lo == 0)), slopes)


def maximum(a: Enclosure, b: Enclosure) -> Enclosure:
    """The larger, or NaN if either is."""
    value, slopes = jax.tree.map(larger, a.value, b.value), None
    if a.slopes or b.slopes:
        first, second = a.slopes or ZERO, b.slopes or ZERO
        slopes = iv.choose(a.box.lo >= b.box.hi, first, iv.choose(b.box.lo >= a.box.hi, second, iv.hull(first, second)))
    return Enclosure(value, nan_of(a, b), slopes)


def minimum(a: Enclosure, b: Enclosure) -> Enclosure:
    """The smaller, or NaN if either is."""
    return negative(maximum(negative(a), negative(b)))


def staircase(change: Callable[[Array], Array], a: Enclosure) -> Enclosure:
    """An exact function that never falls, and rises only by jumps."""
    return _stepped(a.value.map(change), a.nan, a)


def _truth(always: Array, never: Array, *operands: Enclosure) -> Enclosure:
    """A test whose outcome on numbers is given, and which is false of NaN."""
    nan = nan_of(*operands)
    value = Interval(jnp.where(always & (nan == NEVER), 1.0, 0.0), jnp.where(never | (nan == SURELY), 0.0, 1.0))
    return _stepped(value, jnp.zeros_like(nan), *operands)


def less(a: Enclosure, b: Enclosure) -> Enclosure:
    """a < b."""
    return _truth(a.value.hi < b.value.lo, a.value.lo >= b.value.hi, a, b)


def at_most(a: Enclosure, b: Enclosure) -> Enclosure:
    """a <= b."""
    return _truth(a.value.hi <= b.value.lo, a.value.lo > b.value.hi, a, b)


def equal(a: Enclosure, b: Enclosure) -> Enclosure:
    """a == b, which of an array and itself is the test for NaN."""
    x, y = a.value, b.value
    return _truth(((x.hi <= y.lo) & (y.hi <= x.lo)) | (a is b), (x.hi < y.lo) | (y.hi < x.lo), a, b)


def is_finite(a: Enclosure) -> Enclosure:
    """Whether a is neither infinite nor NaN."""
    return _truth(~iv.is_unbounded(a.value), jnp.asarray(False), a)


def opposite(a: Enclosure) -> Enclosure:
    """not a."""
    return Enclosure(Interval(1 - a.value.hi, 1 - a.value.lo), a.nan, a.slopes and iv.negative(a.slopes))


def select(which: Enclosure, *cases: Enclosure) -> Enclosure:
    """The case that ``which`` numbers. If that is undecided, any that it may be, with a jump wherever it may change."""
    nothing = Interval(np.inf, -np.inf)
    value, slopes, least, most = nothing, nothing, jnp.asarray(SURELY), jnp.asarray(NEVER)
    for index, case in enumerate(cases):
        may_be = iv.holds(which.value, index)
        value = iv.hull(value, iv.choose(may_be & (case.nan != SURELY), case.value, nothing))
        slopes = iv.hull(slopes, iv.choose(on_box(may_be), case.slopes or ZERO, nothing))
        least, most = (
            smaller(least, jnp.where(may_be, case.nan, SURELY)),
            larger(most, jnp.where(may_be, case.nan, NEVER)),
        )
    if which.slopes is not None:
        slopes = iv.choose(on_box(which.value.lo == which.value.hi) | iv.is_only(which.slopes, 0), slopes, ENTIRE)
    has_slopes = any(a.slopes for a in (which, *cases))
    value = iv.choose(least == SURELY, ZERO, value)
    return Enclosure(value, jnp.where(least == most, least, MAYBE), slopes if has_slopes else None)


def narrowed(a: Enclosure, dtype: Any, is_whole: bool) -> Enclosure:
    """A cast to a narrower float, which holds both the number and what it is rounded to."""
    eps, tiny, most = (float(getattr(jnp.finfo(dtype), name)) for name in ("eps", "tiny", "max"))

    def above(end: Array) -> Array:
        return jnp.where(end > most, np.inf, jnp.where(end > -tiny, jnp.where(end > 0, end + tiny, 0.0), end))

    lo, hi = iv.outward(*a.value, eps)
    is_exact = is_whole & (iv.magnitude(a.value).hi * eps <= 1)
    value = iv.choose(is_exact, a.value, Interval(-above(-lo), above(hi)))
    return Enclosure(value, a.nan, _chain((a, iv.choose(on_box(is_exact), ONE, ENTIRE))))


def as_whole(a: Enclosure, dtype: Any) -> Enclosure:
    """A result that is known to be an integer or a boolean. If it may overflow or come of NaN, it may be any."""
    least, most = (0.0, 1.0) if dtype == np.bool_ else (float(jnp.iinfo(dtype).min), float(jnp.iinfo(dtype).max))
    value = Interval(jnp.ceil(a.value.lo), jnp.floor(a.value.hi))
    fits = (value.lo >= least) & (value.hi < most + 1) & (a.nan == NEVER)
    slopes = a.slopes and iv.choose(on_box(fits), iv.choose(on_box(value.lo == value.hi), ZERO, a.slopes), ENTIRE)
    return Enclosure(iv.choose(fits, value, Interval(least, most)), jnp.zeros_like(a.nan), slopes)
