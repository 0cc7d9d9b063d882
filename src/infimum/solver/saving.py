"""A search's state in a file, and the checks that a state belongs to the search that goes on from it."""

import dataclasses
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from infimum.base import checks
from infimum.base.arrays import epsilon, integer, real
from infimum.base.draws import Draws, key_words
from infimum.base.settings import lenient
from infimum.search import protocol
from infimum.search.run import Run
from infimum.search.search import Search
from infimum.search.state import State, digest
from infimum.search.status import Status
from infimum.storage import archive, identity
from infimum.storage.columns import flatten_results, outline, restore

FORMAT, VERSION = "infimum-search", 1
_COUNTS = ("nfev", "njev", "nit")
_FOREIGN = "state must be result.state from a call with the same method, batch, domain and precision."


@dataclasses.dataclass(frozen=True, eq=False)
class SavedState:
    """A state from a file: the best ``x``, its value ``fun``, ``nfev``, and all that ``minimize`` needs to go on."""

    x: Any
    fun: Any
    nfev: Any
    residual_count: int | None
    _source: str = dataclasses.field(repr=False)
    _arrays: dict[str, Any] = dataclasses.field(repr=False)

    def as_state(self, search: Search) -> State:
        """The state of ``search`` that was saved or, if the method has changed since, a new one at its best point."""
        like = jax.eval_shape(search.init, 0)
        types = {name: (leaf.shape, leaf.dtype) for name, leaf in flatten_results(like).items()}
        for saved in (self._arrays, *_without_wrapper(self._arrays)):
            if types == {name: (array.shape, array.dtype) for name, array in saved.items()}:
                return jax.tree.unflatten(jax.tree.structure(like), [jnp.asarray(saved[name]) for name in types])
        if self._source == identity.versions()["source"]:
            raise ValueError(_FOREIGN)
        warnings.warn(
            "The state was saved by another release or method. The search goes on from its best point.", stacklevel=2
        )
        domain = search.problem.domain
        x = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(self.x)])
        point = domain.locate(real(domain.checked(domain.layout.unflatten(x), "state")))
        run = _opened_at(search, point, real(self.fun))
        run = run.replace(
            highest=real(self._arrays["run/highest"]), **{n: integer(self._arrays[f"run/{n}"]) for n in _COUNTS}
        )
        return search.state(run, jnp.asarray(self._arrays["digest"]))


