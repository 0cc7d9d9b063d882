"""Rules that end a run before its budget, for ``stop=`` in ``minimize`` and ``study``."""

import abc
import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from infimum.base import checks
from infimum.base.arrays import integer, larger, real, select, smaller
from infimum.base.draws import Draws
from infimum.base.per_run import Deferrable
from infimum.base.pytree import Node, static
from infimum.inference.intervals import factor
from infimum.inference.multistart import expected_unseen_share
from infimum.methods.wrappers.wrapper import Wrapper
from infimum.problem.problem import Problem
from infimum.search.blocks import in_steps
from infimum.search.method import Method
from infimum.search.protocol import Run, Trial, checked
from infimum.search.status import Status


class StoppingRule(Node, Deferrable, abc.ABC):
    """Watches a run, and says when it has done enough."""

    def check(self, method: Method, problem: Problem) -> None:
        """Refuse a method or problem on which the rule would mislead."""

    def start(self, trial: Trial) -> Any:
        """The rule's memory after the first evaluation."""
        return ()

    @abc.abstractmethod
    def update(self, problem: Problem, memory: Any, run: Run, trial: Trial) -> tuple[Any, Array]:
        """The new memory, and whether to stop. ``run`` does not count the trial yet."""


def _require_independent(rule: StoppingRule, method: Method, problem: Problem) -> None:
    if not method.draws_independently or problem.noisy:
        raise ValueError(
            f"{type(rule).__name__} needs independent draws of a noise-free objective, which "
            f"{'a noisy problem' if problem.noisy else type(method).__name__} does not give. "
            "Use PureRandomSearch, the rule Stagnation, or minimum_interval."
        )


class Stagnation(StoppingRule):
    """Stop after ``evals`` evaluations that lowered the best value by no more than ``tol``.

    >>> rule = im.Stagnation(100)
    >>> result = im.minimize(im.problems.sphere(2), im.PureRandomSearch(), key=0, max_evals=10**6, stop=rule)
    >>> im.Status(int(result.status)).name
    'STOPPED'
    """

    evals: int
    tol: float = 0.0

    def __post_init__(self) -> None:
        self._set(evals=checks.count("evals", self.evals))
        checks.nonnegative("tol", self.tol)

    def start(self, trial: Trial) -> tuple[Array, Array]:
        return trial.value, integer(0)

    def update(self, problem: Problem, memory: Any, run: Run, trial: Trial) -> tuple[Any, Array]:
        mark, waited = memory
        mark, waited = select(trial.value < mark - self.tol, (trial.value, integer(0)), (mark, waited + 1))
        return (mark, waited), waited >= self.evals


class MissProbability(StoppingRule):
    """Stop once a set of probability ``volume`` has been missed with probability at most ``beta``.

    That takes N_beta = ceil(ln beta / ln(1 - volume)) points (Solis and Wets, "Stopping criteria").

    >>> rule = im.MissProbability(volume=0.01, beta=0.05)
    >>> int(im.minimize(im.problems.sphere(2), im.PureRandomSearch(), key=0, max_evals=10**6, stop=rule).nfev)
    299
    """

    volume: float
    beta: float = 0.05

    def __post_init__(self) -> None:
        checks.fraction("volume", self.volume)
        checks.fraction("beta", self.beta)

    def check(self, method: Method, problem: Problem) -> None:
        _require_independent(self, method, problem)

    def update(self, problem: Problem, memory: Any, run: Run, trial: Trial) -> tuple[Any, Array]:
        return memory, (run.nfev + 1) * jnp.log1p(-self.volume) <= jnp.log(self.beta)


class IntervalWidth(StoppingRule):
    """Stop once the interval (2.86) for the minimum is no wider than ``tol``.

    Stopping at the first narrow interval would favour the wrong ones. So the rule also waits
    until the values of rank k to 4k, which do not bear on coverage, predict that width.
    ``tail_index`` defaults to dim / 2, that of a smooth interior minimum.

    >>> rule = im.IntervalWidth(0.01)
    >>> result = im.minimize(im.problems.sphere(2), im.PureRandomSearch(), key=0, max_evals=10**6, stop=rule)
    >>> bool(result.fun < 0.01), bool(result.nfev < 10**4)
    (True, True)
    """

    tol: float
    tail_index: float | None = None
    k: int = static(default=5)
    level: float = 0.95

    def __post_init__(self) -> None:
        checks.positive("tol", self.tol)
        checks.positive("tail_index", self.tail_index)
        checks.fraction("level", self.level)
        self._set(k=checks.size("k", self.k, 2))

    def check(self, method: Method, problem: Problem) -> None:
        _require_independent(self, method, problem)

    def start(self, trial: Trial) -> Array:
        return jnp.where(jnp.arange(4 * self.k) == 0, trial.value, jnp.inf)

    def update(self, problem: Problem, memory: Any, run: Run, trial: Trial) -> tuple[Any, Array]:
        y = smaller(memory, larger(jnp.concatenate([real([-jnp.inf]), memory[:-1]]), trial.value))
        alpha = real(max(problem.domain.dim, 1) / 2 if self.tail_index is None else self.tail_index)
        spread = y[self.k - 1] - y[0]
        predicted = (y[-1] - y[self.k - 1]) / (4 ** (1 / alpha) - 1)
        return y, (spread > 0) & (factor(self.k, alpha, 1 - self.level) * jnp.maximum(spread, predicted) <= self.tol)


