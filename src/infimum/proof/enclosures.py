"""What is known of an array over a batch of boxes, and how exact operations on single entries change that."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from infimum.base.arrays import larger
from infimum.proof import elementary
from infimum.proof import intervals as iv
from infimum.proof.intervals import ENTIRE, HUGE, NOTHING, ONE, TINY, ZERO, Interval

# The three views of an array, along the last axis but one of its values:
BOX = 0  # over the whole box, both exact and as the user's call may compute it;
COMPUTED = 1  # at the centre, as the user's call may compute it;
EXACT = 2  # at the centre, in exact arithmetic, but with every choice that the user's call may make.

# The bits of ``Enclosure.flags``. A result has those of its operands, unless its rule knows better.
MAYBE_NAN = 1
SURELY_NAN = 2
ROUGH = 4  # What is computed may differ from the exact value by more than rounding, as after an overflow.
MINUS_ZERO = 8  # A zero may be negative.
# Each of the other bits stands for some of the user's lines, and says that an outcome there was undecided.
LINES = 27
DOUBTS = (2**LINES - 1) * 16


class Enclosure(NamedTuple):
    """An array, followed by two more axes. Integers and booleans are held as the real numbers that they equal.

    ``value`` holds every value that is not NaN. Its last axes, and those of ``flags``, are (3 views, boxes), or
    (3, 1) for a constant.

    ``slopes`` ends in (variables, boxes), and is None for a constant. Where the array ``is_smooth``, it holds every
    difference quotient between two points of the box that differ in that one variable. So a jump makes it unbounded.
    """

    value: Interval
    flags: Any
    slopes: Interval | None

    def view(self, view: int) -> Interval:
        """In a shape that broadcasts against ``slopes``."""
        return self.value.map(lambda end: end[..., view : view + 1, :])

    @property
    def box(self) -> Interval:
        """The values over the whole box."""
        return self.view(BOX)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array itself."""
        return self.value.lo.shape[:-2]

    def has(self, flags: int) -> Array:
        """Whether any of them is set."""
        return self.flags & flags != 0

    @property
    def is_smooth(self) -> Array:
        """Whether the slopes hold, for the exact values and so, but for rounding, for the computed ones."""
        return ~on_box(self.has(MAYBE_NAN | ROUGH)) & ~iv.is_unbounded(self.box)


def on_box(array: Array) -> Array:
    """The part of a value or a flag that is about the whole box."""
    return array[..., :1, :]


def is_view(*views: int) -> Any:
    """A mask that broadcasts against values."""
    return np.isin(np.arange(3), views)[:, None]


def flag(condition: Any, flags: Any) -> Array:
    """``flags`` where the condition holds."""
    return jnp.where(condition, jnp.int32(flags), jnp.int32(0))


def of_data(array: Any, dtype: Any = np.float64) -> Enclosure:
    """Exact numbers, which the user's call holds as ``dtype``. It is made in NumPy, since XLA flushes subnormals."""
    exact = np.asarray(array, np.float64)
    with np.errstate(over="ignore", under="ignore"):
        x = np.stack([exact, exact.astype(dtype), exact], -1)[..., None]
    flags = np.isnan(x) * (MAYBE_NAN | SURELY_NAN) | ((x <= 0) & np.signbit(x)) * MINUS_ZERO
    x, tiny = np.where(np.isnan(x), 0, x), np.where(is_view(COMPUTED), max(float(jnp.finfo(dtype).tiny), TINY), TINY)
    is_faint = np.abs(x) < tiny
    lo, hi = np.where(is_faint, -tiny * (x < 0), np.minimum(x, HUGE)), np.where(is_faint, tiny * (x > 0), x)
    hi = np.maximum(hi, -HUGE)
    lo[..., BOX, :], hi[..., BOX, :] = lo.min(-2), hi.max(-2)
    return Enclosure(Interval(lo, hi), np.where(hi < 0, flags & ~MINUS_ZERO, flags).astype(np.int32), None)


