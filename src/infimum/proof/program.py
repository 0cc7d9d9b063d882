"""A jaxpr as a flat list of operations, apart from its numbers, so that new numbers need no new compilation."""

import itertools
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import source_info_util
from jax.extend.core import Literal

from infimum.base import jaxprs
from infimum.base.checks import is_traced
from infimum.batching.known import CALLS

# These change only derivatives or placement. A call is read through too, so a rule for its derivative is never seen.
_IDENTITIES = {"copy", "copy_p", "device_put", "name", "optimization_barrier", "reshard", "sharding_constraint"}
_IDENTITIES |= {"stop_gradient"}
# These jump, so their result on constants is not left to intervals, which could not settle a tie.
_STAIRS = {"ceil", "floor", "rem", "round", "sign"}
# These only pick or arrange the entries of one array.
_READS = {"broadcast_in_dim", "dynamic_slice", "gather", "is_finite", "reshape", "rev", "slice", "squeeze", "transpose"}
# A whole exponent beyond this is left to the rule for real ones.
_LARGEST_EXPONENT = 1024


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


def read(
    traced: Any, args: Sequence[Any], known: Collection[str], original: Callable[[Any], Any] = lambda array: array
) -> tuple[Program, list[Any]]:
    """The program of a jaxpr whose last inputs are ``args``, and its data, with None for what it does not use.

    ``original`` gives the array that a float32 constant was cut from. But if constants are combined in float32, the
    numbers beside it were cut too, and then all must stay so.
    """
    reader = _Reader([], lambda array: array)
    program = reader.program(traced, args)
    if not reader.has_rounded and any(original(array) is not array for array in reader.data):
        program = (reader := _Reader([], original)).program(traced, args)
    data = reader.data
    operations = program.all_operations()
    # A callback's arguments are first made bits, by an operation that the user never wrote.
    for op in sorted(operations, key=lambda op: not op.name.endswith("callback")):
        _require_known(op, known, traced)
    types = {dict(op.params)["index"]: op.outputs[0].dtype for op in operations if op.name == "data"}
    if is_traced(data):
        raise TypeError("The objective holds a traced value. Call prove_minimum outside jit, vmap and grad.")
    return program, [_typed(array, types[index]) if index in types else None for index, array in enumerate(data)]


def _typed(array: Any, dtype: Any) -> Any:
    return array if jnp.issubdtype(dtype, jnp.floating) else np.array(array).astype(dtype)


def _require_known(op: Operation, known: Collection[str], traced: Any) -> None:
    if op.name == "while":
        raise refuse("a `while` loop", "Use scan, or fori_loop with Python integers for its ends")
    if op.name.endswith("callback"):
        raise refuse(f"a function on the host (`{op.name}`)", "Write it with jax.numpy")
    if op.name not in known:
        source = next(eqn.source_info for eqn in jaxprs.equations(traced) if eqn.primitive.name == op.name)
        what = f"the operation `{op.name}`, from {source_info_util.summarize(source)}"
        raise refuse(what, "If it does not depend on x, compute it first and pass it in args")
    if any(jnp.issubdtype(slot.dtype, jnp.complexfloating) for slot in op.outputs):
        raise refuse(f"complex numbers, as `{op.name}` makes", "Write out the real and imaginary parts")


def _is_narrow(aval: Any) -> bool:
    return jnp.issubdtype(getattr(aval, "dtype", bool), jnp.floating) and aval.dtype.itemsize < 8


def _alike(arrays: list[Any]) -> list[Any]:
    """With one type of float, since JAX may trace its float32 copy of an array beside float64."""
    floats = {a.dtype for a in arrays if jnp.issubdtype(a.dtype, jnp.floating)}
    return [a.astype(np.float64) if len(floats) > 1 and a.dtype in floats else a for a in arrays]


def _is_left_to_jax(eqn: Any) -> bool:
    """Of operations on constants, those where JAX's own result may be far from the exact one, and is what is meant."""
    inputs, result = [var.aval for var in eqn.invars], eqn.outvars[0].aval
    is_plain = not eqn.effects and not any(jaxprs.inner(eqn)) and "callback" not in eqn.primitive.name
    takes_floats = any(jnp.issubdtype(aval.dtype, jnp.floating) for aval in inputs)
    decides = takes_floats and (eqn.primitive.name in _STAIRS or not jnp.issubdtype(result.dtype, jnp.inexact))
    return is_plain and (decides or _is_narrow(result))