class UnseenShare(StoppingRule):
    """Stop a ``Multistart`` once the basins not yet seen are expected to cover at most ``share``.

    After n starts found w minima, that expectation is w (w + 1) / (n (n - 1)) (section 2.6.2).

    >>> method = im.Multistart(im.QuasiNewton())
    >>> result = im.minimize(im.problems.branin(), method, key=0, max_evals=10**5, stop=im.UnseenShare(0.01))
    >>> int(method.minima(im.problems.branin(), result.state).found)
    3
    """

    share: float

    def __post_init__(self) -> None:
        checks.fraction("share", self.share)

    def check(self, method: Method, problem: Problem) -> None:
        if not method.restarts_independently or problem.noisy:
            raise ValueError(
                f"UnseenShare needs the independent starts of Multistart on a noise-free objective, "
                f"not {type(method).__name__}. Use Multistart(local), or the rule Stagnation."
            )

    def update(self, problem: Problem, memory: Any, run: Run, trial: Trial) -> tuple[Any, Array]:
        table = run.memory.table
        return memory, expected_unseen_share(table.starts, table.found) <= self.share


class Watched(Node):
    """The memories of a method and of its rules."""

    inner: Any
    rules: tuple[Any, ...]


class Stopped(Wrapper):
    """``method``, ended by the first of ``rules`` to be met."""

    rules: tuple[StoppingRule, ...]

    @property
    def block(self) -> int | None:
        return self.method.block

    @property
    def shrinks_steps(self) -> bool:
        return self.method.shrinks_steps

    def recommends(self, problem: Problem) -> bool:
        return self.method.recommends(problem)

    def prepare(self, problem: Problem) -> Method:
        return self._around(self.method, problem).replace(method=checked(self.method, problem))

    def _around(self, method: Any, problem: Problem) -> "Stopped":
        for rule in self.rules:
            rule.check(method, problem)
        return self.replace(method=method)

    def usual_batch(self, problem: Problem) -> int | None:
        return self.method.usual_batch(problem)

    def in_blocks(self, problem: Problem, batch: int) -> Method:
        return self._around(in_steps(self.method, problem, batch), problem)

    def has_enough(self, run: Run, trials: Trial) -> Array:
        return self.method.has_enough(run.replace(memory=run.memory.inner), trials)

    def start(self, problem: Problem, trial: Trial) -> Watched:
        return Watched(self.method.start(problem, trial), tuple(rule.start(trial) for rule in self.rules))

    def start_block(self, problem: Problem, trials: Trial) -> Watched:
        rules = tuple(rule.start(trials.least()) for rule in self.rules)
        return Watched(self.method.start_block(problem, trials), rules)

    def propose(self, problem: Problem, run: Run, random: Draws) -> tuple[Watched, Array]:
        inner, point = self.method.propose(problem, run.replace(memory=run.memory.inner), random)
        return run.memory.replace(inner=inner), point

    def update(self, problem: Problem, run: Run, trial: Trial) -> Run:
        watching, run = run.memory.rules, self.method.update(problem, run.replace(memory=run.memory.inner), trial)

        def watch(carry: Any, trial: Trial) -> tuple[Any, None]:
            nfev, memories, is_met = carry
            seen = [
                r.update(problem, m, run.replace(nfev=nfev), trial) for r, m in zip(self.rules, memories, strict=True)
            ]
            new = (
                nfev + 1,
                tuple(memory for memory, _ in seen),
                functools.reduce(jnp.logical_or, [m for _, m in seen], is_met),
            )
            return (new if trial.counted is None else select(trial.counted, new, carry)), None

        first = run.nfev, watching, jnp.asarray(False)
        _, memories, is_met = (watch(first, trial) if trial.counted is None else lax.scan(watch, first, trial))[0]
        return run.ending(is_met, Status.STOPPED).replace(memory=Watched(run.memory, memories))


def with_stopping(method: Method, stop: StoppingRule | Sequence[StoppingRule] | None) -> Method:
    """The method with the user's stopping rules attached."""
    rules = tuple(stop) if isinstance(stop, list | tuple) else () if stop is None else (stop,)
    if not all(isinstance(rule, StoppingRule) for rule in rules):
        raise TypeError(f"stop must be a stopping rule such as Stagnation(1000), or a list of them, not {stop!r}.")
    return Stopped(method, rules) if rules else method  # type: ignore[arg-type]
