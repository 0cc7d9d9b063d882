"""Domains that are searched in the coordinates of another."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from infimum.base.draws import Draws, as_key_pair
from infimum.problem.domain import Domain, require_domain

PILOT_POINTS = 4096


class _FromBase:
    def __set_name__(self, owner: type, name: str) -> None:
        of_base, usual = operator.attrgetter(f"base.{name}"), getattr(Domain, name, None)

        @functools.wraps(usual, updated=())  # type: ignore[arg-type]
        def method(self: Any, *args: Any, **kwargs: Any) -> Any:
            return of_base(self)(*args, **kwargs)

        setattr(owner, name, method if callable(usual) else property(of_base))


# In a class's body, a method or property that is the base's of the same name.
from_base: Any = _FromBase


class NestedDomain(Domain):
    """Leaves to ``base`` whatever a subclass does not change."""

    base: Domain

    dim = from_base()
    anchor = from_base()
    has_integers = from_base()
    has_volume = from_base()
    has_users_origin = from_base()
    inset = from_base()
    is_flat = from_base()
    canonical = from_base()
    snapped = from_base()
    enclosure = from_base()
    integer_spacing = from_base()
    inequalities = from_base()
    equalities_at = from_base()
    linearised = from_base()
    is_valid = from_base()
    is_bounded = from_base()
    require_bounded = from_base()
    require_precision = from_base()
    extent = from_base()
    chord = from_base()
    open_chord = from_base()


def require_base(base: Any) -> None:
    """Raise unless ``base`` is a continuous domain."""
    require_domain("base", base)
    if not base.is_continuous:
        raise ValueError("base must be continuous. Filter or map the points first, and make a FiniteSet of those.")


def pilot_point(domain: Domain, index: Any) -> Array:
    """One of a fixed sample."""
    return domain.retract(domain.draw_start(Draws(as_key_pair(0), index)), domain.anchor)


def pilot_points(base: Domain) -> Array:
    """A fixed sample of the base, for surveying it once."""
    return jax.vmap(lambda index: pilot_point(base, index))(jnp.arange(PILOT_POINTS))
