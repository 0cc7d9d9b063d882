"""Reads a jaxpr into a tape, with its constants as data."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import source_info_util

from infimum.base.checks import is_traced
from infimum.engine import jaxprs
from infimum.proof.rewrites import rewritten
from infimum.proof.rules import KNOWN
from infimum.proof.tape import Operation, Slot, Tape, is_float, is_whole

# These change only derivatives or placement. A call is read through too, so a rule for its derivative is never seen.
_IDENTITIES = {"copy", "copy_p", "device_put", "name", "optimization_barrier", "reshard", "sharding_constraint"}
_IDENTITIES |= {"stop_gradient"}
# A whole exponent beyond this is left to the rule for real ones.
_LARGEST_EXPONENT = 1024
# Each trace has its own copy of a scatter's rule for two entries. Tapes share one, so that they can be equal.
_UPDATES: dict[str, Any] = {}


class Reading:
    """The ``tape`` of a jaxpr whose last inputs are ``args``, its ``data``, and the user's ``lines``.

    ``original`` gives the array that a float32 constant was cut from, to be used in its place.
    """

    def __init__(self, traced: Any, args: Sequence[Any], original: Callable[[Any], Any] = lambda array: array) -> None:
        self.original, self.numbers = original, itertools.count()
        self.data: list[Any] = []
        self.lines: dict[str, int] = {}
        # By its first output, the equation of each operation that JAX could compute if it had only constants.
        self.equations: dict[Slot, Any] = {}
        # The Python numbers; and the args that were cut to 32 bits, with which NumPy would compute in 64.
        self.literals: dict[Slot, Any] = {}
        self.cut_args: set[Slot] = set()
        # The args that are wide integers, which Python or NumPy would let grow further than JAX does.
        self.whole_args: set[Slot] = set()
        self.tape = _Reader(self, ()).tape(traced, args)

    def fingerprint(self) -> tuple[int, ...] | None:
        """Equal for two readings if one is the other in 32 bits. It is None if some operation has no rule."""
        found: dict[Slot, int] = {}

        def of_outputs(tape: Tape) -> tuple[int, ...]:
            found.update((slot, place) for place, slot in enumerate(tape.inputs))
            for op in tape.operations:
                parts: Any = tuple(found[slot] for slot in op.inputs)
                if op.name == "data":
                    with np.errstate(over="ignore", under="ignore"):
                        array = self.data[dict(op.params)["index"]]
                        parts = array.astype(np.float32 if is_float(array.dtype) else np.float64).tobytes()
                parts = parts, op.name == "scan" and of_outputs(op.body)
                found.update((slot, hash((op.name, i, slot.shape, parts))) for i, slot in enumerate(op.outputs))
                if op.name == "convert_element_type" and np.dtype(op.inputs[0].dtype).kind == op.outputs[0].dtype.kind:
                    found[op.outputs[0]] = found[op.inputs[0]]
            return tuple(found[slot] for slot in tape.outputs)

        is_known = all(
            (op.name in KNOWN or op.name in ("iota", "platform_index"))
            and all(is_float(slot.dtype) or is_whole(slot.dtype) for slot in op.outputs)
            for op in self.tape.all_operations()
        )
        return of_outputs(self.tape) if is_known else None


def _source(eqns: Sequence[Any]) -> str:
    """The user's line for the last equation, which lies within the others, and the function of JAX's that it calls."""
    for eqn in reversed(eqns):
        if line := source_info_util.summarize(eqn.source_info):
            return line if eqn is eqns[-1] else f"`{eqn.params.get('name', eqn.primitive.name)}` at {line}"
    return "the objective"


def _can_compute(eqn: Any) -> bool:
    parts = [eqn, *(part for body in jaxprs.inner(eqn) for part in jaxprs.equations(body))]
    return not eqn.effects and not any("callback" in part.primitive.name for part in parts)


class _Factor(NamedTuple):
    slot: Slot
    divides: bool


class _Reader:
    """Inlines calls, computes nothing twice, and drops what the outputs do not need. A loop's body has its own."""

    def __init__(self, reading: Reading, within: Sequence[Any]) -> None:
        self.reading, self.within = reading, list(within)
        self.operations: dict[Any, Operation] = {}
        self.makers: dict[Slot, Operation] = {}
        self.literals: dict[Any, Slot] = {}
        self.constants: set[Slot] = set()
        # For a product, the factors that a later one may be grouped with.
        self.factors: dict[Slot, list[_Factor]] = {}
        # For a quotient, its numerator and its denominator once XLA has merged the quotients in them.
        self.fractions: dict[Slot, tuple[Slot, Slot]] = {}
        # Inside a rewritten call, the depth of the user's own equation.
        self.depth: int | None = None

    def tape(self, traced: Any, args: Sequence[Any] = ()) -> Tape:
        avals = [var.aval for var in getattr(traced, "jaxpr", traced).invars]
        inputs = self.slots(avals[: len(avals) - len(args)])
        given = list(map(self.constant, args, avals[len(inputs) :]))
        for arg, slot in zip(args, given, strict=True):
            if isinstance(arg, np.ndarray | float) and np.result_type(arg) == np.float64 != slot.dtype:
                self.reading.cut_args.add(slot)
            if isinstance(arg, np.ndarray | np.generic | int) and np.asarray(arg).dtype == np.int64:
                self.reading.whole_args.add(slot)
        outputs = tuple(self.call(traced, [*inputs, *given]))
        return Tape(inputs, tuple(jaxprs.live(self.operations.values(), outputs)), outputs)

    def slots(self, avals: Any) -> tuple[Slot, ...]:
        return tuple(
            Slot(next(self.reading.numbers), getattr(a, "shape", ()), getattr(a, "dtype", None)) for a in avals
        )

    def emit(self, name: str, params: Any, inputs: Sequence[Slot], avals: Any, primitive: Any = None) -> Any:
        key = name, tuple(params.items()), tuple(inputs)
        if key not in self.operations:
            lines = self.reading.lines
            line = 0 if name == "data" else lines.setdefault(_source(self.within[: self.depth]), len(lines))
            op = self.operations[key] = Operation(*key, self.slots(avals), primitive, line)
            self.makers.update(dict.fromkeys(op.outputs, op))
            self.constants.update(op.outputs * self.constants.issuperset(inputs))
        return self.operations[key].outputs

    def constant(self, value: Any, aval: Any) -> Slot:
        if is_traced(value):
            raise TypeError("The objective holds a traced value. Call prove_minimum outside jit, vmap and grad.")
        if not jnp.issubdtype(aval.dtype, jax.dtypes.prng_key):
            # Either is a fresh copy, since JAX knows an array that it has cut by its identity.
            wide = self.reading.original(value)
            with np.errstate(over="ignore", under="ignore"):
                value = np.array(value).astype(aval.dtype) if wide is value else np.array(wide)
        self.reading.data.append(value)
        return self.emit("data", {"index": len(self.reading.data) - 1}, (), [aval])[0]

    def literal(self, value: Any, aval: Any) -> Slot:
        with np.errstate(over="ignore", under="ignore"):
            value = np.asarray(value, aval.dtype)
        if (key := (value.dtype, value.shape, value.tobytes())) not in self.literals:
            self.literals[key] = slot = self.constant(value, aval)
            self.reading.literals[slot] = value
        return self.literals[key]

    def call(self, traced: Any, inputs: Sequence[Slot]) -> list[Slot]:
        def apply(eqn: Any, inputs: list[Slot]) -> Sequence[Slot]:
            self.within.append(eqn)
            outputs = self.equation(eqn, tuple(inputs))
            self.within.pop()
            return outputs

        return jaxprs.walk(traced, inputs, self.constant, apply, self.literal)

    def equation(self, eqn: Any, inputs: tuple[Slot, ...]) -> Sequence[Slot]:
        name, params, avals = eqn.primitive.name, eqn.params, [var.aval for var in eqn.outvars]
        if not avals:
            return ()
        if name in _IDENTITIES or (name == "convert_element_type" and inputs[0].dtype == avals[0].dtype):
            return inputs
        if self.depth is None and (other := rewritten(eqn)) is not None:
            self.depth = len(self.within)
            outputs, self.depth = self.call(other, inputs), None
            return outputs
        if name in jaxprs.CALLS:
            return self.call(jaxprs.callee(eqn), inputs)
        if name == "custom_linear_solve":
            lengths, first = params["const_lengths"], sum(params["const_lengths"][:2])
            return self.call(params["jaxprs"].solve, inputs[first : first + lengths.solve] + inputs[sum(lengths) :])
        if name == "cond":
            cases = zip(avals, *(self.call(branch, inputs[1:]) for branch in params["branches"]), strict=True)
            return [self.emit("select_n", {}, (inputs[0], *each), [a], jax.lax.select_n_p)[0] for a, *each in cases]
        if (merged := self.pattern(name, params, inputs, avals)) is not None:
            return merged
        if name == "scan":
            params = self.loop(eqn)
        elif name in KNOWN and (update := params.get("update_jaxpr")) is not None and name != "scatter":
            params = {**params, "update_jaxpr": _UPDATES.setdefault(str(update), update)}
        outputs = self.emit("add" if name == "add_any" else name, params, inputs, avals, eqn.primitive)
        if _can_compute(eqn):
            self.reading.equations[outputs[0]] = eqn
        if name == "neg" and inputs[0] in self.factors:
            self.factors[outputs[0]] = self.factors[inputs[0]]
        is_product = name in ("mul", "div") and is_float(avals[0].dtype)
        return [self.regrouped(outputs[0], inputs[0], inputs[1], name == "div")] if is_product else outputs

    def regrouped(self, result: Slot, a: Slot, b: Slot, is_quotient: bool) -> Slot:
        """A product, beside each part that XLA may compute first and that might leave the range of floats."""

        def combined(first: _Factor, second: _Factor) -> _Factor:
            name = "mul" if first.divides == second.divides else "div"
            return _Factor(self.emit(name, {}, (first.slot, second.slot), [result])[0], first.divides)

        a, b = (b, a) if not is_quotient and a in self.constants and b not in self.constants else (a, b)
        own = [_Factor(b, is_quotient)] * (is_quotient or b in self.constants)
        pairs = [(f, g) for f in self.factors.get(a, ()) for g in own]
        parts = [combined(f, g) for f, g in pairs if (f.divides and g.divides) or {f.slot, g.slot} <= self.constants]
        above = [combined(_Factor(a, False), f._replace(divides=False)) for f in self.factors.get(b, ()) if f.divides]
        # (a / b) / (c / d) becomes (a d) / (b c).
        (top, bottom), (top_b, bottom_b) = (self.fractions.get(slot, (slot, None)) for slot in (a, b))
        fraction = [top, top_b]
        for divides, other in enumerate((bottom_b, bottom) * is_quotient):
            if other is not None:
                pair = (other, top_b) if divides else (top, other)
                above.append(combined(*(_Factor(slot, bool(divides)) for slot in pair)))
                fraction[divides] = above[-1].slot
        for part in dict.fromkeys(parts + above * is_quotient):
            result = self.emit("regrouped", {"divides": part.divides}, (result, part.slot), [result])[0]
        if is_quotient:
            self.fractions[result] = fraction[0], fraction[1]
        self.factors[result] = parts or own or self.factors.get(a, [])
        return result

    def loop(self, eqn: Any) -> dict[str, Any]:
        fixed, carried, _ = map(len, jaxprs.loop_inputs(eqn, eqn.invars))
        length, body = eqn.params["length"], _Reader(self.reading, self.within).tape(eqn.params["jaxpr"])
        own = {
            "body": body,
            "fixed": fixed,
            "carried": carried,
            "is_unrolled": length <= 1 or eqn.params["unroll"] != 1,
        }
        return own | {"length": length, "reverse": eqn.params["reverse"]}

    def pattern(self, name: str, params: Any, inputs: tuple[Slot, ...], avals: Any) -> Sequence[Slot] | None:
        """One operation in place of those in which an array appears twice, since intervals would not know that."""
        if name == "square" or (name == "mul" and inputs[0] == inputs[1]):
            return self.emit("integer_pow", {"y": 2}, inputs[:1], avals, jax.lax.integer_pow_p)
        if not inputs or not is_float(inputs[0].dtype):
            return None
        power = self.reading.literals.get(inputs[1]) if name == "pow" else None
        if power is not None and not power.shape and float(power).is_integer() and abs(power) <= _LARGEST_EXPONENT:
            return self.emit("integer_pow", {"y": int(power), "is_real": True}, inputs[:1], avals)
        for a, b in (inputs, inputs[::-1]) if name == "mul" else ():
            if self.made_by(b, "log") == (a,):
                return self.emit("x_log_x", {}, [a], avals)
        is_dot = name == "dot_general" and inputs[0] == inputs[1] and len(inputs[0].shape) == 1
        roots = inputs[:1] if is_dot else name == "reduce_sum" and self.made_by(inputs[0], "integer_pow", y=2)
        if roots and math.prod(avals[0].shape) == 1:
            return self.emit("sum_of_squares", {"type": (avals[0].shape, avals[0].dtype)}, roots, avals)
        return None

    def made_by(self, slot: Slot, name: str, **params: Any) -> tuple[Slot, ...] | None:
        """The inputs of the operation that made an array, if it is such a one."""
        maker = self.makers.get(slot)
        return maker.inputs if maker and maker.name == name and params.items() <= dict(maker.params).items() else None