def _without_wrapper(arrays: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Earlier files keep ``stop`` as a wrapper, at any depth. For each depth, the arrays as they are named today."""
    for depth in range(3):
        memory = "run/memory" + "/inner/memory" * depth
        pattern = rf"^{memory}/(?:inner(?=/|$)|(rules))"
        yield {re.sub(pattern, lambda m, to=memory: "run/rules" if m[1] else to, n): a for n, a in arrays.items()}  # type: ignore[misc]


@jax.jit
def _opened_at(search: Search, point: Array, value: Array) -> Run:
    """A run that begins at a point of known value. The rest of a first block is random, and has no values."""
    method, problem, words = search.method, search.problem, key_words(0)
    run, trial = search.first_run(words, None), protocol.blank_trial(method, problem, point, method.block)
    if method.block is None:
        return search.opened(run, trial.replace(point=point, value=value))
    points = protocol.opening_point(method, problem, run.replace(best=point), Draws(words, 0))
    is_first = jnp.arange(method.block) == 0
    return search.opened(run, trial.replace(point=points, value=jnp.where(is_first, value, jnp.inf), counted=is_first))


def save_state(path: str | os.PathLike[str], state: State) -> None:
    """Write a search's state to one file, atomically and with no pickle, for ``load_state``.

    >>> problem = im.problems.branin()
    >>> im.save_state("search.npz", im.minimize(problem, im.SolisWets(), key=0, max_evals=20).state)
    >>> int(im.minimize(problem, im.SolisWets(), key=0, max_evals=50, state=im.load_state("search.npz")).nfev)
    50
    """
    if not isinstance(state, State) or checks.is_traced(state):
        raise TypeError(f"save_state takes a path and then result.state, outside jit, not {type(state).__name__}.")
    names = jax.tree.unflatten(jax.tree.structure(state.x), flatten_results({"x": state.x}))
    header = {
        "format": FORMAT,
        "version": VERSION,
        "versions": identity.versions(),
        "x": outline(names),
        "residual_count": state.residual_count,
    }
    archive.write_archive(Path(path), header, flatten_results(jax.device_get(state)).items())


@lenient
def load_state(path: str | os.PathLike[str], search: Search | None = None) -> Any:
    """Read a file from ``save_state``, to pass to ``minimize`` as ``state``. It has ``x``, ``fun`` and ``nfev``.

    Args:
        search: What ``bind`` returned, to get a state for its ``ask``, ``tell`` and ``step``.

    >>> search = im.SolisWets().bind(im.problems.sphere(2))
    >>> im.save_state("asked.npz", search.ask(search.init(0), 0)[0])
    >>> float(search.tell(im.load_state("asked.npz", search), 0.5).fun)
    0.5
    """
    header, arrays = archive.read_archive(Path(path))
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise ValueError(f"{path} is not a search saved by save_state. For a study, use load_study.")
    if isinstance(header.get("version"), int) and header["version"] > VERSION:
        raise ValueError(
            f"{path} has format version {header['version']}, newer than this release reads. Upgrade infimum."
        )
    try:
        x = jax.tree.map(arrays.__getitem__, restore(header["x"]))
        saved = SavedState(
            x, arrays["run/fun"], arrays["run/nfev"], header["residual_count"], header["versions"]["source"], arrays
        )
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise archive.DamagedFileError(f"{path} is damaged ({error!r}).") from error
    return saved if search is None else saved.as_state(search)


def continued(search: Search, problem: Any, state: Any) -> State:
    """``state`` under the search's budget and target. One whose record is of another problem is refused."""

    def types(tree: Any) -> Any:
        return jax.tree.structure(tree), [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(tree)]

    if isinstance(state, SavedState):
        state = state.as_state(search)
    if not isinstance(state, State) or types(state) != types(jax.eval_shape(search.init, 0)):
        raise ValueError(_FOREIGN)
    is_stale = _is_stale(problem, state.run.replace(memory=None), state.x, state.digest)
    if not checks.is_traced(is_stale) and is_stale:
        raise ValueError(
            "state comes from a search with other args, another objective or another domain, so its record "
            "does not hold here. To start from its best point, pass x0=state.x."
        )
    return _renewed(search, state, is_stale)


@jax.jit
def _renewed(search: Search, state: State, is_stale: Array) -> State:
    refused = state.run.replace(status=integer(Status.INVALID_INPUT), fun=real(jnp.nan))
    return search.state(jax.tree.map(lambda a, b: jnp.where(is_stale, a, b), refused, state.run), state.digest)


@jax.jit
def _is_stale(problem: Any, run: Run, x: Any, saved_digest: Array) -> Array:
    problem, domain = jax.lax.stop_gradient(problem), problem.domain
    coordinates, room = domain.coordinates(run.best), epsilon() ** 0.5
    is_stale = (digest(problem.args) != saved_digest) | ~(domain.contains(run.best) | _is_near(domain, run.best))
    is_stale |= jnp.any(jnp.abs(domain.layout.flatten(x) - coordinates) > room * jnp.max(jnp.abs(coordinates)))
    if problem.is_traceable and not problem.noisy and not problem.is_serial:
        change = jnp.abs(problem.value(run.best) - run.fun)
        is_stale |= (run.fun < jnp.inf) & (change > room * jnp.abs(run.fun) + epsilon() * jnp.abs(run.highest))
    return is_stale


def _is_near(domain: Any, point: Array) -> Array:
    """Whether the point is inside but for rounding, which may differ from one compiled program to the next."""
    if not domain.is_continuous or not domain.dim:
        return jnp.asarray(False)
    return jnp.all(jnp.abs(domain.retract(point, domain.anchor) - point) <= 100 * epsilon() * jnp.max(jnp.abs(point)))