def of_whole(array: Array) -> Enclosure:
    """Integers or booleans that JAX has computed. float64 holds them exactly up to 2**53."""
    x = jnp.broadcast_to(jnp.asarray(array, jnp.float64)[..., None, None], (*array.shape, 3, 1))
    return Enclosure(
        iv.outward(x, x, jnp.where(jnp.abs(x) < 2**53, 0, iv.ROUNDING)), jnp.zeros(x.shape, np.int32), None
    )


def flags_of(*operands: Enclosure, maybe: Any = False, surely: Any = False) -> Array:
    """Those of a result that is NaN if an operand is, and may or must be where the conditions say."""
    own = flag(maybe, MAYBE_NAN) | flag(surely, MAYBE_NAN | SURELY_NAN)
    return functools.reduce(operator.or_, [a.flags for a in operands], own)


def _chain(*terms: tuple[Enclosure, Interval | None]) -> Interval | None:
    """The chain rule: the sum of each operand's slopes times a factor, which None stands for if it is 1."""
    parts = [a.slopes if by is None else iv.times(a.slopes, by) for a, by in terms if a.slopes is not None]
    return functools.reduce(iv.plus, parts) if parts else None


def moves(*operands: Enclosure) -> Array | None:
    """Along which variables any of them may change or turn NaN; None for constants."""
    each = [~iv.is_only(a.slopes, 0) | on_box(a.has(MAYBE_NAN | ROUGH)) for a in operands if a.slopes is not None]
    return functools.reduce(operator.or_, each) if each else None


def stepped(value: Interval, flags: Array, *operands: Enclosure) -> Enclosure:
    """A function that is flat but for jumps, which may be along any variable that moves an operand.

    One rounding may decide it, so the exact view takes the computed one's outcome. On constants it takes both, since
    NumPy computes with a user's arrays in 64 bits until they meet JAX.
    """
    value, flags = jax.tree.map(lambda a: jnp.broadcast_arrays(a, value.lo, flags)[0], (value, flags))
    own, along = Enclosure(value, flags, None), moves(*operands)
    if along is None:
        value = iv.hull(own.view(COMPUTED), own.view(EXACT)).map(lambda end: jnp.broadcast_to(end, flags.shape))
    else:
        value = iv.choose(is_view(EXACT), own.view(COMPUTED), value)
    is_open = (value.lo != value.hi) | own.has(MAYBE_NAN)
    flags = jnp.where(is_open, flags, flags & MINUS_ZERO)
    return Enclosure(value, flags, None if along is None else iv.choose(on_box(is_open) & along, ENTIRE, ZERO))


def negative(a: Enclosure) -> Enclosure:
    """-a."""
    return Enclosure(iv.negative(a.value), a.flags, a.slopes and iv.negative(a.slopes))


def may_cancel(total: Interval) -> Array:
    """Whether a sum may have been inf - inf."""
    return (total.lo == -np.inf) & (total.hi == np.inf)


def add(a: Enclosure, b: Enclosure) -> Enclosure:
    """a + b."""
    value = iv.plus(a.value, b.value, iv.is_round(a.value) & iv.is_round(b.value))
    return Enclosure(value, flags_of(a, b, maybe=may_cancel(value)), _chain((a, None), (b, None)))


def multiply(a: Enclosure, b: Enclosure) -> Enclosure:
    """a b, of which 0 times inf is NaN."""
    x, y = a.value, b.value
    maybe = (iv.holds(x, 0) & iv.is_unbounded(y)) | (iv.holds(y, 0) & iv.is_unbounded(x))
    value = iv.times(x, y, iv.is_round(x) & iv.is_round(y))
    return Enclosure(value, flags_of(a, b, maybe=maybe), _chain((a, b.box), (b, a.box)))


