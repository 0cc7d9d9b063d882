"""Finds where XLA is free to change a result, from each operation's neighbours.

XLA sees through calls, moves of entries and short loops. It then fuses a product with a sum, adds or multiplies
constants together first, turns a product with a mask into a selection, log(a**b) into b log|a|, log(exp(a))
into a, and exp(a)**b into exp(a b).
"""

import collections
import math
from collections.abc import Iterable, Sequence
from typing import Any

from infimum.proof import intervals as iv
from infimum.proof.tape import MOVES, Freedom, Operation, Slot, Tape, is_float, with_params

_SUMS = {"add", "sub"}
_LONG_SUMS = {"cumsum", "reduce_sum", "scatter-add", "scatter_add"}
_PRODUCTS = {"mul", "div", "dot_general"}
_ARITHMETIC = {*_SUMS, *_LONG_SUMS, *_PRODUCTS, "cumprod", "integer_pow", "reduce_prod", "sum_of_squares", "x_log_x"}
_LOGARITHMS = {"log", "log2", "x_log_x"}
# XLA may remove these, and so bring together what is on either side.
_TRANSPARENT = {*MOVES, "neg", "regrouped", "select_n"}
# A rounding of their input only moves their result a little. That holds for a numerator too.
_SMOOTH = {*_TRANSPARENT, *_ARITHMETIC, "abs", "exp", "log", "log1p", "max", "min", "scan", "sqrt"} - {"div"}
_Edges = list[tuple[Slot, Slot]]


def annotated(tape: Tape, data: Sequence[Any], is_narrow: bool) -> Tape:
    """The tape with the ``freedom`` of each operation."""
    ops = tape.all_operations()
    every, moves = _edges(ops)
    arithmetic = [op for op in ops if op.name in _ARITHMETIC or _is_float_cast(op)]
    fused_after = reached(_outputs(arithmetic), moves)
    fused_before = reached((slot for op in arithmetic for slot in op.inputs), _reversed(moves))
    casts = (op for op in ops if _is_cast(op) or op.name == "dot_general")
    booleans = [(slot, op.outputs[0]) for op in casts for slot in op.inputs if slot.dtype == bool]
    masks = reached((number for _, number in booleans), every) | {slot for slot, _ in booleans}
    powers = reached(_outputs(op for op in ops if op.name == "pow" or "is_real" in dict(op.params)), moves)
    exponentials = reached(_outputs(op for op in ops if op.name in ("exp", "exp2")), moves)
    roots = reached(_outputs(op for op in ops if op.name in ("sqrt", "rsqrt")), moves)
    sources = (
        dict.fromkeys(_PRODUCTS, masks) | dict.fromkeys(_LOGARITHMS, powers | exponentials) | {"pow": exponentials}
    )
    folded, inexactly, count = _folded_sums(ops, data, moves)
    decisive = reached(deciding(tape), _reversed(every))

    def freedom(op: Operation) -> Freedom:
        output, found = op.outputs[0], Freedom(is_narrow)
        if not is_float(output.dtype):
            return found
        if op.name in _ARITHMETIC or op.name == "sqrt" or _is_float_cast(op):
            found = found._replace(is_fused=output in fused_before or not fused_after.isdisjoint(op.inputs))
        if op.name == "sum_of_squares":
            return found._replace(decides=output in decisive)
        if op.name in _SUMS and output in folded:
            return found._replace(folds=count, folds_round=output not in inexactly)
        merges = tuple(slot in sources.get(op.name, ()) for slot in op.inputs)
        return found._replace(merges=merges * any(merges), is_of_root=op.name in _LOGARITHMS and op.inputs[0] in roots)

    def rebuilt(tape: Tape) -> Tape:
        loops = (with_params(op, body=rebuilt(op.body)) if op.name == "scan" else op for op in tape.operations)
        return tape._replace(operations=tuple(op._replace(freedom=freedom(op)) for op in loops))

    return rebuilt(tape)


