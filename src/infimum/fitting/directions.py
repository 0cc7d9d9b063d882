"""Sets of directions, one a row: those that constraints leave open, and those that are conjugate."""

import contextlib

import jax
import jax.numpy as jnp
from jax import Array

from infimum.base.arrays import dot, epsilon, is_first_least, pick, real, repeat
from infimum.base.linear_algebra import swept_inverse
from infimum.fitting.evaluations import length
from infimum.problem.domain import Domain, Linearised

# What JAX raises for a function that it cannot differentiate, such as a callback.
NOT_DIFFERENTIABLE = TypeError, ValueError, NotImplementedError


def constraint_values(domain: Domain, point: Array) -> Array:
    """The inequalities, and then the equalities with each sign."""
    equalities = domain.equalities_at(point)
    return jnp.concatenate([domain.inequalities(point), equalities, -equalities])


def constraints_at(domain: Domain, point: Array) -> Linearised:
    """The constraints to first order, by JAX's derivatives if there are any."""
    if domain.bounds is None:
        with contextlib.suppress(*NOT_DIFFERENTIABLE):
            normals = jax.jacfwd(constraint_values, 1)(domain, point)
            is_equality = jnp.arange(len(normals)) >= len(domain.inequalities(point))
            return Linearised(
                constraint_values(domain, point), jnp.nan_to_num(normals, posinf=0, neginf=0), is_equality
            )
    return domain.linearised(point)


def is_movable(domain: Domain, point: Array) -> Array:
    """Which variables are neither integers nor pinned by bounds that were traced."""
    return (domain.integer_spacing(point) == 0) & (domain.extent(point) > 0)


def open_directions(domain: Domain, point: Array) -> Array:
    """Row k moves variable k by 1 and keeps the equalities, or is 0 if that variable follows from the others."""
    axes = jnp.diag(real(is_movable(domain, point)))
    if domain.has_volume:
        return axes
    near, extent = constraints_at(domain, point), domain.extent(point)
    return held(axes, near.normals * near.is_equality[:, None] * extent) * extent / _nonzero(extent)[:, None]


def _nonzero(values: Array) -> Array:
    return jnp.where(values == 0, 1, values)


def held(directions: Array, normals: Array) -> Array:
    """The combinations of ``directions`` that are across all ``normals``. Each independent normal makes one row 0."""
    normals = normals / _nonzero(length(normals))[:, None]

    def eliminate(_: Array, directions: Array) -> Array:
        slopes = dot(normals, directions.T)
        row = pick(slopes, is_first_least(-jnp.max(jnp.abs(slopes), axis=1)))
        is_pivot = is_first_least(-jnp.abs(row))
        pivot = pick(row, is_pivot)
        moved = directions - jnp.outer(row / _nonzero(pivot), pick(directions, is_pivot))
        return jnp.where(jnp.abs(pivot) > epsilon() ** 0.5, jnp.where(is_pivot[:, None], 0, moved), directions)

    return repeat(min(normals.shape), eliminate, directions) if len(normals) else directions


def convex_inverse(matrix: Array) -> Array:
    """The inverse of a matrix with a diagonal near 1, after its pivots have been made positive."""
    return swept_inverse(matrix, lambda pivot: jnp.maximum(jnp.abs(pivot), epsilon()))
