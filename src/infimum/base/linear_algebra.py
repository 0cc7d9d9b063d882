"""Small dense problems as elementwise arithmetic, which batches over runs as LAPACK's calls do not."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from infimum.base import checks
from infimum.base.arrays import (
    as_divisor,
    dot,
    epsilon,
    integer,
    is_first_least,
    larger,
    norm,
    pick,
    real,
    real_zeros,
    repeat,
    select,
    stored,
)
from infimum.base.pytree import Node

# Up to this size the steps of an elimination are written out; above the next, LAPACK is worth its call.
_UNROLLED, _LAPACK = 6, 48


def checked_matrix(name: str, matrix: Any, size: int | None = None) -> Any:
    """A symmetric, positive definite matrix."""
    matrix = stored(matrix)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or size not in (None, len(matrix)):
        raise ValueError(f"{name} must be a square matrix with a row for each variable, not shape {matrix.shape}.")
    if not checks.is_traced(matrix):
        diagonal = np.diag(matrix)
        is_sound = np.all(np.isfinite(matrix)) and np.all(diagonal > 0)
        scaled = matrix / np.sqrt(np.outer(diagonal, diagonal)) if is_sound else None
        if scaled is None or not np.allclose(scaled, scaled.T, atol=1e-4) or np.linalg.eigvalsh(scaled)[0] <= 0:
            raise ValueError(f"{name} must be finite, symmetric and positive definite; check its eigenvalues.")
    return matrix


def each_axis(dim: int, change: Callable[[Array, Any], Any], value: Any, is_rolled: bool = False) -> Any:
    """Apply ``change(is_axis, value)`` for each axis in turn. If ``is_rolled``, in a loop, which compiles sooner."""
    if dim > _UNROLLED or is_rolled:
        return repeat(dim, lambda axis, value: change(jnp.arange(dim) == axis, value), value)
    for axis in range(dim):
        value = change(jnp.arange(dim) == axis, value)
    return value


def inverse(matrix: Array) -> Array:
    """The inverse of a positive definite matrix."""
    return jnp.linalg.inv(matrix) if len(matrix) > _LAPACK else swept_inverse(matrix, lambda pivot: pivot)


def swept_inverse(matrix: Array, mended: Callable[[Array], Array]) -> Array:
    """The inverse by Goodnight's sweeps, with ``mended(pivot)`` in place of each pivot."""

    def sweep(is_axis: Array, swept: Array) -> Array:
        row = pick(swept, is_axis)
        share = 1 / mended(pick(row, is_axis))
        row = jnp.where(is_axis, -1, row)
        return jnp.where(is_axis[:, None] | is_axis, 0, swept) - jnp.outer(row * share, row)

    return -each_axis(len(matrix), sweep, matrix)


