"""Objectives that run in Python: one point at a time, vectorised, or on workers."""

import collections
import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from infimum.base import checks
from infimum.base.arrays import AnyFunction, indexed, real_dtype
from infimum.base.data import as_array, is_pandas, widened
from infimum.base.per_run import as_numbers
from infimum.problem import pools
from infimum.problem.arguments import host_arguments, traceable_args
from infimum.problem.watching import open_watch

_RESULT = "The result of an on_host function"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class HostFunction:
    """A function that runs in Python, on NumPy arrays. With ``is_vector`` it returns residuals or constraints.

    ``terms(result, args)``, if given, stands for each result. It runs here, and not on a worker.
    If it ``is_fit``, narrow and unsigned integers among its arguments are widened.
    """

    function: AnyFunction
    vectorized: bool = False
    workers: Any = None
    is_vector: bool = False
    terms: Any = None
    is_fit: bool = False
    runs_on_host = True

    def _identity(self) -> tuple[Any, ...]:
        return id(self.function), self.vectorized, self.workers, self.is_vector, self.terms, self.is_fit

    def __eq__(self, other: object) -> bool:
        return isinstance(other, HostFunction) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return id(self.function)

    def __repr__(self) -> str:
        return f"on_host({self.function!r})"

    @property
    def width(self) -> int:
        """The number of calls that can run at once."""
        return pools.width(self.workers)

    def fill(self, found: dict[int, Any], each: tuple[Any, ...], shared: tuple[Any, ...], rows: list[int]) -> None:
        """Put the result for each of ``rows`` in ``found`` as it comes, so that an exception loses none.

        The arguments in ``each`` have the points along their first axis. Every call gets its own copies.
        """
        if self.is_fit and (wide := widened(shared, "iu")) is not shared:
            known = len(found)
            try:
                return self._fill(found, each, wide, rows)
            except Exception:  # It may need the types as given, as a compiled library does.
                if len(found) > known:
                    raise
        return self._fill(found, each, shared, rows)

    def _fill(self, found: dict[int, Any], each: tuple[Any, ...], shared: tuple[Any, ...], rows: list[int]) -> None:
        (leaves, structure), watch = jax.tree.flatten(each), open_watch(self.function)
        groups: list[Any] = rows
        if watch:
            watch.points += len(rows)
        if self.vectorized:
            groups = [group for group in np.array_split(rows, self.width) if len(group)]

        def task(group: Any) -> tuple[Any, ...]:
            own = jax.tree.unflatten(structure, [_copy(leaf[group]) for leaf in leaves])
            # The function may write to its arrays, which the next call and ``terms`` would then read.
            is_last = len(groups) == 1 and not self.is_fit
            return *own, *(shared if is_last else jax.tree.map(self._copied, shared))

        def keep(task: int, result: Any) -> None:
            if watch:
                watch.see_result(result)
            if self.terms is not None:
                result = self.terms(result, shared)
            if self.vectorized:
                found.update(zip(groups[task].tolist(), self._rows(result, len(groups[task])), strict=True))
            else:
                found[groups[task]] = self._row(result)

        pools.run(self.workers, self.function, map(task, groups), keep)
        if watch:
            for row in rows:
                watch.see_point(np.concatenate([np.ravel(leaf[row]) for leaf in jax.tree.leaves(each[0])]), found[row])

    def _copied(self, leaf: Any) -> Any:
        return leaf.copy() if isinstance(leaf, np.ndarray) or (self.is_fit and is_pandas(leaf)) else leaf

    def at(self, x: Any, args: Any) -> Any:
        """The result for one point."""
        found: dict[int, Any] = {}
        self.fill(found, (indexed(jax.tree.map(np.asarray, x), None),), host_arguments(args), [0])
        return found[0]

    def fill_in_turn(
        self, found: dict[int, Any], each: Any, args: Any, rows: list[int], is_enough: Callable[[Any], bool]
    ) -> None:
        """``fill``, a call for each point with its own copy of ``args``, until ``is_enough`` holds of a result."""
        leaves, structure = jax.tree.flatten(each)
        for row in rows:
            shared = host_arguments(args) if args else ()
            if self.vectorized or self.workers is not None or self.is_fit:
                self.fill(found, each, shared, [row])
            else:  # The same, in less time than a cheap objective takes.
                own = jax.tree.unflatten(structure, [_copy(leaf[row]) for leaf in leaves])
                found[row] = self._row(self.function(*own, *shared))
            if is_enough(found[row]):
                break

    def _row(self, result: Any) -> Any:
        if self.is_vector:
            return np.concatenate([part.ravel() for part in real_parts(result)], dtype=np.float64)
        if isinstance(result, float):
            return result
        value = as_array(_RESULT, result)
        require_one_real(value)
        return float(value.reshape(()))

    def _rows(self, result: Any, count: int) -> Any:
        leaves = real_parts(result) if self.is_vector else [as_array(_RESULT, result)]
        for leaf in leaves:
            if leaf.shape[:1] != (count,) or not (self.is_vector or leaf.size == count):
                raise ValueError(
                    f"A vectorized objective must return one result for each of its {count} points, along the "
                    f"first axis, but returned shape {leaf.shape}. Reduce over the other axes, as with sum(axis=1)."
                )
        if self.is_vector:
            return np.concatenate([leaf.reshape(count, -1) for leaf in leaves], axis=1, dtype=np.float64)
        require_one_real(leaves[0][:1])
        return leaves[0].reshape(count).astype(np.float64).tolist()

    def traced(self, each: tuple[Any, ...], shared: tuple[Any, ...], wanted: Array, size: int | None = None) -> Array:
        """The values at the ``wanted`` points of a block, from inside a compiled program; inf at the others.

        A vector is returned whole if its ``size`` is given, and otherwise as its sum of squares.
        """

        def as_words(wanted: Any, *arrays: Any) -> Any:
            # XLA's threads do not see a caller's enable_x64, and would round float64.
            each, shared = jax.tree.map(_from_words, arrays, kinds)
            found: dict[int, Any] = {}
            with jax.enable_x64(dtype.itemsize == 8):
                remembering_errors(self.fill)(found, each, host_arguments(shared), np.flatnonzero(wanted).tolist())
            values = np.full(shape, np.inf, dtype)
            with np.errstate(over="ignore"):
                for row, value in found.items():
                    values[row] = value @ value if self.is_vector and size is None else value
            return values[..., None].view(np.uint32)

        dtype, arrays = real_dtype(), jax.tree.map(lambda leaf: jnp.asarray(as_numbers(leaf)), (each, shared))
        kinds, shape = jax.tree.map(lambda leaf: leaf.dtype, arrays), (len(wanted), *([size] if size else []))
        result = jax.ShapeDtypeStruct((*shape, dtype.itemsize // 4), np.uint32)
        bits = jax.tree.map(_to_words, _without_slopes(arrays))
        words = jax.pure_callback(as_words, result, wanted, *bits, vmap_method="sequential")
        return jax.lax.bitcast_convert_type(words, dtype).reshape(shape)

    def __call__(self, x: Any, *args: Any) -> Array:
        block = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], x)
        return self.traced((block,), traceable_args(args, is_for_host=True), np.ones(1, bool))[0]  # type: ignore[arg-type]


