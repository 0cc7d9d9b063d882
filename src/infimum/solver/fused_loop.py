"""The solver and the objective as one compiled loop: the fastest way through a long search."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from infimum.base.checks import MAX_COUNT
from infimum.base.draws import key_words
from infimum.base.loops import Form, form_for, in_form, steps_while
from infimum.base.settings import is_straight
from infimum.batching.under_vmap import on_lanes_if_batched
from infimum.search.protocol import Run
from infimum.search.search import Search
from infimum.search.state import State, digest
from infimum.search.status import Status
from infimum.solver import one_kernel
from infimum.solver.watch import Watch

# A compiled call cannot be interrupted, so each is kept about this short. The first is sized by its operations.
_CALL_SECONDS, _CALL_WORK, _BOOKS_WORK = 0.2, 2e8, 2000
# A callback sees the search at least whenever its count of evaluations has grown by this share.
_CALLBACK_SHARE = 1 / 16
# With fewer operations in a step, waking XLA's threads costs more than they gain.
_THREADED_WORK = 400_000


def _advanced(search: Search, key: Array, run: Run, until: Any) -> Run:
    """The run once it has ended, or made ``until`` evaluations."""
    words = key_words(key)

    def is_going(run: Run) -> Array:
        return search.is_running(run) & (run.nfev < until)

    # Two loops, so that the long one carries no code for starting.
    opened = lax.while_loop(lambda run: is_going(run) & run.is_opening, lambda run: search.open(run, words)[0], run)
    return steps_while(is_going, lambda run: search.advance(run, words)[0], opened, search.unroll)


def _possible(search: Search, form: Form) -> Form:
    """A masked step would be a surplus call of an objective that notices."""
    return "cpu" if search.problem.host or search.problem.is_serial else form


def solved(search: Search, key: Array, start: Array | None, state: State | None) -> State:
    """The whole search in one call, for a caller that is being traced."""
    return _solved(search, key, start, state, form_for(search))


@functools.partial(jax.jit, static_argnames="form")
def _solved(search: Search, key: Array, start: Array | None, state: State | None, form: Form) -> State:
    def whole() -> State:
        run = search.first_run(key_words(key), start) if state is None else state.run
        return search.state(_advanced(search, key, run, MAX_COUNT), digest(search.problem.args))

    return in_form(_possible(search, form), lambda: whole() if is_straight() else on_lanes_if_batched(whole))


@functools.partial(jax.jit, static_argnames="form")
def _stretch(search: Search, key: Array, state: State, until: Array, form: Form) -> State:
    return in_form(
        _possible(search, form), lambda: search.state(_advanced(search, key, state.run, until), state.digest)
    )


_unthreaded_stretch = jax.jit(_stretch, static_argnames="form", compiler_options=one_kernel.OPTIONS)


@functools.partial(jax.jit, static_argnames="form", compiler_options=one_kernel.OPTIONS)
def _kernel(search: Search, key: Array, state: State, until: Array, form: Form) -> tuple[State, list[Array]]:
    return one_kernel.as_one_kernel(lambda: _stretch(search, key, state, until, form))


def _small_stretch(search: Search, key: Array, state: State, until: Any, form: Form) -> State:
    return _kernel(search, key, state, until, form)[0]


def _stretch_for(search: Search, form: Form) -> Callable[..., State]:
    if form != "cpu" or jax.default_backend() != "cpu":
        return _stretch
    if one_kernel.is_worthwhile(search):
        return _small_stretch
    work = (search.method.block or 1) * search.problem.profile().work + search.problem.domain.dim**2
    return _unthreaded_stretch if work < _THREADED_WORK else _stretch


def drive(search: Search, key: Array, state: State, form: Form, watch: Watch) -> State:
    """Run to the end in stretches. They are all one program, so where they end changes no bit of the answer."""
    size, work = search.method.block or 1, search.problem.profile().work
    first = evals = max(_CALL_WORK / (work + _BOOKS_WORK + 50 * search.problem.domain.dim), size)
    evals, done = first if not watch.is_on else size, int(state.nfev)
    stretch = _stretch_for(search, form)
    watch.latest = lambda: state
    while True:
        if watch.callback is not None:  # By the count and not the clock, since a callback may end the search.
            evals = np.clip(_CALLBACK_SHARE * done, size, first)
        began = time.monotonic()
        following = stretch(search, key, state, np.int32(min(done + evals, MAX_COUNT)), form)
        status, state = int(following.status), following
        took, done = time.monotonic() - began, int(state.nfev)
        if status != Status.RUNNING or watch.ends(search, watch.latest):
            return state
        seconds = min(_CALL_SECONDS, watch.seconds_left())
        evals = max(evals * min(seconds / max(took, 1e-6), 16), size)
