"""What is to be proved: the objective and constraints as one program, and the box, in the user's own coordinates."""

from typing import Any, NamedTuple

import numpy as np

from infimum.base.pytree import Node, static
from infimum.base.settings import EDITION
from infimum.domains.box import Box
from infimum.domains.region import without_regions
from infimum.engine.target import has_float64
from infimum.problem.problem import Problem
from infimum.proof import constants, interpreter, tracing
from infimum.proof.enclosures import BOX, of_data
from infimum.proof.intervals import TINY, Interval
from infimum.proof.tape import Tape, refuse

# Each variable has a slope along every other, so their cost grows as the square.
_MOST_VARIABLES = 1000


class Task(Node):
    """``tape`` maps the flat x to the objective, then to each array of constraints.

    The arrays after ``tol`` have a row for each variable. ``points`` is the part of ``root`` between its outermost
    numbers of the caller's precision. A variable that has no such number ``is_fixed``, as a pinned one is: it is never
    cut, and every bound holds both for its whole range and for the nearest number, which is what is returned.
    """

    tape: Tape = static()
    is_float32: bool = static()
    data: list[Any]
    tol: Any
    root: Interval
    points: Interval
    is_fixed: Any
    is_integer: Any
    is_log: Any


class Source(NamedTuple):
    """The ``bits`` in which a task's program was traced, and the user's lines that its operations number."""

    bits: int
    lines: list[str]


def task_of(problem: Problem, dtype: Any, tol: float = 0.0) -> tuple[Task, Source]:
    """The task of a caller whose precision is ``dtype``. What cannot be proved is refused here or in tracing a step."""
    if problem.noisy:
        raise TypeError(
            "prove_minimum cannot bound a noisy objective. Give it the mean as a function, or use minimize."
        )
    if not problem.is_traceable:
        raise refuse("an objective that JAX does not compute, as with on_host", "Write it with jax.numpy")
    if not has_float64():
        raise ValueError("prove_minimum needs true float64, which a TPU lacks. Call it under jax.default_device(cpu).")
    functions, box = functions_of(problem)
    if box.layout.size > _MOST_VARIABLES:
        raise ValueError(
            f"prove_minimum takes at most {_MOST_VARIABLES:,} variables, not {box.layout.size:,}, and seldom ends with "
            "more than ten. Prove independent groups apart, or use minimum_interval."
        )
    problem.profile()  # It names the fault of an objective that cannot be traced.
    return read_task(functions, box, dtype, tol)


def read_task(
    functions: tracing.Functions, box: Box, dtype: Any, tol: float, call: interpreter.Call = interpreter.compiled_alone
) -> tuple[Task, Source]:
    """The same of bare functions. ``call`` applies the rules to their constants."""
    is_float32 = bool(dtype == np.float32)
    with EDITION(0):  # It traces afresh anyway, so JAX need not compile its constants' operations again after an edit.
        reading, bits = tracing.read(functions, box.layout, dtype)
        tape, data = constants.folded(reading, bits == 64, is_float32, call)
    task = Task(tape=tape, is_float32=is_float32, data=data, tol=np.float64(tol), **_variables(box, dtype))
    return task, Source(bits, list(reading.lines))


def functions_of(problem: Problem) -> tuple[tracing.Functions, Box]:
    """The objective and the constraints, and the box under them."""
    domain, regions = without_regions(problem.domain)
    if any(region.equalities is not None for region in regions):
        raise ValueError(
            "prove_minimum takes no equalities, since no point surely meets one. "
            "Eliminate a variable, or allow a margin and write two inequalities."
        )
    if not isinstance(domain, Box):
        raise TypeError(
            f"prove_minimum takes a Box, or a Region over a Box, not a {type(domain).__name__}. "
            "Write it as Region(Box(lower, upper), constraints)."
        )
    return [(problem.fun, problem.args, problem._headers), *((r.constraints, r.args, ()) for r in regions)], domain


def _variables(box: Box, dtype: Any) -> dict[str, Any]:
    lower, upper = (np.asarray(end, np.float64) for end in (box._lower, box._upper))
    is_integer, is_log = (np.broadcast_to(mask, lower.shape) for mask in (box._integer, box._log))
    for i in np.flatnonzero(np.maximum(-lower, upper) > np.finfo(dtype).max):
        raise ValueError(
            f"prove_minimum needs finite bounds, but {box.layout.name(i)} is unbounded in {dtype}: "
            f"[{lower[i]}, {upper[i]}]. Give it some; those beyond 3e38 need x64."
        )
    lower, upper = np.where(is_integer, np.ceil(lower), lower), np.where(is_integer, np.floor(upper), upper)
    least, most, nearest = _next_above(lower, dtype), -_next_above(-upper, dtype), lower.astype(dtype)
    has_none = least > most
    lower, upper = (
        np.where(has_none, pick(end, nearest), end) for pick, end in ((np.minimum, lower), (np.maximum, upper))
    )
    return {
        "root": Interval(of_data(lower).value.lo[:, BOX], of_data(upper).value.hi[:, BOX]),
        "points": Interval(least, most).map(lambda end: np.where(has_none, nearest, end)[:, None]),
        "is_fixed": (has_none | (lower == upper))[:, None],
        "is_integer": is_integer[:, None],
        "is_log": is_log[:, None],
    }


def _next_above(x: Any, dtype: Any) -> Any:
    """The least number of this precision that is at least x, and is not so small that it could be flushed."""
    tiny, near = max(float(np.finfo(dtype).tiny), TINY), x.astype(dtype)
    with np.errstate(over="ignore", under="ignore"):
        above = np.where(near < x, np.nextafter(near, dtype.type(np.inf)), near).astype(np.float64)
    return np.where(np.abs(above) < tiny, tiny * (above > 0), above)
