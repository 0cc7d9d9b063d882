"""A loop of steps in the form that suits the platform it is compiled for.

An accelerator's host must wait for the test of any loop whose length the compiler does not know.
So there, steps run in stretches of a fixed length, and those past the end are masked.
"""

from collections.abc import Callable
from typing import Any, Literal, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec

from infimum.base.arrays import repeat, select
from infimum.base.checks import is_tracing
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


def in_form(form: Form, compute: Callable[[], T]) -> T:
    """Trace ``compute`` in a form; or in both, of which the compiler keeps the one for its platform."""
    if form == "either":
        return lax.platform_dependent(
            cpu=lambda: in_form("cpu", compute), default=lambda: in_form("accelerator", compute)
        )
    with straight(form == "accelerator"):
        return on_each_shard(lambda: one_matrix_at_a_time(compute) if form == "cpu" else compute())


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

    return lax.while_loop(is_going, stretch if is_straight() else step, value)
