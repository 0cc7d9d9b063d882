"""A jaxpr as lanes read it: flat, with each step's kind and cost, and the values that differ by run."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from infimum.base.arrays import smaller
from infimum.base.draws import KERNELS
from infimum.batching import lane_rules as rules
from infimum.batching.fusion import Operation
from infimum.batching.known import CALLS
from infimum.batching.lane_rules import Value
from infimum.batching.trigonometry import PRECISIONS, QUARTER_TURNS

# Above these many multiplications a run, a matrix product goes to the BLAS kernel.
_SHARED_PRODUCT, _OWN_PRODUCT = 150, 100_000
_KERNEL_COST = 80
# A tile is compiled with no hoisting to guard against, and chooses for itself what to store.
_GUARDS = ("infimum_pinned", "infimum_stored")


@dataclasses.dataclass
class Step:
    eqn: Any
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]

    @property
    def name(self) -> str:
        return _name(self.eqn)


def _name(eqn: Any) -> str:
    # Under a vmap, a kernel's arguments may lie along different axes. Then it is an ordinary call.
    is_kernel = eqn.params.get("name") in KERNELS and all(
        v.aval.shape in ((), eqn.outvars[0].aval.shape) for v in eqn.invars
    )
    return str(eqn.params["name"] if is_kernel else eqn.primitive.name)


def _is_idle(eqn: Any) -> bool:
    """A guard, the cast that ``shard_map`` puts on a constant, or ``diag``'s empty pad. All change how XLA fuses."""
    if eqn.primitive.name == "pad":
        return not np.any(eqn.params["padding_config"])
    is_cast = eqn.primitive.name == "reshard" and not any(eqn.outvars[0].aval.sharding.spec)
    return is_cast or eqn.params.get("name") in _GUARDS


class Program:
    """A jaxpr with its calls inlined, repeats merged and dead code dropped."""

    def __init__(self, closed: Any) -> None:
        self._numbers = itertools.count()
        self._seen: dict[Any, Any] = {}
        self.constants: dict[int, Any] = {}
        self.steps: list[Step] = []
        self.inputs = [next(self._numbers) for _ in getattr(closed, "jaxpr", closed).invars]
        self.results = self._inline(closed, self.inputs)
        needed, kept = set(self.results), []
        for step in reversed(self.steps):
            if step.eqn.effects or needed.intersection(step.outputs):
                needed.update(step.inputs)
                kept.append(step)
        self.steps = kept[::-1]

    def _constant(self, value: Any, identity: Any) -> int:
        number: int = self._seen.setdefault(identity, next(self._numbers))
        self.constants[number] = value
        return number

    def _inline(self, closed: Any, inputs: Sequence[int]) -> list[int]:
        jaxpr = getattr(closed, "jaxpr", closed)
        numbers = dict(zip(jaxpr.invars, inputs, strict=True))
        for var, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            is_array = isinstance(value, jax.Array)
            numbers[var] = self._constant(value if is_array else np.asarray(value, var.aval.dtype), id(value))

        def read(var: Any) -> int:
            if not isinstance(var, Literal):
                return numbers[var]
            value = np.asarray(var.val, getattr(var.aval, "dtype", None))
            return self._constant(value, (value.tobytes(), value.dtype, value.shape))

        for eqn in jaxpr.eqns:
            arguments = tuple(map(read, eqn.invars))
            if _is_idle(eqn):
                outputs: Sequence[int] = arguments[: len(eqn.outvars)]
            elif _name(eqn) in CALLS:
                outputs = self._inline(eqn.params.get("jaxpr") or eqn.params["call_jaxpr"], arguments)
            else:
                is_plain = eqn.primitive.name in (*rules.ELEMENTWISE, *rules.SHAPE_RULES, *rules.COMBINERS)
                identity = (eqn.primitive.name, arguments, repr(eqn.params)) if is_plain else object()
                if identity not in self._seen:
                    self._seen[identity] = tuple(next(self._numbers) for _ in eqn.outvars)
                    self.steps.append(Step(eqn, arguments, self._seen[identity]))
                outputs = self._seen[identity]
            numbers.update(zip(eqn.outvars, outputs, strict=True))
        return [read(var) for var in jaxpr.outvars]

    def batched(self, inputs: Sequence[bool]) -> set[int]:
        """The values that depend on a batched input."""
        found = set(itertools.compress(self.inputs, inputs))
        for step in self.steps:
            if found.intersection(step.inputs):
                found.update(step.outputs)
        return found


