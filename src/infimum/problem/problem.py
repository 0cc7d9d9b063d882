"""An objective and the region to minimise it over."""

import contextlib
import dataclasses
import functools
from typing import Any, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from infimum.base.arrays import AnyFunction, real, zeros_like_result
from infimum.base.checks import is_traced
from infimum.base.per_run import Deferrable, varies
from infimum.base.pytree import Node, static
from infimum.engine import jaxprs, programs
from infimum.engine.tracing import call_users, trace
from infimum.problem import tables
from infimum.problem.arguments import given_args, is_static, keep_args, traceable_function
from infimum.problem.domain import Domain, require_domain
from infimum.problem.host import HostFunction, require_one_real
from infimum.problem.objectives import Elsewhere, SumOfSquares, host_of, is_fit

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class UntraceableError(TypeError):
    """The objective is not written for JAX."""


class Profile(NamedTuple):
    """What tracing an objective shows."""

    # Whether it must run a point at a time.
    is_serial: bool
    # Its operations, all and on matrices, and its largest array.
    work: int
    matrix_work: int
    largest: int
    # The residuals that it returns, or 1.
    size: int
    closes_over_tracers: bool


class Problem(Node, Deferrable):
    """Minimise ``fun(x, *args)`` over ``x`` in ``domain``.

    Args:
        fun: Returns a scalar. NaN counts as +inf. Wrap a function that JAX cannot trace
            in ``on_host``; pass None if every value will come through ``tell``.
        domain: A ``Box``, ``Ball`` or other domain.
        args: Further arguments of ``fun``. Arrays and numbers are traced, so new values do not
            recompile. Anything else, such as a string or a function, is passed as it is.
        noisy: If true, ``fun(x, key, *args)`` is one noisy reading, and its mean is minimised. If it is
            ``"common"``, the points of one block also get the same key: common random numbers.
        dtype: ``np.float32`` or ``np.float64``, for every call with this problem. By default a fit is computed in
            64 bits outside ``jit``, and all else follows JAX's setting.

    >>> problem = im.Problem(lambda x, c: jnp.sum((x - c) ** 2), im.Box([0, 0], [1, 1]), args=(0.3,))
    >>> problem.domain.dim
    2
    """

    fun: Any
    domain: Domain
    args: tuple[Any, ...] = ()
    noisy: bool | str = False
    dtype: Any = static(default=None, kw_only=True)
    # For each leaf of args, the columns of the frame that it was made from; or nothing, if none was.
    _headers: tuple[Any, ...] = static(default=(), kw_only=True)
    # What a search tells every method inside it during a step: its ``Run.centre``, and its count of evaluations.
    _centre = _clock = cast(Any, None)

    def __post_init__(self) -> None:
        if self.fun is not None and not callable(self.fun):
            raise TypeError(f"fun must be a function of x, not {type(self.fun).__name__}.")
        require_domain("domain", self.domain)
        if isinstance(self.noisy, str) and self.noisy != "common":
            raise ValueError(f'noisy must be True, False or "common", not {self.noisy!r}.')
        noisy = self.noisy if isinstance(self.noisy, str) else bool(self.noisy)
        self._set(fun=traceable_function(self.fun), noisy=noisy, dtype=checked_dtype(self.dtype))
        self._keep(self.args)
        if isinstance(self.fun, SumOfSquares) and self.fun.where is not None and self.fun.takes_key != bool(noisy):
            self._set(fun=dataclasses.replace(self.fun, takes_key=bool(noisy)))

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed."""
        if varies(changes):
            return type(self)(**{name: getattr(self, name) for name in self.__dataclass_fields__} | changes)
        return super().replace(**changes)

    def _keep(self, args: Any) -> None:
        keep_args(self, args, self.host is not None)
        headers = tuple(map(tables.header, jax.tree.leaves(given_args(self), is_leaf=is_static)))
        if any(headers) and self.host is None:
            self._set(_headers=headers)

    def with_current_data(self) -> Self:
        """A copy whose ``args`` are read again from what the user gave."""
        copy = self.replace()
        copy._set(dtype=checked_dtype(self.dtype))
        copy._keep(given_args(self))
        return copy

    @property
    def host(self) -> HostFunction | None:
        """The Python function behind the objective, if it is one."""
        return host_of(self.fun)

    @property
    def is_traceable(self) -> bool:
        """Whether JAX computes the objective, and so can differentiate it."""
        return self.fun is not None and self.host is None and not isinstance(self.fun, Elsewhere)

    @property
    def is_serial(self) -> bool:
        """Whether the objective gains nothing from a block, or would be changed by one."""
        if self.host is not None:
            return not self.host.vectorized and self.host.workers is None
        return not self.is_traceable or self.profile().is_serial

    @property
    def may_mask(self) -> bool:
        """Whether a call whose result is thrown away would go unnoticed."""
        return self.host is None and not self.is_serial

    @property
    def residual_count(self) -> int | None:
        """The number of residuals that a method can be given, if any."""
        if isinstance(self.fun, Elsewhere):
            return self.fun.residual_count
        if not isinstance(self.fun, SumOfSquares) or self.host is not None:
            return None
        return self.profile().size

    @property
    def closes_over_tracers(self) -> bool:
        """Whether the objective holds a traced value that is not among its ``args``."""
        return self.is_traceable and self.profile().closes_over_tracers

    @property
    def probed(self) -> tuple[str, ...]:
        """The fields that ``probe`` shows, for the key of a stored program."""
        return ("fun", "args") if self.is_traceable else ()

    def probe(self) -> Array:
        """One call of the objective."""
        measure = self.residuals if isinstance(self.fun, SumOfSquares) else self.value
        return measure(self.domain.anchor, jax.random.key(0, impl="threefry2x32") if self.noisy else None)

    def plain(self) -> "Problem":
        """The problem without a subclass's known answers, so that no method can see them."""
        return Problem(self.fun, self.domain, self.args, self.noisy, dtype=self.dtype, _headers=self._headers)

    def profile(self) -> Profile:
        """What tracing the objective shows. It is kept, so this is cheap to repeat."""
        return programs.derived(_profile, self if type(self) is Problem else self.plain())

    def value(self, point: Array, key: Array | None = None) -> Array:
        """The objective at a point in the domain's own coordinates."""
        if self.fun is None:
            raise TypeError("This problem has no objective: give Problem a fun, or use ask and tell.")
        if self.host is not None:
            return self.values(point[None], None if key is None else key[None], jnp.ones(1, bool))[0]
        return as_scalar(self._call(self.fun, point, key))

    def residuals(self, point: Array, key: Array | None = None) -> Array:
        """The residuals at a point, as one vector."""
        return self._call(self.fun.vector, point, key)

    def raw_residuals(self, point: Array) -> tuple[Array, Array | None]:
        """The residuals before any loss, and which of them count if some do not."""
        return self._call(self.fun.raw, point, None)

    def values(self, points: Array, keys: Array | None, wanted: Array) -> Array:
        """The objective over a block. Points that are not ``wanted`` get inf, and no call on the host."""
        if self.host is not None:
            each = jax.vmap(self.domain.decode)(points), keys
            return self.host.traced(each[: 1 + bool(self.noisy)], self.args, wanted)
        return jnp.where(wanted, self.over_block(self.value, wanted, points, keys), jnp.inf)

    def over_block(self, measure: AnyFunction, wanted: Array, *blocks: Any) -> Any:
        """``vmap(measure)``, unless the objective must see the wanted points one by one."""
        if not self.is_serial:
            return jax.vmap(measure)(*blocks)

        def one(row: Any) -> Any:
            return lax.cond(row[0], measure, lambda *args: zeros_like_result(measure, *args), *row[1:])

        return lax.map(one, (wanted, *blocks))

    def _call(self, function: AnyFunction, point: Array, key: Array | None) -> Any:
        try:
            function = function if is_fit(self.fun) else functools.partial(call_users, function)
            call = functools.partial(function, self.domain.decode(point), *[key] * bool(self.noisy))
            return tables.called(call, self.args, self._headers)
        except (TypeError, IndexError, ValueError) as error:
            if isinstance(error, tables.UnusableDataError) or not comes_from_tracing(error):
                raise
            raise UntraceableError(
                "JAX cannot trace the objective. Write it with jax.numpy and no Python branch or loop on x or args, "
                "or wrap it: Problem(im.on_host(fun), domain)."
            ) from error


