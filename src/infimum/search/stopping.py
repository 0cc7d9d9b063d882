"""What a search asks of a stopping rule. A rule only watches, so one that never fires changes nothing."""

import abc
import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from infimum.base.arrays import select
from infimum.base.per_run import Deferrable
from infimum.base.pytree import Node
from infimum.problem.problem import Problem
from infimum.search.run import Run, Trial
from infimum.search.stepper import Stepper


class StoppingRule(Node, Deferrable, abc.ABC):
    """Watches a run, and says when it has done enough."""

    def check(self, method: Stepper, problem: Problem) -> None:
        """Refuse a method or problem on which the rule would mislead."""

    def start(self, trial: Trial) -> Any:
        """The rule's memory after the first evaluation."""
        return ()

    @abc.abstractmethod
    def update(self, problem: Problem, memory: Any, run: Run, trial: Trial) -> tuple[Any, Array]:
        """The new memory, and whether to stop. ``run.nfev`` does not count the trial yet."""


Stop = StoppingRule | Sequence[StoppingRule] | None


def as_rules(stop: Any) -> tuple[StoppingRule, ...]:
    """A user's ``stop`` as a tuple."""
    rules = tuple(stop) if isinstance(stop, list | tuple) else () if stop is None else (stop,)
    if not all(isinstance(rule, StoppingRule) for rule in rules):
        raise TypeError(f"stop must be a stopping rule such as Stagnation(1000), or a list of them, not {stop!r}.")
    return rules


def watched(
    rules: Sequence[StoppingRule], problem: Problem, before: Run, after: Run, trial: Trial
) -> tuple[Any, Array]:
    """The rules' memories after a step, and whether any is met. They see a block's points in turn."""

    def watch(carry: Any, trial: Trial) -> tuple[Any, None]:
        nfev, memories, is_met = carry
        seen = [r.update(problem, m, after.replace(nfev=nfev), trial) for r, m in zip(rules, memories, strict=True)]
        memories, verdicts = zip(*seen, strict=True)
        new = nfev + 1, memories, functools.reduce(jnp.logical_or, verdicts, is_met)
        return (new if trial.counted is None else select(trial.counted, new, carry)), None

    first, trial = (before.nfev, before.rules, jnp.asarray(False)), Trial(None, trial.value, counted=trial.counted)  # type: ignore[arg-type]
    return (watch(first, trial) if trial.counted is None else lax.scan(watch, first, trial))[0][1:]
