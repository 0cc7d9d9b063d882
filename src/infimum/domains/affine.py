"""Domains that are round in their own coordinates, and an affine image of that in the user's."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from infimum.base.arrays import dot, epsilon, real, real_dtype, real_zeros
from infimum.base.checks import is_traced, warn
from infimum.problem.domain import Domain


class AffineDomain(Domain):
    """x = origin + basis @ point, with the point 0 well inside."""

    _origin: Any
    _basis: Any
    _inverse: Any
    # How far rounding x can carry a point across the boundary, in radii and units of epsilon.
    _noise: Any

    @property
    def dim(self) -> int:
        return int(self._basis.shape[-1])

    @property
    def anchor(self) -> Array:
        return real_zeros(self.dim)

    def coordinates(self, point: Array) -> Array:
        return real(self._origin) + dot(real(self._basis), point)

    def locate(self, coordinates: Array) -> Array:
        return dot(real(self._inverse), coordinates - real(self._origin))

    def inset(self) -> Array:
        return jnp.max(self._margin(), initial=0)

    def _margin(self) -> Array:
        """The share of the way to the boundary that is given up, so that x is feasible once rounded."""
        return jnp.minimum(epsilon() * real(self._noise), 0.5)

    def require_precision(self) -> None:
        if not is_traced(self) and np.any(epsilon() * np.asarray(self._noise) > 0.01):
            warn(
                f"{real_dtype()} holds few distinct points across this {type(self).__name__}, which is very thin or "
                "very far from 0. Enable x64 (JAX_ENABLE_X64=1), or shift the variables toward 0."
            )

    def _embed(self, move: Array) -> Array:
        """A move of ``dim`` numbers as one of the same length in the user's coordinates."""
        return move

    def displacement(self, move: Array, step_size: Any, start: Array) -> Array:
        if step_size is None:
            return super().displacement(move, None, start)
        return dot(real(self._inverse), self._step_sizes(step_size) * self._embed(move))
