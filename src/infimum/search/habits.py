"""What tracing shows of a user's method: the types that its memory takes, and what ``update`` sets and reads."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from infimum.base.arrays import real_dtype, zeros_for
from infimum.base.draws import Draws, as_key_pair
from infimum.engine import jaxprs
from infimum.engine.tracing import trace
from infimum.problem.problem import Problem
from infimum.search.run import Own, Run, Trial
from infimum.search.stepper import Stepper


def proposed(method: Stepper, problem: Problem, run: Run, random: Draws) -> tuple[Any, Any]:
    """What ``propose`` returns, if that is a pair."""
    found = method.propose(problem, run, random)
    if not isinstance(found, tuple | list) or len(found) != 2:
        raise TypeError(f"{type(method).__name__}.propose must return the memory and a point, as in run.memory, point.")
    return found[0], found[1]


def updated(method: Stepper, problem: Problem, run: Run, trial: Trial) -> Run:
    """What ``update`` returns, if that is a run."""
    found = method.update(problem, run, trial)
    if not isinstance(found, Run):
        raise TypeError(f"{type(method).__name__}.update must return the run, as in run.replace(memory=...).")
    return found


def typed_like(method: Stepper, old: Run, new: Run) -> Run:
    """The run ``new`` with the types of ``old``, since a loop's are fixed. That changes no number of a user's."""

    def typed(name: str, path: Any, kept: Any, value: Any) -> Any:
        if method._is_users and (jnp.shape(value) != kept.shape or not _holds(kept.dtype, value)):
            value, place = jnp.asarray(value), name + jax.tree_util.keystr(path)
            raise TypeError(
                f"{type(method).__name__} turned run.{place} from {kept.dtype}{list(kept.shape)} "
                f"into {value.dtype}{list(value.shape)}. Keep its type and shape, or have start return the new ones."
            )
        return value if value is kept else jnp.asarray(value, kept.dtype)

    _require_same_parts(method, old, new)
    # Field by field, since a node would take a memory that is a Python boolean for structure.
    changed = {name: value for name, value in vars(new).items() if value is not getattr(old, name)}
    return old.replace(
        **{n: jax.tree.map_with_path(functools.partial(typed, n), getattr(old, n), v) for n, v in changed.items()}
    )


def _require_same_parts(method: Stepper, old: Run, new: Run) -> None:
    first: Any = jax.tree.structure(old.memory)
    now = jax.tree.structure(new.memory)
    if first != now and method._is_users:
        raise TypeError(
            f"The memory of {type(method).__name__} began as {first} and became {now}. "
            "Have start return all its parts, and keep them at each step."
        )


def _holds(dtype: Any, value: Any) -> bool:
    """Whether ``dtype`` is as good for the value as its own type."""
    if isinstance(value, int | float) and dtype.kind in "biu":  # So a method may write 0 or True freely.
        return bool(np.isfinite(value) and np.asarray(value).astype(dtype) == value)
    own = jnp.asarray(value).dtype
    if own == dtype or jax.dtypes.issubdtype(own, jax.dtypes.prng_key):
        return own == dtype
    return jnp.result_type(dtype, value) == dtype and not (own.kind == "u" and own.itemsize >= dtype.itemsize)


def _widened(old: Any, new: Any) -> Any:
    """The type of an entry of the memory that holds both."""
    if _holds(old.dtype, new):
        return jax.ShapeDtypeStruct(old.shape, old.dtype)
    joint = jnp.result_type(old.dtype, new)
    return jax.ShapeDtypeStruct(old.shape, jnp.result_type(new) if joint == old.dtype else joint)


def with_habits(method: Stepper, problem: Problem, run: Run, trial: Trial) -> Run:
    """A new run of a user's method, with room for all that its steps will put in it.

    In NumPy a step size that starts as ``1`` becomes a float at its first change. Here it is one from the start.
    """
    types = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), run.memory)

    def widen(old: Run, new: Run) -> None:
        nonlocal types
        _require_same_parts(method, old, new)
        types = jax.tree.map(_widened, types, new.memory)

    def propose(run: Run) -> None:
        widen(run, run.replace(memory=proposed(method, problem, run, Draws(as_key_pair(0), 0))[0]))

    def update(run: Run, trial: Trial) -> Any:
        widen(run, new := updated(method, problem, run, trial))
        return new.best, new.fun, new.nfev, new.highest, new

    while True:  # It ends, since types only widen.
        before = jax.tree.leaves(types)
        if any(leaf.dtype != real_dtype() for leaf in before):
            trace(lambda run: propose(run), run)  # A new function, of which JAX has no old trace.
        jaxpr = trace(lambda *inputs: update(*inputs), run, trial).jaxpr
        if jax.tree.leaves(types) == before:
            return run.replace(own=_own(method, problem, run, trial, jaxprs.sources(jaxpr)))
        run = run.replace(memory=zeros_for(types, xp=jnp))


def _own(method: Stepper, problem: Problem, run: Run, trial: Trial, sources: list[jaxprs.Source]) -> Own:
    leaves, structure = jax.tree.flatten((run, trial))
    places, trial_places = jax.tree.unflatten(structure, range(len(leaves)))
    best, fun, nfev, highest = sources[:4]

    def is_set(source: jaxprs.Source, place: int) -> bool:
        # No method sets ``highest``. So if that seems changed, the whole run has only passed through some choice.
        if isinstance(source, int) or isinstance(highest, int):
            return source != place
        return bool(source - highest - {place})

    if is_set(nfev, places.nfev):
        raise TypeError(f"{type(method).__name__}.update sets nfev, but the library counts evaluations. Leave it out.")
    sets_best, sets_fun = is_set(best, places.best), is_set(fun, places.fun)
    is_kept = sets_best or sets_fun or (problem.noisy and type(method).iterate is not Stepper.iterate)
    return Own(
        best=run.best if is_kept else None,
        fun=run.fun if is_kept else None,
        sets_best=sets_best,
        sets_fun=sets_fun,
        takes_part_blocks=trial_places.counted in jaxprs.merged(sources)
        or type(method).has_enough is not Stepper.has_enough,
    )
