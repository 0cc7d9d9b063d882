"""A judge scores the point where a method stands, uncounted and unseen by the method."""

import inspect
from typing import Any

import jax.numpy as jnp

from infimum.base.arrays import select, smaller
from infimum.problem.arguments import given_args
from infimum.problem.objectives import host_of
from infimum.problem.problem import Problem, UntraceableError
from infimum.search import protocol
from infimum.search.run import Run, Score, has_nan
from infimum.search.stepper import Stepper


def as_judge(judge: Any, problem: Problem) -> Problem | None:
    """A user's ``judge`` as the noise-free twin of the problem."""
    if judge is None:
        return None
    if not callable(judge):
        raise TypeError(f"judge must be a function of x and the problem's args, with no key, not {judge!r:.80}.")
    twin = Problem(judge, problem.domain, given_args(problem) if _takes_args(judge) else (), dtype=problem.dtype)
    try:
        if twin.is_traceable:
            twin.profile()
    except UntraceableError as error:
        raise TypeError("JAX cannot trace the judge. Write it with jax.numpy, or pass im.on_host(judge).") from error
    except Exception as error:
        error.add_note("That is of the judge, which is called like the objective but with no key: judge(x, *args).")
        raise
    return twin


def _takes_args(judge: Any) -> bool:
    """A judge of x alone may leave out args that it does not need, such as the size of the noise."""
    try:
        inspect.signature(getattr(host_of(judge), "function", judge)).bind(None, None)
    except TypeError as error:
        return "too many" not in str(error)
    except ValueError:  # A built-in function may have no signature.
        pass
    return True


def scored(judge: Problem, method: Stepper, problem: Problem, run: Run, is_cut: Any, is_last: Any) -> Run:
    """The run with the score of its iterate, if the method has ended a step.

    The search's own step may be its last, and one that the budget ``is_cut`` short has moved only the best point.
    """
    point = protocol.feasible(method, problem, protocol.iterate(method, run), run.best)
    is_nan = has_nan(point)
    value = jnp.where(is_nan, jnp.inf, smaller(judge.value(jnp.where(is_nan, run.best, point)), jnp.inf))
    score = Score(point, value, smaller(value, run.score.lowest))
    is_final = is_last & jnp.all(point == run.best) & (not problem.noisy)
    return run.replace(score=select((is_cut | method._is_mid_step(run)) & ~is_final, run.score, score))
