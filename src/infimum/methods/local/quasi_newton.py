"""BFGS from function values alone."""

import jax.numpy as jnp
from jax import Array

from infimum.core import checks
from infimum.core.arrays import dot, epsilon, integer, larger, norm, put, real, select, unit, when
from infimum.core.domain import Domain
from infimum.core.draws import Draws
from infimum.core.method import Method
from infimum.core.problem import Problem
from infimum.core.protocol import Run, Trial
from infimum.core.pytree import Node
from infimum.core.status import Status
from infimum.methods.local.optax_descent import free_gradient
from infimum.methods.parts.backtracking import Backtracking


class _Memory(Node):
    """Gradients, steps and the inverse Hessian are in units of the domain's widths."""

    point: Array
    value: Array
    extent: Array
    probes: Array  # Made for this gradient; the line search follows the last.
    is_central: Array
    probe_size: Array
    gradient: Array
    rises: Array
    offsets: Array
    moved: Array
    inverse: Array
    has_model: Array
    step: Array
    line: Backtracking
    failures: Array


class QuasiNewton(Method):
    """A fast local search for smooth objectives: BFGS on finite differences, projected into the domain.

    Differences are forward until a line search fails, and central from then on; it stops when
    those fail too. ``nit`` counts line searches.

    Args:
        first_step: The length of the first step, as a share of the domain's width.

    >>> bool(im.minimize(im.problems.rosenbrock(2), im.QuasiNewton(), key=0, max_evals=500).fun < 1e-6)
    True
    """

    first_step: float = 0.1

    def __post_init__(self) -> None:
        checks.positive("first_step", self.first_step)

    def start(self, problem: Problem, trial: Trial) -> _Memory:
        dim, no, zeros = problem.domain.dim, jnp.asarray(False), jnp.zeros_like(trial.point)
        pairs, extent = real(jnp.zeros((2, dim))), problem.domain.extent(trial.point)
        return _Memory(
            point=trial.point,
            value=trial.value,
            extent=extent,
            probes=integer(0),
            is_central=no,
            probe_size=real(0.3 * epsilon() ** 0.5),
            gradient=zeros,
            rises=pairs,
            offsets=pairs,
            moved=zeros,
            inverse=real(jnp.eye(dim)),
            has_model=no,
            step=zeros,
            line=Backtracking.begin(),
            failures=integer(0),
        )

    def propose(self, problem: Problem, run: Run, random: Draws) -> tuple[_Memory, Array]:
        domain, memory = problem.domain, run.memory
        is_probing = memory.probes < _probes_needed(memory)
        probe = jnp.where(jnp.arange(domain.dim) == memory.probes % domain.dim, _probe_offsets(domain, memory), 0)
        if domain.bounds is None:
            memory, probe = _kept_inside(domain, memory, probe)
        move = jnp.where(is_probing, probe, memory.line.t * memory.step)
        return memory, domain.project(memory.point + move * memory.extent, memory.point)

    def update(self, problem: Problem, run: Run, trial: Trial) -> Run:
        domain, memory = problem.domain, run.memory
        is_probing, moved = memory.probes < _probes_needed(memory), (trial.point - memory.point) / memory.extent
        memory = memory.replace(
            probes=memory.probes + integer(is_probing),
            rises=jnp.where(_slot(memory), trial.value - memory.value, memory.rises),
            offsets=memory.offsets if domain.bounds is None else jnp.where(_slot(memory), moved, memory.offsets),
        )
        memory = when(
            is_probing & (memory.probes == _probes_needed(memory)), lambda m: self._with_step(domain, m), memory
        )

        best, fun = select(trial.value < run.fun, (trial.point, trial.value), (run.best, run.fun))
        predicted = jnp.sum(memory.gradient * (memory.line.t * memory.step if domain.bounds is None else moved))
        line, is_over = memory.line.told(trial.value - memory.value, predicted, trial.value < run.fun)
        # A step far shorter than the probes is beyond what the gradient can vouch for.
        is_tiny = jnp.all(jnp.abs(line.t * memory.step) <= 0.1 * jnp.abs(_probe_offsets(domain, memory))) & (
            line.trials >= 3
        )
        is_over = ~is_probing & (is_over | is_tiny | (trial.value == memory.value))
        failures = jnp.where(line.has_gain, 0, memory.failures + 1)
        following = memory.replace(
            point=best,
            value=fun,
            moved=jnp.where(line.has_gain, (best - memory.point) / memory.extent, 0),
            probes=integer(0),
            is_central=memory.is_central | ~line.has_gain,
            # The first sizes balance rounding against curvature; rounding is less where f is near 0.
            probe_size=jnp.where(
                line.has_gain, memory.probe_size, jnp.where(memory.is_central, memory.probe_size / 8, epsilon() ** 0.4)
            ),
            has_model=memory.has_model & (failures < 3),
            line=Backtracking.begin(),
            failures=failures,
        )
        is_exact = (
            is_over & memory.has_model & (-jnp.sum(memory.gradient * memory.step) < epsilon() ** 0.8 * jnp.abs(fun))
        )
        memory = select(is_over, following, select(is_probing, memory, memory.replace(line=line)))
        run = run.replace(memory=memory, nit=run.nit + integer(is_over))
        is_flat = jnp.all(memory.gradient == 0) & (memory.failures == run.nit)
        return run.ending(
            is_exact | (memory.failures >= jnp.where(is_flat, 2, 4)),
            jnp.where(is_flat, Status.STALLED, Status.CONVERGED),
        )

    def _with_step(self, domain: Domain, memory: _Memory) -> _Memory:
        gradient, s = _gradient(memory), memory.moved
        if (inward := domain.inward(memory.point)) is not None:
            gradient = _without_lean(memory, gradient, inward)
        if domain.bounds is None:
            gradient = _along_boundary(domain, memory, gradient)
        free = free_gradient(domain, memory.point, gradient)
        is_free = (free != 0) | (gradient == 0)
        y = jnp.where(is_free | (s != 0), gradient - memory.gradient, 0)
        sy = jnp.sum(s * y)
        learns = sy > epsilon() ** 0.5 * norm(s) * jnp.max(jnp.abs(y))
        inverse = jnp.where(memory.has_model, memory.inverse, jnp.sum(s * s) / sy * jnp.eye(domain.dim))
        image = dot(inverse, y) / sy
        inverse += (1 + jnp.sum(y * image)) * jnp.outer(s, s) / sy - jnp.outer(s, image) - jnp.outer(image, s)
        inverse, has_model = jnp.where(learns, inverse, memory.inverse), memory.has_model | learns

        newton = jnp.where(is_free, -dot(inverse, free), 0)
        steepest = -unit(free / larger(jnp.max(jnp.abs(free)), 1e-37)) * jnp.where(
            norm(s) > 0, norm(s), self.first_step
        )
        step = jnp.where(has_model & (jnp.sum(newton * free) < 0), newton, steepest)
        step *= jnp.minimum(1, jnp.maximum(self.first_step, 4 * norm(s)) / norm(step))
        return memory.replace(gradient=gradient, inverse=inverse, has_model=has_model, step=step)

    def remaining_gain(self, run: Run) -> Array:
        """The decrease that the model expects of the step just chosen; inf at other times."""
        memory = run.memory
        is_fresh = (memory.probes == _probes_needed(memory)) & (memory.line.trials == 0) & memory.has_model
        return jnp.where(is_fresh, -jnp.sum(memory.gradient * memory.step), jnp.inf)


