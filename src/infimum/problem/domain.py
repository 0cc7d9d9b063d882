"""What a method may ask of a feasible region."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from infimum.base.arrays import Span, is_first_least, larger, real, real_zeros, repeat
from infimum.base.checks import is_traced
from infimum.base.draws import Draws
from infimum.base.layout import Layout
from infimum.base.per_run import Deferrable
from infimum.base.pytree import Node, static
from infimum.base.settings import lenient
from infimum.engine import programs
from infimum.engine.xla import Tuning

# The share of a shrinking method's trials that also step an integer variable.
_MUTATION_RATE = 0.2
# A start that is outside by at most this many roundings is pulled in. They are float32's in either precision, since it
# may come from a 32-bit caller.
START_ROUNDINGS = 32
START_ROOM = START_ROUNDINGS * float(np.finfo(np.float32).eps)


class Linearised(Node):
    """The constraints near a point: a move is feasible, to first order, if excess + normals @ move <= 0.

    An equality is two opposite rows.
    """

    excess: Array
    normals: Array
    is_equality: Array

    @property
    def slack(self) -> Array:
        """How far each row may rise. An equality, or a row that is already broken, may not."""
        return jnp.where(self.is_equality, 0, larger(-self.excess, 0))


class Coordinates(Node, Deferrable, abc.ABC):
    """How the flat *point* that methods move stands for the user's ``x``.

    In the domain's own coordinates equalities are eliminated and thin sets are round.
    """

    layout: Layout = static()
    is_continuous: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def dim(self) -> int:
        """The number of free dimensions."""

    @property
    @abc.abstractmethod
    def anchor(self) -> Array:
        """One feasible point, central where the domain has a centre."""

    @property
    def is_single_point(self) -> bool:
        """Whether there is nothing to search."""
        return self.dim == 0

    @property
    def has_integers(self) -> bool:
        """Whether ``coordinates`` rounds some variable."""
        return False

    @property
    def has_volume(self) -> bool:
        """Whether the domain fills its own coordinates' dimensions, as one with a nonlinear equality does not."""
        return True

    @property
    def has_users_origin(self) -> bool:
        """Whether the own coordinates are the user's, so that their sizes say something of the problem."""
        return False

    def canonical(self, point: Array) -> Array:
        """One of the points that stand for the same ``x``."""
        return point

    def snapped(self, point: Array) -> Array:
        """The same ``x``, with each integer variable whole and each periodic one within ``bounds``."""
        return point

    def coordinates(self, point: Array) -> Array:
        """The user's coordinates of a point, as one vector."""
        return point

    def locate(self, coordinates: Array) -> Array:
        """The inverse of ``coordinates``."""
        return coordinates

    def inward(self, point: Array, size: Array) -> Array:
        """Moves of these sizes, each toward the anchor."""
        return jnp.where(point > self.anchor, -size, size)

    def decode(self, point: Array) -> Any:
        """The user's ``x`` for a point."""
        return self.layout.unflatten(self.coordinates(point))

    def encode(self, x: Any) -> Array:
        """The point for a user's ``x``."""
        return self.locate(real(self.layout.flatten(x)))

    def jacobian(self, point: Array) -> Array:
        """The derivative of ``coordinates``."""
        return jax.jacfwd(self.coordinates)(point)


