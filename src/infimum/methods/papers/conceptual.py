"""The conceptual algorithm of Solis and Wets (1981): a proposal and an acceptance rule."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from infimum.base import checks
from infimum.base.arrays import AnyFunction, epsilon, integer, real, select, unit
from infimum.base.draws import Draws
from infimum.base.pytree import Node
from infimum.domains.ball import draw_in_unit_ball
from infimum.methods.parts.settling import checked_step_size, count_ties, first_step_length, settle
from infimum.problem.problem import Problem
from infimum.search.method import Method
from infimum.search.run import Run, Trial, counting

_SHAPES: dict[str, Callable[[Draws, int], Array]] = {
    "normal": Draws.normal,
    "sphere": lambda random, dim: unit(random.normal(dim)),
    "ball": draw_in_unit_ball,
    "cube": lambda random, dim: random.uniform(dim) - 0.5,
}


class _Memory(Node):
    point: Array
    value: Array
    rho: Array  # As a multiple of the first step size.
    step: Array
    is_reversing: Array
    ties: Array
    start: Array


class ConceptualSearch(Method):
    """Draw a trial xi from the proposal at x, and move there if the rule accepts it.

    It converges globally if the rule is greedy (H1) and the proposal reaches every set of
    positive volume again and again (H2). A trial outside the domain is moved to its boundary.

    Args:
        proposal: The law of (xi - x) / rho: "normal", "sphere", "ball" or "cube". Or a
            function ``proposal(key, x, k)`` that returns xi at iteration k.
        accept: A function ``accept(value, current)``; by default ``value < current``.
        step_size: The first rho, in the units of x; by default a quarter of each width.
        on_success, on_failure: The factors on rho after an iteration.
        min_step_size: A floor under rho. Without one, a shrinking search stops when precision runs out.
        reversal: Whether to try 2x - xi when xi fails (Lawrence and Steiglitz).

    >>> method = im.ConceptualSearch(lambda key, x, k: x + jax.random.cauchy(key, x.shape) / (k + 1))
    >>> bool(im.minimize(im.problems.sphere(2), method, key=0, max_evals=2000).fun < 1e-3)
    True
    """

    proposal: str | AnyFunction = "normal"
    accept: Callable[[Array, Array], Any] | None = None
    step_size: Any = None
    on_success: float = 1.0
    on_failure: float = 1.0
    min_step_size: float | None = None
    reversal: bool = False
    shrinks_steps = True

    def __post_init__(self) -> None:
        if not callable(self.proposal):
            checks.one_of("proposal", self.proposal, *_SHAPES)
        if self.accept is not None and not callable(self.accept):
            raise TypeError("accept must be a function accept(value, current), or None.")
        for name in ("on_success", "on_failure", "min_step_size"):
            checks.positive(name, getattr(self, name))
        self._set(step_size=checked_step_size(self.step_size))

    def start(self, problem: Problem, trial: Trial) -> _Memory:
        point = trial.point
        return _Memory(
            point=point,
            value=trial.value,
            rho=real(1),
            step=point,
            is_reversing=jnp.asarray(False),
            ties=integer(0),
            start=point,
        )

    def propose(self, problem: Problem, run: Run, random: Draws) -> tuple[_Memory, Array]:
        domain, memory = problem.domain, run.memory
        if callable(self.proposal):
            fresh = domain.encode(self.proposal(random.key(), domain.decode(memory.point), run.nit)) - memory.point
        else:
            fresh = domain.displacement(_SHAPES[self.proposal](random, domain.dim), self.step_size, memory.start)
        step = jnp.where(memory.is_reversing, -memory.step, memory.rho * fresh)
        return memory.replace(step=step), memory.point + step

    def accepts(self, value: Array, current: Array) -> Array:
        """The rule D."""
        return value < current if self.accept is None else jnp.asarray(self.accept(value, current))

    def iterate(self, run: Run) -> Array:
        return run.memory.point

    def update(self, problem: Problem, run: Run, trial: Trial) -> Run:
        memory = run.memory
        moves = self.accepts(trial.value, memory.value) & (trial.value < jnp.inf)
        will_reverse = ~moves & ~memory.is_reversing & self.reversal
        factor = jnp.where(moves, self.on_success, jnp.where(will_reverse, 1, self.on_failure))
        floor = (
            0 if self.min_step_size is None else self.min_step_size / first_step_length(problem.domain, self.step_size)
        )
        rho = jnp.clip(memory.rho * factor, jnp.maximum(floor, epsilon() ** 2), epsilon() ** -2)
        point, value = select(moves, (trial.point, trial.value), (memory.point, memory.value))
        # Only a step that can shrink away makes ties a reason to stop.
        can_vanish = (self.on_failure < 1) & (self.min_step_size is None)
        ties = jnp.where(can_vanish, count_ties(memory.ties, trial.value, memory.value), 0)
        memory = memory.replace(point=point, value=value, rho=rho, is_reversing=will_reverse, ties=ties)
        return settle(counting(run, memory, ~will_reverse), ties, rho)
