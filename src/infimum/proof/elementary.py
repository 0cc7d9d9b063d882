"""The ranges of the elementary functions, and of their derivatives, over intervals."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from infimum.base.arrays import larger
from infimum.proof import intervals as iv
from infimum.proof.intervals import ENTIRE, ONE, TINY, Interval

# 2,048 units in the last place. The worst that was measured on a CPU is 496, in sinh and cosh.
ERROR = 2.0**-41
# Each has one minimum: where it is, and a number just below it.
_X_LOG_X_AT, _X_LOG_X_LEAST = 0.36787944117144233, -0.36787944117145
_LGAMMA_AT, _LGAMMA_LEAST = 1.4616321449683623, -0.12148629053586


class Function(NamedTuple):
    """A function's range over x; its derivative's, given x and that range; and the x outside which it is NaN."""

    over: Callable[[Interval], Interval]
    slope: Callable[[Interval, Interval], Interval]
    domain: tuple[float, float] | None = None


def constant(number: float) -> Interval:
    """A positive number that Python has rounded."""
    return Interval(number * (1 - iv.ROUNDING), number * (1 + iv.ROUNDING))


def _rising(function: Callable[[Array], Array], low: float = -np.inf, high: float = np.inf) -> Any:
    return lambda x: iv.clipped(iv.outward(function(x.lo), function(x.hi), ERROR), low, high)


def exp(x: Interval) -> Interval:
    """It is above 0 even where XLA's is flushed."""
    return iv.outward(lax.exp(x.lo), larger(lax.exp(x.hi), TINY), ERROR)


log = _rising(lax.log)


def _sqrt(x: Interval) -> Interval:
    """The square of a round number is exact if it is below the round numbers' end, as a round x is."""
    root = x.map(lax.sqrt)
    is_exact = iv.is_round(root) & iv.is_round(x) & (root.lo * root.lo == x.lo) & (root.hi * root.hi == x.hi)
    return iv.outward(*root, jnp.where(is_exact, 0, ERROR))


def _meets(x: Interval, period: float, phase: float) -> Array:
    """Whether x may hold (phase + k) periods for a whole k. The margin grows with x, as the error of π's does."""
    lo, hi = x.map(lambda end: end * (1 / period) - phase)
    return jnp.ceil(lo - (jnp.abs(lo) + 1) * iv.ROUNDING) <= hi + (jnp.abs(hi) + 1) * iv.ROUNDING


def _wave(function: Callable[[Array], Array], crest: float) -> Callable[[Interval], Interval]:
    def over(x: Interval) -> Interval:
        a, b = x.map(function)
        lo, hi = iv.clipped(iv.outward(jnp.minimum(a, b), jnp.maximum(a, b), ERROR), -1.0, 1.0)
        has_trough, has_crest = _meets(x, math.tau, crest + 0.5), _meets(x, math.tau, crest)
        return Interval(jnp.where(has_trough, -1.0, lo), jnp.where(has_crest, 1.0, hi))

    return over


_sin, _cos = _wave(lax.sin, 0.25), _wave(lax.cos, 0.0)


def _tan(x: Interval) -> Interval:
    return iv.choose(_meets(x, math.pi, 0.5), ENTIRE, _rising(lax.tan)(x))


def _cosh(x: Interval) -> Interval:
    return _rising(lax.cosh, 1.0)(iv.magnitude(x))


def _logistic(x: Interval) -> Interval:
    return iv.clipped(iv.reciprocal(iv.plus(ONE, exp(iv.negative(x)))), 0.0, 1.0)


def _erfc(x: Interval) -> Interval:
    return iv.clipped(iv.outward(lax.erfc(x.hi), larger(lax.erfc(x.lo), TINY), ERROR), 0.0, 2.0)


def _inverse(x: Interval) -> Interval:
    """1 / x, of an x that only rounding can have made negative."""
    return iv.reciprocal(iv.clipped(x, 0.0, np.inf))


