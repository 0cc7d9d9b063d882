"""The part of a domain that meets nonlinear constraints."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from infimum.base import checks
from infimum.base.arrays import AnyFunction, Span, integer, real, repeat, select, stored
from infimum.base.checks import is_traced
from infimum.base.draws import Draws, by_rejection
from infimum.base.settings import lenient
from infimum.domains.constraints import Constraints
from infimum.domains.nested import NestedDomain, from_base, require_base
from infimum.domains.survey import Survey, survey
from infimum.engine.edits import entry_point
from infimum.engine.loops import when
from infimum.problem.arguments import given_args, keep_args, traceable_function
from infimum.problem.domain import Domain, Linearised
from infimum.problem.host import host_errors

# Draws on the whole chord before it starts to shrink, and in all.
_REJECTIONS, _TRIES = 16, 100
# Newton steps that may be spent on pulling a point back.
_TURNS = 16
# Below this share of the base, a start that need not be uniform is pulled in instead of drawn again.
_CHEAP_SHARE = 1 / 32


def without_regions(domain: Any) -> tuple[Any, list["Region"]]:
    """The domain that lies under any regions, and those, the outermost first."""
    regions = []
    while isinstance(domain, Region):
        regions.append(domain)
        domain = domain.base
    return domain, regions


class Region(NestedDomain):
    """The part of ``base`` where each entry of ``constraints(x, *args)`` is at most 0, and of ``equalities`` is 0.

    It need not be convex or connected. Uniform points come by rejection. If the region is under about
    1/4000 of the base they come by hit-and-run, which may miss distant pieces. With equalities they
    are points of the base pulled onto the set, and so are not uniform. Calls of the constraints are
    not counted in ``nfev``.

    Args:
        equalities: Zero to within ``tolerance`` in every call of the objective. Linear ones are
            cheaper in a ``Polytope``.
        tolerance: One number, or one for each equality. By default it is near the working precision,
            at each equality's own scale.
        args: Traced, so new values do not recompile.
        feasible: A point of the region, needed only if the search for one fails.

    >>> ring = im.Region(im.Ball([0, 0], 1), lambda x: 0.25 - x @ x)
    >>> bool(jnp.linalg.norm(im.sample(ring, 0, 100), axis=1).min() >= 0.5)
    True
    >>> circle = im.Region(im.Box([-2, -2], [2, 2]), equalities=lambda x: x @ x - 1)
    >>> round(float(im.minimize(im.Problem(jnp.sum, circle), key=0, max_evals=200).fun), 3)
    -1.414
    """

    constraints: Any
    args: tuple[Any, ...]
    equalities: Any
    tolerance: Any
    _survey: Survey
    derived = ("_survey",)
    probed = ("constraints", "equalities", "args")
    _measured, _feasible = ("constraints", "equalities", "_data", "base", "tolerance"), None
    _data = property(given_args)
    newer: ClassVar[dict[str, Any]] = {"equalities": None, "tolerance": None}

    coordinates = from_base()
    locate = from_base()
    displacement = from_base()
    users_bounds = from_base()
    with_room = from_base()
    keeps_uniform = from_base()

    @lenient
    def __init__(
        self,
        base: Domain,
        constraints: AnyFunction | None = None,
        *,
        equalities: AnyFunction | None = None,
        tolerance: Any = None,
        args: Any = (),
        feasible: Any = None,
    ) -> None:
        require_base(base)
        functions = [function for function in (constraints, equalities) if function is not None]
        if not functions or not all(map(callable, functions)):
            raise TypeError(
                "constraints and equalities must each be one function of x that returns an array, "
                "as lambda x: x @ x - 1, and one of them is needed."
            )
        if tolerance is not None and equalities is None:
            raise ValueError("tolerance is for equalities. Inequalities hold exactly: loosen them in the function.")
        checks.positive("tolerance", tolerance)
        tolerance = None if tolerance is None else stored(tolerance)
        constraints, equalities = map(traceable_function, (constraints, equalities))
        self._set(layout=base.layout, base=base, constraints=constraints, equalities=equalities, tolerance=tolerance)
        with host_errors():
            start = None if feasible is None else base.checked(feasible, "feasible")
            self._set(_survey=None, _feasible=start)
            keep_args(self, args)
            self._measure()
            if feasible is not None:
                self.checked(feasible, "feasible")

    @entry_point
    @host_errors()
    def _measure(self) -> None:
        keep_args(self, self._data)
        found = survey(self._limits(self.tolerance), None if self._feasible is None else real(self._feasible))
        if not is_traced(found):
            _require_room(found)
        self._set(_survey=found)

    def __repr__(self) -> str:
        equalities = "" if self.equalities is None else f", equalities={self.equalities}"
        return f"Region({self.base}, {self.constraints}{equalities})"

    def _limits(self, tolerance: Any) -> Constraints:
        return Constraints(
            base=self.base,
            inequalities=self.constraints,
            equalities=self.equalities,
            args=self.args,
            tolerance=tolerance,
        )

    @property
    def _own(self) -> Constraints:
        return self._limits(self._survey.tolerance)

    def probe(self) -> tuple[Array, Array]:
        return self._own.probe()

    @property
    def anchor(self) -> Array:
        return jnp.asarray(self._survey.anchor)

    @property
    def has_volume(self) -> bool:
        return self.equalities is None and self.base.has_volume

    def is_valid(self) -> Array:
        return self.base.is_valid() & self._survey.is_found & ~self._survey.is_pinched

    def inequalities(self, point: Array) -> Array:
        return jnp.concatenate([self._own.at(self.coordinates(point))[0], self.base.inequalities(point)])

    def equalities_at(self, point: Array) -> Array:
        return jnp.concatenate([self._own.at(self.coordinates(point))[1], self.base.equalities_at(point)])

    def linearised(self, point: Array) -> Linearised:
        return self._own.linearised(point)

    def violations(self, coordinates: Array) -> Array:
        return jnp.concatenate([self._own.violations(coordinates), self.base.violations(coordinates)])

    def name_violation(self, index: int, coordinates: Any) -> str:
        g, h = self._own.at(real(coordinates))
        if index < len(g):
            return f"constraint {index} is {g[index]}, which is above 0"
        if index < len(g) + len(h):
            return f"equality {index - len(g)} is {h[index - len(g)]}, which is further from 0 than tolerance"
        return self.base.name_violation(index - len(g) - len(h), coordinates)

    def contains(self, point: Array) -> Array:
        return self.base.contains(point) & (self._own.excess(point) <= 0)

    def retract(self, point: Array, anchor: Array) -> Array:
        """Newton's method, which lets a search slide along the boundary; if that fails, bisection toward the anchor."""

        def halve(_: Array, ends: Span) -> Span:
            middle = self.base.retract((ends[0] + ends[1]) / 2, anchor)
            return select(self._own.excess(middle) <= 0, (middle, ends[1]), (ends[0], middle))

        if not self.dim:
            return point
        point = self.base.retract(point, anchor)
        pulled, excess = self._own.pulled_back(point, anchor, _TURNS)
        if not self.has_volume:
            return jnp.where(excess > 0, anchor, pulled)
        return when(excess > 0, lambda _: repeat(20, halve, (anchor, point))[0], pulled)

    def _by_rejection(self, draw: Callable[[Draws], Array], random: Draws, least_share: float) -> tuple[Array, Array]:
        """The last point drawn, and whether it is inside. Below ``least_share`` only one is drawn."""

        def attempt(random: Draws) -> tuple[Array, Array]:
            point = self.base.retract(draw(random), self.anchor)
            return point, self._own.excess(point) <= 0

        share = self._survey.share
        return by_rejection(attempt, random, jnp.where(share > least_share, 30 / share, 1), self.anchor)

    def _walk(self, point: Array, random: Draws) -> Array:
        stream = random.stream()
        return repeat(50 + 10 * self.dim**2, lambda turn, point: self.hit_and_run(point, stream(turn)), point)

    def draw(self, random: Draws) -> Array:
        if not self.has_volume or not self.dim:
            return self.retract(self.base.draw(random), self.anchor)
        point, is_found = self._by_rejection(self.base.draw, random, 0)
        return when(~is_found, lambda _: self._walk(self.anchor, random), point)

    def draw_start(self, random: Draws, centre: Array | None = None) -> Array:
        if not self.has_volume:
            return self.base.draw_start(random, centre)
        return self._by_rejection(lambda random: self.base.draw_start(random, centre), random, _CHEAP_SHARE)[0]

    def draw_on_chord(self, point: Array, direction: Array, low: Array, high: Array, random: Draws) -> Array:
        """Rejection and then, as in slice sampling, shrinkage; both keep the uniform law."""
        if not self.has_volume:  # The point is pulled back afterwards.
            return self.base.draw_on_chord(point, direction, low, high, random)
        stream = random.stream()

        def attempt(carry: Any) -> Any:
            turn, _, _, low, high = carry
            t = self.base.draw_on_chord(point, direction, low, high, stream(turn))
            shrinks = turn >= _REJECTIONS
            low, high = jnp.where(shrinks & (t < 0), t, low), jnp.where(shrinks & (t > 0), t, high)
            return turn + 1, self._own.excess(point + t * direction) <= 0, t, low, high

        first = integer(0), jnp.asarray(False), real(0), real(low), real(high)
        _, is_found, t, _, _ = lax.while_loop(lambda c: ~c[1] & (c[0] < _TRIES), attempt, first)
        return jnp.where(is_found, t, 0)


def _require_room(found: Survey) -> None:
    if found.is_pinched:
        raise ValueError(
            "Two constraints face each other and leave no room between, as g(x) <= 0 and -g(x) <= 0 do. "
            "Pass g as equalities=g."
        )
    if not found.is_found:
        raise ValueError(
            "A point of the region was not found, though there may be one. Check that constraints(x) <= 0 "
            "is the inside, raise tolerance for equalities, or pass feasible=x."
        )
