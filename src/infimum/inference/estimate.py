"""An estimate of the minimum, with an interval, from values one already has."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammainc

from infimum.base import checks
from infimum.base.pytree import Node
from infimum.inference import linear
from infimum.inference._numerics import bisect, kernel, numbers, smallest
from infimum.inference.intervals import factor
from infimum.inference.tail_index import betas
from infimum.search.display import Table
from infimum.search.status import Status, describe, first_status, named

# The range of ln((y_1 - m) / spread) that is searched; beyond it m is the record, or unbounded.
_NEAREST, _FARTHEST = -30.0, 7.0
# With fewer values than this, the pivot's own estimate of the index is too wild to report.
_FEW = 20


class Estimate(Table, Node):
    """An ``estimate`` of a minimum and an interval from ``lower`` to ``upper``.

    Without ``success`` there is no interval: ``lower`` is -inf, and ``status`` says why. ``estimate`` is then NaN,
    unless all of fewer than 20 values were used, which gives the estimate of Roberts and Solow (2003).

    >>> im.estimate_minimum([2, 2, 2, 2, 2], tail_index=1).status == im.Status.TIED_VALUES
    np.True_
    """

    estimate: Any
    lower: Any
    upper: Any
    tail_index: Any
    status: Any
    success: Any

    @property
    def message(self) -> Any:
        """The status in words; available outside jit."""
        return describe(self.status)


def estimate_minimum(
    values: Any,
    *,
    tail_index: Any = None,
    k: int = 5,
    level: Any = 0.95,
    two_sided: bool = False,
    estimator: str = "optimal",
    n: int | None = None,
) -> Estimate:
    """Estimate a minimum from independent values, such as those of pure random search.

    With y_1 <= ... <= y_k the least values along the last axis, the estimate is sum(a_i y_i)
    and the interval [y_1 - r (y_k - y_1), y_1] (Zhigljavsky and Zilinskas (2.76) and (2.86),
    corrected). It is right only if those k points lie in the global minimum's basin:
    ``minimum_interval`` sees to that.

    Args:
        values: A list, or a NumPy, pandas or JAX array. NaN is ignored.
        tail_index: alpha, which is dim / 2 at a smooth interior minimum. If None it is
            estimated from the max(k, n**(2/3)) least of the n values, and the interval widens
            to allow for that; it takes hundreds of values to bound the minimum at all.
        two_sided: Split the error between both ends; otherwise ``upper`` is the record.
        estimator: One of ``inference.linear_weights``, or "likelihood" (2.66).
        n: The size of the whole sample, if ``values`` are only its least, as a study's ``smallest`` are.
            It matters only without ``tail_index``.

    >>> guess = im.estimate_minimum([1.31, 1.47, 1.58, 1.66, 1.79], tail_index=2.5)
    >>> [round(float(v), 3) for v in (guess.lower, guess.estimate, guess.upper)]
    [-0.334, 0.946, 1.31]
    """
    k, values = checks.size("k", k, 2), numbers(values)
    linear.check_estimator(estimator, tail_index, ("likelihood",))
    checks.fraction("level", level)
    given = values.shape[-1] if values.ndim else 1
    n = given if n is None else checks.size("n", n, max(given, 1))
    used = k if tail_index is not None else max(k, 3, min(given, round(n ** (2 / 3))))
    if not isinstance(values, Array) and not checks.is_traced(tail_index, level):  # The data set the precision.
        tail_index, level = None if tail_index is None else np.asarray(tail_index), np.asarray(level)
    found = _estimate(smallest(values, used), tail_index, level, k, bool(two_sided), estimator, n == k < _FEW)
    return found.replace(status=named(found.status))


def _point_estimate(y: Array, alpha: Array, estimator: str) -> Array:
    k, spread = y.shape[-1], y[..., -1] - y[..., 0]
    if estimator == "likelihood":
        log_gap = bisect(lambda t: k - (alpha - 1) * jnp.sum(betas(y, t), -1), _NEAREST, 30.0)
        return y[..., 0] - jnp.where(alpha > 1, jnp.exp(log_gap) * spread, 0)
    return y[..., 0] + jnp.sum(linear.weights(k, alpha, estimator) * (y - y[..., :1]), axis=-1)


@kernel("k", "two_sided", "estimator", "is_short_list")
def _estimate(
    y: Array, tail_index: Array | None, level: Array, k: int, two_sided: bool, estimator: str, is_short_list: bool
) -> Estimate:
    record, spread = y[..., 0], y[..., k - 1] - y[..., 0]
    miss = (1 - level) / (2 if two_sided else 1)
    if tail_index is None:
        is_tied = y[..., 1] == record
        far_gap, large_index = _pivot_bound(y, miss)
        far_gap = jnp.maximum(far_gap, factor(k, large_index, miss) * spread)
        near_gap, small_index = _pivot_bound(y, 1 - miss)
        near_gap = jnp.where(near_gap < jnp.inf, jnp.minimum(near_gap, factor(k, small_index, 1 - miss) * spread), 0)
        median_gap, tail_index = _pivot_bound(y, 0.5)
        is_wild = (jnp.sum(y < jnp.inf, -1) < _FEW) | ~(median_gap < jnp.inf)
        tail_index = jnp.where(is_wild, _record_based_index(y), tail_index)
        is_valid = jnp.asarray(True)
    else:
        is_tied, is_valid = spread == 0, (tail_index > 0) & (tail_index < jnp.inf)
        far_gap, near_gap = factor(k, tail_index, miss) * spread, factor(k, tail_index, 1 - miss) * spread
    status = first_status(
        (~(is_valid & (level > 0) & (level < 1)), Status.INVALID_INPUT),
        (record == -jnp.inf, Status.UNBOUNDED),
        (y[..., k - 1] == jnp.inf, Status.TOO_FEW_VALUES),
        (is_tied, Status.TIED_VALUES),
        (~(far_gap < jnp.inf), Status.NO_TAIL_INDEX),
        otherwise=Status.ESTIMATED,
    )
    success = status == Status.ESTIMATED
    upper = jnp.where(success & two_sided, record - near_gap, record)
    has_estimate = success | ((status == Status.NO_TAIL_INDEX) & is_short_list)
    return Estimate(
        estimate=jnp.where(has_estimate, _point_estimate(y[..., :k], tail_index, estimator), jnp.nan),
        lower=jnp.where(success, jnp.minimum(record - far_gap, jnp.nextafter(upper, -jnp.inf)), -jnp.inf),
        upper=upper,
        tail_index=jnp.broadcast_to(tail_index, status.shape),
        status=status,
        success=success,
    )


def _last_finite(y: Array) -> Array:
    return jnp.max(jnp.where(y < jnp.inf, y, -jnp.inf), axis=-1, keepdims=True)


def _record_based_index(y: Array) -> Array:
    """Hill's estimate with the record standing in for m (Roberts and Solow 2003); it runs low."""
    logs = jnp.log((_last_finite(y) - y[..., :1]) / (y[..., 1:] - y[..., :1]))
    is_finite = y[..., 1:] < jnp.inf
    return jnp.sum(is_finite, -1) / jnp.sum(jnp.where(is_finite, logs, 0), -1)


