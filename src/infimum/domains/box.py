"""Bounds on each variable."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from infimum.base.arrays import Span, finite_or_zero, larger, least, real, real_dtype, smaller
from infimum.base.checks import is_traced, warn
from infimum.base.data import labels_of
from infimum.base.draws import Draws
from infimum.base.layout import Layout, as_arrays, in_order, spread
from infimum.base.pytree import static
from infimum.base.settings import lenient
from infimum.domains.variables import Mask, Variables, checked_mask, require_fit
from infimum.problem.domain import START_ROOM, Domain

# A periodic variable may wander this many periods each way, which costs it three bits.
_PERIODS = 4
# Along an unbounded variable, starts are spread around a centre by this share of its size, or by 1 if that is more.
_SPREAD = 0.1


class Box(Domain):
    """The points with ``lower <= x <= upper``.

    Bounds are arrays, lists or pytrees, and ``x`` has their shape; a scalar broadcasts
    against the other side. Equal bounds pin a variable. Infinite bounds serve the methods
    that need no uniform law. Moves are scaled by each width, so units do not matter.

    Args:
        log: Variables that are searched, and uniform, in their logarithm. Like the next two,
            it is one boolean or a mask shaped like x.
        integer: Variables that are exactly whole in every call, though x keeps its float dtype.
        periodic: Variables whose upper bound is the lower one again, such as angles. If one is an
            integer too, the lower bound follows the upper.

    >>> im.Box([-3, 5, -3], [3, 5, 3]).dim
    2
    >>> box = im.Box(0, {"rate": 1e-3, "weights": jnp.ones(4)})
    >>> im.sample(box, 0, 10)["weights"].shape
    (10, 4)
    >>> sorted(set(im.sample(im.Box([1], [3], integer=True), 0, 99)[:, 0].tolist()))
    [1.0, 2.0, 3.0]
    """

    _lower: Any
    _upper: Any
    # The indices that are not pinned, or None if that is all of them or cannot be known.
    _free: tuple[int, ...] | None = static()
    _log: Mask = static()
    _integer: Mask = static()
    _periodic: Mask = static()
    newer: ClassVar[dict[str, Any]] = {"_log": False, "_integer": False, "_periodic": False}

    @lenient
    def __init__(
        self, lower: Any, upper: Any, *, log: Any = False, integer: Any = False, periodic: Any = False
    ) -> None:
        sides = (tuple(map(labels_of, jax.tree.leaves(side))) for side in (lower, upper))
        labels = next(filter(any, sides), ())
        lower, upper = as_arrays("lower", lower), as_arrays("upper", in_order("upper", upper, labels))
        layout = _common_layout(lower, upper)
        layout = dataclasses.replace(layout, labels=labels if len(labels) == len(layout.shapes) else ())
        lower, upper = layout.flatten(lower, "lower", True), layout.flatten(upper, "upper", True)
        if not is_traced(lower, upper):
            for i in np.flatnonzero(~((lower <= upper) & (lower < np.inf) & (upper > -np.inf))):
                raise ValueError(
                    f"{layout.name(i)} has lower bound {lower[i]} and upper bound {upper[i]}. "
                    "Bounds must be numbers with lower <= upper; write -inf or inf for a missing one."
                )
        given = {"log": log, "integer": integer, "periodic": periodic}
        masks = {name: checked_mask(name, mask, layout) for name, mask in given.items()}
        require_fit(layout, lower, upper, **masks)
        free = None
        if not is_traced(lower, upper):
            is_free = np.where(masks["integer"], np.ceil(lower) < np.floor(upper), lower < upper)
            free = None if is_free.all() else tuple(np.flatnonzero(is_free).tolist())
        self._set(layout=layout, _lower=lower, _upper=upper, _free=free, **{f"_{n}": m for n, m in masks.items()})

    def __repr__(self) -> str:
        kinds = "".join(f", {name[1:]}={list(mask)}" for name in self.newer if (mask := getattr(self, name)))
        return f"Box({self.lower}, {self.upper}{kinds})"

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
    def has_integers(self) -> bool:
        return bool(self._integer) and bool(self._free_part(np.array(self._integer)).any())

    @property
    def has_users_origin(self) -> bool:
        return True

    @property
    def _variables(self) -> Variables:
        return Variables(
            lower=real(self._lower),
            upper=real(self._upper),
            log=self._log,
            integer=self._integer,
            periodic=self._periodic,
        )

    def _free_part(self, vector: Any) -> Any:
        return vector if self._free is None else vector[np.array(self._free, int)]

    def _with_pinned(self, point: Array, pinned: Array) -> Array:
        if self._free is None:
            return point
        is_free = np.isin(np.arange(self.layout.size), self._free)
        return jnp.where(is_free, point[np.maximum(np.cumsum(is_free) - 1, 0)], pinned) if self._free else pinned

    def _whole(self, point: Array) -> Array:
        return self._with_pinned(point, self._variables.own(real(self._lower)))

    @property
    def cell(self) -> Span:
        lower, upper = self._variables.ends()
        return self._free_part(lower), self._free_part(upper)

    @property
    def bounds(self) -> Span:
        lower, upper = self.cell
        if not self._periodic:
            return lower, upper
        beyond = jnp.where(self._free_part(np.array(self._periodic)), _PERIODS * (upper - lower), 0)
        return lower - beyond, upper + beyond

    @property
    def anchor(self) -> Array:
        lower, upper = self.cell
        return jnp.where(jnp.isfinite(upper - lower), lower / 2 + upper / 2, jnp.clip(0, lower, upper))

    def is_valid(self) -> Array:
        lower, upper = self._variables.ends()
        is_sound = (self._lower <= self._upper) & (lower < jnp.inf) & (upper > -jnp.inf)
        is_sound &= ~np.array(self._log) | (self._lower > 0)
        is_sound &= ~np.array(self._integer) | (lower < upper)
        return jnp.all(is_sound & (~np.array(self._periodic) | jnp.isfinite(upper - lower)))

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
        is_coarse = np.where(self._integer, (spacing > 1) & (spacing < np.inf), upper - lower < 100 * spacing)
        for i in np.flatnonzero((lower < upper) & is_coarse)[:1]:
            warn(
                f"{real_dtype()} holds few distinct values of {self.layout.name(i)} in [{lower[i]}, {upper[i]}]. "
                "Enable x64 (JAX_ENABLE_X64=1), or shift the variable toward 0."
            )

    def canonical(self, point: Array) -> Array:
        return self.locate(self.coordinates(point)) if self._periodic or self._integer else point

    def snapped(self, point: Array) -> Array:
        if not (self._periodic or self._integer):
            return point
        lower, upper = self.bounds
        masks = (np.broadcast_to(mask, self.layout.size) for mask in (self._integer, self._periodic))
        is_integer, is_periodic = map(self._free_part, masks)
        return jnp.where(is_integer | (is_periodic & ((point < lower) | (point > upper))), self.canonical(point), point)

    def coordinates(self, point: Array) -> Array:
        if not (self._log or self._integer or self._periodic):
            return self._with_pinned(point, real(self._lower))
        x = self._variables.users(self._whole(point))
        pinned = jnp.where(np.array(self._integer), jnp.ceil(real(self._lower)), real(self._lower))
        return x if self._free is None else self._with_pinned(self._free_part(x), pinned)

    def locate(self, coordinates: Array) -> Array:
        return self._free_part(self._variables.own(coordinates))

    @property
    def enclosure(self) -> Span:
        return self.cell

    def integer_spacing(self, point: Array) -> Array:
        return self._free_part(self._variables.integer_spacing(self._whole(point)))

    def displacement(self, move: Array, step_size: Any, start: Array) -> Array:
        if step_size is None:
            return super().displacement(move, None, start)
        move = move * self._free_part(self._step_sizes(step_size))
        return jnp.where(self._free_part(np.array(self._log)), move / jnp.exp(start), move) if self._log else move

    @property
    def users_bounds(self) -> Span:
        return real(self._lower), real(self._upper)

    def inequalities(self, point: Array) -> Array:
        lower, upper = self.bounds
        return jnp.concatenate([lower - point, point - upper])

    def violations(self, coordinates: Array) -> Array:
        lower, upper = self.users_bounds
        # A bound of 0 has no size of its own to round at.
        width = jnp.where(upper - lower < jnp.inf, upper - lower, 0)
        share = np.where(self._integer, 0, START_ROOM)
        size = jnp.where(coordinates < lower, lower, jnp.where(coordinates > upper, upper, 0))
        room = share * jnp.where(size == 0, width, jnp.abs(size))
        is_within = (lower - room <= coordinates) & (coordinates <= upper + room) & jnp.isfinite(coordinates)
        return ~is_within | (np.array(self._integer) & (coordinates != jnp.round(coordinates)))

    def name_violation(self, index: int, coordinates: Any) -> str:
        bounds = f"[{self._lower[index]}, {self._upper[index]}]"
        kind = " a whole number" * bool(np.broadcast_to(self._integer, self.layout.size)[index])
        return f"{self.layout.name(index)} = {coordinates[index]} is not{kind} in {bounds}"

    def contains(self, point: Array) -> Array:
        lower, upper = self.bounds
        return jnp.all((lower <= point) & (point <= upper))

    def retract(self, point: Array, anchor: Array) -> Array:
        lower, upper = self.bounds
        huge = jnp.finfo(point.dtype).max
        return smaller(larger(point, larger(lower, -huge)), smaller(upper, huge))

    def draw(self, random: Draws) -> Array:
        lower, upper = self.cell
        return lower + (upper - lower) * random.uniform(self.dim)

    def draw_start(self, random: Draws, centre: Array | None = None) -> Array:
        lower, upper = self.cell
        u = random.uniform(self.dim)
        # An infinite side gets a heavy tail, so that repeated starts reach every scale.
        reach = u / (1 - u) * self.extent(self.anchor)
        two_sided = jnp.tan(3.14 * (u - 0.5))
        unbounded = jnp.where(lower > -jnp.inf, lower + reach, jnp.where(upper < jnp.inf, upper - reach, two_sided))
        if centre is not None:
            is_given, centre = centre < jnp.inf, finite_or_zero(centre)
            near = centre + larger(_SPREAD * jnp.abs(centre), 1) * two_sided
            near = jnp.where(near < lower, 2 * lower - near, jnp.where(near > upper, 2 * upper - near, near))
            unbounded = jnp.where(is_given, near, unbounded)
        return jnp.where(jnp.isfinite(upper - lower), lower + (upper - lower) * u, unbounded)

    def extent(self, point: Array) -> Array:
        lower, upper = self.cell
        return jnp.where(upper - lower < jnp.inf, upper - lower, 4 * larger(jnp.abs(point), 1))

    def chord(self, point: Array, direction: Array) -> Span:
        lower, upper = self.cell
        if self._periodic:  # A chord of the period that holds the point.
            point = self._free_part(self._variables.wrapped(self._whole(point)))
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