def _with_minus_zero(a: Enclosure) -> Interval:
    """The values, with a negative zero as a tiny negative number, which it is to a quotient or a power."""
    return a.value._replace(lo=jnp.where((a.value.lo == 0) & a.has(MINUS_ZERO), -TINY, a.value.lo))


def divide(a: Enclosure, b: Enclosure) -> Enclosure:
    """a / b, of which 0 / 0 and inf / inf are NaN.

    XLA may multiply by 1 / b. For a round a and a round power of two b both ways are exact, as they only shift bits.
    """
    x, y, inverse = a.value, b.value, iv.reciprocal(_with_minus_zero(b))
    is_exact = iv.is_only(y, y.lo) & (jnp.frexp(y.lo)[0] == 0.5) & iv.is_round(x) & iv.is_round(y)
    value = iv.choose(is_exact, x.map(lambda end: end / y.lo), iv.times(x, inverse))
    maybe = (iv.holds(x, 0) & iv.holds(y, 0)) | (iv.is_unbounded(x) & iv.is_unbounded(y))
    flags, inverse = flags_of(a, b, maybe=maybe, surely=iv.is_only(x, 0) & iv.is_only(y, 0)), inverse.map(on_box)
    return Enclosure(value, flags, _chain((a, inverse), (b, iv.negative(iv.times(value.map(on_box), inverse)))))


def whole_quotient(a: Enclosure, b: Enclosure) -> Enclosure:
    """Of integers, rounded toward 0. Once the remainder is taken off it is whole, so ``as_whole`` makes it exact."""
    near, exact = divide(a, b), divide(add(a, negative(remainder(a, b))), b).value
    lo, hi = near.value.map(jnp.trunc)
    return stepped(Interval(larger(lo, exact.lo), -larger(-hi, -exact.hi)), near.flags, a, b)


def whole_power(a: Enclosure, exponent: int) -> Enclosure:
    """a to a fixed whole power. Even NaN to the power 0 is 1."""
    if exponent < 0:
        return whole_power(divide(of_data(1.0), a), -exponent)
    if exponent == 0:
        return of_data(np.ones(a.shape))
    factor = iv.times(Interval(float(exponent), float(exponent)), iv.power(a.box, exponent - 1))
    return Enclosure(iv.power(a.value, exponent), a.flags, _chain((a, factor)))


def real_power(a: Enclosure, b: Enclosure) -> Enclosure:
    """a to the power b. NaN to the power 0, and 1 to the power NaN, are 1."""
    value, maybe, surely = elementary.real_power(a.value, b.value)
    value = value._replace(lo=jnp.where(a.has(MINUS_ZERO) & (b.value.lo <= -1), -np.inf, value.lo))
    may_be_one = (a.has(MAYBE_NAN) & iv.holds(b.value, 0)) | (b.has(MAYBE_NAN) & iv.holds(a.value, 1))
    flags = flags_of(a, b, maybe=maybe, surely=surely) & ~flag(may_be_one, SURELY_NAN)
    x, y = a.box, b.box
    along_base = iv.times(y, elementary.real_power(x, iv.minus(y, ONE))[0])
    along_base = iv.choose((x.lo < 0) & (iv.holds(x, 0) & (y.lo < 0) | ~iv.is_round(y)), ENTIRE, along_base)
    along_power = iv.times(value.map(on_box), elementary.log(iv.clipped(x, 0.0, np.inf)))
    along_power = iv.choose(iv.is_only(x, 0) & (y.lo > 0), ZERO, along_power)
    along_power = iv.choose((x.lo < 0) | ((x.lo == 0) & (y.lo <= 0)), ENTIRE, along_power)
    slopes = _chain((a, along_base), (b, along_power))
    return Enclosure(iv.choose(may_be_one, iv.hull(value, ONE), value), flags, slopes)


