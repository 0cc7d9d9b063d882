"""Uniform points of any domain: independent ones, and the hit-and-run chain."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from infimum.base import checks
from infimum.base.arrays import integer, real, repeat
from infimum.base.draws import START_COUNTER, Draws, as_key_pair, key_data
from infimum.base.pytree import Node
from infimum.base.settings import lenient
from infimum.engine import programs
from infimum.engine.edits import entry_point
from infimum.engine.rows import map_indices
from infimum.problem.domain import Domain, require_domain

_TILE, _CHAINS = 256, 64
# A call costs as much as drawing some 10,000 numbers, so it takes tiles until each lane has this many.
_LANE_NUMBERS = 512


@entry_point
def sample(domain: Domain, key: Any, n: int) -> Any:
    """``n`` independent uniform points in the user's coordinates, along a new first axis.

    Point i depends on ``(key, i)`` alone. Draws are exact except on a ``Polytope``, and on a
    ``Region`` too small for rejection, where each is the end of its own hit-and-run chain.

    >>> im.sample(im.Box([0, 0], [1, 1]), 0, 3).shape
    (3, 2)
    """
    require_domain("domain", domain)
    domain.require_bounded("sample")
    key, n = key_data(key), checks.size("n", n, 0)
    _require_room(f"n={n:,} points", n, domain)
    tiles = 1 + _LANE_NUMBERS // domain.layout.size
    return domain.layout.unflatten(map_indices(_point, (domain, key), n, _TILE, tiles))


def _require_room(what: str, points: int, domain: Domain) -> None:
    """The points are held twice while their blocks are joined."""
    size = domain.layout.size
    checks.fits_memory(f"{what} in dimension {size:,}", 2 * points * size, "Draw fewer at a time, with a new key each.")


def _point(shared: tuple[Domain, Array], index: Array) -> Array:
    domain, key = shared
    if domain.is_single_point:
        return domain.coordinates(domain.anchor)
    return domain.coordinates(domain.retract(domain.draw(Draws(as_key_pair(key), index)), domain.anchor))


class ChainState(Node):
    """A hit-and-run chain, now at ``x`` after ``steps`` steps."""

    x: Any
    steps: Array
    point: Array


class HitAndRun(Node):
    """A Markov chain whose law tends to the uniform: move to a uniform point of a random chord.

    ``directions`` are "sphere" or "coordinate", in coordinates where the domain is round. On a
    convex set the chain forgets its start in about dim**2 steps. ``init`` and ``step`` are pure;
    ``step`` returns the new state and its ``x``, so it fits ``lax.scan``.

    >>> chain = im.HitAndRun(im.Ball([0, 0], 1), "coordinate")
    >>> _, path = jax.lax.scan(chain.step, chain.init(0), jax.random.split(jax.random.key(0), 100))
    >>> path.shape
    (100, 2)
    """

    domain: Domain
    directions: str = "sphere"

    def __post_init__(self) -> None:
        require_domain("domain", self.domain)
        checks.one_of("directions", self.directions, "sphere", "coordinate")
        if not self.domain.is_continuous:
            raise ValueError("HitAndRun needs a continuous domain. On a FiniteSet use sample.")
        self.domain.require_bounded("HitAndRun")

    @lenient
    def init(self, key: Any, x0: Any = None) -> ChainState:
        """A chain at ``x0``, or at a uniform point."""
        return programs.run(_init, self.domain, key_data(key), None if x0 is None else self.domain.checked(x0))

    @lenient
    def step(self, state: ChainState, key: Any) -> tuple[ChainState, Any]:
        """Move once. The count of steps is mixed into the key, so one key may serve them all."""
        return programs.run(_step, self, state, key_data(key))

    @entry_point
    def chains(self, key: Any, chains: int, draws: int, *, sweeps: int = 1) -> Any:
        """Many chains from uniform starts, on every core, with first axes (chains, draws).

        Between two draws lie ``sweeps`` times dim steps. This is much faster than ``step``.
        """
        key, chains, draws = key_data(key), checks.size("chains", chains), checks.size("draws", draws)
        sweeps = checks.count("sweeps", sweeps)
        _require_room(f"{chains:,} chains of {draws:,} draws", chains * draws, self.domain)
        return self.domain.layout.unflatten(map_indices(_path, (self, key, sweeps), chains, _CHAINS, 1, draws=draws))


def _path(shared: tuple[HitAndRun, Array, Any], index: Array, draws: int) -> Array:
    chain, key, sweeps = shared
    domain, stream = chain.domain, Draws(as_key_pair(key), index, first=2**31).stream()

    def advance(point: Array, draw: Array) -> tuple[Array, Array]:
        if not domain.is_single_point:
            point = repeat(
                sweeps, lambda turn, z: domain.sweep(z, stream(draw * sweeps + turn), chain.directions), point
            )
        return point, domain.coordinates(domain.retract(point, domain.anchor))

    return jax.lax.scan(advance, domain.draw(Draws(as_key_pair(key), index)), jnp.arange(draws))[1]


def _init(domain: Domain, key: Array, start: Array | None) -> ChainState:
    point = domain.draw(Draws(as_key_pair(key), START_COUNTER)) if start is None else domain.locate(real(start))
    point = domain.retract(point, domain.anchor)
    return ChainState(domain.decode(point), integer(0), point)


def _step(chain: HitAndRun, state: ChainState, key: Array) -> tuple[ChainState, Any]:
    domain, point = chain.domain, state.point
    if not domain.is_single_point:
        point = domain.hit_and_run(point, Draws(as_key_pair(key), state.steps), chain.directions)
    return ChainState(domain.decode(point), state.steps + 1, point), domain.decode(point)
