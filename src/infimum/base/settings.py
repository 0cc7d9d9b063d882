"""Settings that hold only while the library itself runs. None is global."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax

F = TypeVar("F", bound=Callable[..., Any])

_STRAIGHT = contextvars.ContextVar("straight", default=False)


def lenient(function: F) -> F:
    """Run under JAX's default rules of promotion and transfer, whatever a user has made stricter."""

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"), jax.transfer_guard("allow"):
            return function(*args, **kwargs)

    return wrapped  # type: ignore[return-value]


def in_thread(function: F) -> F:
    """``function`` with the caller's precision, which is local to a thread, for a worker to run."""
    is_x64 = jax.dtypes.canonicalize_dtype(float).itemsize == 8

    def wrapped(*args: Any) -> Any:
        with jax.enable_x64(is_x64):
            return function(*args)

    return lenient(wrapped)  # type: ignore[return-value]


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
