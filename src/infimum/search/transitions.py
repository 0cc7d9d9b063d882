"""The step that joins a method to a problem, in the parts that the solver's loops and a study call."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from infimum.base.arrays import epsilon, integer, real, select
from infimum.base.draws import START_COUNTER, Draws, KeyPair
from infimum.base.pytree import Node
from infimum.engine.loops import when
from infimum.problem.problem import Problem
from infimum.search import protocol
from infimum.search.judging import scored
from infimum.search.measuring import cleaned, measure
from infimum.search.noise import Confirmed
from infimum.search.run import Run, Score, Trial, has_nan
from infimum.search.state import Info, State
from infimum.search.status import Status, first_status
from infimum.search.stepper import Stepper
from infimum.search.stopping import StoppingRule, watched

# Values that all lie within this many roundings of each other say nothing of where the minimum is.
_BLUR = 16
# A run's status says so if one in this many of its proposals held a NaN.
_NAN_ONE_IN = 10
# A one-point method with no more arrays of memory than this has so few kernels that several steps share a turn.
_LIGHT, _UNROLL = 8, 4
# The operations in a step above which separate, better vectorised kernels beat one; and ours for each matrix entry.
_KERNEL_WORK, _MATRIX_WORK = 50_000, 50


class Transitions(Node):
    """All of a ``Search`` but its four public functions."""

    method: Stepper
    problem: Problem
    max_evals: Any
    target: Any
    stop: tuple[StoppingRule, ...] = ()
    judge: Problem | None = None

    def checked_start(self, x0: Any) -> Any:
        """``x0`` as a flat vector, refused if it is known to lie outside the domain."""
        return None if x0 is None else self.problem.domain.checked(x0)

    def first_run(self, key_pair: KeyPair, start: Array | None) -> Run:
        """A run that has evaluated nothing, marked invalid if a traced input is."""
        domain = self.problem.domain
        is_valid = domain.is_valid() & (self.max_evals >= 1) & ~jnp.isnan(self.target)
        if self.method.traits.needs_uniform_law:
            is_valid &= domain.is_bounded()
        if start is None:
            point = self.method.draw_start(self.problem, Draws(key_pair, START_COUNTER))
        else:
            point, is_valid = domain.locate(real(start)), is_valid & ~jnp.any(domain.violations(real(start)))
        point = jnp.where(domain.contains(point), point, domain.retract(point, domain.anchor))
        run = Run.at(point, None).replace(
            score=None if self.judge is None else Score(point, real(jnp.inf), real(jnp.inf)),
            centre=(jnp.full(point.shape, real(jnp.inf)) if start is None else point)
            if self.method._has_first_block
            else None,
            noise_words=jnp.stack(key_pair) if self.problem.noisy == "common" else None,
            nan_proposals=integer(0) if self.method._runs_users else None,
        )
        new = protocol.new_run(self.method, self._during(run), point)
        run = run.replace(best=new.best, memory=new.memory, own=new.own)
        return self._with_rules(run, Trial(point, run.fun)).ending(~is_valid, Status.INVALID_INPUT)

    def _during(self, run: Run) -> Problem:
        """The problem as the methods get it in this run's next step."""
        problem = self.problem.replace()
        problem._set(_centre=run.centre, _clock=run.nfev)
        return problem

    def _with_rules(self, run: Run, first: Trial) -> Run:
        return run.replace(rules=tuple(rule.start(first) for rule in self.stop))

    def unroll(self, run: Run) -> int:
        """The steps that share a turn of an accelerator's loop, whose counter costs a launch of its own."""
        return _UNROLL if self.method.block is None and len(jax.tree.leaves(run.memory)) <= _LIGHT else 1

    def work(self, matrix_work: int) -> int:
        """The operations of a step, if each entry of a matrix over the variables takes ``matrix_work``."""
        return (self.method.block or 1) * self.problem.profile().work + matrix_work * self.problem.domain.dim**2

    @property
    def is_small(self) -> bool:
        """Whether a lone run is fastest as one kernel."""
        return (
            self.problem.may_mask
            and (self.judge is None or self.judge.may_mask)
            and self.work(_MATRIX_WORK) <= _KERNEL_WORK
        )

    def wanted(self, run: Run) -> Array | None:
        """Which points of the next block the budget pays for."""
        block = self.method.block
        if block is None:
            return None
        is_settled_at_once = self.problem.domain.is_single_point and not self.problem.noisy
        is_wanted, size = jnp.arange(block) < (1 if is_settled_at_once else self.max_evals - run.nfev), self._size(run)
        return is_wanted if isinstance(size, int) and size == block else is_wanted & (jnp.arange(block) < size)

    def _size(self, run: Run) -> Any:
        """The points of the next step, whatever the budget."""
        first, later = self.method._first_size, self.method._next_block_length(run)
        return first if isinstance(later, int) and first == later else jnp.where(run.is_initialising, first, later)

    def _with_noise_words(self, run: Run, key_pair: KeyPair) -> Run:
        """A block keeps the key that it began with, though a clone's or a caller's may change between its points."""
        if run.noise_words is None:
            return run
        is_new = jnp.all(self.method._noise_index(self._during(run), run)[0] == run.nfev)
        is_new = run.is_initialising | (is_new & ~jnp.asarray(self.method._is_mid_step(run)))
        return run.replace(noise_words=jnp.where(is_new, jnp.stack(key_pair), run.noise_words))

    def noise_keys(self, run: Run, key_pair: KeyPair) -> Array | None:
        """The key of each reading that has just been asked for, from far past any offset that a step's draws reach."""

        def shared(counter: Any, number: Any) -> Array:
            return Draws(tuple(run.noise_words), counter, first=2**31).stream()(number).key()

        if not self.problem.noisy:
            return None
        if self.problem.noisy == "common":
            index = select(run.is_initialising, (run.nfev, 0), self.method._noise_index(self._during(run), run))
            if self.method.block is None:
                return shared(*index)
            return jax.vmap(shared)(*(jnp.broadcast_to(part, self.method.block) for part in index))
        random = Draws(key_pair, run.nfev, first=2**31)
        return random.key() if self.method.block is None else random.each(Draws.key, self.method.block)

    def evaluate(self, point: Array, keys: Array | None, wanted: Array | None) -> Trial:
        """Call the objective at a point, or at the wanted points of a block."""
        one = functools.partial(
            measure, self.problem, self.method.traits.uses_gradient, self.method.traits.uses_residuals
        )
        if wanted is None:
            trial = one(point, keys)
        elif self.problem.host is not None:
            trial = Trial(point, self.problem.values(point, keys, wanted))
        else:
            trial = self.problem.over_block(one, wanted, point, keys).replace(point=point)
        return trial

    def without_nan(self, run: Run, points: Array) -> Array:
        """What the objective is called at. It never gets a NaN, but the best point's numbers. The value is dropped."""
        if not self.method._runs_users:
            return points
        is_lost = has_nan(points)[..., None] if self.problem.domain.bounds is None else jnp.isnan(points)
        return jnp.where(is_lost, run.best, points)

    def cleaned(self, trial: Trial, wanted: Array | None) -> Trial:
        """A trial as the method is told it."""
        if self.method._runs_users:
            trial = trial.replace(value=jnp.where(has_nan(trial.point), jnp.inf, trial.value))
        return cleaned(trial, wanted)

    def _trial(self, run: Run, key_pair: KeyPair, point: Array) -> Trial:
        wanted = self.wanted(run)
        trial = self.evaluate(self.without_nan(run, point), self.noise_keys(run, key_pair), wanted)
        return self.cleaned(trial.replace(point=point), wanted)

    def initialised(self, run: Run, trial: Trial) -> Run:
        """A run that had no finite value, after a trial."""
        run = protocol.initialise_run(self.method, self._during(run), run, trial)
        return self._with_rules(run, Trial(run.best, run.fun))

    def _advanced(self, run: Run, trial: Trial) -> Run:
        after = protocol.advance_run(self.method, self._during(run), run, trial)
        if not self.stop:
            return after
        rules, is_met = watched(self.stop, self.problem, run, after, trial)
        if not isinstance(self.method, Confirmed):
            return after.replace(rules=rules).ending(is_met, Status.STOPPED)
        # The rules end the search proper. They do not see the fresh readings, which still follow.
        inner = after.memory.inner
        stopped = after.replace(rules=rules, memory=after.memory.replace(inner=inner.ending(is_met, Status.STOPPED)))
        return select(inner.nfev > run.memory.inner.nfev, stopped, after)

    def asked(self, run: Run, key_pair: KeyPair) -> tuple[Run, Array]:
        """The first half of any run's step."""
        run, point = protocol.ask(self.method, self._during(run), run, Draws(key_pair, run.nfev))
        return self._with_noise_words(run, key_pair), point

    def told(self, run: Run, trial: Trial) -> Run:
        """The second half."""
        return when(run.is_initialising, lambda _: self.initialised(run, trial), self._advanced(run, trial))

    def initialise(self, run: Run, key_pair: KeyPair) -> tuple[Run, Trial]:
        """One step of a run that has no finite value yet."""
        run = self._with_noise_words(run, key_pair)
        point = protocol.initial_point(self.method, self._during(run), run, Draws(key_pair, run.nfev))
        trial = self._trial(run, key_pair, point)
        return self._observed(run, self.initialised(run, trial), trial), trial

    def advance(self, run: Run, key_pair: KeyPair) -> tuple[Run, Trial]:
        """One step of a run that has been initialised."""
        run, point = protocol.next_point(self.method, self._during(run), run, Draws(key_pair, run.nfev))
        run = self._with_noise_words(run, key_pair)
        trial = self._trial(run, key_pair, point)
        return self._observed(run, self._advanced(run, trial), trial), trial

    def hitting_time(self, before: Run, after: Run, trial: Trial) -> Array:
        """The count at a step's first point that reached the target, or else at its last."""
        if self.method.block is None or not self.follows_values:
            return after.nfev
        counts = before.nfev + jnp.arange(1, len(trial.value) + 1, dtype=jnp.int32)
        return jnp.min(jnp.where(trial.value <= self.target, counts, after.nfev))

    @property
    def follows_values(self) -> bool:
        """Whether a run's ``fun`` is the least value that it has found, and not an estimate or a score."""
        return not self.problem.noisy and self.judge is None

    @property
    def is_estimated(self) -> bool:
        """Whether it is an estimate from the fresh readings at the run's end."""
        return bool(self.problem.noisy) and self.judge is None

    def _observed(self, before: Run, after: Run, trial: Trial) -> Run:
        """With what a study keeps of a step beside the method's own run."""
        if self.judge is not None:
            is_cut = before.nfev + self._size(before) > self.max_evals
            after = scored(self.judge, self.method, self.problem, after, is_cut, after.nfev >= self.max_evals)
        is_kept = before.hitting_time is not None
        return after.replace(hitting_time=self.hitting_time(before, after, trial)) if is_kept else after

    def transition(self, run: Run, key_pair: KeyPair) -> tuple[Run, Trial]:
        """One step of any run."""
        run, point = self.asked(run, key_pair)
        trial = self._trial(run, key_pair, point)
        return self.told(run, trial), trial

    def is_running(self, run: Run) -> Array:
        """Whether the run should take another step."""
        going = (run.status == Status.RUNNING) & (run.nfev < self.max_evals)
        # One lucky reading proves nothing, so under noise the target is judged at the end.
        return going if self.is_estimated else going & (run.reported[1] > self.target)

    def status(self, run: Run) -> Array:
        """The status that a user sees."""
        # A search that never told two values apart has no evidence for its answer.
        has_choice = (run.nfev > 1) & (not self.problem.domain.is_single_point and not self.problem.noisy)
        fun, own, is_broken = run.reported[1], run.status, []
        if self.method._runs_users:  # It may end at a target of its own, which is no hit of the search's.
            own = jnp.where((own == Status.TARGET_REACHED) & (self.target > -jnp.inf), integer(Status.STOPPED), own)
            is_broken = [(self._keeps_giving_nan(run) & (fun > self.target), Status.NAN_PROPOSED)]
        return first_status(
            (self.is_running(run), Status.RUNNING),
            (run.status == Status.INVALID_INPUT, Status.INVALID_INPUT),
            *is_broken,
            (fun == jnp.inf, Status.NO_FINITE_VALUE),
            (fun == -jnp.inf, Status.UNBOUNDED),
            (fun <= self.target, Status.TARGET_REACHED),
            (has_choice & (run.highest == run.fun), Status.STALLED),
            (has_choice & (run.highest - run.fun < _BLUR * epsilon() * jnp.abs(run.fun)), Status.PRECISION_EXHAUSTED),
            (run.status != Status.RUNNING, own),
            otherwise=Status.BUDGET_EXHAUSTED,
        )

    def _keeps_giving_nan(self, run: Run) -> Array:
        """In its proposals, or in its iterate where that is the answer."""
        is_often = run.nan_proposals >= jnp.maximum(run.nfev // _NAN_ONE_IN, 2)
        return is_often if self.follows_values else is_often | has_nan(protocol.iterate(self.method, run))

    def succeeded(self, status: Array) -> Array:
        """With a target, whether it was reached; without, whether the search ended in order."""
        orderly = (status == Status.BUDGET_EXHAUSTED) | (status == Status.CONVERGED) | (status == Status.STOPPED)
        return (status == Status.TARGET_REACHED) | (orderly & (self.target == -jnp.inf))

    def state(self, run: Run, digest: Array, asked: Array | None = None) -> State:
        """The public view of a run, which awaits the values at ``asked`` if that is given."""
        idle = run.best if self.method.block is None else jnp.tile(run.best, (self.method.block, 1))
        return State(
            x=self.problem.domain.decode(run.best),
            status=self.status(run),
            run=run,
            asked=idle if asked is None else asked,
            # Before the first step, a single value is that of the start.
            awaits_value=jnp.asarray(asked is not None) | ((run.nfev == 0) & (self.method.block is None)),
            digest=digest,
            residual_count=self.problem.residual_count if self.method.traits.uses_residuals else None,
        )

    def decode(self, point: Array) -> Any:
        """The user's ``x`` for what a step evaluates."""
        decode = self.problem.domain.decode
        return decode(point) if self.method.block is None else jax.vmap(decode)(point)

    def info(self, before: Run, after: Run, trial: Trial) -> Info:
        """What a step did."""
        improved = after.fun < before.fun if self.judge is None else after.score.value < before.score.lowest
        return Info(self.decode(trial.point), trial.value, after.reported[1], after.nfev, after.nit, improved)
