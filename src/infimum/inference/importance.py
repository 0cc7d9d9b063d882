"""One sample for every x (Zhigljavsky and Zilinskas, section 2.1.4)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def importance_objective(
    g: Callable[[Any, Any], Array],
    log_density: Callable[[Any, Any], Array],
    sample: Any,
    log_sampling_density: Callable[[Any], Array],
) -> Callable[[Any], Array]:
    """The estimate mean(g(x, Y_i) phi_x(Y_i) / pi(Y_i)) of E g(x, Y), where Y has density phi_x (2.11).

    It is a noise-free function of x for any ``Problem``, and its ``jax.grad`` is (2.12).

    Args:
        log_density: ln phi_x(y), as a function of (x, y).
        sample: The Y_i along the first axis, drawn from pi, which must cover every phi_x.
        log_sampling_density: ln pi(y).

    >>> from jax.scipy.stats import norm
    >>> ys = 2 * jax.random.normal(jax.random.key(0), (100_000,))
    >>> f = im.inference.importance_objective(
    ...     lambda x, y: y**2, lambda x, y: norm.logpdf(y, x), ys, lambda y: norm.logpdf(y, 0, 2))
    >>> [round(float(v), 1) for v in jax.value_and_grad(f)(1.0)]  # 1 + x**2 and 2 x
    [2.0, 2.0]
    """
    sample = jax.tree.map(jnp.asarray, sample, is_leaf=lambda node: isinstance(node, list))
    reference = jax.vmap(log_sampling_density)(sample)

    def objective(x: Any) -> Array:
        return jnp.mean(jax.vmap(lambda y, log: g(x, y) * jnp.exp(log_density(x, y) - log))(sample, reference))

    return objective
