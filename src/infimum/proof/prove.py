"""The global minimum, proved."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from infimum.base import checks
from infimum.base.arrays import real_dtype
from infimum.base.draws import key_data
from infimum.base.machine import usable_cores
from infimum.base.pytree import Node, static
from infimum.base.settings import without_mesh
from infimum.domains.region import Region
from infimum.engine import programs
from infimum.engine.driver import Driver, in_background, keeping
from infimum.engine.rows import in_parts
from infimum.engine.target import Target
from infimum.problem.precision import problem_entry
from infimum.problem.problem import Problem, require_problem
from infimum.proof import evidence, frontier, interpreter, step
from infimum.proof.frontier import Frontier
from infimum.proof.intervals import Interval
from infimum.proof.step import Outcome
from infimum.proof.task import Source, Task, task_of
from infimum.search.display import Table
from infimum.search.method import Method
from infimum.search.status import Status
from infimum.solver.minimize import minimize

# With no other limit, a hopeless proof ends after this many boxes, which take some minutes.
_BOXES = 10**7
# The search's evaluations for each variable. With no more, its solver is compiled once for all objectives of a shape.
_EVALUATIONS = 1000
# It may take this share of the time that is left.
_SEARCH_SHARE = 0.5
# Its point may break a constraint by a rounding, so points these shares of the way to a feasible one are tried too.
_RETREATS = 4.0 ** -np.arange(2, 27)
_CAUSES = {
    Status.PROVED: "",
    Status.TIME_LIMIT: "time_limit passed before that was within tol.",
    Status.BUDGET_EXHAUSTED: "All of max_boxes was spent before that was within tol.",
    Status.INTERRUPTED: "An exception or Ctrl-C ended the proof.",
    Status.NO_FINITE_VALUE: "The objective is NaN or +inf at every feasible point, if there is one.",
    Status.REFUTED: "There is no proof.",
    Status.PRECISION_EXHAUSTED: (
        "Smaller boxes would not narrow it, because of rounding, or of a pole, a jump or a 0 / 0 that intervals cannot "
        "resolve. Raise tol, or keep the bounds off such a point. In float32, enable x64 (JAX_ENABLE_X64=1)."
    ),
}


class Proof(Table, Node):
    """What ``prove_minimum`` returns.

    Whatever the ``status``, the least value that is not NaN lies in [``lower``, ``upper``], which are float64.
    ``x`` is feasible and its value is at most ``upper``; it is NaN if no such point was found. ``success`` says that
    the bounds are within ``tol``. ``boxes`` counts those that were bounded, and ``nfev`` the search's evaluations.
    ``bits`` is 32 if the exact values are of the function as it is without x64, and otherwise 64.
    """

    lower: np.float64
    upper: np.float64
    x: Any
    success: np.bool_
    status: Status
    boxes: int
    nfev: int
    bits: int = 64
    _remark: str = static(default="")

    def _rows(self) -> dict[str, str]:
        rows = {name: text for name, text in super()._rows().items() if name != "_remark"}
        return rows | {"status": Status(int(self.status)).name} | ({"note": self._remark} if self._remark else {})

    @property
    def message(self) -> str:
        """What is proved and, without ``success``, why no more is."""
        cause = _CAUSES.get(status := Status(int(self.status)), status.message)
        return f"The global minimum lies in [{float(self.lower)}, {float(self.upper)}]. {cause} {self._remark}".strip()


@problem_entry
@without_mesh
def prove_minimum(
    problem: Problem,
    *,
    key: Any,
    tol: float,
    time_limit: float | None = None,
    max_boxes: int | None = None,
    max_memory: float = 2**30,
    method: Method | None = None,
    max_evals: int | None = None,
    x0: Any = None,
    progress: bool = False,
) -> Proof:
    r"""Bounds on the global minimum that are certain, by interval branch and bound (Hansen and Walster 2004).

    A search finds a good point. The domain is then cut into boxes, until each box X is shown to hold no minimum, or
    its bound, such as $f(c) + \nabla f(X) \cdot (X - c)$, is within ``tol`` of that point's value. No value that
    your function returns in the domain, eagerly or under ``jit``, is below ``lower`` by more than its own rounding.
    The work can grow exponentially with the number of variables. It runs outside ``jit`` only. An exception or Ctrl-C
    arrives with the bounds so far as ``error.result``.

    Args:
        problem: On a finite ``Box``, or a ``Region`` of inequalities over one. An operation that has no interval
            rule is refused by name.
        key: An integer or a JAX key, for the search. The bounds are true for every key.
        tol: The width to reach, in the units of the objective.
        time_limit: Seconds after which no further batch of boxes is begun. It does not interrupt a compilation.
        max_boxes: The most boxes to bound; by default 10 million, unless there is a ``time_limit``.
        max_memory: The bytes that the open boxes may take. Above 1 GiB it also allows larger arrays.
        method: The search's method; by default ``DefaultSearch``.
        max_evals: The search's budget; by default 1,000 for each variable. With 0 there is no search to compile.
        x0: The search's start, or without a search the first best point.
        progress: Whether to show the count of boxes and the gap.

    >>> proof = im.prove_minimum(im.problems.branin(), key=0, tol=1e-6)
    >>> bool(proof.success), bool(proof.lower <= 5 / (4 * np.pi) <= proof.upper)
    (True, True)
    """
    require_problem(problem)
    if checks.is_tracing(problem, key, tol, x0):
        raise TypeError("prove_minimum keeps its boxes in Python. Call it outside jit, vmap and grad, in a loop.")
    for name, value in (("tol", tol), ("max_memory", max_memory)):
        if value is None:
            raise ValueError(f"{name} must be one positive, finite number, not None.")
        checks.require(name, value, _is_one_size, "one positive, finite number")
    if max_boxes is None:
        max_boxes = _BOXES if time_limit is None else checks.MAX_COUNT
    if x0 is not None:
        problem.domain.checked(x0)
    driver, key, max_boxes = Driver(time_limit), key_data(key), checks.count("max_boxes", max_boxes)
    budget = _EVALUATIONS * max(problem.domain.dim, 1) if max_evals is None else checks.count("max_evals", max_evals, 0)
    task, source = task_of(problem, real_dtype(), tol := float(tol))
    state, nfev, most = frontier.first_frontier(task.root), 0, frontier.capacity(max_memory, len(task.is_fixed))
    status, batch = Status.RUNNING, step.batch_size(task, Target.of(), max_memory)
    width = batch * max(usable_cores(), 2)  # The boxes that keep every core busy.
    guard = evidence.Guard(problem, task, key)
    with (
        keeping(lambda: _proof(guard, source, state, state.status(tol, Status.INTERRUPTED), nfev)),
        in_background(functools.partial(_compiled_step, task, batch)) as compiled,
        driver.showing(progress, "box"),
    ):
        guard.sample()
        if budget and not driver.is_over:
            time_left = driver.time_left and _SEARCH_SHARE * driver.time_left
            found = minimize(problem, method, key=key, max_evals=budget, x0=x0, time_limit=time_left)
            x0, nfev = found.x, int(found.nfev)
        guard.bound = bound = functools.partial(_bounded, compiled(), batch, driver)
        if x0 is not None:
            probes = _probes(problem, task, x0)
            guard.value(probes[0, 0])
            state = guard.witnessed(frontier.improved(state, bound(probes)))
        while status == Status.RUNNING:
            state = guard.witnessed(frontier.advanced(state, bound, width, max_boxes - state.bounded, tol))
            state = frontier.capped(state, most)
            _show(driver, state)
            limit = Status.BUDGET_EXHAUSTED if state.bounded >= max_boxes else Status.RUNNING
            status = state.status(tol, Status.TIME_LIMIT if driver.is_over else limit)
    return _proof(guard, source, state, status, nfev)


def _is_one_size(value: Any) -> Any:
    return (value.ndim == 0) & (value > 0) & np.isfinite(value)


def _probes(problem: Problem, task: Task, x: Any) -> Any:
    """A point and some beside it, as boxes of no width."""
    domain = problem.domain
    points = np.nan_to_num(np.asarray(domain.layout.flatten(x), np.float64))[None]
    if isinstance(domain, Region):
        inward = np.where(task.is_integer.T, 0, np.asarray(domain.coordinates(domain.anchor)) - points)
        points = np.concatenate([points, points + _RETREATS[:, None] * inward])
    return np.repeat(np.clip(points, task.root.lo.T, task.root.hi.T)[:, None], 2, axis=1)


def _show(driver: Driver, state: Frontier) -> None:
    driver.show(lambda: state.bounded, lambda: f"gap {state.upper - float(state.lower):.2g}")


def _proof(guard: evidence.Guard, source: Source, state: Frontier, status: Status, nfev: int) -> Proof:
    lower, upper, x, remark = state.lower, state.upper, state.x, ""
    own = guard.value(x) if upper < np.inf else np.nan
    least = np.fmin.reduce([*guard.values, lower])
    if (refutation := guard.refutation(lower)) is not None:
        x, upper = refutation
        lower, status = -np.inf, Status.REFUTED
        remark = (
            f"Your compiled function gave {upper} at x, below the bound of {state.lower} that intervals gave. "
            "Either it is another function at each call, or this is a fault in infimum: please report it."
        )
    elif status != Status.PROVED and state.doubts:
        lines = [line for number, line in enumerate(source.lines) if interpreter.doubt_of(number) & state.doubts]
        remark = (
            f"Intervals could not decide an outcome of {' or '.join(lines[:3])}: a tie, a NaN, an overflow or a zero "
            "that XLA may take either way, or an ill-conditioned matrix. Compute constants first and pass them in "
            "args, move a threshold off the tie, or use jnp.where in place of a product with a mask."
        )
    if upper == np.inf and status != Status.NO_FINITE_VALUE:
        remark += " No point was shown to be feasible with a finite value: pass one well inside the domain as x0."
    if status != Status.REFUTED and (guard.is_far(own, upper) or guard.is_far(least, lower)):
        remark += (
            f" Its own rounding is large: these bounds are of exact arithmetic, but under jit your function gives "
            f"{f'{own} at x' if guard.is_far(own, upper) else least}. Centre or rescale it, or enable x64."
        )
    return Proof(
        lower=np.float64(lower),
        upper=np.float64(upper),
        # Adding 0 makes a zero positive, as it is in the proof.
        x=jax.device_put(guard.problem.domain.layout.unflatten(x.astype(real_dtype()) + 0)),
        success=np.bool_(status == Status.PROVED),
        status=status,
        boxes=state.bounded,
        nfev=nfev,
        bits=source.bits,
        _remark=remark.strip(),
    )


def _compiled_step(task: Task, batch: int) -> Callable[[Any], Outcome]:
    """The step for so many boxes, each a pair of ends, with the box as first axis in its outcome too."""
    with jax.enable_x64(True):
        task = jax.device_put(task)
    run, bare = functools.partial(programs.run, tuning=interpreter.TUNING), task.replace(tape=None, data=[])

    def in_pieces(boxes: Interval) -> Outcome:
        begun = run(step.begin, bare, boxes)
        outputs = interpreter.run(task.tape, [begun.x], task.data, begun.offsets, interpreter.compiled_alone)
        return run(step.finish, bare, boxes, begun, outputs)

    def at_once(boxes: Interval) -> Outcome:
        return program(leaves, list(boxes))

    ends, leaves, whole = np.zeros((len(task.is_fixed), batch)), jax.tree.leaves(task), step.is_whole(task.tape)
    with jax.enable_x64(True):
        if whole:
            program = programs.compiled(step.step, task, Interval(ends, ends), tuning=interpreter.TUNING)
        else:
            in_pieces(Interval(ends, ends))

    def bound(boxes: Any) -> Outcome:
        with jax.enable_x64(True):
            found = (at_once if whole else in_pieces)(Interval(*boxes.transpose(1, 2, 0).copy()))
        return jax.tree.map(lambda a: np.asarray(a).T, found)

    return bound


def _bounded(bound: Callable[[Any], Outcome], batch: int, driver: Driver, boxes: Any) -> Outcome:
    """The outcome for the boxes, or for the first of them if time runs out."""
    found = in_parts(lambda rows: bound(boxes[rows]), len(boxes), batch, usable_cores(), driver)
    return jax.tree.map(np.transpose, found)
