"""Settings that hold only while the library itself runs. None is global."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax

F = TypeVar("F", bound=Callable[..., Any])

_STRAIGHT = contextvars.ContextVar("straight", default=False)


class Context(NamedTuple):
    """JAX's settings that are local to a thread and change a program, and so are part of any key to one."""

    is_x64: bool
    matmul_precision: Any
    device: Any

    @classmethod
    def current(cls) -> "Context":
        config: Any = jax.config
        return cls(config.jax_enable_x64, config.jax_default_matmul_precision, config.jax_default_device)


class Debugging(NamedTuple):
    """The user's debugging switches."""

    debug_nans: bool
    debug_infs: bool
    disable_jit: bool

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        with jax.debug_nans(self.debug_nans), jax.debug_infs(self.debug_infs), jax.disable_jit(self.disable_jit):
            yield


_DEBUGGING: contextvars.ContextVar[Debugging | None] = contextvars.ContextVar("debugging", default=None)


def users_debugging() -> Debugging:
    """The switches as they were when the user called the library."""
    config: Any = jax.config
    return _DEBUGGING.get() or Debugging(config.jax_debug_nans, config.jax_debug_infs, config.jax_disable_jit)


def lenient(function: F) -> F:
    """Run under JAX's default rules of promotion, transfer and debugging, whatever a user has made stricter.

    Unless the user chose a precision, matrix products have the full one. Batching turns an objective's
    products with a vector into those, which an accelerator would round more coarsely.
    """

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        token = _DEBUGGING.set(users_debugging())
        try:
            with (
                jax.numpy_rank_promotion("allow"),
                jax.numpy_dtype_promotion("standard"),
                jax.transfer_guard("allow"),
                jax.default_matmul_precision(Context.current().matmul_precision or "highest"),
                Debugging(False, False, False).applied(),
            ):
                return function(*args, **kwargs)
        finally:
            _DEBUGGING.reset(token)

    return wrapped  # type: ignore[return-value]


def without_mesh(function: F) -> F:
    """Run outside any mesh that the user has set, for a call that shards its own work."""

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with contextlib.nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None):
            return function(*args, **kwargs)

    return wrapped  # type: ignore[return-value]


def in_thread(function: F) -> F:
    """``function`` with the caller's ``Context``, for a worker to run."""
    context = Context.current()

    def wrapped(*args: Any) -> Any:
        with (
            jax.enable_x64(context.is_x64),
            jax.default_matmul_precision(context.matmul_precision),
            jax.default_device(context.device),
        ):
            return lenient(function)(*args)

    return wrapped  # type: ignore[return-value]


def is_straight() -> bool:
    """Whether the code being traced is an accelerator's form, which masks work that a CPU would skip."""
    return _STRAIGHT.get()


@contextlib.contextmanager
def straight(is_on: bool = True) -> Iterator[None]:
    """Trace an accelerator's form. JAX's caches do not see this, so call no jitted step inside."""
    token = _STRAIGHT.set(is_on)
    try:
        yield
    finally:
        _STRAIGHT.reset(token)
