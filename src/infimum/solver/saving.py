"""A search's state in a file, and the checks that a state belongs to the search that goes on from it."""

import dataclasses
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from infimum.base import checks
from infimum.base.arrays import epsilon, integer, max_norm, real, real_dtype, select
from infimum.base.draws import Draws, as_key_pair
from infimum.base.settings import lenient
from infimum.engine import programs
from infimum.engine.library import versions
from infimum.problem.domain import START_ROOM, point_beside, x_beside
from infimum.problem.host import host_errors
from infimum.problem.objectives import is_fit
from infimum.problem.precision import in_precision, precision_of
from infimum.search import protocol
from infimum.search.run import Run
from infimum.search.search import Search
from infimum.search.state import State, digest
from infimum.search.status import Status
from infimum.storage import archive
from infimum.storage.columns import flatten_results, outline, restore

FORMAT, VERSION = "infimum-search", 1
_COUNTS = ("nfev", "njev", "nit")
_FOREIGN = "state must be result.state from a call with the same method, batch, stop, domain and precision."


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
        like = programs.derived(_shapes, search, is_stored=True)
        types = {name: (leaf.shape, leaf.dtype) for name, leaf in flatten_results(like).items()}
        for saved in (self._arrays, *_without_wrapper(self._arrays)):
            saved = saved | _newer_arrays(saved, types)
            if types == {name: (array.shape, array.dtype) for name, array in saved.items()}:
                return jax.tree.unflatten(jax.tree.structure(like), [jnp.asarray(saved[name]) for name in types])
        if self._source == versions()["source"]:
            raise ValueError(_FOREIGN)
        checks.warn("The state was saved by another release or method. The search goes on from its best point.")
        domain = search.problem.domain
        x = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(self.x)])
        point = domain.locate(real(domain.checked(domain.layout.unflatten(x), "state")))
        run = programs.run(_initialised_at, search, point, real(self.fun))
        run = run.replace(
            highest=real(self._arrays["run/highest"]), **{n: integer(self._arrays[f"run/{n}"]) for n in _COUNTS}
        )
        # Points that are out may be costly, so their values can still be told.
        is_out = self._arrays["awaits_value"] and self._arrays["asked"].shape == like.asked.shape
        return search.state(run, jnp.asarray(self._arrays["digest"]), real(self._arrays["asked"]) if is_out else None)


def _shapes(search: Search) -> State:
    return jax.eval_shape(search.init, 0)


def _without_wrapper(arrays: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Earlier files keep ``stop`` as a wrapper, at any depth. For each depth, the arrays as they are named today."""
    for depth in range(3):
        memory = "run/memory" + "/inner/memory" * depth
        pattern = rf"^{memory}/(?:inner(?=/|$)|(rules))"
        yield {re.sub(pattern, lambda m, to=memory: "run/rules" if m[1] else to, n): a for n, a in arrays.items()}  # type: ignore[misc]


def _newer_arrays(saved: dict[str, Any], types: dict[str, Any]) -> dict[str, Any]:
    """What earlier files lack: x0, a count of NaN, whose turn it was, and a user's own best point and wider types."""
    found = {}
    for name, (shape, dtype) in types.items():
        source = saved.get(name, saved.get(re.sub("/own/(best|fun)$", r"/\1", name)))
        if source is None and name.endswith(("run/centre", "run/nan_proposals", "/is_first")):
            found[name] = np.full(shape, np.inf if dtype.kind == "f" else 0, dtype)
        elif source is not None and (name not in saved or (source.dtype.kind in "bi" and "/memory" in name)):
            found[name] = source.astype(np.promote_types(source.dtype, dtype) if dtype.kind != "f" else dtype)
    return found


def _initialised_at(search: Search, point: Array, value: Array) -> Run:
    """A run that begins at a point of known value. The rest of a first block is random, and has no values."""
    method, problem, key_pair = search.method, search.problem, as_key_pair(0)
    run, trial = search.first_run(key_pair, None), protocol.blank_trial(method, problem, point, method.block)
    if method.block is None:
        return search.initialised(run, trial.replace(point=point, value=value))
    points = protocol.initial_point(method, problem, run.replace(best=point), Draws(key_pair, 0))
    is_first = jnp.arange(method.block) == 0
    return search.initialised(
        run, trial.replace(point=points, value=jnp.where(is_first, value, jnp.inf), counted=is_first)
    )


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
        "versions": versions(),
        "x": outline(names),
        "residual_count": state.residual_count,
    }
    archive.remove_leftovers(Path(path))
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
        for name in {"digest", "run/highest", *(f"run/{count}" for count in _COUNTS)} - arrays.keys():
            raise KeyError(name)
        saved = SavedState(
            x, arrays["run/fun"], arrays["run/nfev"], header["residual_count"], header["versions"]["source"], arrays
        )
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise archive.DamagedFileError(f"{path} is damaged ({error!r}).") from error
    if search is None:
        return saved
    return in_precision(precision_of(search.problem, (), saved.fun.dtype), saved.as_state, search)


