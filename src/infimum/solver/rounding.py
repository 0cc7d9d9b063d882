"""Warns where 32 bits have changed the user's problem, by evaluating it in 64 bits beside the answer."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from infimum.base import checks, rounding
from infimum.base.arrays import epsilon, real, real_dtype
from infimum.domains.region import without_regions
from infimum.engine import jaxprs, programs
from infimum.engine.closures import originals
from infimum.engine.tracing import Shapes, trace
from infimum.engine.xla import Tuning
from infimum.problem.arguments import as_given
from infimum.problem.objectives import SumOfSquares
from infimum.problem.problem import Problem

# The objective is evaluated at the answer, and at these shares of the domain's width from it.
_OFFSETS = (0.0, 0.01, 0.02, 0.03)
# Two evaluations differ if their gap passes this share of f's change over those points,
_OF_CHANGE = 0.1
# and this share of f, which the rounding of a long sum does not reach.
_OF_VALUE = 1e-4
# If the data is itself suspect, a gap of this share of f at the answer is enough.
_OF_ANSWER = 1e-2
# Below this, float32 has flushed terms of a sum to zero that would have counted.
_UNDERFLOW = float(np.finfo(np.float32).tiny / np.finfo(np.float32).eps)

_SQUARES = "the objective's values underflow in float32"


def warn_of_lost_precision(problem: Problem, found: Any = None, *, columns: Any = ()) -> bool:
    """Warn, and return true, if the answer ``found`` is that of another problem than the user's.

    Without an answer, or if the objective may not be called again, only the data is looked at.
    ``columns`` are further data, of other runs.
    """
    if real_dtype() == np.float64:
        return False
    return rounding.warn_of(_fault(problem.plain(), found, columns))


def warn_of_underflow(problem: Problem, fun: Any, highest: Any) -> None:
    """For a host objective that got its own ``args`` whole, and whose values alone were rounded."""
    if real_dtype() == np.float32:
        is_lost = 0 < max(abs(float(fun)), abs(float(highest))) < _UNDERFLOW or _is_faint(fun, problem.args)
        rounding.warn_of(_SQUARES if is_lost else rounding.fault_of(_without_regions(problem)[1]))


def _without_regions(problem: Problem) -> tuple[Problem, list[Any]]:
    """The problem without nonlinear constraints, which are costly to compile, and their args."""
    domain, regions = without_regions(problem.domain)
    return problem.replace(domain=domain), [region.args for region in regions]


def _fault(problem: Problem, found: Any, columns: Any) -> str | None:
    problem, constraint_args = _without_regions(problem)
    if rounding.has_large_integer((problem.args, columns)):
        return rounding.WRAPPED
    if fault := rounding.fault_of(constraint_args):
        return fault
    if found is None or checks.is_traced(found.x):
        return rounding.fault_of(problem.args)
    both = programs.derived(_BothPrecisions, problem)
    if both.fault is not None:
        return both.fault
    own = problem.args, both.constants
    if (values := both.evaluate(problem, found.x)) is None:
        return rounding.fault_of((problem.args, columns)) or (_SQUARES if _is_faint(found.fun, own) else None)
    fault = _disagreement(*values, own)
    # Wide bounds on one variable hide what another does. Nearer points would also show harmless rounding, at x = 0.
    if fault is None and rounding.may_wrap(own) and (values := both.evaluate(problem, found.x, is_near=True)):
        return _disagreement(*values, own)
    return fault


def _is_faint(value: Any, own: Any) -> bool:
    return abs(float(value)) < _UNDERFLOW and rounding.is_faint(own)


def _disagreement(narrow: Any, wide: Any, own: Any) -> str | None:
    """How two evaluations differ, if they do. ``own`` is the objective's data."""
    with np.errstate(all="ignore"):
        gaps, is_finite = np.abs(narrow - wide), np.isfinite(narrow) & np.isfinite(wide)
        change = np.ptp(wide[is_finite]) if is_finite.any() else 0
        differs = is_finite & (gaps > _OF_CHANGE * change + _OF_VALUE * np.abs(wide))
        is_off = gaps[0] > _OF_ANSWER * abs(wide[0]) and (_is_faint(wide[0], own) or rounding.is_coarse(own))
    has_overflowed = np.isfinite(wide).all() and not np.isfinite(narrow).any()
    # One point alone may lie on the edge of a step.
    if not (is_off or has_overflowed or differs.sum() > 1):
        return None
    row = 0 if is_off else int(np.argmax(differs))
    return f"{'beside' if row else 'at'} it the objective is {narrow[row]:.6g} in 32 bits, but {wide[row]:.6g} in 64"


