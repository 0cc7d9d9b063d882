"""The one way to compile. A program is looked for in this process, then in the store, and only then compiled.

In each function here, ``args`` are pytrees whose numbers are traced. Keywords go to the function as they are, and a
new value of one makes a new program.
"""

import functools
import gc
import threading
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from infimum.base.arrays import AnyFunction, T
from infimum.base.checks import is_tracing
from infimum.base.machine import free_memory_maps
from infimum.base.settings import EDITION, is_branch_free
from infimum.engine import jaxprs, keys, store, xla
from infimum.engine.target import COMPILING_FOR, Target, placement
from infimum.engine.tracing import SHARED_TRACES, WARNED, Shapes, SharedTraces, flatten
from infimum.engine.xla import Tuning

# A program takes about two of the process's memory maps for each kernel. With fewer free, the old ones are dropped.
_SPARE_MAPS = 6000
# With fewer than this even then, compiling or loading could crash.
_FEWEST_MAPS = 1000
# A function, and its trace for as long as JAX keeps that.
_NOTHING, _IN_JAXS_CACHE = jax.jit(lambda: None), weakref.WeakSet[Any]()


class _Call(NamedTuple):
    """All that decides a program, but for its target."""

    function: AnyFunction
    args: tuple[Shapes, ...]
    static: tuple[tuple[str, Any], ...]
    tuning: Tuning = Tuning.NONE
    donated: int | None = None

    def jitted(self, target: Target | None) -> Any:
        """It takes a list of leaves for each argument.

        So jaxlib's caches never compare two problems in Python, which can crash them if another thread is adding one.
        """

        def flat(*leaves: list[Any]) -> Any:
            _make_room()
            token = COMPILING_FOR.set(target)
            try:
                args = (shapes.structure.unflatten(own) for shapes, own in zip(self.args, leaves, strict=True))
                return self.function(*args, **dict(self.static))
            finally:
                COMPILING_FOR.reset(token)

        flat.__name__ = self.function.__name__
        # Without its unused arguments, the text of a program would not say which of them it reads.
        return jax.jit(flat, keep_unused=True, donate_argnums=self.donated)


@functools.lru_cache(maxsize=256)
def _slot(*key: Any) -> tuple[Any, list[Any]]:
    return threading.RLock(), []


def _once(key: tuple[Any, ...], make: Callable[[], T]) -> T:
    """``make()``, once for a key. A second thread waits for the first."""
    if not _IN_JAXS_CACHE:  # The user has called ``jax.clear_caches()``, and means ours too.
        _slot.cache_clear()
        with jax.check_tracer_leaks(False):  # It would bypass the cache.
            _IN_JAXS_CACHE.add(_NOTHING.trace().jaxpr.jaxpr)
    lock, made = _slot(*key)
    with lock:
        if not made:
            made.append(make())
    return made[0]


def forget() -> None:
    """Drop every trace and program that this process holds, JAX's own too."""
    _slot.cache_clear()
    jax.clear_caches()
    gc.collect()


def _make_room() -> None:
    """XLA crashes when Linux refuses it a memory map."""
    if free_memory_maps() < _SPARE_MAPS:
        forget()
        if free_memory_maps() < _FEWEST_MAPS:
            raise MemoryError("This process has too few memory maps left to compile. Raise Linux's vm.max_map_count.")


def run(function: Callable[..., T], *args: Any, tuning: Tuning = Tuning.NONE, **static: Any) -> T:
    """``function(*args, **static)`` as a compiled program, or inside a user's ``jit`` as part of theirs."""
    leaves, call = _flattened(function, args, static, tuning)
    if is_tracing(leaves) or jax.sharding.get_abstract_mesh().manual_axes:
        return _once((call, is_branch_free()), lambda: call.jitted(None))(*leaves)
    return _program(call, leaves)(*leaves)


def compiled(
    function: AnyFunction, *args: Any, tuning: Tuning = Tuning.NONE, donated: int | None = None, **static: Any
) -> Any:
    """The program that ``run`` would call, for a loop that calls it often. It takes the leaves of each argument.

    ``args`` may hold shapes. The program may overwrite the argument at the place ``donated``.
    """
    leaves, call = _flattened(function, args, static, tuning, donated)
    return _program(call, leaves)


def derived(function: Callable[..., T], *args: Any, is_stored: bool = False, **static: Any) -> T:
    """``function(*args, **static)``, for a function that traces its arguments and does not read their numbers."""
    _, call = _flattened(function, args, static)
    target = Target.of()

    def make() -> T:
        key = is_stored and keys.by_structure(call, setting := keys.surroundings(target))
        if key and (found := store.load(key)):
            return found
        found = function(*args, **static)
        if key and key == keys.by_structure(call, setting):
            store.save(key, lambda: found)
        return found

    return _once((call, EDITION.value, is_branch_free(), target), make)


def text(function: AnyFunction, *args: Any) -> str:
    """``function`` lowered, with no argument that it does not read."""
    leaves, structure = jax.tree.flatten(args)
    return jax.jit(lambda leaves: function(*jax.tree.unflatten(structure, leaves))).lower(leaves).as_text()


def _flattened(function: Any, args: Any, static: dict[str, Any], *rest: Any) -> tuple[Any, _Call]:
    leaves, shapes = zip(*map(flatten, args), strict=True)
    return leaves, _Call(function, shapes, tuple(static.items()), *rest)


def _program(call: _Call, leaves: Any) -> Any:
    places = tuple(map(placement, jax.tree.leaves(leaves)))
    target = Target.at(places)
    return _once((call, EDITION.value, target, places), lambda: _built(call, target, places, leaves))


def _built(call: _Call, target: Target, places: tuple[Any, ...], leaves: Any) -> Any:
    def kept(key: Any, make: Callable[[], Any], tree: Any = None) -> Any:
        """The program with this key. After an edit that made no difference, it is still in this process."""

        def restored(entry: tuple[Any, ...]) -> Any:
            payload, calls_lapack, outputs = entry
            return xla.loaded(payload, calls_lapack, jax.tree.structure((leaves, {})), outputs or tree, target.devices)

        return _once((call, key, tree), lambda: store.load(key, restored) or make()) if key else make()

    def from_trace() -> Any:
        warned = len(WARNED)
        jitted = call.jitted(target)
        traced = jitted.trace(*leaves)
        if len(traced.jaxpr.in_avals) > len(places):  # It closes over a tracer, as under a user's grad.
            return jitted
        lowered = traced.lower()
        text = lowered.as_text()
        is_short = shared.is_whole and short_key
        key = setting and (is_short or keys.by_text(traced, text, setting))

        def compile_and_save() -> Any:
            names = {eqn.primitive.name for eqn in jaxprs.equations(traced.jaxpr)}
            program = lowered.compile(xla.options(call.tuning, names) if target.platform == "cpu" else None)
            if key and len(WARNED) == warned:
                # Without a short key the result may be of the user's own classes, which only tracing can give again.
                store.save(key, lambda: (*xla.serialised(program, text), is_short and traced.out_tree))
            return program

        return kept(not is_short and key, compile_and_save, traced.out_tree)

    _make_room()
    setting = target.mesh.empty and (keys.surroundings(target), places, call.tuning, call.donated)
    token = SHARED_TRACES.set(shared := SharedTraces())
    try:
        short_key = setting and keys.by_structure(call, setting)
        shared.is_open = False
        if not short_key:
            shared.found.clear()
        return kept(short_key, from_trace)
    finally:
        SHARED_TRACES.reset(token)
