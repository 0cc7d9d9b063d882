"""A loop of steps in the form that suits the platform it is compiled for.

An accelerator's host must wait for the test of any loop whose length the compiler does not know.
So there, steps run in stretches of a fixed length, and those past the end are masked.
"""

import functools
from collections.abc import Callable
from typing import Any, Literal, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec

from infimum.base.arrays import repeat, select
from infimum.base.checks import is_traced, is_tracing
from infimum.base.deferred import deferred
from infimum.base.settings import is_straight, straight
from infimum.base.xla import HAS_EMPTY_SHARD_MAP, one_matrix_at_a_time

T = TypeVar("T")
Form = Literal["cpu", "accelerator", "either"]

STRETCH = 32


def form_for(*inputs: Any) -> Form:
    """The form for the device that these inputs will be computed on. Under tracing, that is not known yet."""
    if is_straight():  # Tests ask for the accelerator's form on a CPU.
        return "accelerator"
    if is_tracing(inputs):
        return "either"
    placed = [leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, Array) and leaf.committed]
    (device, *_) = (placed[0] if placed else jnp.zeros(())).devices()
    return "cpu" if device.platform == "cpu" else "accelerator"


def in_form(form: Form, compute: Callable[..., T], *inputs: Any) -> T:
    """Trace ``compute(*inputs)`` in a form; or in both, of which the compiler keeps the one for its platform."""
    if form == "either":
        return _in_either_form(compute, inputs)
    bound = functools.partial(compute, *inputs)
    with straight(form == "accelerator"):
        return on_each_shard(lambda: one_matrix_at_a_time(bound) if form == "cpu" else bound())


def _in_either_form(compute: Callable[..., T], inputs: Any) -> T:
    """The form for another platform than the default one is seldom needed, so it waits until then if it can."""
    (leaves, structure), is_cpu = jax.tree.flatten(inputs), jax.default_backend() == "cpu"

    def flat(is_cpu: bool, *leaves: Any) -> T:
        return in_form("cpu" if is_cpu else "accelerator", compute, *jax.tree.unflatten(structure, leaves))

    traced, shapes = jax.make_jaxpr(functools.partial(flat, is_cpu), return_shape=True)(*leaves)

    def usual(*leaves: Any) -> Any:
        return jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *leaves)

    def other(*leaves: Any) -> Any:
        return jax.tree.leaves(flat(not is_cpu, *leaves))

    can_wait = not (traced.effects or is_traced(traced.consts)) and jax.sharding.get_abstract_mesh().empty
    unusual = functools.partial(deferred, other, traced.out_avals) if can_wait else other
    cpu, default = (usual, unusual) if is_cpu else (unusual, usual)
    return jax.tree.unflatten(jax.tree.structure(shapes), lax.platform_dependent(*leaves, cpu=cpu, default=default))


def on_each_shard(compute: Callable[[], T]) -> T:
    """``compute()``, which inside a user's ``shard_map`` need not say which of a loop's values differ by shard."""
    if not (HAS_EMPTY_SHARD_MAP and jax.sharding.get_abstract_mesh().manual_axes):
        return compute()
    unchecked = jax.shard_map(compute, in_specs=(), out_specs=PartitionSpec(), axis_names=set(), check_vma=False)
    traced, shapes = jax.make_jaxpr(unchecked, return_shape=True)()
    results = jax.core.eval_jaxpr(traced.jaxpr, traced.consts)
    # The barrier marks the results as differing wherever the inputs do.
    return jax.tree.unflatten(jax.tree.structure(shapes), lax.optimization_barrier((results, traced.consts))[0])


def steps_while(is_going: Callable[[T], Array], step: Callable[[T], T], value: T, unroll: int = 1) -> T:
    """``lax.while_loop``, in stretches on an accelerator."""

    def stretch(value: T) -> T:
        return repeat(STRETCH, lambda _, value: select(is_going(value), step(value), value), value, unroll)

    return lax.while_loop(lambda value: infimum_may_overrun(is_going(value)), stretch if is_straight() else step, value)


@jax.jit
def infimum_may_overrun(is_going: Array) -> Array:
    """A loop's test, after which more turns do no harm if they are thrown away. The engine knows it by its name."""
    return is_going