def function(name: str, a: Enclosure) -> Enclosure:
    """An elementary function."""
    over, slope, domain = elementary.FUNCTIONS[name]
    x, maybe, surely = a.value, jnp.asarray(False), jnp.asarray(False)
    if domain is not None:
        low, high = domain
        x, maybe, surely = iv.clipped(x, *domain), (x.lo < low) | (x.hi > high), (x.hi < low) | (x.lo > high)
    if name in elementary.NAN_AT_INFINITY:
        maybe |= iv.is_unbounded(x)
    if name in elementary.NAN_AT_ZERO:
        maybe |= x.lo <= 0
    value = over(x)
    slopes = a.slopes and iv.times(a.slopes, slope(x.map(on_box), value.map(on_box)))
    if name == "rsqrt":
        value = value._replace(lo=jnp.where(a.has(MINUS_ZERO), -np.inf, value.lo))
    return Enclosure(value, flags_of(a, maybe=maybe, surely=surely), slopes)


def angle(a: Enclosure, b: Enclosure) -> Enclosure:
    """atan2(a, b). Its jump turns on the sign of a zero, which can change where a has no slope."""
    value, has_jump = elementary.angle(a.value, b.value)
    inverse = iv.reciprocal(iv.plus(iv.power(a.box, 2), iv.power(b.box, 2)))
    slopes = _chain((a, iv.times(b.box, inverse)), (b, iv.times(iv.negative(a.box), inverse)))
    return Enclosure(value, flags_of(a, b) | flag(has_jump, ROUGH), slopes)


def remainder(a: Enclosure, b: Enclosure) -> Enclosure:
    """What is left of a by b, with the sign of a. XLA's is exact."""
    x, size = a.value, iv.magnitude(b.value)
    ends = x.map(lambda end: lax.rem(*jnp.broadcast_arrays(end, size.lo)))
    is_within_period = (size.lo == size.hi) & (iv.minus(x, x).hi < size.lo) & (ends.lo <= ends.hi)
    is_within_period &= (x.lo >= 0) | (x.hi <= 0)
    is_small = iv.magnitude(x).hi < size.lo
    anywhere = Interval(jnp.where(x.lo < 0, -size.hi, 0.0), jnp.where(x.hi > 0, size.hi, 0.0))
    value = iv.choose(is_small, x, iv.choose(is_within_period, iv.outward(*ends, 0.0), anywhere))
    is_continuous = on_box(is_within_period | is_small)
    # One rounding may cross a jump, so there the exact view holds the computed one.
    value = iv.choose(is_continuous, value, iv.hull(value, value.map(lambda end: end[..., COMPUTED, None, :])))
    slopes = _chain((a, iv.choose(is_continuous, ONE, ENTIRE)), (b, ENTIRE))
    return Enclosure(value, flags_of(a, b, maybe=iv.is_unbounded(x) | (size.lo == 0)), slopes)


def maximum(a: Enclosure, b: Enclosure) -> Enclosure:
    """The larger, or NaN if either is."""
    value, slopes = jax.tree.map(larger, a.value, b.value), None
    if a.slopes or b.slopes:
        first, second = a.slopes or ZERO, b.slopes or ZERO
        slopes = iv.choose(a.box.lo >= b.box.hi, first, iv.choose(b.box.lo >= a.box.hi, second, iv.hull(first, second)))
    return Enclosure(value, flags_of(a, b), slopes)


def minimum(a: Enclosure, b: Enclosure) -> Enclosure:
    """The smaller, or NaN if either is."""
    return negative(maximum(negative(a), negative(b)))


def staircase(change: Callable[[Array], Array], a: Enclosure) -> Enclosure:
    """An exact function that never falls, and rises only by jumps."""
    return stepped(a.value.map(change), a.flags, a)


