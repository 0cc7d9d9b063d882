"""All that leans on XLA's options, on its version or on JAX's experimental interfaces."""

import contextlib
import copyreg
import enum
import functools
import itertools
import re
import weakref
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.experimental.layout import Layout
from jax.experimental.xla_metadata import set_xla_metadata

from infimum.base.arrays import T

# The mark of ``marked_as_kernel`` is no public interface, so it is used only where it gains and was tested.
HAS_KERNEL_MARK = jaxlib.__version__ == "0.10.2"
# Later versions refuse a ``shard_map`` over no axis.
HAS_EMPTY_SHARD_MAP = jax.__version__.startswith("0.10.")
_HAS_OLD_EMITTERS = jaxlib.__version__.startswith("0.10.")
# jaxlib 0.10.2 and 0.11.2 compute arctan wrongly in vectors of 512 bits, or crash. Only the former was checked further.
_WRONG_IF_WIDE = {"atan", "atan2"}
_HAS_WIDE_VECTORS = not jaxlib.__version__.startswith("0.11.")
_HARMFUL_TO_LANES = (
    "cse_barrier_expander",  # Barriers must outlive fusion.
    "small-while-loop-hoisting",  # It hands loops to an emitter that rejects barriers.
    "while-loop-invariant-code-motion",  # It would run conditional work at every step.
)
# The custom calls that a loaded program is known to find: those that XLA compiles away, and LAPACK's.
_LOADS = re.compile(r"mhlo\.\w+|xla\.sdy\.\w+|Sharding|SPMD\w+|lapack_\w+")
_TRACES = itertools.count()
# JAX 0.12.2 knows this mark by identity, but pickles a copy. A loaded program's results would then fit no loop.
copyreg.pickle(type(Layout.AUTO), lambda _: (getattr, (Layout, "AUTO")))


class Tuning(enum.Flag):
    """What a program asks of the compiler, if it is compiled for a CPU."""

    NONE = 0
    LANES = enum.auto()  # Its runs lie along vector lanes.
    ONE_CORE = enum.auto()  # It has a core to itself, or too little work to share.
    SMALL = enum.auto()  # A library's fusion would cost more than it gains, and cannot be part of one kernel.
    QUICK = enum.auto()  # Its calls cost more than its kernels, so what counts is the time to compile.
    UNOPTIMISED = enum.auto()  # Its kernels are so small that LLVM need not even optimise them.
    TILE = LANES | ONE_CORE
    ONCE = QUICK | UNOPTIMISED  # It takes less time to run than to compile.


def options(tuning: Tuning, primitives: Any = ()) -> dict[str, Any]:
    """XLA's options for a CPU, for a program that holds these primitives, by name."""
    chosen: dict[str, Any] = {}
    passes = list(_HARMFUL_TO_LANES) if Tuning.LANES in tuning else []
    if Tuning.ONE_CORE in tuning:
        passes.append("cpu-parallel-task-assigner")
    if passes:
        chosen["xla_disable_hlo_passes"] = ",".join(passes)
    if Tuning.LANES in tuning and _HAS_WIDE_VECTORS and _WRONG_IF_WIDE.isdisjoint(primitives):
        chosen["xla_cpu_prefer_vector_width"] = 512
    if "fft" in primitives:  # It can hang, by waiting for the pool of threads that it runs on.
        chosen["xla_cpu_multi_thread_eigen"] = False
    if Tuning.SMALL in tuning and HAS_KERNEL_MARK:
        chosen["xla_cpu_experimental_ynn_fusion_type"] = ""
    if Tuning.QUICK in tuning and _HAS_OLD_EMITTERS:
        chosen["xla_cpu_use_fusion_emitters"] = False
    if Tuning.UNOPTIMISED in tuning:
        chosen["xla_backend_optimization_level"] = 0
    return chosen


def serialised(executable: Any, text: str) -> tuple[bytes, bool]:
    """A compiled program as bytes, and whether it calls LAPACK. It raises for one that may not load."""
    calls = re.findall(r"""custom_call @"?([^"(]+)""", text)
    if not all(map(_LOADS.fullmatch, calls)):  # A callback, for one, is compiled in by its address.
        raise ValueError(f"Not known to load: {calls}")
    return serialize_executable.serialize(executable)[0], "lapack" in str(calls)


def loaded(payload: bytes, calls_lapack: bool, inputs: Any, outputs: Any, devices: Any) -> Any:
    """The inverse of ``serialised``, given the structures of the arguments and the result."""
    if calls_lapack:  # It crashes unless jaxlib has looked LAPACK up, which lowering any factorisation makes it do.
        jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))
    return serialize_executable.deserialize_and_load(payload, inputs, outputs, devices[0].client, devices)


def marked_as_kernel(value: T) -> T:
    """Mark the results of a jitted call, as XLA marks a small loop that it will compile as one kernel."""
    return set_xla_metadata(value, xla_cpu_small_call="true", inlineable="false")


def tracing_afresh() -> contextlib.AbstractContextManager[Any]:
    """The tag is part of every key to JAX's caches, which would otherwise give old traces of loops and helpers."""
    return set_xla_metadata(trace=next(_TRACES))


def drop_copy(array: Any) -> None:
    """Have JAX forget its copy of a NumPy array, by the callback with which it would when the array dies."""
    for reference in weakref.getweakrefs(array):
        if (callback := reference.__callback__) is not None and callback in _callbacks_of_copies():
            callback(reference)


@functools.cache
def _callbacks_of_copies() -> list[Any]:
    array = np.zeros(2)
    _ = jax.make_jaxpr(lambda: array)()  # The copy lasts only as long as a trace that holds it.
    return [reference.__callback__ for reference in weakref.getweakrefs(array)]


def from_all_processes(array: Any) -> Any:
    """Every process's array, along a new first axis."""
    from jax.experimental.multihost_utils import process_allgather

    return process_allgather(array)
