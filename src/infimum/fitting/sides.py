"""The quantities whose profiles are followed: a box's own variables, or else the user's coordinates."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from infimum.base.arrays import Span, dot, pick, real, smaller
from infimum.domains.box import Box
from infimum.domains.region import without_regions
from infimum.fitting.continuation import Side
from infimum.fitting.curvature import is_integer
from infimum.fitting.directions import is_movable
from infimum.fitting.evaluations import length
from infimum.problem.domain import Domain

# A parameter that has gone this many times its size and its error is taken to be unbounded.
_FAR = 1e6
# An open end this near to a bound, as a share of the interval, is that bound.
_NEAR = 2e-3


def _are_near(ends: Array, are_open: Array, bounds: Array) -> Array:
    width = ends[1] - ends[0]
    return are_open & (jnp.abs(ends - bounds) <= _NEAR * width) & jnp.isfinite(width)


class Sides(NamedTuple):
    """All the lower sides and then all the upper, about the fit at ``origin``, whose errors are about ``scale``."""

    domain: Domain
    origin: Array
    scale: Array

    @property
    def _box(self) -> Box | None:
        domain = without_regions(self.domain)[0]
        return domain if isinstance(domain, Box) else None

    def _periods(self) -> Array:
        """inf for a variable that has none."""
        if (box := self._box) is None:
            return jnp.full_like(self.origin, jnp.inf)
        return jnp.where(box.bounds[0] < box.cell[0], box.cell[1] - box.cell[0], jnp.inf)

    def unwrapped(self, point: Array) -> Array:
        """The same x, in the period around the origin."""
        periods = self._periods()
        return point - jnp.where(periods < jnp.inf, periods * jnp.round((point - self.origin) / periods), 0)

    def positions(self, point: Array) -> Array:
        """Each side's parameter, with the sign that makes it rise outward."""
        values = self.domain.coordinates(point) if self._box is None else point
        return jnp.concatenate([-values, values])

    @property
    def are_live(self) -> Array:
        """Which sides have a profile to follow."""
        if self._box is None:
            return jnp.ones(2 * self.domain.layout.size, bool)
        return jnp.tile(is_movable(self.domain, self.origin), 2)

    def _users_bounds(self) -> Span:
        endless = real(jnp.full(self.domain.layout.size, jnp.inf))
        return self.domain.users_bounds or (-endless, endless)

    def one(self, is_chosen: Array) -> Side:
        """The side that a mask picks."""
        box, domain, slopes = self._box, self.domain, self.domain.jacobian(self.origin)
        lower, upper = self._users_bounds() if box is None else box.bounds
        limits, is_own = jnp.concatenate([-lower, upper]), jnp.any(is_chosen.reshape(2, -1), axis=0)
        if box is not None:
            limits = smaller(limits, self.positions(self.origin) + jnp.tile(self._periods(), 2))
            is_own = jnp.any((slopes != 0) & is_own, axis=1)
        x, limit = domain.coordinates(self.origin), pick(limits, is_chosen)
        far = _FAR * (jnp.abs(x) + length(slopes * self.scale))

        def is_far(point: Array) -> Array:
            return (limit == jnp.inf) & jnp.any(is_own & (jnp.abs(domain.coordinates(point) - x) > far))

        return Side(lambda point: pick(self.positions(point), is_chosen), limit, is_far)

    def for_user(self, positions: Array, are_open: Array) -> tuple[Array, Array]:
        """The lower and upper ends in the user's coordinates, and which are open, each as two rows."""
        ends, are_open = positions.reshape(2, -1) * real([[-1], [1]]), are_open.reshape(2, -1)
        bounds = jnp.stack(self._users_bounds())
        if self._box is None:
            return jnp.where(_are_near(ends, are_open, bounds), bounds, ends), are_open
        return self._of_box(self._box, ends, are_open, bounds)

    def _of_box(self, box: Box, ends: Array, are_open: Array, bounds: Array) -> tuple[Array, Array]:
        periods, limits, belongs = self._periods(), jnp.stack(box.bounds), box.jacobian(self.origin) != 0
        is_periodic = periods < jnp.inf
        is_round = is_periodic & (ends[1] - ends[0] >= periods)
        is_near = _are_near(ends, are_open, limits)

        def users(flags: Array) -> Array:
            return jnp.any(belongs & flags[..., None, :], axis=-1)

        finite = jnp.where(jnp.isfinite(ends), ends, self.origin)
        found = jnp.stack([box.coordinates(row) for row in finite])
        found = jnp.where(users(is_periodic), dot(finite, real(belongs).T), found)
        found = jnp.where(users((ends == limits) | is_near | is_round), bounds, found)
        found = jnp.where(users(jnp.isnan(ends)) | is_integer(box, self.origin), jnp.nan, found)
        return found, users(are_open | is_round)
