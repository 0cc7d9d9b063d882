"""Computes beforehand what does not depend on x, and refuses what is left without a rule.

A constant that can come out only one way stays a plain array, which JAX computes. Any other is enclosed by the rules.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from infimum.engine import jaxprs
from infimum.proof import floats, freedom, interpreter, rules
from infimum.proof import intervals as iv
from infimum.proof.enclosures import (
    COMPUTED,
    DOUBTS,
    EXACT,
    MAYBE_NAN,
    MINUS_ZERO,
    ROUGH,
    SURELY_NAN,
    Enclosure,
    of_data,
)
from infimum.proof.intervals import Interval
from infimum.proof.reading import Reading
from infimum.proof.rewrites import MOST_TERMS
from infimum.proof.tape import MOVES, Operation, Slot, Tape, is_float, is_whole, refuse, with_params

_EXTREMES = {"max", "min", "clamp", *rules.GREATEST, *rules.LEAST}
_ARRANGES = {*MOVES, "select_n", "pick", "iota", "bitcast_convert_type"}
_NEVER_ROUNDS = {*rules.EXACT, *rules.STAIRS, *_EXTREMES, *_ARRANGES, "abs", "neg", "rem", "sort"}
# What JAX computes without a rule of ours is taken to be within this many roundings of its largest entry.
_ROUNDINGS = 1024
_GROWS = {"add", "sub", "mul", "integer_pow", "dot_general", "reduce_sum", "reduce_prod", "cumsum", "cumprod"}


def folded(reading: Reading, is_x64: bool, is_narrow: bool, call: interpreter.Call) -> tuple[Tape, list[Any]]:
    """The part that depends on x, and its data. It was traced with ``is_x64``, and the user's call ``is_narrow``."""
    folder = _Folder(reading, is_x64, is_narrow, call)
    tape = folder.tape(freedom.annotated(reading.tape, reading.data, is_narrow))
    _require_rules(tape, list(reading.lines))
    # Only a root and constants ask whether they are fused. Without that, more operations share a compiled rule.
    ops = (
        op._replace(freedom=op.freedom._replace(is_fused=op.name == "sqrt" and op.freedom.is_fused))
        for op in tape.operations
    )
    tape = tape._replace(operations=tuple(ops))
    return tape, folder.data


def _require_rules(tape: Tape, lines: Sequence[str]) -> None:
    # A callback's arguments are first made bits, by an operation that the user never wrote.
    for op in sorted(tape.all_operations(), key=lambda op: not op.name.endswith("callback")):
        if op.name == "while":
            what = f"a `while` loop, from {lines[op.line]}"
            raise refuse(what, "Use scan, or fori_loop with Python integers for its ends, closed over and not in args")
        if op.name.endswith("callback"):
            raise refuse(f"a function on the host (`{op.name}`)", "Write it with jax.numpy")
        if op.name not in rules.KNOWN:
            what = f"the operation `{op.name}`, from {lines[op.line]}"
            raise refuse(what, "If it does not depend on x, compute it first and pass it in args")
        if not _is_real(op):
            raise refuse(f"complex numbers or keys, from {lines[op.line]}", "Write out the real and imaginary parts")


def _is_real(op: Operation) -> bool:
    return all(is_float(slot.dtype) or is_whole(slot.dtype) for slot in (*op.inputs, *op.outputs))


def _has_rule(op: Operation) -> bool:
    parts = Tape((), (op,), ()).all_operations()
    return all(part.name in rules.KNOWN and _is_real(part) and part.size <= MOST_TERMS for part in parts)


def _is_same(a: Any, b: Any) -> bool:
    return np.array_equal(a, b, equal_nan=is_float(np.asarray(a).dtype))


def _agree(a: Any, b: Any) -> bool:
    """Whether two results differ by less than half their digits."""
    if not jnp.issubdtype(a.dtype, jnp.inexact):
        return bool(np.all(a == b))
    room = float(jnp.finfo(a.dtype).eps) ** 0.5 * np.max(abs(a), initial=0, where=np.isfinite(a))
    return np.allclose(a, b, 0, room, equal_nan=True)


