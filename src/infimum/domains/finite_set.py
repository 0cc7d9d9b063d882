"""A finite choice."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from infimum.base.arrays import Span, indexed, integer, real
from infimum.base.checks import is_traced
from infimum.base.draws import Draws
from infimum.base.layout import Layout, as_arrays
from infimum.base.wide import narrowed
from infimum.problem.domain import Domain


class FiniteSet(Domain):
    """The points along the first axis of an array, a list or a pytree of arrays.

    If all are integers, so is x, which may then index an array.

    >>> costs = jnp.array([3.0, 1.0, 2.0])
    >>> int(im.minimize(im.Problem(lambda i: costs[i], im.FiniteSet([0, 1, 2])), key=0, max_evals=50).x)
    1
    """

    _table: Any
    is_continuous = False

    def __init__(self, points: Any) -> None:
        if isinstance(points, range) or (isinstance(points, list | tuple) and len({np.shape(p) for p in points}) == 1):
            points = jnp.asarray(points) if is_traced(points) else np.asarray(points)
        arrays = as_arrays("points", points)
        leaves = jax.tree.leaves(arrays)
        if len({leaf.shape[:1] for leaf in leaves}) != 1 or not leaves[0].ndim or not leaves[0].size:
            raise ValueError("points must hold at least one point, along a first axis that all its arrays share.")
        xp: Any = jnp if is_traced(leaves) else np
        table = xp.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], axis=1)
        if xp is np and not np.isfinite(table).all():
            raise ValueError(f"points must be finite, but point {np.argmin(np.isfinite(table).all(axis=1))} is not.")
        is_whole = all(xp.asarray(leaf).dtype.kind in "iu" for leaf in jax.tree.leaves(points))
        if is_whole and (xp is jnp or np.abs(table).max() < 2**31):
            table = table.astype(np.int32)
        self._set(layout=Layout.of(indexed(arrays, 0)), _table=table)

    def __repr__(self) -> str:
        return f"FiniteSet({len(self._table)} points)"

    @property
    def dim(self) -> int:
        return 0

    @property
    def is_single_point(self) -> bool:
        return len(self._table) == 1

    @property
    def anchor(self) -> Array:
        """A point is its row's number."""
        return integer([0])

    def coordinates(self, point: Array) -> Array:
        return jnp.asarray(self._table)[point[0]]

    def locate(self, coordinates: Array) -> Array:
        return integer(jnp.argmin(jnp.max(jnp.abs(real(self._table) - coordinates), axis=1)))[None]

    def violations(self, coordinates: Array) -> Array:
        # In 32 bits, since a start may come from a caller that has only those.
        return ~jnp.any(jnp.all(narrowed(real(self._table)) == narrowed(coordinates), axis=1))[None]

    def name_violation(self, index: int, coordinates: Any) -> str:
        return f"{coordinates} is not one of the {len(self._table)} points"

    def contains(self, point: Array) -> Array:
        return (point[0] >= 0) & (point[0] < len(self._table))

    def retract(self, point: Array, anchor: Array) -> Array:
        return jnp.clip(point, 0, len(self._table) - 1)

    def draw(self, random: Draws) -> Array:
        return random.integer(len(self._table))[None]

    def extent(self, point: Array) -> Array:
        raise TypeError("A FiniteSet has no widths. Use PureRandomSearch or StatisticalSearch.")

    def chord(self, point: Array, direction: Array) -> Span:
        raise TypeError("A FiniteSet has no chords. Use PureRandomSearch or StatisticalSearch.")
