"""Bounds on each variable."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from infimum.core.arrays import larger, least, real, real_dtype, smaller
from infimum.core.checks import is_traced
from infimum.core.domain import Domain
from infimum.core.draws import Draws
from infimum.core.layout import Layout, as_arrays, spread
from infimum.core.pytree import static


class Box(Domain):
    """The points with ``lower <= x <= upper``.

    Bounds are arrays, lists or pytrees, and ``x`` has their shape; a scalar broadcasts
    against the other side. Equal bounds pin a variable. Infinite bounds serve the methods
    that need no uniform law. Moves are scaled by each width, so units do not matter.

    >>> im.Box([-3, 5, -3], [3, 5, 3]).dim
    2
    >>> box = im.Box(0, {"rate": 1e-3, "weights": jnp.ones(4)})
    >>> im.sample(box, 0, 10)["weights"].shape
    (10, 4)
    """

    _lower: Any
    _upper: Any
    # The indices that are not pinned, or None if that is all of them or cannot be known.
    _free: tuple[int, ...] | None = static()

    def __init__(self, lower: Any, upper: Any) -> None:
        lower, upper = as_arrays("lower", lower), as_arrays("upper", upper)
        layout = _common_layout(lower, upper)
        lower, upper = layout.flatten(lower, "lower", True), layout.flatten(upper, "upper", True)
        free = None
        if not is_traced(lower, upper):
            for i in np.flatnonzero(~((lower <= upper) & (lower < np.inf) & (upper > -np.inf))):
                raise ValueError(
                    f"{layout.name(i)} has lower bound {lower[i]} and upper bound {upper[i]}. "
                    "Bounds must be numbers with lower <= upper; write -inf or inf for a missing one."
                )
            if np.any(lower == upper):
                free = tuple(np.flatnonzero(lower < upper).tolist())
        self._set(layout=layout, _lower=lower, _upper=upper, _free=free)

    def __repr__(self) -> str:
        return f"Box({self.lower}, {self.upper})"

    @property
    def lower(self) -> Any:
        """The lower bounds, in the shape of x."""
        return self.layout.unflatten(self._lower)

    @property
    def upper(self) -> Any:
        """The upper bounds, in the shape of x."""
        return self.layout.unflatten(self._upper)

    @property
    def dim(self) -> int:
        return self.layout.size if self._free is None else len(self._free)

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self.locate(real(self._lower)), self.locate(real(self._upper))

    @property
    def anchor(self) -> Array:
        lower, upper = self.bounds
        return jnp.where(jnp.isfinite(upper - lower), lower / 2 + upper / 2, jnp.clip(0, lower, upper))

    def is_valid(self) -> Array:
        return jnp.all((self._lower <= self._upper) & (self._lower < jnp.inf) & (self._upper > -jnp.inf))

    def is_bounded(self) -> Array:
        return jnp.all(jnp.isfinite(real(self._upper) - real(self._lower)))

    def _rounded_widths(self) -> Any:
        with np.errstate(over="ignore", invalid="ignore"):
            return np.asarray(self._upper).astype(real_dtype()) - np.asarray(self._lower).astype(real_dtype())

    def require_bounded(self, user: str) -> None:
        if is_traced(self):
            return
        for i in np.flatnonzero(~np.isfinite(self._rounded_widths())):
            raise ValueError(
                f"{user} needs a uniform law, but {self.layout.name(i)} is unbounded in {real_dtype()}: "
                f"[{self._lower[i]}, {self._upper[i]}]. Give it finite bounds, or use SolisWets."
            )

    def require_precision(self) -> None:
        if is_traced(self):
            return
        lower, upper = np.asarray(self._lower), np.asarray(self._upper)
        spacing = np.finfo(real_dtype()).eps * np.maximum(np.abs(lower), np.abs(upper))
        for i in np.flatnonzero((lower < upper) & (upper - lower < 100 * spacing))[:1]:
            warnings.warn(
                f"{real_dtype()} holds few distinct values of {self.layout.name(i)} in [{lower[i]}, {upper[i]}]. "
                "Enable x64 (JAX_ENABLE_X64=1), or shift the variable toward 0.",
                stacklevel=2,
            )

    def coordinates(self, point: Array) -> Array:
        if self._free is None:
            return point
        if not self._free:
            return real(self._lower)
        is_free = np.isin(np.arange(self.layout.size), self._free)
        return jnp.where(is_free, point[np.maximum(np.cumsum(is_free) - 1, 0)], real(self._lower))

    def locate(self, coordinates: Array) -> Array:
        return coordinates if self._free is None else coordinates[np.array(self._free, int)]

    def _step_sizes(self, step_size: Any) -> Array:
        return self.locate(super()._step_sizes(step_size))

    def violations(self, coordinates: Array) -> Array:
        return ~((real(self._lower) <= coordinates) & (coordinates <= real(self._upper)) & jnp.isfinite(coordinates))

    def name_violation(self, index: int, coordinates: Any) -> str:
        bounds = f"[{self._lower[index]}, {self._upper[index]}]"
        return f"{self.layout.name(index)} = {coordinates[index]} is not in {bounds}"

    def contains(self, point: Array) -> Array:
        lower, upper = self.bounds
        return jnp.all((lower <= point) & (point <= upper))

    def retract(self, point: Array, anchor: Array) -> Array:
        lower, upper = self.bounds
        huge = jnp.finfo(point.dtype).max
        return smaller(larger(point, larger(lower, -huge)), smaller(upper, huge))

    def draw(self, random: Draws) -> Array:
        lower, upper = self.bounds
        return lower + (upper - lower) * random.uniform(self.dim)

    def draw_start(self, random: Draws) -> Array:
        lower, upper = self.bounds
        u = random.uniform(self.dim)
        # An infinite side gets a heavy tail, so that repeated starts reach every scale.
        reach = u / (1 - u) * self.extent(self.anchor)
        two_sided = jnp.tan(3.14 * (u - 0.5))
        unbounded = jnp.where(lower > -jnp.inf, lower + reach, jnp.where(upper < jnp.inf, upper - reach, two_sided))
        return jnp.where(jnp.isfinite(upper - lower), lower + (upper - lower) * u, unbounded)

    def extent(self, point: Array) -> Array:
        lower, upper = self.bounds
        return jnp.where(upper - lower < jnp.inf, upper - lower, 4 * larger(jnp.abs(point), 1))

    def chord(self, point: Array, direction: Array) -> tuple[Array, Array]:
        lower, upper = self.bounds
        inverse = 1 / direction
        to_lower, to_upper = (lower - point) * inverse, (upper - point) * inverse
        ahead = jnp.where(direction == 0, jnp.inf, larger(to_lower, to_upper))
        behind = jnp.where(direction == 0, jnp.inf, -smaller(to_lower, to_upper))
        return -least(behind), least(ahead)

    def open_chord(self, point: Array, direction: Array) -> tuple[Array, Array, Array]:
        lower, upper = self.bounds
        size = jnp.abs(direction)
        direction = jnp.where(point <= lower, size, jnp.where(point >= upper, -size, direction))
        return direction, *self.chord(point, direction)


def _common_layout(lower: Any, upper: Any) -> Layout:
    """The layout that both sides broadcast to."""
    for a, b in ((lower, upper), (upper, lower)):
        try:
            template = jax.tree.map(lambda p, q: np.empty(np.broadcast_shapes(p.shape, q.shape), bool), spread(a, b), b)
        except (ValueError, TypeError):
            continue
        if Layout.of(template).size == 0:
            raise ValueError("The bounds are empty: a Box needs at least one variable.")
        return Layout.of(template)
    shapes = [jax.tree.map(np.shape, side) for side in (lower, upper)]
    raise ValueError(f"lower and upper must have one shape, or one be a scalar, not {shapes[0]} and {shapes[1]}.")
