"""What a user sees of a search between two steps, and of one step."""

import re
import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from infimum.base.per_run import as_numbers
from infimum.base.pytree import Node, static
from infimum.base.wide import for_caller, narrowed
from infimum.engine.target import by_platform
from infimum.problem.arguments import is_static
from infimum.problem.objectives import is_fit
from infimum.problem.problem import Problem
from infimum.search.run import Run


class State(Node):
    """A search between two steps. ``x``, ``fun``, the counts and ``status`` are as in a result."""

    x: Any
    status: Array
    run: Run
    asked: Array
    awaits_value: Array
    # Of the problem's args, so that a search does not go on with a record of another problem.
    digest: Array
    residual_count: int | None = static(default=None)

    @property
    def fun(self) -> Array:
        """The least value seen; under noise, a fresh estimate at ``x``."""
        return for_caller(self.run.fun)

    @property
    def nfev(self) -> Array:
        """The number of evaluations of the objective."""
        return self.run.nfev

    @property
    def njev(self) -> Array:
        """The number of evaluations of its gradient."""
        return self.run.njev

    @property
    def nit(self) -> Array:
        """The number of iterations, as the method's paper counts them."""
        return self.run.nit


class Info(Node):
    """What one step did: it evaluated ``x``, found ``value``, and the best is now ``fun``.

    For a block, ``x`` and ``value`` have a first axis. A study's recorders also get the method's ``memory``
    after the step; with ``batch``, that of several runs of a method has a first axis.
    """

    x: Any
    value: Array
    fun: Array
    nfev: Array
    nit: Array
    improved: Array
    memory: Any = None


def data_digest(problem: Problem) -> Array:
    """A fit's is that of its data in 32 bits, so that its state is good both inside ``jit`` and outside."""
    return digest(problem.args, is_fit(problem.fun))


def digest(args: Any, is_cut: bool = False) -> Array:
    """32 bits that change with a problem's ``args``."""
    total = jnp.uint32(0)
    for leaf in jax.tree.leaves(args, is_leaf=is_static):
        if is_static(leaf):
            # An address says nothing of the value, and changes from one process to the next.
            words = jnp.uint32([zlib.crc32(re.sub("0x[0-9a-f]+", "", repr(leaf)).encode())])
        else:
            words = _words(narrowed(jnp.asarray(as_numbers(leaf))) if is_cut else leaf)
        mixed = (words ^ (words >> 15)) * (2 * lax.iota(np.uint32, len(words)) + np.uint32(0x9E3779B1))
        total = total * np.uint32(0x01000193) + jnp.sum(mixed ^ (mixed >> 13), dtype=np.uint32)
    return total


def _words(leaf: Any) -> Array:
    array = jnp.asarray(as_numbers(leaf))
    if jnp.iscomplexobj(array):
        array = jnp.stack([array.real, array.imag])
    array = lax.stop_gradient(array if array.dtype.itemsize >= 4 else array.astype(np.float32))
    if array.dtype.itemsize == 4:
        return _bits(array)
    if array.dtype.kind in "iu":
        return jnp.stack([array, array >> 32], axis=-1).astype(np.uint32).reshape(-1)
    return by_platform(_bits, array, tpu=_bits_of_halves)


def _bits(array: Array) -> Array:
    return lax.bitcast_convert_type(array, np.uint32).reshape(-1)


def _bits_of_halves(array: Array) -> Array:
    """A TPU emulates float64, and has no such bits to read."""
    high = array.astype(np.float32)
    return _bits(jnp.stack([high, (array - high.astype(array.dtype)).astype(np.float32)], axis=-1))