class _Reader:
    """Inlines calls, computes nothing twice, and drops what the outputs do not need."""

    def __init__(self, data: list[Any], original: Callable[[Any], Any]) -> None:
        self.data, self.original, self.numbers = data, original, itertools.count()
        self.has_rounded = False
        self.fixed: set[Slot] = set()  # Those that JAX could compute now.
        self.operations: dict[Any, Operation] = {}
        self.makers: dict[Slot, Operation] = {}
        self.computed: dict[Slot, Any] = {}
        self.literals: dict[Any, Slot] = {}

    def program(self, traced: Any, args: Sequence[Any] = ()) -> Program:
        avals = [var.aval for var in getattr(traced, "jaxpr", traced).invars]
        inputs = self.slots(avals[: len(avals) - len(args)])
        outputs = self.call(traced, [*inputs, *map(self.constant, args, avals[len(inputs) :])])
        needed, kept = set(outputs), []
        for op in reversed(self.operations.values()):
            if needed.intersection(op.outputs):
                needed.update(op.inputs)
                kept.append(op)
        return Program(inputs, tuple(reversed(kept)), outputs)

    def slots(self, avals: Any) -> tuple[Slot, ...]:
        return tuple(Slot(next(self.numbers), getattr(a, "shape", ()), getattr(a, "dtype", None)) for a in avals)

    def emit(self, name: str, params: Any, inputs: Sequence[Slot], avals: Any, primitive: Any = None) -> Any:
        key = name, tuple(params.items()), tuple(inputs)
        if key not in self.operations:
            op = self.operations[key] = Operation(*key, self.slots(avals), primitive)
            self.makers.update(dict.fromkeys(op.outputs, op))
            if (name == "data" or primitive is not None) and self.fixed.issuperset(inputs):
                self.fixed.update(op.outputs)
        return self.operations[key].outputs

    def constant(self, value: Any, aval: Any) -> Slot:
        self.data.append(self.original(value))
        return self.emit("data", {"index": len(self.data) - 1}, (), [aval])[0]

    def literal(self, atom: Any) -> Slot:
        value = np.asarray(atom.val, atom.aval.dtype)
        key = value.dtype, value.shape, value.tobytes()
        if key not in self.literals:
            self.literals[key] = self.constant(value, atom.aval)
        return self.literals[key]

    def call(self, traced: Any, inputs: Sequence[Slot]) -> tuple[Slot, ...]:
        jaxpr, consts = getattr(traced, "jaxpr", traced), getattr(traced, "consts", ())
        slots = {var: self.constant(value, var.aval) for var, value in zip(jaxpr.constvars, consts, strict=True)}
        slots.update(zip(jaxpr.invars, inputs, strict=True))

        def find(atoms: Any) -> tuple[Slot, ...]:
            return tuple(self.literal(atom) if isinstance(atom, Literal) else slots[atom] for atom in atoms)

        for eqn in jaxpr.eqns:
            slots.update(zip(eqn.outvars, self.equation(eqn, find(eqn.invars)), strict=True))
        return find(jaxpr.outvars)

    def equation(self, eqn: Any, inputs: tuple[Slot, ...]) -> Sequence[Slot]:
        name, params, avals = eqn.primitive.name, eqn.params, [var.aval for var in eqn.outvars]
        if not avals:
            return ()
        if name in _IDENTITIES or (name == "convert_element_type" and inputs[0].dtype == avals[0].dtype):
            return inputs
        if name in CALLS:
            return self.call(params.get("jaxpr", params.get("call_jaxpr")), inputs)
        if name == "cond":
            cases = zip(*(self.call(branch, inputs[1:]) for branch in params["branches"]), strict=True)
            return [self.emit("select_n", {}, (inputs[0], *each), each[:1], jax.lax.select_n_p)[0] for each in cases]
        if name == "scan":
            return self.emit(name, self.loop(params), inputs, avals)
        if self.fixed.issuperset(inputs) and _is_left_to_jax(eqn):
            self.has_rounded |= name not in _READS and any(_is_narrow(slot) for slot in inputs)
            return list(map(self.constant, self.values(self.emit(name, params, inputs, avals, eqn.primitive)), avals))
        if (exponent := self.exponent(name, inputs)) is not None:
            return self.emit("integer_pow", {"y": exponent}, inputs[:1], avals, jax.lax.integer_pow_p)
        if (roots := self.roots(name, params, inputs)) is not None and math.prod(avals[0].shape) == 1:
            return self.emit("sum_of_squares", {"type": (avals[0].shape, avals[0].dtype)}, [roots], avals)
        return self.emit(name, params, inputs, avals, eqn.primitive)

    def values(self, slots: Sequence[Slot]) -> list[Any]:
        """What JAX computes for slots that do not depend on x."""
        for slot in slots:
            if slot not in self.computed and (op := self.makers[slot]).name == "data":
                self.computed[slot] = jnp.asarray(_typed(self.data[dict(op.params)["index"]], slot.dtype))
            elif slot not in self.computed:
                found = op.primitive.bind(*_alike(self.values(op.inputs)), **dict(op.params))
                self.computed.update(zip(op.outputs, jax.tree.leaves(found), strict=True))
        return [self.computed[slot] for slot in slots]

    def loop(self, params: Any) -> dict[str, Any]:
        if "num_carry" in params:
            fixed, carried = params["num_consts"], params["num_carry"]
        else:  # Later versions of JAX keep the three groups of inputs as trees.
            fixed, carried, _ = map(len, params["ft_in"].unpack())
        body = (reader := _Reader(self.data, self.original)).program(params["jaxpr"])
        self.has_rounded |= reader.has_rounded
        return {"body": body, "fixed": fixed, "carried": carried} | {k: params[k] for k in ("length", "reverse")}

    def exponent(self, name: str, inputs: tuple[Slot, ...]) -> int | None:
        """The whole power that an operation takes, if it does. As a power, x x is known not to be negative."""
        if name == "square" or (name == "mul" and inputs[0] == inputs[1]):
            return 2
        if name == "pow" and inputs[1] in self.literals.values() and not inputs[1].shape:
            value = float(self.data[dict(self.makers[inputs[1]].params)["index"]])
            return int(value) if value.is_integer() and abs(value) <= _LARGEST_EXPONENT else None
        return None

    def roots(self, name: str, params: Any, inputs: tuple[Slot, ...]) -> Slot | None:
        """The floats whose squares an operation sums, if it does."""
        if name not in ("dot_general", "reduce_sum") or not jnp.issubdtype(inputs[0].dtype, jnp.floating):
            return None
        if name == "dot_general":
            return inputs[0] if inputs[0] == inputs[1] and len(inputs[0].shape) == 1 else None
        maker = self.makers.get(inputs[0])
        return maker.inputs[0] if maker and (maker.name, maker.params) == ("integer_pow", (("y", 2),)) else None
