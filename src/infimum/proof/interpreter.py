"""Runs a tape on enclosures: within one trace, or with each operation's rule compiled by itself."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from infimum.engine import programs
from infimum.engine.xla import Tuning
from infimum.proof import arrays, floats, rules
from infimum.proof.enclosures import LINES, Enclosure
from infimum.proof.intervals import Interval
from infimum.proof.tape import Operation, Tape

# On a CPU each core runs its own batch, with the boxes along vector lanes.
TUNING = Tuning.TILE | Tuning.SMALL | Tuning.QUICK
Call = Callable[..., list[Any]]


def doubt_of(line: int) -> int:
    """The flag that stands for one of the user's lines."""
    return 16 << line % LINES


def apply(inputs: list[Any], doubt: Any, data: Sequence[Any], offsets: Interval | None, op: Operation) -> list[Any]:
    """One operation. ``offsets`` is each box less its centre."""
    if op.name == "scan":
        return _scan(op, inputs, data, offsets)
    return rules.apply(op, inputs * (len(op.inputs) // len(inputs)), doubt, offsets)


def compiled_alone(*inputs: Any, op: Operation) -> list[Any]:
    """The same as a program of its own, which equal operations share."""
    return programs.run(apply, *inputs, tuning=TUNING, op=op)


def applied(op: Operation, inputs: list[Any], data: Sequence[Any], offsets: Interval | None, call: Call) -> list[Any]:
    """By ``call``, which is given only what the operation needs."""
    is_loop = op.name == "scan"
    needed = data if is_loop else (), offsets if is_loop or op.name == "sum_of_squares" else None
    # With one input for both, as in the test for NaN, the rule can see that they are the same.
    if op.name in ("eq", "ne") and op.inputs[0] == op.inputs[1]:
        inputs = inputs[:1]
    return call(inputs, np.int32(doubt_of(op.line)), *needed, op=op.anonymous())


def run(tape: Tape, inputs: Sequence[Any], data: Sequence[Any], offsets: Any, call: Call = apply) -> list[Any]:
    """The tape's outputs."""
    values = dict(zip(tape.inputs, inputs, strict=True))
    last_use = {slot: op for op in tape.operations for slot in op.inputs if slot not in tape.outputs}
    for op in tape.operations:
        if op.name == "data":
            found = [data[dict(op.params)["index"]]]
        else:
            found = applied(op, [values[slot] for slot in op.inputs], data, offsets, call)
        values.update(zip(op.outputs, found, strict=True))
        for slot in {slot for slot in op.inputs if last_use.get(slot) is op}:
            del values[slot]
    return [values[slot] for slot in tape.outputs]


def _scan(op: Operation, inputs: list[Any], data: Sequence[Any], offsets: Interval | None) -> list[Any]:
    params = dict(op.params)
    fixed, carried = params["fixed"], params["carried"]
    carry, rows = inputs[fixed : fixed + carried], inputs[fixed + carried :]

    def turn(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        found = run(op.body, [*inputs[:fixed], *carry, *row], data, offsets)
        return [_like(new, old) for new, old in zip(found, carry, strict=False)], found[carried:]

    # A turn may make an enclosure of a plain array, or make one depend on x. The carry must start as it will end.
    row = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape[1:], array.dtype), rows)
    kinds: Any = jax.tree.structure
    while kinds(later := jax.eval_shape(turn, carry, row)[0]) != kinds(carry):
        carry = [_like(old, new) for old, new in zip(carry, later, strict=True)]
    carry, stacked = lax.scan(turn, carry, rows, length=params["length"], reverse=params["reverse"])
    return [*carry, *stacked]


def _like(a: Any, model: Any) -> Any:
    if not isinstance(model, Enclosure):
        return a
    a = rules.lifted(a)
    return arrays.spread(floats.beside_variables(a), a.shape, model) if model.slopes else a
