"""All that leans on XLA's options, on its version or on JAX's experimental interfaces."""

import contextlib
import enum
import functools
import gc
import math
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
import jaxlib
from jax import lax

from infimum.base import checks, jaxprs

T = TypeVar("T")

# The mark of ``as_one_kernel`` is no public interface, so it is used only where it gains and was tested.
HAS_KERNEL_MARK = jaxlib.__version__ == "0.10.2"
# Later versions refuse a ``shard_map`` over no axis.
HAS_EMPTY_SHARD_MAP = jax.__version__.startswith("0.10.")
_HAS_OLD_EMITTERS = jaxlib.__version__.startswith("0.10.")
_HARMFUL_TO_LANES = (
    "cse_barrier_expander",  # Barriers must outlive fusion.
    "small-while-loop-hoisting",  # It hands loops to an emitter that rejects barriers.
    "while-loop-invariant-code-motion",  # It would run conditional work at every step.
)
# A program takes about two of the process's memory maps for each kernel. With fewer free, the old ones are dropped.
_SPARE_MAPS = 6000
# With fewer than this even then, compiling could crash.
_FEWEST_MAPS = 1000
# jaxlib can crash if one thread adds to a function's cache while another compares its keys in Python, as a problem's
# are. A call that is traced changes that cache every time.
DISPATCH = threading.RLock()


class Tuning(enum.Flag):
    """What a program for the CPU asks of the compiler."""

    NONE = 0
    LANES = enum.auto()  # Its runs lie along vector lanes.
    ONE_CORE = enum.auto()  # It has a core to itself, or too little work to share.
    OWN_FFT = enum.auto()  # XLA's FFT can hang, by waiting for the pool that it runs on.
    SMALL = enum.auto()  # A library's fusion would cost more than it gains, and cannot be part of one kernel.
    QUICK = enum.auto()  # Its calls cost more than its kernels, so what counts is the time to compile.
    UNOPTIMISED = enum.auto()  # Its kernels are so small that LLVM need not even optimise them.


def options(tuning: Tuning) -> dict[str, Any]:
    """XLA's options for a CPU."""
    chosen: dict[str, Any] = {}
    passes = list(_HARMFUL_TO_LANES) if Tuning.LANES in tuning else []
    if Tuning.ONE_CORE in tuning:
        passes.append("cpu-parallel-task-assigner")
    if passes:
        chosen["xla_disable_hlo_passes"] = ",".join(passes)
    if Tuning.LANES in tuning:
        chosen["xla_cpu_prefer_vector_width"] = 512
    if Tuning.OWN_FFT in tuning:
        chosen["xla_cpu_multi_thread_eigen"] = False
    if Tuning.SMALL in tuning and HAS_KERNEL_MARK:
        chosen["xla_cpu_experimental_ynn_fusion_type"] = ""
    if Tuning.QUICK in tuning and _HAS_OLD_EMITTERS:
        chosen["xla_cpu_use_fusion_emitters"] = False
    if Tuning.UNOPTIMISED in tuning:
        chosen["xla_backend_optimization_level"] = 0
    return chosen


def tuning_for(jaxpr: Any) -> Tuning:
    """What the operations of a function call for."""
    return Tuning.OWN_FFT if any(eqn.primitive.name == "fft" for eqn in jaxprs.equations(jaxpr)) else Tuning.NONE


def jit(function: Callable[..., T], tuning: Tuning = Tuning.NONE, **keywords: Any) -> Any:
    """``jax.jit`` for one of the library's large programs. Give a ``tuning`` only if it will run on a CPU."""

    @functools.wraps(function)
    def program(*args: Any, **kwargs: Any) -> T:
        _make_room()  # Only tracing runs this, and so only a program that is new.
        return function(*args, **kwargs)

    return jax.jit(program, compiler_options=options(tuning) or None, **keywords)


_PROGRAM_CACHES: list[Any] = []


def program_cache(function: Callable[..., T]) -> Callable[..., T]:
    """``functools.lru_cache`` for what holds compiled code, which is emptied when memory maps run short."""
    _PROGRAM_CACHES.append(functools.lru_cache(maxsize=64)(function))
    return _PROGRAM_CACHES[-1]