class Checks(Coordinates):
    """What ``bind`` asks, to refuse a bad domain or start by name."""

    def is_valid(self) -> Array:
        """The checks of construction, for numbers that were traced then."""
        return jnp.asarray(True)

    def is_bounded(self) -> Array:
        """Whether a uniform law exists."""
        return jnp.asarray(True)

    def require_bounded(self, user: str) -> None:
        """Raise if the domain is known to be unbounded."""

    def require_precision(self) -> None:
        """Warn or raise if the working precision cannot resolve the domain."""

    @lenient
    def checked(self, x: Any, name: str = "x0") -> Any:
        """A user's point as one vector, refused if it is known to lie outside."""
        flat = self.layout.flatten(x, name)
        if not is_traced(flat, self):
            with jax.ensure_compile_time_eval():
                broken = programs.run(violations, self, flat, tuning=Tuning.ONCE)
            if not is_traced(broken) and np.asarray(broken).any():
                reason = self.name_violation(int(np.argmax(np.asarray(broken))), flat)
                raise ValueError(f"{name} is outside the domain: {reason}. Move it inside, or leave {name} out.")
        return flat

    @abc.abstractmethod
    def violations(self, coordinates: Array) -> Array:
        """Which constraints the user's coordinates break by more than rounding."""

    @abc.abstractmethod
    def name_violation(self, index: int, coordinates: Any) -> str:
        """Describe one entry of ``violations``."""


class Boundary(Coordinates):
    """What a method asks to stay feasible."""

    @property
    def bounds(self) -> Span | None:
        """The limits of each of the domain's own coordinates, if they are its only constraints."""
        return None

    @property
    def cell(self) -> Span | None:
        """Like ``bounds``, but of one period where a variable is periodic."""
        return self.bounds

    @property
    def users_bounds(self) -> Span | None:
        """The bounds that the user gave, outside which no function of theirs may be called."""
        return None

    def clipped(self, coordinates: Array) -> Array:
        """The user's coordinates within those. Unlike ``jnp.clip``, it keeps the whole derivative on a bound."""
        if (bounds := self.users_bounds) is None:
            return coordinates
        lower, upper = bounds
        return jnp.where(coordinates >= lower, jnp.where(coordinates <= upper, coordinates, upper), lower)

    def with_room(self, point: Array, moves: Array) -> Array:
        """The point, or one near it, from which each axis' small move toward the anchor keeps within those bounds."""
        return point

    def inequalities(self, point: Array) -> Array:
        """Smooth functions that are at most 0 in the domain."""
        return real_zeros(0)

    def equalities_at(self, point: Array) -> Array:
        """Smooth functions that are 0 in the domain."""
        return real_zeros(0)

    def linearised(self, point: Array) -> Linearised:
        """The constraints to first order."""
        excess = self.inequalities(point)
        return Linearised(excess, jax.jacfwd(self.inequalities)(point), jnp.zeros(len(excess), bool))

    @abc.abstractmethod
    def contains(self, point: Array) -> Array:
        """Whether the point is feasible."""

    @abc.abstractmethod
    def retract(self, point: Array, anchor: Array) -> Array:
        """The point if feasible, else a feasible one near it. ``anchor`` is feasible."""

    def project(self, point: Array, anchor: Array) -> Array:
        """Like ``retract``, but close to the nearest feasible point, whatever that costs."""
        return self.retract(point, anchor)


class Scales(Coordinates):
    """What a method asks to size its steps."""

    @abc.abstractmethod
    def extent(self, point: Array) -> Array:
        """The domain's width along each axis; ``point`` sets the scale of an infinite one."""

    @property
    def enclosure(self) -> Span:
        """The corners of a box about as large as the domain, in own coordinates."""
        half = self.extent(self.anchor) / 2
        return self.anchor - half, self.anchor + half

    def integer_spacing(self, point: Array) -> Array:
        """The least move that changes each integer variable; 0 for the others."""
        return jnp.zeros_like(point)

    def mutated(self, point: Array, origin: Array, random: Draws) -> Array:
        """A move from ``origin``, at times or if it would change nothing with one integer variable stepped as well."""
        if not self.has_integers:
            return point
        integer_spacing, u = self.integer_spacing(origin), random.uniform(self.dim + 2)
        is_still = jnp.all(self.coordinates(point) == self.coordinates(origin))
        is_chosen = is_first_least(jnp.where(integer_spacing > 0, u[2:], 2)) & (is_still | (u[0] < _MUTATION_RATE))
        return point + jnp.where(is_chosen, jnp.where(u[1] < 0.5, -integer_spacing, integer_spacing), 0)

    def displacement(self, move: Array, step_size: Any, start: Array) -> Array:
        """A standardised move as a change of point, in the units of x unless ``step_size`` is None."""
        if step_size is None:
            return move * (self.extent(start) / 4)
        return move * self._step_sizes(step_size)

    def _step_sizes(self, step_size: Any) -> Array:
        return real(self.layout.flatten(step_size, "step_size", broadcast=True))


