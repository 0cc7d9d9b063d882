"""Checks a method and a problem, and joins them in a search."""

from typing import Any

import jax
import numpy as np
from jax import Array

from infimum.base import checks
from infimum.base.arrays import integer, real, real_dtype
from infimum.base.draws import Draws
from infimum.engine import programs
from infimum.engine.edits import entry_point
from infimum.problem.problem import Problem, require_problem
from infimum.search import protocol
from infimum.search.blocks import in_steps, usual_batch
from infimum.search.footprint import require_room_for_points, with_room
from infimum.search.judging import as_judge
from infimum.search.noise import Concluded, Confirmed
from infimum.search.run import Run
from infimum.search.search import Search
from infimum.search.stepper import Stepper
from infimum.search.stopping import Stop, as_rules


class _Stay(Stepper):
    """The only method that a one-point domain needs."""

    def propose(self, problem: Problem, run: Run, random: Draws) -> tuple[Any, Array]:
        return (), run.best


@entry_point
def bind(
    method: Stepper,
    problem: Problem,
    max_evals: Any,
    target: Any,
    batch: int | None,
    stop: Stop = None,
    *,
    stand_in: Any = None,
    judge: Any = None,
    is_flat: bool = False,
) -> Search:
    """Check everything that can be checked before tracing, and build the search.

    The search gets the ``stand_in`` objective, if there is one. With ``is_flat`` a batch of 1 has no axis.
    """
    require_problem(problem)
    if method.traits.uses_gradient and problem.host is not None:
        raise ValueError(
            f"{type(method).__name__} needs gradients, which on_host cannot give. Use a method such as SolisWets."
        )
    checks.require("target", target, lambda v: ~np.isnan(v), "one number, or None")
    if np.ndim(target):
        raise ValueError("target must be one number. For several, record HittingTimes.")
    budget = checks.MAX_COUNT if max_evals is None else checks.count("max_evals", max_evals)
    budget = integer(budget) if checks.is_traced(budget) else np.int32(budget)
    target = -np.inf if target is None else target
    target = real(target) if checks.is_traced(target) else real_dtype().type(target)
    problem.domain.require_precision()
    judge = as_judge(judge, problem)
    given, batch = problem.plain(), None if batch is None else checks.size("batch", batch)
    require_room_for_points("batch", batch, given.domain.dim)
    problem = given if stand_in is None else Problem(fun=stand_in, domain=given.domain, noisy=given.noisy)
    chosen, rules = method, as_rules(stop)
    method, rules = (_Stay(), ()) if problem.domain.is_single_point else (protocol.checked(method, problem), rules)
    is_recommending = method._is_users and method.traits.recommends and not problem.noisy and judge is None
    is_recommending = is_recommending and programs.derived(_stands_apart, method, problem)
    batch = usual_batch(method, given) if batch is None else None if is_flat and batch == 1 else batch
    method = in_steps(method, problem, batch)
    for rule in rules:
        rule.check(chosen, problem)
        rule.check(method, problem)  # A batch may break what the method promised.
    if problem.noisy and judge is None:
        method = Confirmed(method, None if max_evals is None else budget)
    elif is_recommending:
        method = Concluded(method, budget)
    return with_room(Search(method, problem, budget, target, rules, judge))


def _stands_apart(method: Stepper, problem: Problem) -> bool:
    """Whether a user's method may stand at another point than the best that it has evaluated."""
    own = jax.eval_shape(lambda: protocol.new_run(method, problem, problem.domain.anchor)).own
    return own.sets_best or type(method).iterate is not Stepper.iterate
