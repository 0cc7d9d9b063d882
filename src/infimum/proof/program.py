"""A function as a flat list of operations, apart from its numbers, so that new numbers need no new compilation."""

import math
from typing import Any, NamedTuple


class Slot(NamedTuple):
    """One array of a program."""

    number: int
    shape: tuple[int, ...]
    dtype: Any


class Operation(NamedTuple):
    """One of JAX's primitives, or ``data``, ``scan`` or ``sum_of_squares``."""

    name: str
    params: tuple[tuple[str, Any], ...]
    inputs: tuple[Slot, ...]
    outputs: tuple[Slot, ...]
    primitive: Any = None


class Program(NamedTuple):
    """Operations in order. Equal programs compute equal functions of their inputs and data."""

    inputs: tuple[Slot, ...]
    operations: tuple[Operation, ...]
    outputs: tuple[Slot, ...]

    def all_operations(self) -> list[Operation]:
        """Those in loops included."""
        bodies = [dict(op.params)["body"] for op in self.operations if op.name == "scan"]
        return [*self.operations, *(op for body in bodies for op in body.all_operations())]

    def sizes(self) -> list[int]:
        """The entries of each array that is held, with the terms of each matrix product."""
        sizes = []
        for op in self.all_operations():
            inner = dict(op.params)["dimension_numbers"][0][0] if op.name == "dot_general" else ()
            terms = math.prod(op.inputs[0].shape[axis] for axis in inner)
            sizes += [terms * math.prod(slot.shape) for slot in op.outputs if op.name != "data"]
        return sizes


def refuse(what: str, cure: str = "Write it with the operations that the manual's page on proofs lists") -> TypeError:
    """The error for something that has no interval rule."""
    return TypeError(f"prove_minimum cannot bound {what}. {cure}, or use minimum_interval.")
