"""Matrix adaptation (Beyer and Sendhoff 2017), with the negative weights of Jastrebski and Arnold (2006).

Trials are mean + root z for standard normal z. ``root`` is a matrix or, in many dimensions, its diagonal.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from infimum.base.arrays import dot, epsilon, larger, max_norm, norm, pick, real, repeat, smaller
from infimum.base.pytree import Node

_PAIRWISE = 128  # Up to this many values are ranked by comparing all pairs, which lanes do faster than a sort.
_MARGIN = 0.4  # The least deviation of a lone integer variable, in its own steps.
_PATIENCE = 20  # The generations that a population waits for a gain.
_PATIENCE_EVALS = 100  # And the evaluations more for each variable.
_HOPELESS = 1e-2  # Values that range over less than this share of their distance from the best will not overtake it.


def ranks(keys: Array) -> Array:
    """The number of keys that come before each; ties go by position."""
    if len(keys) > _PAIRWISE:
        return real(jnp.argsort(jnp.argsort(keys)))
    return _before(keys, jnp.arange(len(keys)), keys)


def ranks_among(keys: Array, count: Array, size: int) -> Array:
    """``ranks`` among the first ``count`` keys, a multiple of ``size``. The cost follows the count, not the array."""

    def add(turn: Array, total: Array) -> Array:
        others = pick(keys.reshape(-1, size), jnp.arange(len(keys) // size) == turn)
        return total + _before(others, turn * size + jnp.arange(size), keys)

    return repeat(count // size, add, jnp.zeros_like(keys))


def _before(others: Array, places: Array, keys: Array) -> Array:
    is_earlier = places[:, None] < jnp.arange(len(keys))
    return jnp.sum(real(jnp.where(is_earlier, others[:, None] <= keys, others[:, None] < keys)), axis=0)


def deviations(root: Array) -> Array:
    """The standard deviation of each variable."""
    return jnp.abs(root) if root.ndim == 1 else norm(root)


def widened(root: Array, integer_spacing: Array) -> Array:
    """``root`` with each integer variable's deviation large enough to change it now and then."""
    least = _MARGIN * integer_spacing / jnp.sum(integer_spacing > 0) ** 0.2
    return (root.T * larger(least / deviations(root), 1)).T


def log_weights(order: Array, count: Any) -> tuple[Array, Array]:
    """Hansen's weights for these ranks among ``count``, unscaled: those of the better half, and of the worse."""
    raw = jnp.log(real((count + 1) / 2)) - jnp.log1p(order)
    return larger(raw, 0), smaller(raw, 0)


def has_settled(
    deviation: Array, mean: Array, units: Array, waited: Array, population: Any, patience: int = _PATIENCE
) -> Array:
    """Whether the deviations are lost in rounding or not finite, or too many generations have not gained."""
    is_tiny = jnp.all(deviation <= epsilon() * (jnp.abs(mean) + epsilon() * units))
    return (
        is_tiny | ~(jnp.sum(deviation) < jnp.inf) | (waited > patience + _PATIENCE_EVALS * len(deviation) / population)
    )


def has_collapsed(spread: Array, record: Array, best_value: Array) -> Array:
    """Whether a population's values range over no more than rounding, or too little to overtake the best."""
    return spread <= larger(2 * epsilon() * jnp.abs(record), _HOPELESS * (record - best_value))


class Rates(Node):
    """How fast a generation with so many effective ``parents`` may change the path and the shape."""

    parents: Array
    path: Array
    rank_one: Array
    rank_many: Array
    against: Array

    @classmethod
    def of(cls, parents: Array, dim: int, is_diagonal: bool = False) -> "Rates":
        """Hansen's defaults. A diagonal has fewer numbers to learn, and learns faster (Ros and Hansen 2008)."""
        faster = (dim + 2) / 3 if is_diagonal else 1
        rank_one = faster * 2 / ((dim + 1.3) ** 2 + parents)
        rank_many = jnp.minimum(
            1 - rank_one, faster * 2 * (parents - 1.75 + 1 / parents) / ((dim + 2.0) ** 2 + parents)
        )
        return cls(
            parents=parents,
            path=(parents + 2) / (dim + parents + 5),
            rank_one=rank_one,
            rank_many=rank_many,
            against=jnp.minimum(1 + rank_one / rank_many, (1 - rank_one - rank_many) / (dim * rank_many)),
        )

    def sums(self, good: Array, bad: Array, z: Array, is_diagonal: bool = False) -> tuple[Array, Array]:
        """The weighted sums of z and of z z', from the weights of the better half and of the worse."""
        weights = good + self.against * bad * z.shape[1] / larger(jnp.sum(z * z, axis=1), 1e-9)
        return dot(good, z), dot(weights, z * z) if is_diagonal else dot(z.T * weights, z)

    def adapted(self, root: Array, path: Array, shift: Array, moment: Array) -> tuple[Array, Array]:
        """The new root and path, from the weighted sums of z and of z z'."""
        dim = len(path)
        path = (1 - self.path) * path + jnp.sqrt(self.parents * self.path * (2 - self.path)) * shift
        kept = 1 - (self.rank_one + self.rank_many * (1 - self.against)) / 2
        if root.ndim == 1:
            root = root * (kept + (self.rank_one * path**2 + self.rank_many * moment) / 2)
        else:
            root = kept * root + dot(root, self.rank_one * jnp.outer(path, path) + self.rank_many * moment) / 2
        expected = math.sqrt(dim) * (1 - 1 / (4 * dim) + 1 / (21 * dim**2))
        growth = jnp.exp(jnp.minimum(self.path / (1 + self.path) * (norm(path) / expected - 1), 1))
        return root * jnp.minimum(growth, 1e6 / max_norm(root)), path