def deciding(tape: Tape) -> list[Slot]:
    """The slots where one rounding may change an outcome: the constraints, and what a test, jump or pole reads."""

    def is_smooth(op: Operation) -> bool:
        is_wide_cast = _is_float_cast(op) and op.outputs[0].dtype.itemsize >= op.inputs[0].dtype.itemsize
        return is_wide_cast or (op.name in _SMOOTH and dict(op.params).get("y", 0) >= 0)

    rough = (op for op in tape.all_operations() if not is_smooth(op))
    return [*tape.outputs[1:], *(slot for op in rough for slot in op.inputs[op.name == "div" :])]


def reached(starts: Iterable[Slot], edges: _Edges) -> set[Slot]:
    """The slots to which some path leads."""
    following = collections.defaultdict(list)
    for start, end in edges:
        following[start].append(end)
    found = set(waiting := list(starts))
    while waiting:
        waiting += (new := set(following[waiting.pop()]) - found)
        found |= new
    return found


def _outputs(ops: Iterable[Operation]) -> list[Slot]:
    return [slot for op in ops for slot in op.outputs]


def _reversed(edges: _Edges) -> _Edges:
    return [(end, start) for start, end in edges]


def _is_cast(op: Operation) -> bool:
    return op.name == "convert_element_type"


def _is_float_cast(op: Operation) -> bool:
    return _is_cast(op) and is_float(op.inputs[0].dtype) and is_float(op.outputs[0].dtype)


def _edges(ops: Sequence[Operation]) -> tuple[_Edges, _Edges]:
    """From each input to each output; and of those, the ones that XLA can see through."""
    every: _Edges = []
    moves: _Edges = []
    for op in ops:
        if op.name == "scan":
            params, body = dict(op.params), op.body
            into, out = list(zip(op.inputs, body.inputs, strict=True)), list(zip(body.outputs, op.outputs, strict=True))
            around = list(zip(body.outputs[: params["carried"]], body.inputs[params["fixed"] :], strict=False))
            edges = into + out + around
            # What is the same at each turn may be moved out of any loop.
            moves += edges if params["is_unrolled"] else into[: params["fixed"]]
        else:
            edges = [(start, end) for start in op.inputs for end in op.outputs]
            is_lone_sum = op.name in _LONG_SUMS and math.prod(op.inputs[0].shape) == math.prod(op.outputs[0].shape)
            moves += [edge for edge in edges if is_float(edge[0].dtype)] * (op.name in _TRANSPARENT or is_lone_sum)
        every += edges
    return every, moves


def _folded_sums(ops: Sequence[Operation], data: Sequence[Any], moves: _Edges) -> tuple[set[Slot], set[Slot], int]:
    """The results a + c whose c may be added to a later constant first; those where that rounds; and how often."""
    constants: set[Slot] = set()
    round_numbers: set[Slot] = set()
    for op in ops:
        known = [slot in constants for slot in op.inputs if is_float(slot.dtype) or op.name not in _TRANSPARENT]
        if op.name == "scan":
            constants.update(
                inner for outer, inner in zip(op.inputs, op.body.inputs, strict=True) if outer in constants
            )
        if any(known) if op.name in {*_TRANSPARENT, "scan"} and known else all(known):
            constants.update(op.outputs)
        if op.name == "data":
            is_round = is_float(op.outputs[0].dtype) and iv.are_round(data[dict(op.params)["index"]])
        else:
            is_round = op.name in MOVES and round_numbers.issuperset(op.inputs)
        round_numbers.update(op.outputs * is_round)
    sums = [op for op in ops if op.name in _SUMS and is_float(op.outputs[0].dtype)]
    pairs = [(a, c) for op in sums for a, c in (op.inputs, op.inputs[::-1]) if c in constants]
    chains = _reversed(moves + [(slot, op.outputs[0]) for op in sums for slot in op.inputs])
    turns = [dict(op.params)["length"] for op in ops if op.name == "scan" and dict(op.params)["is_unrolled"]]
    # A power of two, so that programs share their compiled rules.
    count = 2 ** (max(len(pairs) * max(turns, default=1), 8) - 1).bit_length()
    inexact = (a for a, c in pairs if c not in round_numbers)
    return reached((a for a, _ in pairs), chains), reached(inexact, chains), count