def cholesky(matrix: Array) -> Array:
    """Cholesky's factor. A pivot that rounding has erased is replaced by the least that can be told from 0."""

    def eliminate(is_axis: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, factor = carry
        row, floor = pick(rest, is_axis), 4 * epsilon() * pick(jnp.diag(matrix), is_axis)
        pivot = pick(row, is_axis)
        column = jnp.where(pivot > floor, row * lax.rsqrt(pivot), jnp.where(is_axis, jnp.sqrt(floor), 0))
        rest = jnp.where(is_axis[:, None] | is_axis, 0, rest - jnp.outer(column, column))
        return rest, jnp.where(is_axis, column[:, None], factor)

    return each_axis(len(matrix), eliminate, (matrix, jnp.zeros_like(matrix)))[1]


def conjugated(
    directions: Array, images: Array, is_root: bool, least: Any, is_rolled: bool = False
) -> tuple[Array, Array]:
    """Directions with the same span that are conjugate, and the curvature along each, by Gram and Schmidt.

    ``images`` are the directions times the Hessian or, with ``is_root``, times a root of it such as the Jacobian,
    which keeps twice the digits. A curvature of less than ``least`` for a unit of length is made 0.
    """

    def step(is_axis: Array, carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        directions, images, curvatures, is_later = carry
        direction, image = pick(directions, is_axis), pick(images, is_axis)
        products, is_later = jnp.sum(images * (image if is_root else direction), axis=1), is_later & ~is_axis
        pivot = pick(products, is_axis)
        pivot = jnp.where(jnp.abs(pivot) <= least * norm(direction) ** 2, 0, pivot)
        shares = jnp.where(is_later & (pivot > 0), products / as_divisor(pivot), 0)[:, None]
        return directions - shares * direction, images - shares * image, jnp.where(is_axis, pivot, curvatures), is_later

    count = len(directions)
    return each_axis(count, step, (directions, images, real_zeros(count), jnp.ones(count, bool)), is_rolled)[::2]


def constrained_step(gradient: Array, metric: Array, is_free: Array, rows: Array, limits: Array) -> tuple[Array, Array]:
    """Newton's step for the inverse Hessian ``metric``, subject to rows @ step <= limits; and the active rows."""
    factor = cholesky(metric) * is_free[:, None]
    whitened, is_active = nearest_point(-dot(gradient, factor), dot(rows, factor), limits)
    return dot(factor, whitened), is_active


class _ActiveSet(Node):
    """Up to dim rows that hold with equality, their pseudo-inverse and multipliers, and the row being added."""

    point: Array
    rows: Array
    dual: Array
    weights: Array
    index: Array
    entering: Array
    entering_weight: Array
    turns: Array
    is_stuck: Array


def nearest_point(point: Array, rows: Array, limits: Array) -> tuple[Array, Array]:
    """The z nearest ``point`` with rows @ z <= limits, and which rows hold it there.

    This is the dual method of Goldfarb and Idnani (1983), with Greville's updates of the pseudo-inverse.
    If the rows contradict each other, z meets those that were taken up before that showed.
    """
    (count, dim), lengths = rows.shape, norm(rows)
    is_usable = (lengths > 0) & (lengths < jnp.inf) & (limits < jnp.inf)
    rows = jnp.where(is_usable[:, None], rows / lengths[:, None], 0)
    limits, numbers = jnp.where(is_usable, limits / lengths, jnp.inf), jnp.arange(count, dtype=jnp.int32)

    def is_active(state: _ActiveSet) -> Array:
        return jnp.any(numbers[:, None] == state.index, axis=1)

    def worst(state: _ActiveSet) -> Array:
        rounding = 8 * epsilon() * (norm(state.point) + norm(point))
        excess = jnp.where(is_active(state), 0, dot(rows, state.point) - limits - rounding)
        return jnp.where(jnp.max(excess) > 0, jnp.argmax(excess).astype(jnp.int32), -1)

    def turn(state: _ActiveSet) -> _ActiveSet:
        row, limit = pick(rows, numbers == state.entering), pick(limits, numbers == state.entering)
        shares = dot(state.dual, row)
        across = row - dot(shares, state.rows)
        across -= dot(dot(state.dual, across), state.rows)  # Twice is enough for orthogonality.
        square, is_free = jnp.sum(across**2), state.index < 0
        is_new = (square > (100 * epsilon()) ** 2) & jnp.any(is_free)
        full = jnp.where(is_new, (dot(row, state.point) - limit) / square, jnp.inf)
        room = jnp.where(~is_free & (shares > 0), state.weights / shares, jnp.inf)
        length = jnp.minimum(full, jnp.min(room))
        weights, weight = larger(state.weights - length * shares, 0), state.entering_weight + length
        moved = state.replace(point=state.point - jnp.where(is_new, length * across, 0), turns=state.turns + 1)

        slot, last = is_first_least(real(~is_free)), across / square
        added = moved.replace(
            rows=jnp.where(slot[:, None], row, state.rows),
            dual=jnp.where(slot[:, None], last, state.dual - jnp.outer(shares, last)),
            weights=jnp.where(slot, weight, weights),
            index=jnp.where(slot, state.entering, state.index),
            entering_weight=real(0),
        )
        slot = is_first_least(room)
        leaving = pick(state.dual, slot)
        dual = state.dual - jnp.outer(dot(state.dual, leaving), leaving / jnp.sum(leaving**2))
        dropped = moved.replace(
            rows=jnp.where(slot[:, None], 0, state.rows),
            dual=jnp.where(slot[:, None], 0, dual),
            weights=jnp.where(slot, 0, weights),
            index=jnp.where(slot, -1, state.index),
            entering_weight=weight,
        )
        following = select(full <= length, added.replace(entering=worst(added)), dropped)
        return select(length < jnp.inf, following, state.replace(is_stuck=jnp.asarray(True)))

    first = _ActiveSet(
        point=point,
        rows=real_zeros((dim, dim)),
        dual=real_zeros((dim, dim)),
        weights=jnp.zeros_like(point),
        index=jnp.full(dim, -1, jnp.int32),
        entering=integer(-1),
        entering_weight=real(0),
        turns=integer(0),
        is_stuck=jnp.asarray(False),
    )
    last = lax.while_loop(
        lambda state: (state.entering >= 0) & ~state.is_stuck & (state.turns < 4 * dim + 8),
        turn,
        first.replace(entering=worst(first)),
    )
    return last.point, is_active(last)