class Loop(NamedTuple):
    """The body of a while or scan, which of its carried values differ by run, and a while's test."""

    body: Program
    varies: list[bool]
    test: Any = None
    is_masked: bool = False

    @classmethod
    def of_scan(cls, params: dict[str, Any], inputs: list[bool]) -> "Loop":
        body, first, last = Program(params["jaxpr"]), params["num_consts"], params["num_consts"] + params["num_carry"]
        return cls(body, _varying(body, inputs[:first], inputs[first:last], inputs[last:]))

    @classmethod
    def of_while(cls, params: dict[str, Any], inputs: list[bool]) -> "Loop":
        """A counter that all runs share stays shared, and then no run needs a mask."""
        test, body = Program(params["cond_jaxpr"]), Program(params["body_jaxpr"])
        for_test, for_body, first = while_inputs(params, inputs)
        varies = _varying(body, for_body, first, [])
        # A loop that is already under a vmap has a test for each row of its values.
        is_masked = test.results[0] in test.batched(for_test + varies) or params["cond_jaxpr"].out_avals[0].shape != ()
        return cls(body, [is_masked or flag for flag in varies], test, is_masked)


def while_inputs(params: dict[str, Any], inputs: list[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """The constants of the test, those of the body, and the carried values."""
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    return inputs[:first], inputs[first:second], inputs[second:]


def _varying(body: Program, before: list[bool], varies: list[bool], after: list[bool]) -> list[bool]:
    while True:
        batched = body.batched(before + varies + after)
        following = [old or result in batched for old, result in zip(varies, body.results, strict=False)]
        if following == varies:
            return varies
        varies = following


def is_switch(step: Step) -> bool:
    """A choice among branches by a value, and not by the platform."""
    return step.name == "cond" and not step.eqn.params.get("branches_platforms")


def is_sine(step: Step) -> bool:
    aval = step.eqn.outvars[0].aval if step.name in QUARTER_TURNS else None
    return aval is not None and aval.size > 0 and aval.dtype in PRECISIONS


def operation_of(step: Step, batched: set[int]) -> Operation:
    """How the interpreter will treat a step."""
    name, params = step.name, step.eqn.params
    avals = [var.aval for var in (*step.eqn.invars, *step.eqn.outvars)]
    shapes = [getattr(aval, "shape", (0,)) for aval in avals]
    kind: Any = "opaque"
    size = math.prod(shapes[-1])
    if all(math.prod(shapes[i]) and isinstance(aval.dtype, np.dtype) for i, aval in enumerate(avals)):
        keeps_width = name != "bitcast_convert_type" or shapes[0] == shapes[1]
        if (name in rules.ELEMENTWISE and keeps_width) or name in (*rules.SHAPE_RULES, *KERNELS):
            kind = "opaque" if is_sine(step) else "fused"
        elif name in rules.COMBINERS or (name == "reduce" and params.get("computation") is smaller):
            kind = "reduction"
        elif name == "dot_general" and len({aval.dtype for aval in avals}) == 1 and avals[0].dtype.kind == "f":
            left, right = (Value(np.broadcast_to(0, shape), False) for shape in shapes[:2])
            size = rules.contraction_work(left, right, params["dimension_numbers"])
            if size <= (_OWN_PRODUCT if batched.issuperset(step.inputs) else _SHARED_PRODUCT):
                kind = "reduction"
    reread = frozenset(n for n, shape in zip(step.inputs, shapes, strict=False) if math.prod(shape) < size)
    cost = 0 if name in rules.SHAPE_RULES else _KERNEL_COST if name in KERNELS else rules.ELEMENTWISE.get(name, 1)
    return Operation(kind, tuple(n for n in step.inputs if n in batched), step.outputs, cost, reread)
