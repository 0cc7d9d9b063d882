"""Uniform points of any domain: independent ones, and the hit-and-run chain."""

import concurrent.futures
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from infimum.base import checks, xla
from infimum.base.arrays import integer, real, repeat
from infimum.base.draws import START_COUNTER, Draws, key_data, key_words
from infimum.base.loops import Form, form_for, in_form
from infimum.base.machine import usable_cores
from infimum.base.pytree import Node
from infimum.base.settings import in_thread, lenient
from infimum.batching.plan import TILE, batching
from infimum.problem.domain import Domain, require_domain

_TILE, _TILES, _CHAINS = 256, 16, 64


@lenient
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
    if not (n and _is_on_cores(domain, key)):
        return domain.layout.unflatten(_points(domain, key, n, form_for(domain, key)))

    blocks = _on_every_core(lambda first: _block(domain, key, first, min(n - first, _TILE * _TILES)), n, _TILE * _TILES)
    return jax.device_put(domain.layout.unflatten(blocks))


def _require_room(what: str, points: int, domain: Domain) -> None:
    """The points are held twice while their blocks are joined."""
    size = domain.layout.size
    checks.fits_memory(f"{what} in dimension {size:,}", 2 * points * size, "Draw fewer at a time, with a new key each.")


def _is_on_cores(*inputs: Any) -> bool:
    return form_for(inputs) == "cpu"


def _on_every_core(block: Callable[[int], Array], count: int, size: int) -> Any:
    """The first ``count`` rows of the blocks that begin at each multiple of ``size``."""
    with concurrent.futures.ThreadPoolExecutor(usable_cores()) as pool:
        return np.concatenate(list(pool.map(in_thread(lambda first: np.asarray(block(first))), range(0, count, size))))[
            :count
        ]


def _point(domain: Domain, key: Array, index: Array) -> Array:
    if domain.is_single_point:
        return domain.coordinates(domain.anchor)
    return domain.coordinates(domain.retract(domain.draw(Draws(key_words(key), index)), domain.anchor))


@functools.partial(jax.jit, static_argnames=("n", "form"))
def _points(domain: Domain, key: Array, n: int, form: Form) -> Array:
    return in_form(form, lambda: jax.vmap(functools.partial(_point, domain, key))(jnp.arange(n)))


@functools.partial(xla.jit, tuning=TILE)
def _block(domain: Domain, key: Array, first: Array, count: Array) -> Array:
    def fill(tile: Array, points: Array) -> Array:
        indices = first + tile * _TILE + jnp.arange(_TILE)
        return points.at[tile].set(batching(_TILE, True)(functools.partial(_point, domain, key), indices).T)

    like = jax.eval_shape(domain.coordinates, domain.anchor)
    blank, tiles = jnp.zeros((_TILES, _TILE, *like.shape), like.dtype), (count + _TILE - 1) // _TILE
    return in_form("cpu", lambda: jax.lax.fori_loop(0, tiles, fill, blank)).reshape(-1, *like.shape)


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
        return _init(self.domain, key_data(key), None if x0 is None else self.domain.checked(x0))

    @lenient
    def step(self, state: ChainState, key: Any) -> tuple[ChainState, Any]:
        """Move once. The count of steps is mixed into the key, so one key may serve them all."""
        return _step(self, state, key_data(key))

    @lenient
    def chains(self, key: Any, chains: int, draws: int, *, sweeps: int = 1) -> Any:
        """Many chains from uniform starts, on every core, with first axes (chains, draws).

        Between two draws lie ``sweeps`` times dim steps. This is much faster than ``step``.
        """
        key, chains, draws = key_data(key), checks.size("chains", chains), checks.size("draws", draws)
        sweeps = checks.count("sweeps", sweeps)
        _require_room(f"{chains:,} chains of {draws:,} draws", chains * draws, self.domain)
        if not _is_on_cores(self, key, sweeps):
            paths = functools.partial(_paths, self, key, 0, sweeps, draws, chains, batching(chains, False))
            return self.domain.layout.unflatten(in_form(form_for(self, key, sweeps), paths))
        paths = _on_every_core(lambda first: _tile_paths(self, key, first, sweeps, draws), chains, _CHAINS)
        return jax.device_put(self.domain.layout.unflatten(paths))


def _paths(
    chain: HitAndRun, key: Array, first: Any, sweeps: Any, draws: int, width: int, batch: Callable[..., Any]
) -> Array:
    domain, indices = chain.domain, first + jnp.arange(width)

    def advance(point: Array, index: Array, draw: Array) -> tuple[Array, Array]:
        if not domain.is_single_point:
            stream = Draws(key_words(key), index, first=2**31).stream()
            point = repeat(
                sweeps, lambda turn, z: domain.sweep(z, stream(draw * sweeps + turn), chain.directions), point
            )
        return point, domain.coordinates(domain.retract(point, domain.anchor))

    starts = batch(lambda index: domain.draw(Draws(key_words(key), index)), indices)
    paths = jax.lax.scan(
        lambda points, draw: batch(functools.partial(advance, draw=draw), points, indices), starts, jnp.arange(draws)
    )
    return jnp.moveaxis(paths[1], -1, 0)


@functools.partial(xla.jit, tuning=TILE, static_argnames="draws")
def _tile_paths(chain: HitAndRun, key: Array, first: Array, sweeps: Array, draws: int) -> Array:
    return in_form("cpu", lambda: _paths(chain, key, first, sweeps, draws, _CHAINS, batching(_CHAINS, True)))


@jax.jit
def _init(domain: Domain, key: Array, start: Array | None) -> ChainState:
    point = domain.draw(Draws(key_words(key), START_COUNTER)) if start is None else domain.locate(real(start))
    point = domain.retract(point, domain.anchor)
    return ChainState(domain.decode(point), integer(0), point)


@jax.jit
def _step(chain: HitAndRun, state: ChainState, key: Array) -> tuple[ChainState, Any]:
    domain, point = chain.domain, state.point
    if not domain.is_single_point:
        point = domain.hit_and_run(point, Draws(key_words(key), state.steps), chain.directions)
    return ChainState(domain.decode(point), state.steps + 1, point), domain.decode(point)
