"""The Adaptive Mixing Algorithm (Zabinsky and Smith 1990)."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from infimum.base import checks
from infimum.base.arrays import dot, epsilon, integer, norm, real, select
from infimum.base.draws import Draws
from infimum.base.pytree import Node
from infimum.methods.parts.directions import random_chord
from infimum.problem.problem import Problem
from infimum.search.method import Method
from infimum.search.run import Run, Trial, counting
from infimum.search.status import Status

# Trials on one line after which it counts as having no improving point.
_MOST_SHRINKS = 100


class _Memory(Node):
    point: Array  # The paper's iterate; a probe may be better still.
    value: Array
    direction: Array
    low: Array
    high: Array
    t: Array
    tried: Array  # On this line.
    failed_lines: Array
    saw_slope: Array


class AdaptiveMixing(Method):
    """Draw a random line through x, and move to a uniform point of its improving part.

    On the cone each move multiplies f by mu(n) on average (``theory.mixing_ratio``), so the
    iterations grow linearly with n (Theorem 3.1). ``nit`` counts the moves.

    Args:
        line_search: "exact" draws on the whole chord until a point improves; after ``tries``
            failures it shrinks the chord toward x. That is exactly uniform if f is quasi-convex,
            and otherwise but for a chance of (1 - improving share)**tries. "shrinking" is the
            appendix's, for convex problems: probe each way, then shrink the side that falls.
        probe: The length of a probe in the units of x (the paper has 1e-5); by default the
            working precision's root times the chord, and less after each line that fails.
        patience: Stop after this many lines in a row without a move.

    >>> method = im.AdaptiveMixing("shrinking")
    >>> bool(im.minimize(im.problems.cone(5), method, key=0, max_evals=2000, target=0.5).success)
    True
    """

    line_search: str = "exact"
    tries: int = 30
    probe: float | None = None
    patience: int = 100
    needs_uniform_law = True

    def __post_init__(self) -> None:
        checks.one_of("line_search", self.line_search, "exact", "shrinking")
        checks.positive("probe", self.probe)
        self._set(tries=checks.count("tries", self.tries, 0), patience=checks.count("patience", self.patience))

    def start(self, problem: Problem, trial: Trial) -> _Memory:
        zero = real(0)
        return _Memory(
            point=trial.point,
            value=trial.value,
            direction=trial.point,
            low=zero,
            high=zero,
            t=zero,
            tried=integer(0),
            failed_lines=integer(0),
            saw_slope=jnp.asarray(False),
        )

    def propose(self, problem: Problem, run: Run, random: Draws) -> tuple[_Memory, Array]:
        domain, memory = problem.domain, run.memory
        fresh = random_chord(domain, memory.point, random.normal(domain.dim), None)
        direction, low, high = select(memory.tried == 0, fresh, (memory.direction, memory.low, memory.high))
        t = domain.draw_on_chord(memory.point, direction, low, high, random)
        if self.line_search == "shrinking":
            probe = self._probe(problem, run, direction, high - low)
            t = jnp.where(memory.tried < 2, jnp.clip(jnp.where(memory.tried == 0, probe, -probe), low, high), t)
        return memory.replace(direction=direction, low=low, high=high, t=t), memory.point + t * direction

    def _probe(self, problem: Problem, run: Run, direction: Array, chord: Array) -> Any:
        if self.probe is None:
            return chord * epsilon() ** 0.5 / (1 + run.memory.failed_lines) ** 2
        return self.probe / norm(dot(problem.domain.jacobian(run.memory.point), direction))

    def iterate(self, run: Run) -> Array:
        return run.memory.point

    def update(self, problem: Problem, run: Run, trial: Trial) -> Run:
        memory, improves = run.memory, trial.value < run.memory.value
        t, tried = memory.t, memory.tried + 1
        if self.line_search == "exact":
            moves, shrinks, last = improves, tried > self.tries, self.tries + _MOST_SHRINKS
            cuts_low, cuts_high, end = shrinks & (t < 0), shrinks & (t > 0), t
            is_spent = shrinks & jnp.all(trial.point == memory.point)
        else:
            is_probe, last = tried <= 2, _MOST_SHRINKS
            moves, end = improves & ~is_probe, jnp.where(is_probe, 0, t)
            cuts_low = jnp.where(is_probe, improves & (t > 0), t < 0)
            cuts_high = jnp.where(is_probe, improves & (t < 0), t > 0)
            is_spent = jnp.where(is_probe, (tried == 2) & ~improves, jnp.all(trial.point == memory.point))
            tried = jnp.where(is_probe & improves, 2, tried)
        fails = ~moves & (is_spent | (tried >= last))
        memory = memory.replace(
            point=jnp.where(moves, trial.point, memory.point),
            value=jnp.where(moves, trial.value, memory.value),
            low=jnp.where(cuts_low, end, memory.low),
            high=jnp.where(cuts_high, end, memory.high),
            tried=jnp.where(moves | fails, 0, tried),
            failed_lines=jnp.where(moves, 0, memory.failed_lines + integer(fails)),
            saw_slope=memory.saw_slope | (trial.value != memory.value),
        )
        run = counting(run, memory, moves)
        return run.ending(
            memory.failed_lines >= self.patience, jnp.where(memory.saw_slope, Status.CONVERGED, Status.STALLED)
        )
