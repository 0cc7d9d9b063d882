"""Cooke's interval and test for a minimum, corrected (Zhigljavsky and Zilinskas, section 2.4.2).

All rest on one law (2.52): P((y_1 - m) / (y_k - y_1) > u) = (1 - (u / (1 + u))**alpha)**(k - 1).
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from infimum.base import checks
from infimum.inference._numerics import kernel, smallest


def factor(k: Any, tail_index: Array, miss: Any) -> Array:
    """The u that the gap below the record exceeds with probability ``miss``."""
    return 1 / jnp.expm1(-jnp.log(-jnp.expm1(jnp.log(miss) / (k - 1))) / tail_index)


def _exceeds(k: Any, tail_index: Array, u: Array) -> Array:
    return (-jnp.expm1(-tail_index * jnp.log1p(1 / u))) ** (k - 1)


@kernel()
def _interval_factor(k: Array, tail_index: Array, level: Array) -> Array:
    return factor(k, tail_index, 1 - level)


def _check(k: Any, tail_index: Any, level: Any) -> None:
    checks.require("k", k, lambda v: v >= 2, "at least 2")
    checks.positive("tail_index", tail_index)
    checks.fraction("level", level)


def interval_factor(k: Any, tail_index: Any, level: Any = 0.95) -> Any:
    """r in the interval [y_1 - r (y_k - y_1), y_1]: (2.87), with k - 1 where the book has k.

    >>> round(float(im.inference.interval_factor(2, 1.0)), 6)
    19.0
    """
    _check(k, tail_index, level)
    return _interval_factor(k, tail_index, level)


@kernel()
def _coverage(k: Array, tail_index: Array, assumed: Array, level: Array) -> Array:
    return 1 - _exceeds(k, tail_index, factor(k, assumed, 1 - level))


def interval_coverage(k: Any, tail_index: Any, assumed: Any, level: Any = 0.95) -> Any:
    """The true level of the interval built for index ``assumed`` (Proposition 2.3, corrected).

    >>> round(float(im.inference.interval_coverage(5, 2.5, assumed=1.5)), 4)
    0.8148
    """
    _check(k, tail_index, level)
    checks.positive("assumed", assumed)
    return _coverage(k, tail_index, assumed, level)


def p_value(y: Array, bound: Array, tail_index: Array) -> Array:
    """``minimum_p_value`` for ordered values inside other kernels."""
    gap, spread = y[..., 0] - bound, y[..., -1] - y[..., 0]
    is_testable = (spread > 0) & (spread < jnp.inf)
    return jnp.where(gap <= 0, 1, jnp.where(is_testable, _exceeds(y.shape[-1], tail_index, gap / spread), jnp.nan))


_p_value = kernel()(p_value)


def minimum_p_value(values: Any, bound: Any, *, tail_index: Any, k: int = 5) -> Any:
    """The p-value of the hypothesis that the minimum is at most ``bound`` (2.88).

    It is NaN if the k least values all tie, or are not all finite.

    >>> round(float(im.inference.minimum_p_value([1.31, 1.47, 1.58, 1.66, 1.79], 0.2, tail_index=2.5)), 4)
    0.1235
    """
    checks.positive("tail_index", tail_index)
    return _p_value(smallest(values, checks.size("k", k, 2)), bound, tail_index)
