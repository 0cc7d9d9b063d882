"""Logarithmic, integer and periodic variables, as maps from a box's own coordinates to the user's."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from infimum.base.arrays import Span
from infimum.base.checks import is_traced
from infimum.base.layout import Layout

# A mask over the variables, or False if it would be empty.
Mask = tuple[bool, ...] | bool


def checked_mask(name: str, given: Any, layout: Layout) -> Mask:
    """A user's boolean, or booleans in the shape of x."""
    if is_traced(given):
        raise TypeError(f"{name} says what kind each variable is, so it cannot be traced: pass Python booleans.")
    if given is None or any(np.asarray(leaf).dtype != bool for leaf in jax.tree.leaves(given)):
        raise TypeError(f"{name} must be True, False or booleans in the shape of x, not {given!r}.")
    mask = layout.flatten(given, name, broadcast=True) > 0
    return tuple(mask.tolist()) if mask.any() else False


@dataclasses.dataclass(frozen=True)
class Variables:
    """A logarithmic variable moves as log x, an integer one as a real that is rounded, a periodic one without end.

    ``lower`` and ``upper`` are the user's bounds. An integer's own range reaches half a unit
    beyond them, so that each whole number has an equal share.
    """

    lower: Array
    upper: Array
    log: Mask
    integer: Mask
    periodic: Mask

    def ends(self) -> Span:
        """The ends of each variable's range, or of one period, in own coordinates."""
        if not self.integer:
            return self.own(self.lower), self.own(self.upper)
        lower, upper = self._whole_bounds()
        return self.own(lower - 0.5 * self._is(self.integer)), self.own(upper + 0.5 * self._is(self.integer))

    def _is(self, mask: Mask) -> Array:
        return jnp.asarray(mask, self.lower.dtype)

    def _whole_bounds(self) -> Span:
        return _where(self.integer, jnp.ceil, self.lower), _where(self.integer, jnp.floor, self.upper)

    def own(self, x: Array) -> Array:
        """The own coordinates of the user's."""
        return _where(self.log, lambda x: jnp.log(jnp.where(np.array(self.log), x, 1)), x)

    def wrapped(self, point: Array) -> Array:
        """The same x, within the first period."""
        low, high = self.ends()
        period = jnp.where(np.array(self.periodic) & (high > low), high - low, 1)
        return _where(self.periodic, lambda p: p - period * jnp.floor((p - low) / period), point)

    def users(self, point: Array) -> Array:
        """The user's coordinates, within their bounds whatever the rounding."""
        if not (self.log or self.integer or self.periodic):
            return point
        x = _where(self.log, lambda p: jnp.exp(jnp.where(np.array(self.log), p, 0)), self.wrapped(point))
        x, (lower, upper) = _where(self.integer, jnp.round, x), self._whole_bounds()
        # The clip mends rounding only, so the slope passes through it.
        fixed = jax.lax.stop_gradient(x)
        return jax.lax.stop_gradient(jnp.clip(x, lower, upper)) + jnp.where(jnp.isfinite(fixed), x - fixed, 0)

    def integer_spacing(self, point: Array) -> Array:
        """The least move that is sure to change each integer variable."""
        # In the logarithm, a step down from x is longer than a step up.
        step = _where(self.log, lambda _: jnp.log1p(1 / (self.users(point) - 0.5)), jnp.ones_like(point))
        return jnp.where(np.array(self.integer), step, 0)


def _where(mask: Mask, change: Any, array: Array) -> Array:
    return jnp.where(np.array(mask), change(array), array) if mask else array


def require_fit(layout: Layout, lower: Any, upper: Any, log: Mask, integer: Mask, periodic: Mask) -> None:
    """Refuse bounds that do not suit their variable's kind."""
    is_log, is_whole, is_periodic = (np.broadcast_to(mask, layout.size) for mask in (log, integer, periodic))
    faults = [(is_log & is_periodic, "is both log and periodic. Choose one")]
    if not is_traced(lower, upper):
        faults += [
            (is_log & ~(lower > 0), "is log, so it needs a lower bound above 0"),
            (
                is_periodic & ~(np.isfinite(lower) & np.isfinite(upper)),
                "is periodic, so it needs finite bounds, one period apart",
            ),
            (is_whole & (np.ceil(lower) > np.floor(upper)), "is integer, but no whole number lies within its bounds"),
        ]
    for is_faulty, fault in faults:
        for i in np.flatnonzero(is_faulty):
            raise ValueError(f"{layout.name(i)} {fault}.")