class UniformLaw(Coordinates):
    """What a method asks to draw points."""

    @abc.abstractmethod
    def draw(self, random: Draws) -> Array:
        """A uniform point."""

    def draw_start(self, random: Draws, centre: Array | None = None) -> Array:
        """A cheap random point, uniform if that costs little. It may need ``retract``.

        Along an unbounded variable it is spread around ``centre``, or without one or if that is inf around the anchor.
        """
        return self.draw(random)

    def inset(self) -> Array | float:
        """The share of the way from the anchor by which points stay short of the boundary, for fear of rounding."""
        return 0.0

    @property
    def is_flat(self) -> bool:
        """Whether the uniform law has a constant density in own coordinates."""
        return True

    def keeps_uniform(self, point: Array, proposal: Array, random: Draws) -> Array:
        """Metropolis' test of a symmetric move, where the uniform law is not flat in own coordinates."""
        return jnp.asarray(True)


class Chords(Coordinates):
    """What a method asks to search along a line."""

    @abc.abstractmethod
    def chord(self, point: Array, direction: Array) -> Span:
        """The least and greatest t that keep ``point + t * direction`` in the enclosing convex set."""

    def open_chord(self, point: Array, direction: Array) -> tuple[Array, Array, Array]:
        """A direction and its chord, turned inward at a corner, where most lines miss the domain."""
        return direction, *self.chord(point, direction)

    def draw_on_chord(self, point: Array, direction: Array, low: Array, high: Array, random: Draws) -> Array:
        """A t uniform on the feasible part of [low, high]."""
        return low + (high - low) * random.uniform()


class Domain(Checks, Boundary, Scales, UniformLaw, Chords):
    """A feasible region. Each base class is one thing that a method may want of it."""

    def hit_and_run(self, point: Array, random: Draws, directions: str = "sphere") -> Array:
        """A uniform point of a random chord (Smith 1984), which keeps the uniform law."""
        on_axis = directions == "coordinate"
        move = real(jnp.arange(self.dim) == random.integer(self.dim)) if on_axis else random.normal(self.dim)
        direction, low, high = self.open_chord(point, move * self.extent(self.anchor))
        proposal = point + self.draw_on_chord(point, direction, low, high, random) * direction
        return jnp.where(self.contains(proposal) & self.keeps_uniform(point, proposal, random), proposal, point)

    def sweep(self, point: Array, random: Draws, directions: str = "coordinate") -> Array:
        """``dim`` steps of hit-and-run."""
        stream = random.stream()
        return repeat(self.dim, lambda step, point: self.hit_and_run(point, stream(step), directions), point)


def point_beside(domain: Domain, point: Array) -> Array:
    """Another feasible point, about a hundredth of the domain's width away."""
    if not domain.is_continuous or not domain.dim:
        return domain.anchor
    size = jnp.maximum(0.01 * domain.extent(point), domain.integer_spacing(point))
    return domain.retract(point + domain.inward(point, size), domain.anchor)


def x_beside(domain: Domain, point: Array) -> Any:
    """The same as the user's x."""
    return domain.decode(point_beside(domain, point))


def violations(domain: Checks, coordinates: Array) -> Array:
    """The method of that name, as a function to compile."""
    return domain.violations(real(coordinates))


def require_domain(name: str, domain: Any) -> None:
    """Raise unless ``domain`` is a domain."""
    if not isinstance(domain, Domain):
        raise TypeError(f"{name} must be a domain such as Box(lower, upper), not {type(domain).__name__}.")