def _pivot_bound(y: Array, probability: Any) -> tuple[Array, Array]:
    """A gap below the record that the true one exceeds with this probability, whatever alpha, and alpha there.

    At the true m, the terms i ln((y_(i+1) - m) / (y_i - m)) are independent exponentials of one
    rate. Their partial sums over their total are then ordered uniforms, whose logarithms sum
    to a gamma variable; and that sum rises with m.
    """
    is_finite, spread = y[..., 1:] < jnp.inf, _last_finite(y) - y[..., :1]
    terms = jnp.sum(is_finite, axis=-1)
    above, steps = (y[..., :-1] - y[..., :1]) / spread, jnp.diff(y) / spread

    def partial_sums(log_gap: Array) -> Array:
        logs = jnp.arange(1, y.shape[-1]) * jnp.log1p(steps / (above + jnp.exp(log_gap)[..., None]))
        return jnp.cumsum(jnp.where(is_finite, logs, 0)[..., ::-1], axis=-1)[..., ::-1]

    def pivot(log_gap: Array) -> Array:
        sums = partial_sums(log_gap)
        return -jnp.sum(jnp.log(jnp.where(sums > 0, sums / sums[..., :1], 1)), axis=-1)

    shape = jnp.maximum(terms - 1, 1).astype(y.dtype)
    quantile = bisect(lambda w: gammainc(shape, w) - probability, 0 * shape, 2 * shape + 40)
    log_gap = bisect(lambda t: quantile - pivot(t), _NEAREST, _FARTHEST)
    is_bounded = (log_gap < _FARTHEST - 0.01) & (terms > 1)
    return jnp.where(is_bounded, jnp.exp(log_gap) * spread[..., 0], jnp.inf), terms / partial_sums(log_gap)[..., 0]