def _narrow_values(problem: Problem, x: Array, is_near: Array) -> tuple[Array, Array]:
    """The user's coordinates of the answer and of points further inside, and the values there."""
    domain = problem.domain
    point = domain.locate(x)
    widths = domain.extent(point)
    widths = jnp.where(is_near & (jnp.abs(point) > epsilon() * widths), jnp.minimum(jnp.abs(point), widths), widths)
    # Uneven, so that the line is no valley of a symmetric objective.
    widths *= real(0.5 + 0.618 * np.arange(domain.dim) % 0.5)

    def evaluate(offset: Array) -> tuple[Array, Array]:
        size = jnp.maximum(offset * widths, domain.integer_spacing(point))
        moved = domain.retract(point + domain.inward(point, size), domain.anchor)
        coordinates = jnp.where(offset > 0, domain.coordinates(moved), x)
        return coordinates, _value(problem, coordinates)

    return lax.map(evaluate, real(_OFFSETS))


def _value(problem: Problem, coordinates: Array) -> Array:
    return real(problem.fun(problem.domain.layout.unflatten(real(coordinates)), *as_given(problem.args))).reshape(())


def _is_repeatable(traced: Any) -> bool:
    """Whether nothing would notice another call, and 64 bits would not change its random numbers."""
    names = (eqn.primitive.name for eqn in jaxprs.equations(traced))
    return not (traced.effects or jaxprs.is_serial(traced) or any("random" in n or "callback" in n for n in names))


class _BothPrecisions:
    """Evaluates the problems of one structure in both precisions, with one program."""

    def __init__(self, problem: Problem) -> None:
        self._shapes, self._narrow = Shapes.of(problem), None
        # The arrays that the objective closes over, as they were before JAX cut them, and what that did.
        self.constants: list[Any] = []
        self.fault: str | None = None
        if not problem.is_traceable or problem.noisy or not (problem.domain.is_continuous and problem.domain.dim):
            return
        x = jax.ShapeDtypeStruct((problem.domain.layout.size,), np.float32)
        alone = trace(lambda *inputs: _value(*inputs), problem, x).jaxpr
        cut = jaxprs.constants(alone)
        if not (cut or jax.tree.leaves(problem.args) or isinstance(problem.fun, SumOfSquares)):
            return
        # JAX keeps its 32-bit copy of such an array, and hands that to the 64-bit evaluation too.
        self.constants = originals(problem.fun, cut)
        self.fault = rounding.fault_of(self.constants)
        if _is_repeatable(alone):
            narrow = trace(lambda *inputs: _narrow_values(*inputs), problem, x, np.False_)
            self._narrow = narrow if _is_repeatable(narrow.jaxpr) else None  # A surface's map may not be.

    def _both(self, leaves: list[Any], x: Array, is_near: Array) -> tuple[Array, Array]:
        cut = [a if a.dtype == t.dtype else a.astype(t.dtype) for a, t in zip(leaves, self._shapes.types, strict=True)]
        points, values = self._narrow(cut, x, is_near)  # type: ignore[misc]
        return values, lax.map(lambda point: _value(self._shapes.structure.unflatten(leaves), point), points)

    def evaluate(self, problem: Problem, x: Any, is_near: bool = False) -> tuple[Any, Any] | None:
        """The values at and beside ``x`` in 32 bits and in 64; on the CPU, since an accelerator may lack float64."""
        if self._narrow is None:
            return None
        flat = problem.domain.layout.flatten(jax.device_get(x)).astype(np.float32)
        # A view, since JAX knows an array that it has cut by its identity.
        leaves = [a.view() if isinstance(a, np.ndarray) else a for a in jax.device_get(jax.tree.leaves(problem))]
        try:
            with jax.enable_x64(True), jax.debug_nans(False), jax.debug_infs(False), jax.default_device("cpu"):
                narrow, wide = programs.run(self._both, leaves, flat, np.bool_(is_near), tuning=Tuning.QUICK)
            return np.asarray(narrow, np.float64), np.asarray(wide)
        except Exception:  # An objective may insist on float32, in any way. That must not cost the user the answer.
            self._narrow = None
            return None