def _truth(always: Array, never: Array, *operands: Enclosure) -> Enclosure:
    """A test whose outcome on numbers is given, and which is false of NaN."""
    flags = flags_of(*operands)
    always, never = always & (flags & MAYBE_NAN == 0), never | (flags & SURELY_NAN != 0)
    return stepped(Interval(jnp.where(always, 1.0, 0.0), jnp.where(never, 0.0, 1.0)), flags & DOUBTS, *operands)


def in_total_order(test: Callable[..., Enclosure], a: Enclosure, b: Enclosure) -> Enclosure:
    """A comparison in the order that sorts floats by their bits. It is left undecided for NaN and for two zeros."""
    flags = flags_of(a, b)
    is_open = (flags & MAYBE_NAN != 0) | ((flags & MINUS_ZERO != 0) & iv.holds(a.value, 0) & iv.holds(b.value, 0))
    return stepped(iv.choose(is_open, Interval(0.0, 1.0), test(a, b).value), flags & DOUBTS, a, b)


def sign_bit(a: Enclosure) -> Enclosure:
    """Whether a is negative, or a negative zero. It may change where a has no slope, and is anything for NaN."""
    is_open = a.has(MAYBE_NAN | MINUS_ZERO)
    value = Interval(jnp.where((a.value.hi < 0) & ~is_open, 1.0, 0.0), jnp.where((a.value.lo < 0) | is_open, 1.0, 0.0))
    return stepped(value, a.flags & DOUBTS | flag(is_open, ROUGH), a)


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
    return Enclosure(Interval(1 - a.value.hi, 1 - a.value.lo), a.flags, a.slopes and iv.negative(a.slopes))


def select(which: Enclosure, *cases: Enclosure) -> Enclosure:
    """The case that ``which`` numbers. If that is undecided, any that it may be, with a jump wherever it may change."""
    value, slopes, flags, may_be_number = NOTHING, NOTHING, which.flags, jnp.asarray(False)
    for index, case in enumerate(cases):
        may_be = iv.holds(which.value, index)
        is_number = may_be & ~case.has(SURELY_NAN)
        value = iv.hull(value, iv.choose(is_number, case.value, NOTHING))
        slopes = iv.hull(slopes, iv.choose(on_box(may_be), case.slopes or ZERO, NOTHING))
        flags, may_be_number = flags | flag(may_be, case.flags), may_be_number | is_number
    found = Enclosure(value, flags, slopes if any(a.slopes for a in (which, *cases)) else None)
    return chosen(found, may_be_number, which.value.lo != which.value.hi, moves(which))


def chosen(hull: Enclosure, may_be_number: Array, is_open: Array, along: Array | None) -> Enclosure:
    """A choice, from the hull of its cases. Where it ``is_open``, it may jump ``along`` some variables."""
    slopes = hull.slopes if along is None else iv.choose(on_box(is_open) & along, ENTIRE, hull.slopes or ZERO)
    return Enclosure(iv.choose(may_be_number, hull.value, ZERO), hull.flags & ~flag(may_be_number, SURELY_NAN), slopes)


def as_whole(a: Enclosure, dtype: Any, own: Any) -> Enclosure:
    """A result that is known to be whole. If it may come of NaN, or overflow the user's ``own`` type, it may be any."""

    def ends(dtype: Any) -> Interval:
        return (
            Interval(0.0, 1.0)
            if dtype == np.bool_
            else Interval(1.0 * jnp.iinfo(dtype).min, 1.0 * jnp.iinfo(dtype).max)
        )

    value = Interval(jnp.ceil(a.value.lo), jnp.floor(a.value.hi))
    fits = (value.lo >= ends(own).lo) & (value.hi < ends(own).hi + 1) & ~a.has(MAYBE_NAN)
    slopes = a.slopes and iv.choose(on_box(fits), iv.choose(on_box(value.lo == value.hi), ZERO, a.slopes), ENTIRE)
    fits &= fits[..., COMPUTED, None, :]
    return Enclosure(iv.choose(fits, value, ends(dtype)), a.flags & (DOUBTS | ROUGH), slopes)
