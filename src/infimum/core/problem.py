"""An objective and the region to minimise it over."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from infimum.core.arrays import real, real_dtype
from infimum.core.domain import Domain, require_domain
from infimum.core.pytree import Node

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class Problem(Node):
    """Minimise ``fun(x, *args)`` over ``x`` in ``domain``.

    Args:
        fun: Returns a scalar. NaN counts as +inf. Wrap a function that JAX cannot trace
            in ``on_host``; pass None if every value will come through ``tell``.
        domain: A ``Box``, ``Ball`` or other domain.
        args: Further arguments of ``fun``. They are traced, so new values do not recompile.
        noisy: If true, ``fun(x, key, *args)`` is one noisy reading, and its mean is minimised.

    >>> problem = im.Problem(lambda x, c: jnp.sum((x - c) ** 2), im.Box([0, 0], [1, 1]), args=(0.3,))
    >>> problem.domain.dim
    2
    """

    fun: Any
    domain: Domain
    args: tuple[Any, ...] = ()
    noisy: bool = False

    def __post_init__(self) -> None:
        if self.fun is not None and not callable(self.fun):
            raise TypeError(f"fun must be a function of x, not {type(self.fun).__name__}.")
        require_domain("domain", self.domain)
        self._set(args=traceable_args(self.args), noisy=bool(self.noisy))

    @property
    def is_traceable(self) -> bool:
        """Whether JAX computes the objective, and so can differentiate it and batch it freely."""
        return self.fun is not None and not isinstance(self.fun, HostFunction)

    def value(self, point: Array, key: Array | None = None) -> Array:
        """The objective at a point in the domain's own coordinates."""
        if self.fun is None:
            raise TypeError("This problem has no objective: give Problem a fun, or use ask and tell.")
        noise = (key,) if self.noisy else ()
        try:
            value = self.fun(self.domain.decode(point), *noise, *self.args)
        except (TypeError, IndexError, ValueError) as error:
            if not _comes_from_tracing(error):
                raise
            raise TypeError(
                "JAX cannot trace the objective. Write it with jax.numpy and no Python branch on x, "
                "or wrap it: Problem(im.on_host(fun), domain)."
            ) from error
        return as_scalar(value)


def require_problem(problem: Any) -> None:
    """Raise unless ``problem`` is a problem."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem(fun, domain), not {type(problem).__name__}.")


def _comes_from_tracing(error: BaseException | None) -> bool:
    if error is None:
        return False
    writes_in_place = "JAX arrays are immutable" in str(error)
    return isinstance(error, _UNTRACEABLE) or writes_in_place or _comes_from_tracing(error.__cause__)


def traceable_args(args: Any) -> tuple[Any, ...]:
    """A user's ``args`` as a tuple of pytrees of arrays."""
    return tuple(jax.tree.map(_as_traceable, args if isinstance(args, tuple) else (args,)))


def _as_traceable(leaf: Any) -> Any:
    if isinstance(leaf, Array | int | float | complex):
        return leaf
    array = np.asarray(leaf)
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"args are traced, so they must be numbers or arrays, not {type(leaf).__name__}. "
            "Bind anything else to fun with functools.partial."
        )
    return array


def as_scalar(value: Any) -> Array:
    """An objective's value as a scalar of the working precision."""
    if value is None or isinstance(value, tuple | dict | str):
        raise TypeError(f"The objective must return one number, not {type(value).__name__}.")
    value = jnp.asarray(value)
    _require_one_real(value)
    return real(value).reshape(())


def _require_one_real(value: Any) -> None:
    if value.size != 1:
        raise ValueError(
            f"The objective must return one number, but returned shape {value.shape}. Reduce it, as with sum."
        )
    if value.dtype.kind in "cOUS":
        raise TypeError(f"The objective must return a real number, not {value.dtype}.")


class HostFunction:
    """A function that runs in Python, on NumPy arrays, when a compiled loop asks for it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __eq__(self, other: object) -> bool:
        return isinstance(other, HostFunction) and self.function is other.function

    def __hash__(self) -> int:
        return id(self.function)

    def __repr__(self) -> str:
        return f"on_host({self.function!r})"

    def call(self, *args: Any) -> Any:
        """Call the function now, on its own copies of the arguments."""
        value = np.asarray(self.function(*jax.tree.map(lambda leaf: np.array(leaf)[()], args)))
        _require_one_real(value)
        return value.reshape(())

    def __call__(self, *args: Any) -> Array:
        def plain(leaf: Any) -> Any:
            is_key = jnp.issubdtype(jnp.result_type(leaf), jax.dtypes.prng_key)
            return jax.random.key_data(leaf) if is_key else leaf

        def as_words(*args: Any) -> Any:
            # XLA's threads do not see a caller's enable_x64, and would round float64.
            try:
                return np.array([self.call(*jax.tree.map(_from_words, args, kinds))], dtype).view(np.uint32)
            except Exception as error:
                _RAISED[id(self.function)] = error
                raise

        dtype, args = real_dtype(), jax.tree.map(lambda leaf: jnp.asarray(plain(leaf)), args)
        kinds = jax.tree.map(lambda leaf: leaf.dtype, args)
        shape = jax.ShapeDtypeStruct((dtype.itemsize // 4,), np.uint32)
        words = jax.pure_callback(as_words, shape, *jax.tree.map(_to_words, args), vmap_method="sequential")
        return jax.lax.bitcast_convert_type(words, dtype).reshape(())


# XLA reduces an exception in a callback to text; the original waits here for host_errors.
_RAISED: dict[int, Exception] = {}


@contextlib.contextmanager
def host_errors(problem: Problem) -> Iterator[None]:
    """Raise a host objective's own exception in place of XLA's report of it."""
    name = id(getattr(problem.fun, "function", None))
    _RAISED.pop(name, None)
    try:
        yield
    except Exception as error:
        raise _RAISED.pop(name, error) from error.__cause__


def _to_words(leaf: Array) -> Array:
    return jax.lax.bitcast_convert_type(leaf, np.uint32) if _is_wide(leaf.dtype) else leaf


def _from_words(leaf: Any, dtype: np.dtype[Any]) -> Any:
    return np.array(leaf).view(dtype)[..., 0] if _is_wide(dtype) else leaf


def _is_wide(dtype: np.dtype[Any]) -> bool:
    return dtype.itemsize == 8 and dtype.kind in "iuf"


def on_host(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap an objective that JAX cannot trace: NumPy, a simulator, another process.

    It receives NumPy arrays (a noisy one gets its key as two uint32, fit to seed NumPy)
    and is called one point at a time. Gradient methods cannot use it.

    >>> import math
    >>> problem = im.Problem(im.on_host(lambda x: math.cos(x[0])), im.Box([0], [6]))
    >>> round(float(im.minimize(problem, key=0, max_evals=300).fun), 3)
    -1.0
    """
    if not callable(function):
        raise TypeError(f"on_host takes a function, not {type(function).__name__}.")
    return function if isinstance(function, HostFunction) else HostFunction(function)
