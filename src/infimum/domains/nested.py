"""Domains that are searched in the coordinates of another."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from infimum.base.draws import Draws, key_words
from infimum.problem.domain import Domain, Linearised, require_domain

PILOT_POINTS = 4096


class NestedDomain(Domain):
    """Leaves to ``base`` whatever a subclass does not change."""

    base: Domain

    @property
    def dim(self) -> int:
        return self.base.dim

    @property
    def anchor(self) -> Array:
        return self.base.anchor

    @property
    def has_integers(self) -> bool:
        return self.base.has_integers

    @property
    def has_volume(self) -> bool:
        return self.base.has_volume

    @property
    def has_users_origin(self) -> bool:
        return self.base.has_users_origin

    def inset(self) -> Array | float:
        return self.base.inset()

    @property
    def is_flat(self) -> bool:
        return self.base.is_flat

    def canonical(self, point: Array) -> Array:
        return self.base.canonical(point)

    @property
    def enclosure(self) -> tuple[Array, Array]:
        return self.base.enclosure

    def grain(self, point: Array) -> Array:
        return self.base.grain(point)

    def inequalities(self, point: Array) -> Array:
        return self.base.inequalities(point)

    def equalities_at(self, point: Array) -> Array:
        return self.base.equalities_at(point)

    def linearised(self, point: Array) -> Linearised:
        return self.base.linearised(point)

    def is_valid(self) -> Array:
        return self.base.is_valid()

    def is_bounded(self) -> Array:
        return self.base.is_bounded()

    def require_bounded(self, user: str) -> None:
        self.base.require_bounded(user)

    def require_precision(self) -> None:
        self.base.require_precision()

    def extent(self, point: Array) -> Array:
        return self.base.extent(point)

    def chord(self, point: Array, direction: Array) -> tuple[Array, Array]:
        return self.base.chord(point, direction)

    def open_chord(self, point: Array, direction: Array) -> tuple[Array, Array, Array]:
        return self.base.open_chord(point, direction)


def require_base(base: Any) -> None:
    """Raise unless ``base`` is a continuous domain."""
    require_domain("base", base)
    if not base.is_continuous:
        raise ValueError("base must be continuous. Filter or map the points first, and make a FiniteSet of those.")


def pilot_points(base: Domain) -> Array:
    """A fixed sample of the base, for surveying it once."""

    def one(index: Array) -> Array:
        return base.retract(base.draw_start(Draws(key_words(0), index)), base.anchor)

    return jax.vmap(one)(jnp.arange(PILOT_POINTS))