def _inverse_root(x: Interval) -> Interval:
    return iv.reciprocal(_sqrt(iv.clipped(x, 0.0, np.inf)))


def _one_less_square(x: Interval) -> Interval:
    return iv.minus(ONE, iv.power(x, 2))


def _bell(x: Interval) -> Interval:
    return iv.times(constant(2 / math.sqrt(math.pi)), exp(iv.negative(iv.power(x, 2))))


def _scaled(factor: float, x: Interval) -> Interval:
    return iv.times(constant(factor), x)


def _sign(x: Interval, _: Interval) -> Interval:
    return Interval(jnp.where(x.lo >= 0, 1.0, -1.0), jnp.where((x.hi > 0) | (x.lo >= 0), 1.0, -1.0))


def _valley(x: Interval, ends: Interval, at: float, least: float) -> Interval:
    """The range of a function that falls to ``least`` and then rises, from its range at the two ends."""
    return ends._replace(lo=jnp.where(iv.holds(iv.outward(*x, ERROR), at), least, ends.lo))


def _x_log_x(x: Interval) -> Interval:
    first, last = (iv.times(Interval(end, end), log(Interval(end, end))) for end in x)
    return _valley(x, iv.hull(first, last), _X_LOG_X_AT, _X_LOG_X_LEAST)


def _blurred(lo: Array, hi: Array, x: Interval) -> Interval:
    """XLA's gamma functions have an absolute error near their zeros. No bound is given for a negative x."""
    return iv.choose(x.lo < 0, ENTIRE, iv.outward(lo - ERROR, hi + ERROR, ERROR))


def _lgamma(x: Interval) -> Interval:
    a, b = x.map(lax.lgamma)
    return _blurred(*_valley(x, Interval(jnp.minimum(a, b), jnp.maximum(a, b)), _LGAMMA_AT, _LGAMMA_LEAST), x)


def _digamma(x: Interval) -> Interval:
    return _blurred(*x.map(lax.digamma), x)


def _trigamma(x: Interval) -> Interval:
    """It lies between 1 / x and 1 / x + 1 / x²."""
    inverse = _inverse(x)
    return iv.choose(x.lo < 0, ENTIRE, Interval(inverse.lo, iv.plus(inverse, iv.power(inverse, 2)).hi))


