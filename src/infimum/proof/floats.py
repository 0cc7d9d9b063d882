"""From an exact result to all that XLA may compute instead: by rounding, overflow, signed zeros and hidden NaNs.

The exact rules already allow for float64's own rounding. Only the views BOX and COMPUTED are widened here.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from infimum.base.arrays import larger, smaller
from infimum.proof import enclosures as en
from infimum.proof import intervals as iv
from infimum.proof.enclosures import BOX, COMPUTED, EXACT, MAYBE_NAN, MINUS_ZERO, ROUGH, SURELY_NAN, Enclosure
from infimum.proof.intervals import ENTIRE, TINY, ZERO, Interval

_AS_COMPUTED = en.is_view(BOX, COMPUTED)
# A sum can be subnormal, and so be flushed to a zero of its sign, only if both terms are below this.
_FAINT = 2.0**-100


def own_type(dtype: Any, is_narrow: bool) -> Any:
    """The type that the user's own call has in place of this one."""
    dtype = np.dtype(dtype)
    return np.dtype(f"{dtype.kind}4") if is_narrow and dtype.kind in "fiu" and dtype.itemsize == 8 else dtype


def error(dtype: Any, roundings: float) -> Any:
    """For each view, the relative error after so many roundings, each of up to half a unit in the last place."""
    return _AS_COMPUTED * np.expm1(min(roundings * float(jnp.finfo(dtype).eps) / 2, 100))


def widened(a: Interval, error: Any) -> Interval:
    """By a relative error, which may be above 1."""
    if np.ndim(error) == 2 and isinstance(error, np.ndarray) and error.max() < 1:
        return iv.outward(*a, error)
    return iv.outward(a.lo - jnp.abs(a.lo) * error, a.hi + jnp.abs(a.hi) * error, 0.0)


def rounded(a: Enclosure, dtype: Any, roundings: float, is_exact: Any = False) -> Enclosure:
    """After so many roundings to ``dtype``, which may overflow or be flushed to 0."""
    value = a.value
    if dtype != np.float64:
        tiny, most = float(jnp.finfo(dtype).tiny), float(jnp.finfo(dtype).max)

        def above(end: Array) -> Array:
            flushed = jnp.where(jnp.abs(end) < tiny, jnp.where(end > 0, tiny, 0.0), end)
            return jnp.where(_AS_COMPUTED, jnp.where(end > most, np.inf, flushed), end)

        value = iv.choose(is_exact, value, iv.outward(*value, np.minimum(error(dtype, roundings), 0.75)))
        value = Interval(-above(-value.lo), above(value.hi))
    return Enclosure(value, a.flags | en.flag(iv.is_unbounded(value), ROUGH), a.slopes)


def is_exact(dtype: Any, result: Enclosure, *operands: Enclosure) -> Array:
    """Whether the operands' ends and the result's are round.

    Rounding never takes a value past a number that the type holds, so no computed value is then beyond those ends.
    """
    return jnp.stack(jnp.broadcast_arrays(*(iv.is_round(a.value, dtype) for a in (result, *operands)))).all(0)


def before_folding(terms: Sequence[Enclosure], dtype: Any, folds: int, are_round: bool) -> list[Enclosure]:
    """The terms of a + c, where XLA may first add later constants to c, and so round at the size of c."""
    is_kept = are_round and is_exact(dtype, *terms)
    return [a._replace(value=iv.choose(is_kept, a.value, widened(a.value, error(dtype, folds)))) for a in terms]


def with_absolute_error(a: Enclosure, dtype: Any, roundings: float) -> Enclosure:
    """Widened by so many roundings of 1."""
    return a._replace(value=iv.plus(a.value, Interval(-error(dtype, roundings), error(dtype, roundings))))


def leaves_range(a: Interval, dtype: Any) -> tuple[Array, Array]:
    """Whether some value may overflow, and whether one may be 0. It serves NumPy's arrays too."""
    tiny, most = 2 * max(float(jnp.finfo(dtype).tiny), TINY), min(float(jnp.finfo(dtype).max) / 2, iv.HUGE)
    return (a.lo <= -most) | (a.hi >= most), (a.lo < tiny) & (a.hi > -tiny)


def is_faint(a: Interval, dtype: Any) -> Array:
    """Whether it may be subnormal, or nearly."""
    size = iv.magnitude(a)
    return (size.lo < max(4 * float(jnp.finfo(dtype).tiny), TINY)) & (size.hi > 0)


def blurred(a: Enclosure, where: Array, size: float) -> Enclosure:
    """Or any number of up to that size, where the condition holds."""
    value = iv.choose(where & _AS_COMPUTED, iv.hull(a.value, Interval(-size, size)), a.value)
    return Enclosure(value, a.flags | en.flag(where & (size > 0), ROUGH), a.slopes)


