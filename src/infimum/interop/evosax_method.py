"""An algorithm of evosax as a method."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from infimum.base.arrays import epsilon, indexed, real, real_dtype, real_zeros
from infimum.base.draws import Draws, typed_key
from infimum.base.pytree import Node, static
from infimum.engine.loops import when
from infimum.problem.domain import Domain
from infimum.problem.problem import Problem
from infimum.search import protocol
from infimum.search.method import Method
from infimum.search.run import Run, Trial
from infimum.search.state import digest


class _Memory(Node):
    state: Any
    # The generation as evosax asked for it, and the words of the key that it will be told with.
    asked: Array
    key: Array


class _Variables:
    """Joins the vectors of an algorithm, which have ``size`` numbers, to the domain's points.

    They are the same where the domain keeps the user's units, but for the logarithm of a log variable, and where
    the algorithm was built for the free dimensions alone. Otherwise the vector is the user's x.
    """

    def __init__(self, domain: Domain, size: int) -> None:
        self._domain, self._size = domain, size
        self._is_x = size == domain.layout.size and not domain.has_users_origin

    def _free(self) -> Array:
        bounds = self._domain.users_bounds
        is_pinned = jnp.zeros(self._size, bool) if bounds is None else bounds[0] == bounds[1]
        return jnp.sort(jnp.argsort(is_pinned, stable=True)[: self._domain.dim])

    def point(self, vector: Array) -> Array:
        if self._is_x:
            return self._domain.locate(vector)
        return vector if self._size == self._domain.dim else vector[self._free()]

    def vector(self, point: Array, asked: Array | None = None) -> Array:
        """What the domain fixes is left as it was ``asked``, or the algorithm's covariance would collapse there."""
        coordinates = self._domain.coordinates
        if self._is_x:
            return (
                coordinates(point) if asked is None else asked + (coordinates(point) - coordinates(self.point(asked)))
            )
        if self._size == self._domain.dim:
            return point
        return (coordinates(point) if asked is None else asked).at[self._free()].set(point)


class Evosax(Method):
    """What ``from_evosax`` returns."""

    algorithm: str
    strategy: Any = static()
    params: Any
    population: int = static()
    # The means that it starts from: 1, several for Stein's variational forms, or 0 if it keeps a population.
    means: int = static()
    # Its problem's, once it is prepared.
    domain: Any = None
    derived = ("strategy", "means", "domain")

    @property
    def block(self) -> int:
        return self.population

    @property
    def recommends(self) -> bool:
        return self.means == 1

    @property
    def _starts_alone(self) -> bool:
        return self.means == 1

    def prepare(self, problem: Problem) -> Method:
        domain, size = problem.domain, self.strategy.num_dims
        if size not in (domain.dim, domain.layout.size):
            raise ValueError(
                f"This {self.algorithm} was built for {size} variables, but x has {domain.layout.size}. "
                "Give it a solution shaped like x."
            )
        return self.replace(domain=domain)

    @property
    def _variables(self) -> _Variables:
        return _Variables(self.domain, self.strategy.num_dims)

    def _solutions(self, vectors: Array) -> Any:
        """Vectors in the shape of the strategy's ``solution``."""
        return jax.vmap(ravel_pytree(jax.tree.map(real, self.strategy.solution))[1])(vectors)

    def _first_state(self, key: Array, trials: Trial, highest: Any) -> Any:
        points = trials.point
        if self.means:
            points = jnp.where(trials.value[: self.means, None] < jnp.inf, points[: self.means], trials.least().point)
        first = self._solutions(jax.vmap(self._variables.vector)(points))
        if not self.means:
            return self.strategy.init(key, first, _finite(trials.value, highest), self.params)
        return self.strategy.init(key, indexed(first, 0) if self.means == 1 else first, self.params)

    def start(self, problem: Problem, trial: Trial) -> _Memory:
        return self.start_block(problem, indexed(trial, None))

    def start_block(self, problem: Problem, trials: Trial) -> _Memory:
        # A start is given no random numbers, but its points are random.
        words = jnp.stack([digest(trials.point), digest(trials.value)])
        state = self._first_state(typed_key(words), trials, -jnp.inf)
        return _Memory(jax.tree.map(_working, state), real_zeros((self.block, self.strategy.num_dims)), words)

    def propose(self, problem: Problem, run: Run, random: Draws) -> tuple[_Memory, Array]:
        def seeded(state: Any) -> Any:
            mean = indexed(self._solutions(state.mean[None]), 0)
            return jax.tree.map(_working, self.strategy.init(random.key(), mean, self.params))

        # From one x0, every run would have begun with the same key.
        state = when(run.nit == 0, seeded, run.memory.state) if self.means == 1 else run.memory.state
        population, state = self.strategy.ask(random.key(), state, self.params)
        asked = real(jax.vmap(lambda member: ravel_pytree(member)[0])(population))
        points = jax.vmap(self._variables.point)(asked)
        points = when(_is_broken(asked), lambda _: protocol.fresh_starts(self, problem, random, self.block), points)
        return _Memory(state, asked, jax.random.key_data(random.key())), points

    def update(self, problem: Problem, run: Run, trial: Trial) -> Run:
        memory, variables, key = run.memory, self._variables, typed_key(run.memory.key)
        vectors = jax.vmap(variables.vector)(trial.point, memory.asked)
        # Stein's forms would interleave the leaves of a pytree.
        population = vectors if hasattr(self.strategy, "num_populations") else self._solutions(vectors)
        values = _finite(trial.value, run.highest)
        state = self.strategy.tell(key, population, values, memory.state, self.params)[0]
        state = when(
            _is_broken(memory.asked),
            lambda _: jax.tree.map(_working, self._first_state(key, trial, run.highest)),
            jax.tree.map(lambda old, new: jnp.asarray(new, old.dtype), memory.state, state),
        )
        if self.means == 1:  # Some, such as xNES, learn from their own draws, and would drift out of the domain.
            centre = variables.point(state.mean)
            centre = problem.domain.retract(jnp.where(_is_broken(centre), run.best, centre), run.best)
            mean = jnp.where(_is_broken(state.mean), state.mean, variables.vector(centre, state.mean))
            state = state.replace(mean=mean)
            run = run.replace(best=centre, fun=jnp.mean(values)) if problem.noisy else run
        return run.replace(memory=memory.replace(state=state), nit=run.nit + 1)

    def iterate(self, run: Run) -> Array:
        return self._variables.point(run.memory.state.mean) if self.means == 1 else run.best