def checked_dtype(dtype: Any) -> Any:
    """A problem's ``dtype`` as NumPy's, or None."""
    with contextlib.suppress(TypeError):
        if dtype is None or np.dtype(dtype) in (np.float32, np.float64):
            return None if dtype is None else np.dtype(dtype)
    raise ValueError(f"dtype must be np.float32, np.float64 or None, not {dtype!r}.")


def _profile(problem: Problem) -> Profile:
    jaxpr = trace(lambda problem: problem.probe(), problem).jaxpr  # A new function, of which JAX has no old trace.
    return Profile(
        is_serial=jaxprs.is_serial(jaxpr),
        work=jaxprs.work(jaxpr),
        matrix_work=jaxprs.work(jaxpr, only_matrices=True),
        largest=jaxprs.largest_array(jaxpr),
        size=jaxpr.out_avals[0].size,
        closes_over_tracers=is_traced(jaxpr.consts),
    )


def require_problem(problem: Any) -> None:
    """Raise unless ``problem`` is a problem."""
    if varies(problem):
        raise TypeError("A problem with a PerRun input is for study. To batch minimize, use jax.vmap.")
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem(fun, domain), not {type(problem).__name__}.")


def comes_from_tracing(error: BaseException | None) -> bool:
    """Whether it says that a function is not written for JAX."""
    if error is None:
        return False
    writes_in_place = "JAX arrays are immutable" in str(error)
    return isinstance(error, _UNTRACEABLE) or writes_in_place or comes_from_tracing(error.__cause__)


def as_scalar(value: Any) -> Array:
    """An objective's value as a scalar of the working precision."""
    if value is None or isinstance(value, tuple | dict | str):
        raise TypeError(f"The objective must return one number, not {type(value).__name__}.")
    value = value if isinstance(value, np.ndarray) else jnp.asarray(value)  # JAX would wrap a large integer around.
    require_one_real(value)
    return real(value).reshape(())