def beyond_range(a: Enclosure, may_overflow: Array, may_underflow: Array) -> Enclosure:
    """A product of which some part, in another order, may be infinite or 0. The whole may then be either, or NaN."""
    lo, hi = iv.choose(may_underflow & _AS_COMPUTED, iv.hull(a.value, ZERO), a.value)
    is_large = may_overflow & _AS_COMPUTED
    value = Interval(jnp.where(is_large & (lo < 0), -np.inf, lo), jnp.where(is_large & (hi > 0), np.inf, hi))
    flags = en.flags_of(a, maybe=is_large | (may_underflow & iv.is_unbounded(a.value)))
    flags |= en.flag(is_large | (may_underflow & _AS_COMPUTED & ~iv.holds(a.value, 0)), ROUGH)
    return signed(Enclosure(value, flags, a.slopes), has_sign(a))


def masked(product: Enclosure, mask: Enclosure) -> Enclosure:
    """A product with a mask may be a selection, which is 0 where the mask is, even if the other factor is NaN."""
    is_hidden = iv.holds(mask.value, 0) & ~mask.has(SURELY_NAN) & product.has(MAYBE_NAN)
    value = iv.choose(is_hidden, iv.choose(product.has(SURELY_NAN), ZERO, iv.hull(product.value, ZERO)), product.value)
    return Enclosure(value, product.flags & ~en.flag(is_hidden, SURELY_NAN), product.slopes)


def unknown(a: Enclosure, where: Any) -> Enclosure:
    """Any number or NaN, where the condition holds."""
    flags = jnp.where(where, a.flags & ~SURELY_NAN | MAYBE_NAN | ROUGH | MINUS_ZERO, a.flags)
    return Enclosure(iv.choose(where, ENTIRE, a.value), flags, a.slopes)


def if_finite(a: Enclosure) -> Enclosure:
    """The array, or anything at all if some entry may be infinite or NaN."""
    return unknown(a, jnp.any(a.has(MAYBE_NAN) | iv.is_unbounded(a.value), axis=tuple(range(len(a.shape)))))


def signed(a: Enclosure, may_be_negative: Any) -> Enclosure:
    """With a zero that may be negative just where the condition says."""
    return a._replace(flags=a.flags & ~MINUS_ZERO | en.flag(may_be_negative & iv.holds(a.value, 0), MINUS_ZERO))


def has_sign(*operands: Enclosure) -> Array:
    """Whether any of them may be negative, if only as a zero."""
    return jnp.stack(jnp.broadcast_arrays(*((a.value.lo < 0) | a.has(MINUS_ZERO) for a in operands))).any(0)


def sum_has_sign(total: Enclosure, a: Enclosure, b: Enclosure) -> Array:
    """Whether a zero of a + b may be negative. Terms that cancel give +0, but XLA drops a constant term of 0."""
    are_faint = (iv.magnitude(a.value).lo < _FAINT) & (iv.magnitude(b.value).lo < _FAINT)
    return are_faint & has_sign(total)


def beside_variables(a: Enclosure) -> Enclosure:
    """A constant as it meets x, by when NumPy or JAX may have computed it."""
    if a.slopes is not None:
        return a
    flags = jnp.where(en.is_view(EXACT), a.flags, en.on_box(a.flags))
    return Enclosure(iv.choose(en.is_view(EXACT), a.value, a.box), flags, None)


def alone(found: Enclosure, name: str, operands: Sequence[Enclosure], dtype: Any, own: Any) -> Enclosure:
    """For one operation on constants that has no arithmetic beside it, the very numbers that IEEE 754 prescribes.

    float64 has over twice the bits of any narrower type, so rounding twice is the same as once (Figueroa 1995).
    """

    def held(x: Array) -> Array:
        return jnp.where(en.is_view(EXACT), _nearest(x, dtype), _nearest(x, own))

    a, b = operands[0].value.lo, operands[-1].value.lo
    outcomes = {
        "add": lambda: [a + b],
        "sub": lambda: [a - b],
        "mul": lambda: [a * b],
        "div": lambda: [a / b, a * held(1 / b)],
        "convert_element_type": lambda: [a],
    }[name]()
    first, last = held(outcomes[0]), held(outcomes[-1])
    is_known = ~found.has(MAYBE_NAN | ROUGH) & (jnp.abs(first) > max(jnp.finfo(own).tiny * 2, TINY))
    for each in operands:
        is_known &= each.value.lo == each.value.hi
    tight = found._replace(value=iv.choose(is_known, Interval(smaller(first, last), larger(first, last)), found.value))
    computed, exact = tight.view(COMPUTED), tight.view(EXACT)
    both = iv.hull(
        iv.hull(computed, exact), iv.choose(is_known[..., -1:, :], exact.map(lambda x: _nearest(x, own)), exact)
    )
    return tight._replace(value=iv.choose(en.is_view(BOX), both, tight.value))


def _nearest(x: Array, dtype: Any) -> Array:
    x = lax.optimization_barrier(x)
    return x if dtype == np.float64 else lax.reduce_precision(x, jnp.finfo(dtype).nexp, jnp.finfo(dtype).nmant)