_POSITIVE, _UNIT = (0.0, np.inf), (-1.0, 1.0)
_LN2 = math.log(2)
# Inside their domains, these are NaN at an infinite x; and these at 0 or below.
NAN_AT_INFINITY = {"sin", "cos", "tan"}
NAN_AT_ZERO = {"digamma", "x_log_x"}
FUNCTIONS = {
    "abs": Function(iv.magnitude, _sign),
    "exp": Function(exp, lambda x, y: y),
    "exp2": Function(lambda x: exp(_scaled(_LN2, x)), lambda x, y: _scaled(_LN2, y)),
    "expm1": Function(_rising(lax.expm1, -1.0), lambda x, y: exp(x)),
    "log": Function(log, lambda x, y: _inverse(x), _POSITIVE),
    "log2": Function(lambda x: _scaled(1 / _LN2, log(x)), lambda x, y: _inverse(_scaled(_LN2, x)), _POSITIVE),
    "log1p": Function(_rising(lax.log1p), lambda x, y: _inverse(iv.plus(ONE, x)), (-1.0, np.inf)),
    "sqrt": Function(_sqrt, lambda x, y: _inverse(_scaled(2, y)), _POSITIVE),
    "rsqrt": Function(_inverse_root, lambda x, y: iv.negative(_scaled(0.5, iv.power(y, 3))), _POSITIVE),
    "cbrt": Function(_rising(lax.cbrt), lambda x, y: _inverse(_scaled(3, iv.power(y, 2)))),
    "sin": Function(_sin, lambda x, y: _cos(x)),
    "cos": Function(_cos, lambda x, y: iv.negative(_sin(x))),
    "tan": Function(_tan, lambda x, y: iv.choose(iv.is_unbounded(y), ENTIRE, iv.plus(ONE, iv.power(y, 2)))),
    "asin": Function(_rising(lax.asin), lambda x, y: _inverse_root(_one_less_square(x)), _UNIT),
    "acos": Function(
        lambda x: iv.outward(lax.acos(x.hi), lax.acos(x.lo), ERROR),
        lambda x, y: iv.negative(_inverse_root(_one_less_square(x))),
        _UNIT,
    ),
    "atan": Function(_rising(lax.atan), lambda x, y: _inverse(iv.plus(ONE, iv.power(x, 2)))),
    "sinh": Function(_rising(lax.sinh), lambda x, y: _cosh(x)),
    "cosh": Function(_cosh, lambda x, y: _rising(lax.sinh)(x)),
    "tanh": Function(_rising(lax.tanh, -1.0, 1.0), lambda x, y: iv.power(_cosh(x), -2)),
    "asinh": Function(_rising(lax.asinh), lambda x, y: _inverse_root(iv.plus(ONE, iv.power(x, 2)))),
    "acosh": Function(_rising(lax.acosh), lambda x, y: _inverse_root(iv.negative(_one_less_square(x))), (1.0, np.inf)),
    "atanh": Function(_rising(lax.atanh), lambda x, y: _inverse(_one_less_square(x)), _UNIT),
    "logistic": Function(_logistic, lambda x, y: _scaled(0.25, iv.power(_cosh(_scaled(0.5, x)), -2))),
    "erf": Function(_rising(lax.erf, -1.0, 1.0), lambda x, y: _bell(x)),
    "erfc": Function(_erfc, lambda x, y: iv.negative(_bell(x))),
    "lgamma": Function(_lgamma, lambda x, y: _digamma(x)),
    "digamma": Function(_digamma, lambda x, y: _trigamma(x)),
    "x_log_x": Function(_x_log_x, lambda x, y: iv.plus(ONE, log(x)), _POSITIVE),
    "one_minus_square": Function(_one_less_square, lambda x, y: iv.negative(_scaled(2, x))),
}


def real_power(x: Interval, y: Interval) -> tuple[Interval, Array, Array]:
    """The range of x**y where it is a number; whether it may be NaN; and whether it surely is."""
    is_whole = (y.lo == y.hi) & (y.lo == jnp.floor(y.lo))
    # A negative number has only whole powers, but -inf has all.
    has_negative_part = (x.lo < 0) & ((jnp.ceil(y.lo) <= y.hi) | (x.lo == -np.inf))
    size = exp(iv.times(y, log(iv.choose(has_negative_part, iv.magnitude(x), iv.clipped(x, 0.0, np.inf)))))
    is_even = is_whole & (y.lo / 2 == jnp.floor(y.lo / 2))
    signed = iv.choose(is_whole & (x.hi < 0), iv.negative(size), Interval(-size.hi, size.hi))
    value = iv.choose(has_negative_part & ~is_even, signed, size)
    return value, (x.lo < 0) & ~is_whole, (x.hi < 0) & ~has_negative_part


def angle(y: Interval, x: Interval) -> tuple[Interval, Array]:
    """The range of atan2, and whether the box meets its jump."""
    atan, quarter = FUNCTIONS["atan"].over, constant(math.pi / 2)
    steep = iv.minus(iv.choose(y.lo > 0, quarter, iv.negative(quarter)), atan(iv.times(x, iv.reciprocal(y))))
    has_jump, half = (x.lo <= 0) & iv.holds(y, 0), constant(math.pi).hi
    smooth = iv.choose(x.lo > 0, atan(iv.times(y, iv.reciprocal(x))), steep)
    return iv.choose(has_jump, Interval(-half, half), smooth), has_jump