@program_cache
def tuned(function: Callable[..., T], tuning: Tuning, *static: str) -> Any:
    """``jit(function, tuning)``, kept for the next call."""
    return jit(function, tuning, static_argnames=static)


def once(function: Callable[..., T], *args: Any) -> T:
    """``jax.jit(function)(*args)``, for a program that takes less time to run than to compile."""
    is_tuned = jax.default_backend() == "cpu" and not checks.is_tracing(args)
    return tuned(function, Tuning.QUICK | Tuning.UNOPTIMISED if is_tuned else Tuning.NONE)(*args)


def _free_maps() -> float:
    with contextlib.suppress(OSError, ValueError):
        return int(Path("/proc/sys/vm/max_map_count").read_text()) - Path("/proc/self/maps").read_bytes().count(b"\n")
    return math.inf


def _make_room() -> None:
    """XLA crashes when Linux refuses it a memory map."""
    if _free_maps() < _SPARE_MAPS:
        for cache in _PROGRAM_CACHES:
            cache.cache_clear()
        jax.clear_caches()
        gc.collect()
        if _free_maps() < _FEWEST_MAPS:
            raise MemoryError("This process has too few memory maps left to compile. Raise Linux's vm.max_map_count.")


def as_one_kernel(value: T) -> T:
    """Mark the results of a jitted call, as XLA marks a small loop that it will compile as one kernel."""
    from jax.experimental.xla_metadata import set_xla_metadata

    return set_xla_metadata(value, xla_cpu_small_call="true", inlineable="false")


def from_all_processes(array: Any) -> Any:
    """Every process's array, along a new first axis."""
    from jax.experimental.multihost_utils import process_allgather

    return process_allgather(array)


def one_matrix_at_a_time(compute: Callable[[], T]) -> T:
    """``compute()``, with each batched call of LAPACK made a loop.

    jaxlib hands the parts of a batch to XLA's pool of threads, and waits for them on a thread of that same pool.
    Once as many calls wait as there are cores, they wait for ever. A single matrix is never handed over.
    """
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()
    traced = _unbatched(traced)
    return jax.tree.unflatten(jax.tree.structure(shapes), jax.core.eval_jaxpr(traced.jaxpr, traced.consts))


def _batch_shape(eqn: Any) -> tuple[int, ...]:
    if eqn.primitive.name not in jaxprs.LAPACK:
        return ()
    return tuple(max((var.aval.shape for var in eqn.invars), key=len)[:-2])


def _unbatched(value: Any) -> Any:
    """A jaxpr, or an equation's parameter that may hold some."""
    if isinstance(value, tuple):
        items = [_unbatched(item) for item in value]
        is_same = all(new is old for new, old in zip(items, value, strict=True))
        return value if is_same else getattr(type(value), "_make", tuple)(items)
    if not hasattr(value, "eqns") or not any(math.prod(_batch_shape(eqn)) > 1 for eqn in jaxprs.equations(value)):
        return value
    if getattr(value, "jaxpr", value) is not value:
        return value.replace(jaxpr=_unbatched(value.jaxpr))
    return value.replace(eqns=[_unbatched_equation(eqn) for eqn in value.eqns])


def _unbatched_equation(eqn: Any) -> Any:
    batch = _batch_shape(eqn)
    if math.prod(batch) <= 1:
        return eqn.replace(params={name: _unbatched(value) for name, value in eqn.params.items()})

    @jax.jit
    def in_turn(*arrays: Any) -> Any:
        rows = [array.reshape(math.prod(batch), *array.shape[len(batch) :]) for array in arrays]
        found = lax.map(lambda row: eqn.primitive.bind(*row, **eqn.params), rows)
        return jax.tree.map(lambda array: array.reshape(*batch, *array.shape[1:]), found)

    (call,) = jax.make_jaxpr(in_turn)(*(var.aval for var in eqn.invars)).eqns
    return call.replace(invars=eqn.invars, outvars=eqn.outvars)