class _Folder:
    """Holds the value of each constant, and makes it ``data`` where it first meets x."""

    def __init__(self, reading: Reading, is_x64: bool, is_narrow: bool, call: interpreter.Call) -> None:
        self.reading, self.is_x64, self.is_narrow, self.call = reading, is_x64, is_narrow, call
        self.values: dict[Slot, Any] = {}
        self.data: list[Any] = []
        # What comes of cut args and Python numbers alone. NumPy computes that in 64 bits when the call is eager.
        self.from_host = set(reading.cut_args)
        self.from_whole_args = set(reading.whole_args)

    def tape(self, tape: Tape) -> Tape:
        operations: list[Operation] = []
        aliases: dict[Slot, Slot] = {}
        for op in tape.operations:
            op = op._replace(inputs=tuple(aliases.get(slot, slot) for slot in op.inputs))
            op = with_params(op, body=self.tape(op.body)) if op.name == "scan" else op
            if op.name in ("gather", "dynamic_slice"):
                op = op._replace(is_lookup=self.may_vary(op.inputs[1:], operations))
            index = self.values.get(op.inputs[0]) if op.name == "select_n" else None
            if isinstance(index, np.ndarray) and not index.shape:  # The other branch may have no rule.
                aliases[op.outputs[0]] = op.inputs[1 + np.clip(int(index), 0, len(op.inputs) - 2)]
            elif op.name == "regrouped" and self.is_in_range(op.inputs[1]):
                aliases[op.outputs[0]] = op.inputs[0]
            elif all(slot in self.values for slot in op.inputs) and (found := self.computed(op)) is not None:
                self.values.update(zip(op.outputs, map(self.settled, found, op.outputs), strict=True))
            else:
                operations.append(op)
        outputs = tuple(aliases.get(slot, slot) for slot in tape.outputs)
        operations = jaxprs.live(operations, outputs)
        needed = dict.fromkeys([*(slot for op in operations for slot in op.inputs), *outputs])
        return Tape(tape.inputs, (*(self.datum(s) for s in needed if s in self.values), *operations), outputs)

    def is_in_range(self, slot: Slot) -> bool:
        return slot in self.values and not np.any(floats.leaves_range(self.enclosed(slot).value, self.own(slot.dtype)))

    def may_vary(self, indices: Sequence[Slot], operations: Sequence[Operation]) -> bool:
        """Whether the indices come of floats, as a loop's counter does not."""
        edges = [(end, start) for op in operations for start in op.inputs for end in op.outputs]
        sources = freedom.reached(indices, edges)
        return any(is_float(slot.dtype) or isinstance(self.values.get(slot), Enclosure) for slot in sources)

    def datum(self, slot: Slot) -> Operation:
        self.data.append(self.enclosed(slot) if is_float(slot.dtype) or is_whole(slot.dtype) else None)
        return Operation("data", (("index", len(self.data) - 1),), (), (slot,))

    def own(self, dtype: Any) -> Any:
        return floats.own_type(dtype, self.is_narrow)

    def cut(self, array: Any) -> Any:
        """As the user's call holds it."""
        with np.errstate(over="ignore", under="ignore"):
            return array.astype(self.own(array.dtype)).astype(array.dtype)

    def enclosed(self, slot: Slot) -> Any:
        """As the rules take it: only integers and booleans stay plain."""
        a = self.values[slot]
        return of_data(a, self.own(slot.dtype)) if isinstance(a, np.ndarray) and is_float(slot.dtype) else a

    def settled(self, a: Any, slot: Slot) -> Any:
        """A plain array if it is certain. A subnormal number is not, since XLA may read it as 0."""
        if not isinstance(a, Enclosure):
            is_faint = is_float(slot.dtype) and np.any((a != 0) & (abs(a) < jnp.finfo(self.own(slot.dtype)).tiny))
            return of_data(a, self.own(slot.dtype)) if is_faint else a
        (lo, hi), flags = a.value.map(lambda end: end[..., 0]), a.flags[..., 0]
        is_nan, array = (flags & SURELY_NAN != 0).all(-1), lo[..., EXACT]
        is_point = (lo == hi)[..., COMPUTED:].all(-1) & (flags & (MAYBE_NAN | ROUGH) == 0).all(-1)
        is_point &= (array != 0) | (flags & MINUS_ZERO == 0).all(-1)
        if not np.all(is_point | is_nan) or (is_whole(slot.dtype) and np.any(abs(array) >= 2**53)):
            return a
        plain = np.where(is_nan, np.nan, array + 0.0).astype(slot.dtype)
        is_held = (plain == array) & (self.cut(plain) == lo[..., COMPUTED])
        return plain if np.all(is_held | is_nan) else a

    def computed(self, op: Operation) -> list[Any] | None:
        """The results of an operation on constants, or None if it may not be run."""
        if op.name == "data":
            return [self.reading.data[dict(op.params)["index"]]]
        if not self.from_whole_args.isdisjoint(op.inputs):
            self.from_whole_args.update(slot for slot in op.outputs if is_whole(slot.dtype))
            self.require_no_overflow(op)
        is_from_host = not self.from_host.isdisjoint(op.inputs) and all(
            slot in self.from_host or slot in self.reading.literals for slot in op.inputs
        )
        self.from_host.update(op.outputs * is_from_host)
        may_tie = is_from_host and (is_whole(op.outputs[0].dtype) or op.name in (*rules.STAIRS, "rem"))
        if not may_tie and (found := self.certain(op)) is not None:
            return found
        if not _has_rule(op):
            return self.by_jax(op) if op.outputs[0] in self.reading.equations else None
        inputs = [self.enclosed(slot) for slot in op.inputs]
        with jax.enable_x64(True):
            if may_tie:
                inputs = [
                    _blurred(a, s.dtype) if is_float(s.dtype) else a for a, s in zip(inputs, op.inputs, strict=True)
                ]
            found = interpreter.applied(op, inputs, self.data, None, self.call)
        return jax.tree.map(np.array, found)

    def require_no_overflow(self, op: Operation) -> None:
        """An eager call would compute these integers in Python or NumPy, where they do not wrap around as in JAX."""
        dtype, inputs = self.own(op.outputs[0].dtype), [self.values[slot] for slot in op.inputs]
        if op.name not in _GROWS or dtype not in (np.int32, np.int64) or any(isinstance(a, Enclosure) for a in inputs):
            return
        params = {name: None if name.endswith(("element_type", "out_dtype")) else value for name, value in op.params}
        with jax.enable_x64(True):
            size = np.abs(op.primitive.bind(*(np.array(a, np.float64) for a in inputs), **params)).max(initial=0)
        if size > np.iinfo(dtype).max:
            line = list(self.reading.lines)[op.line]
            raise refuse(f"integers from args that overflow {dtype}, at {line}", "Pass them as floats")

    def certain(self, op: Operation) -> list[Any] | None:
        """JAX's results, if the operation never rounds, and both of the user's precisions agree on them."""
        inputs, name, dtype = [self.values[slot] for slot in op.inputs], op.name, op.outputs[0].dtype
        if not (_is_real(op) and all(isinstance(a, np.ndarray) for a in inputs)) or name == "scan":
            return None
        if name == "convert_element_type":
            with np.errstate(all="ignore"):
                never_rounds = not is_float(dtype) or _is_same(inputs[0].astype(dtype), inputs[0])
        else:
            never_rounds = name in _NEVER_ROUNDS or (is_whole(dtype) and op.outputs[0] in self.reading.equations)
        # XLA's greatest may pass over a NaN, and may be either zero.
        is_odd = name in _EXTREMES and any(np.any((a != a) | ((a == 0) & np.signbit(a))) for a in inputs)
        if is_odd or not never_rounds:
            return None
        found = self.bound(op, inputs)
        if self.is_narrow and name not in _ARRANGES:
            cut = [self.cut(a) for a in inputs]
            others = found if all(map(_is_same, cut, inputs)) else self.bound(op, cut)
            if not all(map(_is_same, map(self.cut, found), others)):
                return None
        return found

    def bound(self, op: Operation, inputs: Sequence[Any]) -> list[Any]:
        """JAX's own results, with one type of float, since it may trace its float32 copy of an array beside float64."""
        eqn = self.reading.equations.get(op.outputs[0])
        if eqn is not None and any(jaxprs.inner(eqn)):
            inputs = [
                a.astype(slot.dtype) if is_float(slot.dtype) else a for a, slot in zip(inputs, op.inputs, strict=True)
            ]
        elif len({a.dtype for a in inputs if is_float(a.dtype)}) > 1:
            inputs = [a.astype(np.float64) if is_float(a.dtype) else a for a in inputs]
        with jax.enable_x64(self.is_x64):
            found = jaxprs.bind(eqn, inputs) if eqn is not None else [op.primitive.bind(*inputs, **dict(op.params))]
        return [a if jnp.issubdtype(a.dtype, jax.dtypes.prng_key) else np.array(a) for a in found]

    @np.errstate(all="ignore")
    def by_jax(self, op: Operation) -> list[Any]:
        """For an operation with no rule. Its results are unknown if an input is undecided, or if they are unstable."""
        enclosures = [a for slot in op.inputs if isinstance(a := self.values[slot], Enclosure)]
        flags = (np.where(a.flags[..., EXACT, 0] & SURELY_NAN, 0, a.flags[..., 0, 0]) for a in enclosures)
        doubts = DOUBTS & int(np.bitwise_or.reduce([0, *(np.bitwise_or.reduce(each, None) for each in flags)]))
        found = self.bound(op, inputs := [self.within(slot, 0.5) for slot in op.inputs])
        roundings = _ROUNDINGS
        if op.name == "triangular_solve":  # Substitution's error is that of its inverse, times the condition number.
            triangle = np.tril(inputs[0]) if dict(op.params)["lower"] else np.triu(inputs[0])
            roundings += 8 * found[0].shape[-1] ** 2 * np.max(abs(triangle), initial=1) * np.max(abs(found[0]))
        for share in (0, 1) if enclosures and not doubts else ():
            others = self.bound(op, [self.within(slot, share) for slot in op.inputs])
            if not all(map(_agree, found, others)):
                doubts = interpreter.doubt_of(op.line)
        return [self.allowed(a, roundings, doubts) if is_float(a.dtype) or is_whole(a.dtype) else a for a in found]

    def within(self, slot: Slot, share: float) -> Any:
        """A constant as a plain array, this share of the way from the lower ends of its enclosure to the upper."""
        if not isinstance(a := self.values[slot], Enclosure):
            return a
        lo, hi = a.value.map(lambda end: end[..., EXACT, 0])
        return np.where(a.flags[..., EXACT, 0] & SURELY_NAN, np.nan, lo * (1 - share) + hi * share).astype(slot.dtype)

    def allowed(self, array: Any, roundings: float, doubts: int) -> Any:
        if is_whole(array.dtype) and not doubts:
            return array
        dtype = self.own(array.dtype) if is_float(array.dtype) else np.float64
        a = of_data(array, dtype)
        size = np.max(abs(array), initial=0, where=np.isfinite(array)) * np.nan_to_num(floats.error(dtype, roundings))
        if doubts:
            return Enclosure(Interval(a.value.lo - np.inf, a.value.hi + np.inf), a.flags * 0 | doubts | ROUGH, None)
        with jax.enable_x64(True):
            return a._replace(value=jax.tree.map(np.array, iv.outward(a.value.lo - size, a.value.hi + size, 0.0)))


def _blurred(a: Enclosure, dtype: Any) -> Enclosure:
    """A number that has been cut to ``dtype``, as it may have been before. A round one is taken to be uncut."""
    wider = floats.widened(a.value, floats.error(dtype, 2))
    return a._replace(value=iv.choose(iv.is_round(a.value, dtype), a.value, wider))
