"""What the user's own function returns: a check on every bound, and a value where intervals leave one undecided."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from infimum.base.arrays import real_dtype
from infimum.engine import programs
from infimum.problem.problem import Problem
from infimum.proof import tracing
from infimum.proof.frontier import Frontier
from infimum.proof.step import Outcome
from infimum.proof.task import Task, functions_of

# The random points that are tried, of which half are corners.
_POINTS = 64
# So many of the lowest values are examined. A batch has room for them.
_SUSPECTS = 8


def _values(problem: Problem, point: Any) -> list[Any]:
    functions, box = functions_of(problem)
    return tracing.values(functions, box.layout, point)


def _if_feasible(values: list[Any]) -> float:
    """The objective, or NaN where a constraint is broken."""
    return float(values[0]) if all(np.all(np.asarray(g) <= 0) for g in values[1:]) else np.nan


class Guard:
    """Keeps every value that the user's compiled function has given. ``bound`` is the proof's step, once compiled."""

    def __init__(self, problem: Problem, task: Task, key: Any) -> None:
        self.problem, self.task, self.random = problem, task, np.random.default_rng(np.asarray(key))
        self.bound: Callable[[Any], Outcome] | None = None
        self.points: list[Any] = []
        self.values: list[float] = []
        self._last_hope = np.inf

    @functools.cached_property
    def _program(self) -> Callable[[Any], Any]:
        program = programs.compiled(_values, self.problem, np.zeros(len(self.task.is_fixed), real_dtype()))
        return functools.partial(program, jax.device_put(jax.tree.leaves(self.problem)))

    def value(self, point: Any) -> float:
        """Under ``jit``, at a flat point."""
        self.points.append(point.astype(real_dtype()) + 0)
        self.values.append(_if_feasible(self._program([self.points[-1]])))
        return self.values[-1]

    def sample(self) -> None:
        """Try corners of the box and points inside it."""
        shares = self.random.random((_POINTS, len(self.task.is_fixed)))
        shares[::2] = np.round(shares[::2])
        lo, hi = self.task.points.map(np.transpose)
        for point in np.clip(lo * (1 - shares) + hi * shares, lo, hi):
            self.value(np.where(self.task.is_integer[:, 0], np.round(point), point))

    def witnessed(self, state: Frontier) -> Frontier:
        """With the function's own value at the most hopeful point, if it is as low both with ``jit`` and without."""
        hope, tol = state.hope, self.task.tol
        if not hope < min(state.upper - tol / 2, self._last_hope - tol / 8):
            return state
        self._last_hope, value = hope, self.value(state.hoped_at)
        if not hope <= value < state.upper:
            return state
        # A function that indexes its NumPy args in a loop has no eager value.
        with np.errstate(all="ignore"), contextlib.suppress(jax.errors.TracerArrayConversionError):
            value = np.maximum(value, _if_feasible(_values(self.problem, jnp.asarray(self.points[-1]))))
        return state._replace(upper=float(value), x=state.hoped_at) if value < state.upper else state

    def is_far(self, value: float, bound: float) -> bool:
        """Whether they differ by more than a user would put down to rounding."""
        return abs(float(value) - float(bound)) > max(10 * self.task.tol, 1e-4 * abs(bound))

    def refutation(self, lower: float) -> tuple[Any, float] | None:
        """A point and its value, if that is below ``lower`` by more than its own rounding."""
        points, values = np.array(self.points, np.float64), np.array(self.values)
        suspects = [i for i in np.argsort(values)[:_SUSPECTS] if values[i] < lower]
        if not suspects or self.bound is None:
            return None
        rounding = np.nan_to_num(self.bound(np.repeat(points[suspects, None], 2, axis=1)).rounding, posinf=0)
        # A point may be feasible only by a rounding of its constraints, which is worth some of the objective.
        slack = 2 * rounding + self.task.tol * (len(self.task.tape.outputs) > 1)
        return next(
            ((points[i], values[i]) for i, own in zip(suspects, slack, strict=True) if values[i] + own < lower), None
        )