def continued(search: Search, problem: Any, state: Any, *, is_from_python: bool = False) -> State:
    """``state`` under the search's budget and target. One whose record is of another problem is refused.

    With ``is_from_python`` a host objective is called as the host loop calls it, and not through XLA.
    """

    def types(tree: Any) -> Any:
        return jax.tree.structure(tree), [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(tree)]

    if isinstance(state, SavedState):
        state = state.as_state(search)
    elif isinstance(state, State) and (is_fit(problem.fun) or problem.dtype is not None):
        # Outside a trace it may have had another precision. Its x has the caller's.
        state = jax.tree.map(jnp.asarray, state.replace(x=jax.tree.map(real, state.x)))
    if not isinstance(state, State) or types(state) != types(programs.derived(_shapes, search, is_stored=True)):
        raise ValueError(_FOREIGN)
    run = state.run.replace(memory=None)
    with host_errors():
        compiled_part = problem.replace(fun=None) if is_from_python else problem
        is_stale: Any = programs.run(_is_stale, compiled_part, run, state.x, state.digest)
        if is_from_python and not problem.noisy:
            is_stale = np.bool_(is_stale or _has_changed_on_host(problem, run, state.x))
    if not checks.is_traced(is_stale) and is_stale:
        raise ValueError(
            "state comes from a search with other args, another objective or another domain, so its record "
            "does not hold here. To start from its best point, pass x0=state.x."
        )
    return programs.run(_renewed, search, state, is_stale)


def _renewed(search: Search, state: State, is_stale: Array) -> State:
    refused = state.run.replace(status=integer(Status.INVALID_INPUT), fun=real(jnp.nan))
    return search.state(select(is_stale, refused, state.run), state.digest)


def _is_stale(problem: Any, run: Run, x: Any, saved_digest: Array) -> Array:
    problem, domain = jax.lax.stop_gradient(problem), problem.domain
    coordinates, room = domain.coordinates(run.best), max(epsilon() ** 0.5, START_ROOM)
    is_stale = (digest(problem.args) != saved_digest) & (digest(problem.args, is_cut=True) != saved_digest)
    is_stale |= ~(domain.contains(run.best) | _is_near(domain, run.best))
    is_stale |= jnp.any(jnp.abs(domain.layout.flatten(x) - coordinates) > room * max_norm(coordinates))
    if problem.fun is None or problem.noisy:
        return is_stale

    def read(turn: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, first, _ = turn
        value = problem.value(jnp.where(number == 0, run.best, point_beside(domain, run.best)))
        first = jnp.where(number == 0, value, first)
        is_same, is_other = _compared(jnp, first, run.fun, run.highest)
        is_other |= (number == 1) & (jnp.abs(first - run.fun) > jnp.abs(value - first))
        return jnp.where(is_same | is_other, 2, number + 1), first, ~is_same & is_other

    # A loop, so that the objective is compiled once, and called only as often as is needed.
    start = integer(jnp.where(is_stale | (run.fun == jnp.inf), 2, 0)), run.fun, is_stale
    return jax.lax.while_loop(lambda turn: turn[0] < 2, read, start)[2]


def _compared(xp: Any, value: Any, fun: Any, highest: Any) -> tuple[Any, Any]:
    """Whether a new value is plainly the recorded one, and whether plainly not. Between lies rounding or a penalty."""
    change, room = xp.abs(value - fun), epsilon() ** 0.5 * xp.abs(fun)
    is_same = (value == fun) | ((change <= room) & xp.isfinite(fun))
    return is_same, ~((change <= room + epsilon() * xp.abs(highest)) & xp.isfinite(fun))


def _has_changed_on_host(problem: Any, run: Run, x: Any) -> bool:
    """The test of ``_is_stale``, from Python."""

    def read(x: Any) -> Any:
        found = problem.host.at(x, problem.args)
        with np.errstate(over="ignore", under="ignore"):
            return real_dtype().type(found @ found if problem.host.is_vector else found)

    fun, highest = np.asarray(run.fun), np.asarray(run.highest)
    if fun == np.inf:
        return False
    value = read(x)
    with np.errstate(all="ignore"):
        is_same, is_other = _compared(np, value, fun, highest)
    if (
        is_same or is_other
    ):  # A function that does not even agree with itself is noisy, and cannot be told from another.
        return bool(not is_same and np.array_equal(read(x), value, equal_nan=True))
    beside = read(programs.run(x_beside, problem.domain, run.best))
    return abs(float(value) - float(fun)) > abs(float(beside) - float(value))


def _is_near(domain: Any, point: Array) -> Array:
    """Whether the point is inside but for rounding, which may differ from one compiled program to the next."""
    if not domain.is_continuous or not domain.dim:
        return jnp.asarray(False)
    return jnp.all(jnp.abs(domain.retract(point, domain.anchor) - point) <= 100 * epsilon() * max_norm(point))
