"""Uniform points of any domain."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from infimum.core import checks
from infimum.core.domain import Domain
from infimum.core.draws import Draws, key_data, key_words


def sample(domain: Domain, key: Any, n: int) -> Any:
    """``n`` independent uniform points in the user's coordinates, along a new first axis.

    Point i depends on ``(key, i)`` alone. Draws are exact except on a ``Polytope``, and on a
    ``Region`` too small for rejection, where each is the end of its own hit-and-run chain.

    >>> im.sample(im.Box([0, 0], [1, 1]), 0, 3).shape
    (3, 2)
    """
    if not isinstance(domain, Domain):
        raise TypeError(f"domain must be a domain such as Box(lower, upper), not {type(domain).__name__}.")
    domain.require_bounded("sample")
    return _sample(domain, key_data(key), checks.size("n", n, 0))


@functools.partial(jax.jit, static_argnames="n")
def _sample(domain: Domain, key: Array, n: int) -> Any:
    def one(index: Array) -> Any:
        if domain.is_single_point:
            return domain.decode(domain.anchor)
        return domain.decode(domain.retract(domain.draw(Draws(key_words(key), index)), domain.anchor))

    return jax.lax.map(one, jnp.arange(n), batch_size=512) if n % 512 == 0 and n else jax.vmap(one)(jnp.arange(n))
