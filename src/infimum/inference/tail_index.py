"""The tail index alpha in P(f <= m + t) ~ c t**alpha (Zhigljavsky and Zilinskas, section 2.5)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from infimum.base import checks
from infimum.inference._numerics import bisect, kernel, numbers, smallest


def tail_index_of(dim: Any, order: Any = 2, active: Any = 0) -> Any:
    """The index at a minimum where f - m grows like distance**order (Theorems 2.3 and 2.4).

    ``active`` constraints with non-zero slope each count 1: alpha = (dim - active) / order + active.
    Among several global minimisers the least index holds (Theorem 2.5).

    >>> float(im.inference.tail_index_of(4)), float(im.inference.tail_index_of(4, active=1))
    (2.0, 2.5)
    """
    checks.positive("dim", dim)
    checks.positive("order", order)
    dim, order, active = numbers(dim), numbers(order), numbers(active)
    checks.require("dim - active", dim - active, lambda v: v >= 0, "at least 0")
    checks.nonnegative("active", active)
    return (dim - active) / order + active


def _ordered(values: Any, k: int | None, least: int) -> Any:
    return smallest(values, checks.size("k", np.shape(values)[-1] if k is None else k, least))


@kernel()
def _hill(y: Array, minimum: Array) -> Array:
    return 1 / jnp.mean(jnp.log1p((y[..., -1:] - y) / (y - minimum[..., None])), axis=-1)


def hill(values: Any, minimum: Any, *, k: int | None = None) -> Any:
    """Hill's estimate for a known minimum m: k / sum(ln((y_k - m) / (y_j - m))). ``k`` defaults to all.

    >>> round(float(im.inference.hill([1, 2, 4, 8], minimum=0)), 4)
    0.9618
    """
    return _hill(_ordered(values, k, 2), minimum)


@kernel()
def _pickands(y: Array) -> Array:
    k = y.shape[-1] // 4
    return jnp.log(2) / jnp.log((y[..., -1] - y[..., 2 * k - 1]) / (y[..., 2 * k - 1] - y[..., k - 1]))


def pickands(values: Any, *, k: int) -> Any:
    """Pickands' estimate from the 4k least values: ln 2 / ln((y_4k - y_2k) / (y_2k - y_k)).

    >>> round(float(im.inference.pickands([1, 2, 3, 4], k=1)), 6)
    1.0
    """
    if np.shape(values)[-1] < 4 * checks.size("k", k):
        raise ValueError(f"pickands needs 4k = {4 * k} values, but has {np.shape(values)[-1]}. Lower k.")
    return _pickands(smallest(values, 4 * k))


@kernel()
def _pivot(y: Array, minimum: Array) -> Array:
    y1, y2, y3, yk = (y[..., i] for i in (0, 1, 2, -1))
    return jnp.log(y.shape[-1]) * jnp.log((y2 - minimum) / (y1 - minimum)) / jnp.log((yk - y3) / (y3 - y2))


def index_free_pivot(values: Any, minimum: Any, *, k: int | None = None) -> Any:
    """Weissman's ln k ln((y_2 - m) / (y_1 - m)) / ln((y_k - y_3) / (y_3 - y_2)), section 2.5.1.

    Its law tends to the standard exponential, but only like 1 / ln k, so intervals built on it
    mislead. ``estimate_minimum`` uses a pivot whose law is exact.

    >>> round(float(im.inference.index_free_pivot([1, 2, 3, 7], minimum=0)), 4)
    0.6931
    """
    return _pivot(_ordered(values, k, 4), minimum)


class JointEstimate(NamedTuple):
    """Hall's estimates of m, alpha and c, and whether the likelihood had a local maximum."""

    minimum: Any
    tail_index: Any
    scale: Any
    found: Any


def betas(y: Array, log_gap: Array) -> Array:
    """beta_j (2.65) for the minimum that lies exp(log_gap) (y_k - y_1) below the record."""
    above = (y - y[..., :1]) / (y[..., -1:] - y[..., :1])
    return (1 - above) / (above + jnp.exp(log_gap)[..., None])


@kernel()
def _hall(y: Array, n: Array) -> JointEstimate:
    k = y.shape[-1]

    def score(y: Array, log_gap: Array) -> Array:
        beta = betas(y, log_gap)
        return 1 / jnp.sum(jnp.log1p(beta), -1) - 1 / jnp.sum(beta, -1) - 1 / k

    # Going down from the record, the first root is a minimum of the likelihood and the next a maximum.
    grid = jnp.linspace(-16, 6, 89)
    is_positive = score(y[..., None, :], grid) > 0
    falls = is_positive[..., :-1] & ~is_positive[..., 1:]
    cell, found = jnp.argmax(falls, axis=-1), jnp.any(falls, axis=-1)
    log_gap = bisect(lambda t: -score(y, t), grid[cell], grid[cell + 1])
    minimum = y[..., 0] - jnp.exp(log_gap) * (y[..., -1] - y[..., 0])
    alpha = jnp.where(found, k / jnp.sum(jnp.log1p(betas(y, log_gap)), -1), jnp.nan)
    return JointEstimate(
        minimum=jnp.where(found, minimum, y[..., 0]),
        tail_index=alpha,
        scale=k / n * (y[..., -1] - minimum) ** -alpha,
        found=found,
    )


def hall(values: Any, *, k: int | None = None, n: Any = None) -> JointEstimate:
    """Hall's joint maximum-likelihood estimate (2.90)-(2.92), from the k least of ``n`` values.

    The root taken is the likelihood's local maximum, not the book's largest root. Where there
    is none, ``found`` is false and ``minimum`` is the record.

    >>> fit = im.inference.hall(1 + np.sqrt(np.arange(1, 201)))
    >>> round(float(fit.tail_index))
    2
    """
    return _hall(_ordered(values, k, 3), np.shape(values)[-1] if n is None else n)
