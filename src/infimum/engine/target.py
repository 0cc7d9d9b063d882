"""Where a computation runs, and under which of JAX's settings."""

import contextlib
import contextvars
import math
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax import lax

from infimum.base.arrays import T
from infimum.base.machine import memory_limit, usable_cores
from infimum.base.settings import is_branch_free, lenient

# JAX's settings that are local to a thread and change a program. ``lenient`` fixes the others.
_SETTINGS = "enable_x64", "default_matmul_precision", "default_device", "default_prng_impl", "threefry_partitionable"


class Target(NamedTuple):
    """The devices, the precision and the other settings that a program is compiled for.

    An accelerator's programs are branch-free: they compute and mask what a CPU would skip.
    """

    devices: tuple[Any, ...]
    is_branch_free: bool
    settings: tuple[Any, ...]
    mesh: Any

    @classmethod
    def on(cls, devices: Sequence[Any] | None) -> "Target":
        """For a user's ``devices``, which are checked; or else the default device, or all local ones."""
        if devices is None:
            chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
            devices = [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)
        is_list = isinstance(devices, Sequence) and all(isinstance(device, jax.Device) for device in devices)
        if not is_list or not devices or any(device.process_index != jax.process_index() for device in devices):
            raise ValueError("devices must be a list of this process's devices, as from jax.local_devices().")
        return cls._of(dict.fromkeys(devices))

    @classmethod
    def of(cls, *inputs: Any) -> "Target":
        """Where JAX would compute with these inputs, none of which is traced."""
        return cls.at(map(placement, jax.tree.leaves(inputs)))

    @classmethod
    def at(cls, places: Any) -> "Target":
        """The same, from each input's ``placement``."""
        for place in filter(None, places):
            return cls._of(place.mesh.devices.flat if hasattr(place, "mesh") else place.device_set)
        return cls._of(cls.on(None).devices[:1])

    @classmethod
    def _of(cls, devices: Any) -> "Target":
        devices = tuple(devices)  # Tests ask for the branch-free variant on a CPU.
        return cls(
            devices, is_branch_free() or devices[0].platform != "cpu", settings(), jax.sharding.get_abstract_mesh()
        )

    @property
    def platform(self) -> str:
        return str(self.devices[0].platform)

    @property
    def threads(self) -> int:
        """The calls at once that keep each device busy."""
        return math.ceil(usable_cores() / len(self.devices)) if self.platform == "cpu" else 1

    @property
    def tile_bytes(self) -> float:
        """What a tile may take: a quarter of a device's memory, or of a core's share of the machine's."""
        if self.platform == "cpu":
            return memory_limit() / (os.cpu_count() or 1) / 4
        try:
            return float(self.devices[0].memory_stats()["bytes_limit"]) / 4
        except (KeyError, TypeError, RuntimeError):  # A device that is only compiled for has no statistics.
            return 2**32


# Set while a program is traced. It is None inside a user's ``jit``, whose platform is not known yet.
COMPILING_FOR: contextvars.ContextVar[Target | None] = contextvars.ContextVar("compiling_for", default=None)


def placement(leaf: Any) -> Any:
    """The sharding that an array is committed to, or that a shape names; or None."""
    return leaf.sharding if getattr(leaf, "committed", isinstance(leaf, jax.ShapeDtypeStruct)) else None


def settings() -> tuple[Any, ...]:
    """This thread's."""
    return tuple(getattr(jax.config, f"jax_{name}") for name in _SETTINGS)


def in_thread(function: Callable[..., T]) -> Callable[..., T]:
    """``function`` with the caller's settings, for another thread to run, or for later."""
    values, context = settings(), contextvars.copy_context()

    def wrapped(*args: Any) -> T:
        with contextlib.ExitStack() as stack:
            for name, value in zip(_SETTINGS, values, strict=True):
                stack.enter_context(getattr(jax, name)(value))
            return context.copy().run(lenient(function), *args)

    return wrapped


def by_platform(usual: Callable[..., T], *inputs: Any, **others: Callable[..., T]) -> T:
    """``usual(*inputs)``, or the function named for the platform that the program is in the end compiled for."""
    return lax.platform_dependent(*inputs, default=usual, **others)


def has_float64() -> bool:
    """Whether the default device computes in 64 bits. A TPU only imitates them."""
    return Target.on(None).platform in ("cpu", "gpu")


def is_cpu_default() -> bool:
    """Whether a program that is being traced will most likely be compiled for a CPU."""
    return jax.default_backend() == "cpu"
