"""Linear inequalities, equalities and bounds."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from infimum.base import checks
from infimum.base.arrays import Span, dot, epsilon, larger, least, norm, put, real, repeat, smaller, unit
from infimum.base.data import is_pandas, labels_of
from infimum.base.draws import Draws
from infimum.base.layout import Layout, in_order
from infimum.domains.affine import AffineDomain
from infimum.domains.box import Box
from infimum.domains.linear import Constraints
from infimum.engine.loops import when
from infimum.problem.domain import START_ROOM


class Polytope(AffineDomain):
    """The points with ``A x <= b``, ``A_eq x = b_eq`` and ``lower <= x <= upper``.

    It is prepared once, on the host in float64: hidden and redundant equalities are found and
    eliminated, so they cannot drift, and thin sets are made round. An empty or unbounded set
    is refused. Bounds hold exactly, inequalities with room for rounding, and equalities to rounding.

    A uniform point is the end of its own chain of 10 + 4 dim sweeps of coordinate hit-and-run.

    >>> simplex = im.Polytope(A_eq=[[1, 1, 1]], b_eq=[1], lower=0)
    >>> simplex.dim, bool(jnp.allclose(im.sample(simplex, 0, 100).sum(axis=1), 1))
    (2, True)
    """

    _given: Constraints
    _facets: Any
    _widths: Any
    _frame: Any
    derived = ("_origin", "_basis", "_inverse", "_noise", "_facets", "_widths", "_frame")

    def __init__(
        self, A: Any = None, b: Any = None, *, A_eq: Any = None, b_eq: Any = None, lower: Any = None, upper: Any = None
    ) -> None:
        if checks.is_traced(A, b, A_eq, b_eq, lower, upper):
            raise TypeError("A Polytope is prepared on the host: build it outside jit and vmap, and pass it in.")
        from infimum.domains.preparation import prepare  # SciPy's optimisers are slow to import.

        labels = (next(filter(None, map(labels_of, (lower, upper, A, A_eq))), None),)
        named = {"A": A, "A_eq": A_eq, "lower": lower, "upper": upper}
        given = _parse(b=b, b_eq=b_eq, **{name: in_order(name, value, labels) for name, value in named.items()})
        ready, layout = prepare(given), dataclasses.replace(Layout.of(given.lower), labels=labels * any(labels))
        self._set(layout=layout, _given=given, _frame=np.linalg.qr(ready.basis)[0])
        self._set(**{f"_{name}": value for name, value in ready._asdict().items()})

    def __repr__(self) -> str:
        return f"Polytope({self.layout.size} variables, dim {self.dim}, {len(self._facets)} facets)"

    def _rows(self) -> Array:
        """The set is rows @ point <= 1."""
        return real(self._facets) / (1 - self._margin())[:, None]

    def _embed(self, move: Array) -> Array:
        return dot(real(self._frame), move)

    def coordinates(self, point: Array) -> Array:
        x, lower, upper = super().coordinates(point), real(self._given.lower), real(self._given.upper)
        return jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))

    def violations(self, coordinates: Array) -> Array:
        A, b, A_eq, b_eq, lower, upper = map(real, self._given)
        room = START_ROOM * (jnp.abs(coordinates) + real(self._widths))
        met = [
            (lower - room <= coordinates) & (coordinates <= upper + room) & jnp.isfinite(coordinates),
            dot(A, coordinates) - b <= dot(jnp.abs(A), room),
            jnp.abs(dot(A_eq, coordinates) - b_eq) <= dot(jnp.abs(A_eq), room),
        ]
        return ~jnp.concatenate(met)

    def name_violation(self, index: int, coordinates: Any) -> str:
        A, b, A_eq, b_eq, lower, upper = self._given
        row = index - len(lower)
        if row < 0:
            return f"x[{index}] = {coordinates[index]} is not in [{lower[index]}, {upper[index]}]"
        if row < len(b):
            return f"row {row} of A x is {A[row] @ coordinates}, above {b[row]}"
        return f"row {row - len(b)} of A_eq x is {A_eq[row - len(b)] @ coordinates}, not {b_eq[row - len(b)]}"

    def _gauge(self, point: Array) -> Array:
        """The factor by which the set must grow to reach the point."""
        return -least(-dot(self._rows(), point)) if self.dim else real(0)

    @property
    def users_bounds(self) -> Span:
        return real(self._given[-2]), real(self._given[-1])

    def with_room(self, point: Array, moves: Array) -> Array:
        # The gauge of a sum is at most the sum of the gauges.
        room = larger(1 - jnp.max(self._rows() * moves, initial=0), 0.5)
        return point * (1 / larger(self._gauge(point) / room, 1))

    def contains(self, point: Array) -> Array:
        return (self._gauge(point) <= 1) & (norm(point) < jnp.inf)

    def retract(self, point: Array, anchor: Array) -> Array:
        return jnp.where(norm(point) < jnp.inf, point * (1 / larger(self._gauge(point), 1)), anchor)

    def project(self, point: Array, anchor: Array) -> Array:
        """Hildreth's method: adjust the multiplier of the row that is furthest from right."""
        if not self.dim:
            return point
        rows = self._rows()
        lengths = norm(rows)

        def adjust(carry: Any) -> Any:
            turn, _, z, pushes = carry
            changes = larger((dot(rows, z) - 1) / lengths, -pushes)
            i = jnp.argmax(jnp.abs(changes))
            z = z - changes[i] / lengths[i] * rows[i]
            is_far = jnp.abs(changes[i]) > 1e-4 * jnp.max(pushes) + 4 * epsilon()
            return turn + 1, is_far, z, put(pushes, i, pushes[i] + changes[i])

        first = jnp.asarray(0), self._gauge(point) > 1, point, jnp.zeros_like(lengths)
        return self.retract(lax.while_loop(lambda c: c[1] & (c[0] < 50 + 20 * self.dim), adjust, first)[2], anchor)

    def inequalities(self, point: Array) -> Array:
        return dot(self._rows(), point) - 1

    def sweep(self, point: Array, random: Draws, directions: str = "coordinate") -> Array:
        """Hit-and-run along each axis in turn. Keeping the slack makes a step one pass over the facets."""
        if directions != "coordinate":
            return super().sweep(point, random, directions)
        columns, stream = self._rows().T, random.stream()
        ahead, behind = (jnp.where(side > 0, 1 / side, jnp.inf) for side in (columns, -columns))

        def move(axis: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            point, slack = carry
            column, forward, backward = (
                lax.dynamic_index_in_dim(a, axis, keepdims=False) for a in (columns, ahead, behind)
            )
            low, high = -least(slack * backward), least(slack * forward)
            t = low + (high - low) * stream(axis).uniform()
            return point + jnp.where(jnp.arange(self.dim) == axis, t, 0), larger(slack - t * column, 1e-20)

        return repeat(self.dim, move, (point, larger(1 - dot(point, columns), 1e-20)))[0]

    def draw(self, random: Draws) -> Array:
        if not self.dim:
            return self.anchor
        stream = random.stream()
        return repeat(10 + 4 * self.dim, lambda turn, point: self.sweep(point, stream(turn)), self.anchor)

    def extent(self, point: Array) -> Array:
        # Between the ball inside, 2 across, and a simplex around it.
        return real(jnp.full(self.dim, 2 + self.dim**0.5))

    def chord(self, point: Array, direction: Array) -> Span:
        return _chord(1 - dot(self._rows(), point), dot(self._rows(), direction))

    def open_chord(self, point: Array, direction: Array) -> tuple[Array, Array, Array]:
        def inward(_: Any) -> tuple[Array, Array, Array]:
            turned = unit(direction) - point
            return turned, *self.chord(point, turned)

        low, high = self.chord(point, direction)
        return when((high - low) * norm(direction) < 16 * epsilon() * norm(point), inward, (direction, low, high))


def _chord(slack: Array, rates: Array) -> Span:
    closing = rates / larger(slack, 1e-20)
    return 1 / smaller(least(closing), -1e-30), -1 / smaller(least(-closing), -1e-30)


def _parse(A: Any, b: Any, A_eq: Any, b_eq: Any, lower: Any, upper: Any) -> Constraints:
    systems = [_system("A", A, "b", b), _system("A_eq", A_eq, "b_eq", b_eq)]
    sides = [_numbers(name, side) for name, side in (("lower", lower), ("upper", upper)) if side is not None]
    counts = {system[0].shape[1] for system in systems if system} | {len(side) for side in sides if side.ndim}
    if len(counts) != 1 or 0 in counts or any(side.ndim > 1 for side in sides):
        raise ValueError(
            "A and A_eq need a column, and lower and upper an entry, for each variable, "
            f"but they imply {sorted(counts) or 'no'} variables."
        )
    n = counts.pop()
    box = Box(
        np.full(n, -np.inf) if lower is None else np.broadcast_to(lower, n),
        np.inf if upper is None else np.asarray(upper),
    )
    (A, b), (A_eq, b_eq) = (system or (np.zeros((0, n)), np.zeros(0)) for system in systems)
    return Constraints(A=A[b < np.inf], b=b[b < np.inf], A_eq=A_eq, b_eq=b_eq, lower=box.lower, upper=box.upper)


def _numbers(name: str, value: Any) -> Any:
    try:
        return np.array(value.toarray() if hasattr(value, "toarray") else value, np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be an array of numbers, not {value!r}.") from None


def _system(name: str, rows: Any, side: str, limits: Any) -> tuple[Any, Any] | None:
    if (rows is None) != (limits is None):
        raise ValueError(f"{name} and {side} come together: pass both or neither.")
    if rows is None:
        return None
    if is_pandas(rows) and rows.ndim == 2:
        limits = in_order(side, limits, (labels_of(rows.T),))
    rows, limits = np.atleast_2d(_numbers(name, rows)), _numbers(side, limits)
    if rows.ndim != 2 or (limits.ndim and limits.size != len(rows)):
        raise ValueError(
            f"{side} needs an entry for each row of {name}, but the shapes are {limits.shape} and {rows.shape}."
        )
    limits = np.broadcast_to(limits.reshape(-1), len(rows))
    for i in np.flatnonzero(~(np.isfinite(rows).all(axis=1) & (np.isfinite(limits) | (limits > 0) & (side == "b")))):
        raise ValueError(f"Row {i} of {name} or {side} is NaN or infinite. Give it finite numbers, or leave it out.")
    return (rows, limits) if rows.shape[1] else None
