"""The solver and the objective as one compiled loop: the fastest way through a long search."""

from typing import Any

import numpy as np
from jax import Array, lax

from infimum.base.checks import MAX_COUNT
from infimum.base.draws import as_key_pair
from infimum.base.settings import is_branch_free
from infimum.engine import programs
from infimum.engine.driver import first_length
from infimum.engine.lanes.under_vmap import on_lanes_if_batched, on_shards_if_batched
from infimum.engine.loops import in_variant, steps_while
from infimum.engine.one_kernel import as_one_kernel
from infimum.engine.xla import Tuning
from infimum.search.protocol import blank_trial
from infimum.search.run import Run, Trial
from infimum.search.search import Search
from infimum.search.state import State, data_digest
from infimum.search.status import Status
from infimum.solver.watch import Watch

# The operations of bookkeeping in an evaluation, and those more for each variable.
_BOOKKEEPING, _BOOKKEEPING_A_VARIABLE = 2000, 50
# A callback sees the search at least whenever its count of evaluations has grown by this share.
_CALLBACK_SHARE = 1 / 16
# With fewer operations in a step, waking XLA's threads costs more than they gain.
_THREADED_WORK = 400_000


def _advanced(search: Search, key: Array, run: Run, until: Any, is_new: bool = False) -> Run:
    """The run once it has ended, or made ``until`` evaluations. A new one has evaluated nothing."""
    key_pair = as_key_pair(key)

    def is_going(run: Run) -> Array:
        return search.is_running(run) & (run.nfev < until)

    def is_initialising(run: Run) -> Array:
        return is_going(run) & run.is_initialising

    def attempt(carry: tuple[Run, Trial]) -> tuple[Run, Trial]:
        after, trial = search.initialise(carry[0].replace(memory=run.memory), key_pair)
        return after.replace(memory=None), trial

    # Two loops, so that the long one carries no code for starting.
    if is_new:  # Its memory follows from the last trial alone, and would cost the loop a kernel for each array.
        blank = blank_trial(search.method, search.problem, run.best, search.method.block)
        initialised, trial = lax.while_loop(lambda c: is_initialising(c[0]), attempt, (run.replace(memory=None), blank))
        initialised = initialised.replace(memory=search.initialised(run, trial).memory)
    else:
        initialised = lax.while_loop(is_initialising, lambda run: search.initialise(run, key_pair)[0], run)
    return steps_while(is_going, lambda run: search.advance(run, key_pair)[0], initialised, search.unroll(run))


def solved(search: Search, key: Array, start: Array | None, state: State | None) -> State:
    """The whole search in one call, for a caller that is being traced."""
    return programs.run(_solved, search, key, start, state)


def _solved(search: Search, *inputs: Any) -> State:
    return on_shards_if_batched(lambda: in_variant(_whole, search, *inputs, may_mask=search.problem.may_mask))


def _whole(search: Search, key: Array, start: Array | None, state: State | None) -> State:
    def whole() -> State:
        run = search.first_run(as_key_pair(key), start) if state is None else state.run
        return search.state(_advanced(search, key, run, MAX_COUNT, state is None), data_digest(search.problem))

    return whole() if is_branch_free() else on_lanes_if_batched(whole)


def _chunk(search: Search, key: Array, state: State, until: Array) -> tuple[State, Any]:
    def compute() -> State:
        run = in_variant(_advanced, search, key, state.run, until, may_mask=search.problem.may_mask)
        return search.state(run, state.digest)

    return as_one_kernel(compute, search.is_small)


def drive(search: Search, key: Array, state: State, watch: Watch) -> State:
    """Run to the end in chunks. They are all one program, so where they end changes no bit of the answer."""
    tuning = Tuning.ONE_CORE | Tuning.SMALL if search.work(1) < _THREADED_WORK else Tuning.NONE
    work = search.problem.profile().work + _BOOKKEEPING + _BOOKKEEPING_A_VARIABLE * search.problem.domain.dim

    def chunk(evals: int) -> int | None:
        nonlocal state
        done = int(state.nfev)
        if watch.callback is not None:  # By the count and not the clock, since a callback may end the search.
            evals = max(int(min(_CALLBACK_SHARE * done, first_length(work))), 1)
        following = programs.run(_chunk, search, key, state, np.int32(min(done + evals, MAX_COUNT)), tuning=tuning)[0]
        status, state = int(following.status), following
        return None if status != Status.RUNNING or watch.ends(search, lambda: state) else int(state.nfev) - done

    watch.latest = lambda: state
    watch.driver.run(chunk, 1 if watch.is_on else first_length(work))
    return state