def _probes_needed(memory: _Memory) -> Array:
    return len(memory.point) * (1 + integer(memory.is_central))


def _slot(memory: _Memory) -> Array:
    """Where in ``rises`` and ``offsets`` this trial belongs; nowhere during a line search."""
    places = jnp.arange(memory.rises.size).reshape(memory.rises.shape)
    return (places == memory.probes) & (memory.probes < _probes_needed(memory))


def _kept_inside(domain: Domain, memory: _Memory, probe: Array) -> tuple[_Memory, Array]:
    """Note a probe's offset, and make it feasible: a projected one would not measure the slope."""
    if (inward := domain.inward(memory.point)) is not None:
        # On an edge neither way along an axis is open, but a probe that also leans to the centre is.
        lean = jnp.sum(jnp.abs(probe)) * inward
        return memory.replace(offsets=jnp.where(_slot(memory), probe, memory.offsets)), probe + lean
    ahead, behind = (domain.contains(memory.point + t * probe * memory.extent) for t in (1, -2))
    probe = jnp.where(~ahead & behind, -2 * probe, probe)
    return memory.replace(offsets=jnp.where(_slot(memory), probe, memory.offsets)), probe


def _without_lean(memory: _Memory, slopes: Array, inward: Array) -> Array:
    """The gradient from a polytope's leaning probes. Central differences cancel the lean by themselves."""
    outward = -jnp.sum(slopes * inward) / (1 + jnp.sum(jnp.abs(inward)))
    return jnp.where(memory.is_central, slopes, slopes + jnp.sign(memory.offsets[0]) * outward)


def _along_boundary(domain: Domain, memory: _Memory, gradient: Array) -> Array:
    """The gradient without the part that presses on the boundary, so that BFGS models f along it."""
    largest = larger(jnp.max(jnp.abs(gradient)), 1e-37)
    length = larger(norm(memory.moved) / 100, epsilon() ** 0.4)
    downhill = memory.point - length * (gradient / largest) * memory.extent
    allowed = (memory.point - domain.project(downhill, memory.point)) / memory.extent
    return jnp.where(domain.contains(downhill), gradient, allowed / length * largest)


def _probe_offsets(domain: Domain, memory: _Memory) -> Array:
    """Each axis' probe, toward the centre at first, and never lost in the rounding of x."""
    size = larger(memory.probe_size, 4 * epsilon() * jnp.abs(memory.point / memory.extent))
    inward = jnp.where(memory.point > domain.anchor, -size, size)
    return jnp.where(memory.probes < len(memory.point), inward, -inward)


def _gradient(memory: _Memory) -> Array:
    """The slope at x of the line or parabola through the probes that gave a finite value."""
    slopes = memory.rises / memory.offsets
    (a, b), (first, second) = memory.offsets, slopes
    is_usable = jnp.isfinite(slopes) & put(jnp.ones((2, 1), bool), 1, memory.is_central)
    one_sided = jnp.where(is_usable[0], first, jnp.where(is_usable[1], second, 0))
    return jnp.where(is_usable[0] & is_usable[1], (first * b - second * a) / (b - a), one_sided)
