"""A function as a flat list of operations, apart from its numbers, so that new numbers need no new compilation."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp

# These only pick or arrange entries. For each, the inputs that are moved, if not all. The rest are indices.
MOVES: dict[str, tuple[int, ...] | None] = {
    **dict.fromkeys(["broadcast_in_dim", "reshape", "slice", "squeeze", "transpose"]),
    **dict.fromkeys(["concatenate", "pad", "rev", "split", "stack", "tile", "unstack"]),
    "dynamic_slice": (0,),
    "dynamic_update_slice": (0, 1),
    "gather": (0,),
    "scatter": (0, 2),
}


class Slot(NamedTuple):
    """One array of a tape."""

    number: int
    shape: tuple[int, ...]
    dtype: Any


class Freedom(NamedTuple):
    """How XLA may change an operation's result, given its neighbours. See ``freedom.py``."""

    # Whether the user's own call has 32 bits where this tape has 64.
    is_narrow: bool = False
    # Whether it may be fused with other arithmetic, so that its result is never rounded by itself.
    is_fused: bool = False
    # For a sum: how many later constants may be added to its own first, and whether any is not a round number.
    folds: int = 0
    folds_round: bool = True
    # Which operands it may be merged with, so that a NaN comes or goes: a product's masks, the power under a logarithm,
    # or the exponential under a power.
    merges: tuple[bool, ...] = ()
    # For a logarithm: whether it may become a multiple of another, whose zero is then negative.
    is_of_root: bool = False
    # For a sum of squares: whether its rounding may decide a later outcome.
    decides: bool = False


class Operation(NamedTuple):
    """One of JAX's primitives or of ours, or ``data``. ``line`` numbers the user's line that it came from."""

    name: str
    params: tuple[tuple[str, Any], ...]
    inputs: tuple[Slot, ...]
    outputs: tuple[Slot, ...]
    primitive: Any = None
    line: int = 0
    freedom: Freedom = Freedom()
    # Whether it reads at indices that may be unknown.
    is_lookup: bool = False

    @property
    def body(self) -> "Tape":
        """That of a ``scan``."""
        return dict(self.params)["body"]

    @property
    def size(self) -> int:
        """The entries of the largest array that its rule holds."""
        entries = max(math.prod(slot.shape) for slot in self.outputs)
        if self.name == "dot_general":
            inner = dict(self.params)["dimension_numbers"][0][0]
            return entries * math.prod(self.inputs[0].shape[axis] for axis in inner)
        return entries * math.prod(self.inputs[0].shape) if self.name == "rank" or self.is_lookup else entries

    def anonymous(self) -> "Operation":
        """Without what tells it from the same operation elsewhere, so that both share one compiled rule."""
        inputs, outputs = (tuple(slot._replace(number=0) for slot in slots) for slots in (self.inputs, self.outputs))
        return self._replace(inputs=inputs, outputs=outputs, line=0)


class Tape(NamedTuple):
    """Operations in order. Equal tapes compute equal functions of their inputs and data."""

    inputs: tuple[Slot, ...]
    operations: tuple[Operation, ...]
    outputs: tuple[Slot, ...]

    def all_operations(self) -> list[Operation]:
        """Those in loops included, each after its loop."""
        return [
            each for op in self.operations for each in [op, *(op.body.all_operations() if op.name == "scan" else ())]
        ]


def with_params(op: Operation, **changes: Any) -> Operation:
    """A copy with some parameters changed."""
    return op._replace(params=tuple((dict(op.params) | changes).items()))


def is_float(dtype: Any) -> bool:
    """Whether it is a real floating type, of any width."""
    return jnp.issubdtype(dtype, jnp.floating)


def is_whole(dtype: Any) -> bool:
    """Whether it is a type of integers or of booleans."""
    return jnp.issubdtype(dtype, jnp.bool_) or jnp.issubdtype(dtype, jnp.integer)


def refuse(what: str, cure: str = "Write it with the operations that the manual's page on proofs lists") -> TypeError:
    """The error for something that has no interval rule."""
    return TypeError(f"prove_minimum cannot bound {what}. {cure}, or use minimum_interval.")