def real_parts(result: Any) -> list[Any]:
    """Each array of a result; a complex one as its two parts, as in ``SumOfSquares``."""
    arrays = (as_array(_RESULT, leaf) for leaf in jax.tree.leaves(result))
    parts = [part for array in arrays for part in ([array.real, array.imag] if array.dtype.kind == "c" else [array])]
    if not any(part.size for part in parts):
        raise ValueError("residuals must return at least one number. Keep NaN in place of dropping it, and use where=.")
    return parts


def _copy(leaf: Any) -> Any:
    return np.array(leaf)[()]


def require_one_real(value: Any) -> None:
    """Raise unless an objective's value is one real number."""
    if value.size != 1:
        raise ValueError(
            f"The objective must return one number, but returned shape {value.shape}. Reduce it, as with sum."
        )
    if value.dtype.kind in "cOUS":
        raise TypeError(f"The objective must return a real number, not {value.dtype}.")


# XLA reduces an exception in a callback to text; the original waits here for host_errors.
_RAISED: collections.deque[Exception] = collections.deque(maxlen=8)


def remembering_errors(function: AnyFunction) -> AnyFunction:
    """``function``, for a callback whose exceptions ``host_errors`` should raise."""

    def wrapped(*args: Any) -> Any:
        try:
            return function(*args)
        except Exception as error:
            _RAISED.append(error)
            raise

    return wrapped


@contextlib.contextmanager
def host_errors() -> Iterator[None]:
    """Raise a host function's own exception in place of XLA's report of it."""
    try:
        yield
    except Exception as report:
        for error in reversed(list(_RAISED)):
            if type(error).__name__ in str(report) and str(error) in str(report):
                _RAISED.clear()
                raise error from report.__cause__
        raise


@jax.custom_jvp
def _without_slopes(arrays: Any) -> Any:
    """JAX would take the derivative of their bits to be 0."""
    return arrays


@_without_slopes.defjvp
def _refuse_slopes(*_: Any) -> Any:
    raise ValueError("JAX cannot differentiate an on_host function. Use a method that needs no gradient.")


def _to_words(leaf: Array) -> Array:
    return jax.lax.bitcast_convert_type(leaf, np.uint32) if _is_wide(leaf.dtype) else leaf


def _from_words(leaf: Any, dtype: np.dtype[Any]) -> Any:
    return np.array(leaf).view(dtype)[..., 0] if _is_wide(dtype) else np.asarray(leaf)


def _is_wide(dtype: np.dtype[Any]) -> bool:
    return dtype.itemsize == 8 and dtype.kind in "iuf"


def on_host(function: AnyFunction, *, vectorized: bool = False, workers: Any = None) -> AnyFunction:
    """Wrap an objective that JAX cannot trace: NumPy, a simulator, another process.

    It receives NumPy arrays (a noisy one gets its key as two uint32, fit to seed NumPy), and
    is called exactly ``nfev`` times, but for the check of a ``state`` that a search goes on from.
    Gradient methods cannot use it.

    Args:
        vectorized: The function takes points along a first axis, and returns a value for each.
        workers: A number of processes to evaluate a block on, or a ``map``-like callable such
            as an executor's. For a given ``batch``, results do not depend on it.

    >>> import math
    >>> problem = im.Problem(im.on_host(lambda x: math.cos(x[0])), im.Box([0], [6]))
    >>> round(float(im.minimize(problem, key=0, max_evals=300).fun), 3)
    -1.0
    """
    if not callable(function):
        raise TypeError(f"on_host takes a function, not {type(function).__name__}.")
    if workers is not None and not callable(workers):
        if isinstance(workers, bool) or not isinstance(workers, int | np.integer):
            raise TypeError(f"workers must be a number of processes or a function like executor.map, not {workers!r}.")
        workers = checks.size("workers", workers)
    if isinstance(function, HostFunction):
        return function if workers is None and not vectorized else HostFunction(function.function, vectorized, workers)
    return HostFunction(function, bool(vectorized), workers)
