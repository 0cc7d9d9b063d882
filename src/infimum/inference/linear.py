"""Linear estimators of a minimum from the k least values (Zhigljavsky and Zilinskas, section 2.4.1).

Ratios of gamma functions are built as running products, and the matrix Lambda is never
inverted, so any k and any tail index are safe.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from infimum.base import checks
from infimum.inference._numerics import kernel

ESTIMATORS = ("optimal", "unbiased", "csorgo_mason", "two_point", "record")


def _log_growth(k: int, shift: Array) -> Array:
    """ln of Gamma(i + shift) / Gamma(i) / Gamma(1 + shift), for i = 1..k."""
    terms = jnp.log1p(shift / jnp.maximum(jnp.arange(k), 1))
    return jnp.cumsum(jnp.where(jnp.arange(k) > 0, terms, 0), axis=-1)


def weights(k: int, tail_index: Array, estimator: str) -> Array:
    """``linear_weights`` for use inside other kernels."""
    alpha, i = tail_index[..., None], jnp.arange(1, k + 1)
    first, last = i == 1, i == k
    if estimator == "record":
        return jnp.where(first, 1, 0 * alpha)
    if estimator == "two_point":
        c = 1 / jnp.expm1(_log_growth(k, 1 / alpha)[..., -1:])
        return jnp.where(first, 1 + c, jnp.where(last, -c, 0))
    if estimator == "csorgo_mason":
        power = 1 - 2 / alpha
        steps = (alpha - 1) * ((i / k) ** power - ((i - 1) / k) ** power) + jnp.where(last, 2 - alpha, 0)
        # At index 2 the book's weights do not sum to 1; ln(i / (i - 1)) mends them.
        at_two = jnp.where(first, 2, jnp.log(i / jnp.maximum(i - 1, 1)) - jnp.where(last, 2, 0)) / jnp.log(k)
        return jnp.where(alpha > 2, steps, jnp.where(alpha == 2, at_two, jnp.nan))
    g = jnp.exp(-_log_growth(k, 2 / alpha))
    u = g * jnp.where(first, alpha + 1, jnp.where(last, -(alpha * (k - 1) + 1), alpha - 1))
    if estimator == "unbiased":  # Lambda's last column is proportional to b, which reduces (2.79) to this.
        u, g = u - jnp.where(last, g, 0), jnp.where(last, 0, g)
    return u / jnp.sum(g, axis=-1, keepdims=True)


def check_estimator(estimator: str, tail_index: Any, others: tuple[str, ...] = ()) -> None:
    """Refuse an unknown estimator, or a tail index that it cannot take."""
    checks.one_of("estimator", estimator, *ESTIMATORS, *others)
    checks.positive("tail_index", tail_index.to_numpy() if hasattr(tail_index, "to_numpy") else tail_index)
    if estimator == "csorgo_mason":
        checks.require("tail_index", tail_index, lambda v: v >= 2, "at least 2 for the Csorgo-Mason estimator")


def linear_weights(k: int, tail_index: Any, estimator: str = "optimal") -> Any:
    """The weights a of an estimate sum(a_i y_i) from the k least values.

    ``estimator`` is "optimal" (2.76), "unbiased" (2.79), "csorgo_mason", "two_point" (2.80)
    or "record", the least value itself.

    >>> im.inference.linear_weights(2, 3.0).round(6).tolist()
    [2.5, -1.5]
    """
    check_estimator(estimator, tail_index)
    return _weights(checks.size("k", k, 2), tail_index, estimator)


_weights = kernel("k", "estimator")(weights)


def _moment_factors(k: int, alpha: Array) -> tuple[Array, Array]:
    """p and b with Lambda_ij = Gamma(1 + 2/alpha) p_i b_j for i >= j."""
    once, twice = _log_growth(k, 1 / alpha[..., None]), _log_growth(k, 2 / alpha[..., None])
    return jnp.exp(twice - once), jnp.exp(once)


@kernel("k")
def _moment_matrix(k: int, tail_index: Array) -> Array:
    p, b = _moment_factors(k, tail_index)
    below = p[..., :, None] * b[..., None, :] * jnp.exp(gammaln(1 + 2 / tail_index))[..., None, None]
    return jnp.where(jnp.tri(k, dtype=bool), below, below.mT)


def moment_matrix(k: int, tail_index: Any) -> Any:
    """Lambda (2.68): the limits of E (y_i - m)(y_j - m) / (kappa_n - m)**2.

    >>> round(float(im.inference.moment_matrix(2, 3.0)[0, 1]), 3)
    1.128
    """
    checks.positive("tail_index", tail_index)
    return _moment_matrix(checks.size("k", k), tail_index)


@kernel("k")
def _least_error(k: int, tail_index: Array) -> Array:
    return jnp.exp(gammaln(1 + 2 / tail_index)) / jnp.sum(jnp.exp(-_log_growth(k, 2 / tail_index[..., None])), -1)


def least_squared_error(k: int, tail_index: Any) -> Any:
    """The optimal estimator's mean squared error in units of (kappa_n - m)**2: 1 / (1' Lambda^-1 1), (2.78).

    >>> round(float(im.inference.least_squared_error(5, 1.0)), 6)
    1.2
    """
    checks.positive("tail_index", tail_index)
    return _least_error(checks.size("k", k), tail_index)


@kernel("k", "estimator")
def _efficiency(k: int, tail_index: Array, estimator: str, assumed: Array) -> Array:
    a, (p, b) = weights(k, assumed, estimator), _moment_factors(k, tail_index)
    error = jnp.sum(a * p * (2 * jnp.cumsum(a * b, axis=-1) - a * b), axis=-1)
    return 1 / (jnp.sum(1 / (p * b), axis=-1) * error)


def efficiency(k: int, tail_index: Any, estimator: str = "optimal", *, assumed: Any = None) -> Any:
    """The least mean squared error over this estimator's, as n grows (2.81).

    With ``assumed``, the weights are built for that index though ``tail_index`` is true (section 2.5.2).

    >>> round(float(im.inference.efficiency(2, 3.0, assumed=5.0)), 4)
    0.7895
    """
    assumed = tail_index if assumed is None else assumed
    check_estimator(estimator, assumed)
    checks.positive("tail_index", tail_index)
    return _efficiency(checks.size("k", k, 2), tail_index, estimator, assumed)