def _working(leaf: Any) -> Array:
    return (
        real(leaf) if jnp.issubdtype(jnp.result_type(leaf), jnp.floating) else jnp.asarray(leaf, jnp.result_type(leaf))
    )


def _is_broken(vectors: Array) -> Array:
    return ~jnp.all(jnp.isfinite(vectors))


def _finite(values: Array, highest: Any) -> Array:
    """Failures as a value above all that were seen, since inf would turn an algorithm's sums into NaN."""
    is_finite, limits = values < jnp.inf, jnp.finfo(real_dtype())
    highest = jnp.maximum(highest, jnp.max(jnp.where(is_finite, values, -jnp.inf)))
    margin = jnp.maximum(highest - jnp.min(values), 4 * epsilon() * jnp.abs(highest) + limits.tiny)
    return jnp.where(is_finite, values, jnp.minimum(highest + margin, limits.max))


def from_evosax(strategy: Any, params: Any = None) -> Method:
    """An evosax algorithm as a method, for ``minimize``, ``study`` and the wrappers. A generation is a block.

    The start is the first mean; a first population, or several means, are the start and random points. Each point is
    pulled into the domain, as is the mean, and the algorithm is told that point. It gets NaN and inf as a value worse
    than any seen, and starts afresh if it asks for a point that is not finite. Its mean is its ``iterate``, and under
    noise the answer. That of ``HillClimbing`` or ``SimulatedAnnealing`` is a point that won on one reading, so under
    noise wrap those, the populations and Stein's forms in ``Averaged``.
    A recorder sees its state as ``info.memory.state``.

    Args:
        strategy: A distribution-based or population-based algorithm of evosax, whose ``solution`` is
            shaped like x. Each new one compiles anew.
        params: Its parameters, by default ``strategy.default_params``. Lengths are in the units of x, or of its
            logarithm for a log variable. New numbers do not recompile, and may be a ``PerRun``.

    >>> from evosax.algorithms import Sep_CMA_ES
    >>> method = im.from_evosax(Sep_CMA_ES(population_size=8, solution=jnp.zeros(3)))
    >>> bool(im.minimize(im.problems.sphere(3), method, key=0, max_evals=2000, target=1e-6).success)
    True
    """
    kinds = {kind.__name__ for kind in type(strategy).__mro__}
    if not kinds & {"DistributionBasedAlgorithm", "PopulationBasedAlgorithm"}:
        raise TypeError(
            "strategy must be an algorithm from evosax.algorithms, built as in "
            f"CMA_ES(population_size=16, solution=x), not {strategy!r}."
        )
    default = strategy.default_params
    if params is not None and not isinstance(params, type(default)):
        raise TypeError(
            f"params must be those of {type(strategy).__name__}, as from strategy.default_params.replace(...), "
            f"not {type(params).__module__}.{type(params).__name__}."
        )
    return Evosax(
        algorithm=type(strategy).__name__,
        strategy=strategy,
        params=default if params is None else params,
        population=int(getattr(strategy, "total_population_size", strategy.population_size)),
        means=getattr(strategy, "num_populations", 1) if "DistributionBasedAlgorithm" in kinds else 0,
    )
