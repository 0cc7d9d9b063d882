"""``vmap`` that keeps the run axis last, so that vector lanes hold runs and not coordinates.

``jax.vmap`` moves the batch to the front whatever ``in_axes`` says. This interpreter batches
a function one operation at a time instead, and hands to ``vmap`` those that it has no rule for.
If some operation is not known to be pure, it hands over the whole function.
"""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

from infimum.base import jaxprs
from infimum.base.arrays import smaller
from infimum.base.draws import KERNELS
from infimum.batching import lane_rules as rules
from infimum.batching.fusion import Operation, values_to_store
from infimum.batching.known import CALLS, EXACT, is_known
from infimum.batching.lane_rules import Value
from infimum.batching.trigonometry import PRECISIONS, QUARTER_TURNS, sine

# Above these many multiplications a run, a matrix product goes to the BLAS kernel.
_SHARED_PRODUCT, _OWN_PRODUCT = 150, 100_000
_KERNEL_COST = 80
# A tile is compiled with no hoisting to guard against, and chooses for itself what to store.
_GUARDS = ("infimum_pinned", "infimum_stored")


@dataclasses.dataclass
class _Step:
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
    """A guard, or the cast that ``shard_map`` puts on a constant, which would change how XLA fuses."""
    is_cast = eqn.primitive.name == "reshard" and not any(eqn.outvars[0].aval.sharding.spec)
    return is_cast or eqn.params.get("name") in _GUARDS


class Program:
    """A jaxpr with its calls inlined, repeats merged and dead code dropped."""

    def __init__(self, closed: Any) -> None:
        self._numbers = itertools.count()
        self._seen: dict[Any, Any] = {}
        self.constants: dict[int, Any] = {}
        self.steps: list[_Step] = []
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
                outputs: Sequence[int] = arguments
            elif _name(eqn) in CALLS:
                outputs = self._inline(eqn.params.get("jaxpr") or eqn.params["call_jaxpr"], arguments)
            else:
                is_plain = eqn.primitive.name in (*rules.ELEMENTWISE, *rules.SHAPE_RULES, *rules.COMBINERS)
                identity = (eqn.primitive.name, arguments, repr(eqn.params)) if is_plain else object()
                if identity not in self._seen:
                    self._seen[identity] = tuple(next(self._numbers) for _ in eqn.outvars)
                    self.steps.append(_Step(eqn, arguments, self._seen[identity]))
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


class Lanes:
    """Batches functions over a tile of ``width`` runs.

    After use, ``position_matters`` says whether some kernel might round differently in
    different lanes, ``work`` roughly counts the operations of one run, and ``looped`` those of them in while loops.
    """

    def __init__(self, width: int) -> None:
        self.width, self.position_matters, self.work, self.looped = width, False, 0, 0

    def map(self, function: Callable[..., Any], *args: Any) -> Any:
        """``jax.vmap(function, in_axes=-1, out_axes=-1)(*args)``."""
        one_run = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[:-1], a.dtype), args)
        closed, shape = jax.make_jaxpr(function, return_shape=True)(*one_run)
        if not is_known(closed):
            self.position_matters, self.work = True, self.work + jaxprs.work(closed)
            return jax.vmap(function, -1, -1)(*args)
        try:
            results = self._run(Program(closed), [Value(leaf, True) for leaf in jax.tree.leaves(args)])
        except Exception as error:  # A later JAX may change its jaxprs; vmap is slower but right.
            warnings.warn(f"Falling back on jax.vmap, which is slower: {error!r}", stacklevel=2)
            self.position_matters = True
            return jax.vmap(function, -1, -1)(*args)
        return jax.tree.unflatten(jax.tree.structure(shape), [value.spread(self.width) for value in results])

    def _run(self, program: Program, inputs: Sequence[Value]) -> list[Value]:
        values = {number: Value(array, False) for number, array in program.constants.items()}
        values.update(zip(program.inputs, inputs, strict=True))
        batched = program.batched([value.batched for value in inputs])
        steps = [step for step in program.steps if batched.intersection(step.inputs)]
        stored = values_to_store([_operation(step, batched) for step in steps], program.results)
        for step in program.steps:
            arguments = [values[number] for number in step.inputs]
            is_batched = any(value.batched for value in arguments)
            arrays = self._apply(step, arguments, batched) if is_batched else _bind(step, [v.array for v in arguments])
            for number, array in zip(step.outputs, arrays, strict=True):
                if is_batched and step.name == "select_n" and number in program.results:
                    array = rules.stored_whole(array)
                values[number] = Value(rules.stored(array) if number in stored else array, is_batched)
        return [values[number] for number in program.results]

    def _apply(self, step: _Step, inputs: list[Value], batched: set[int]) -> Sequence[Any]:
        name, params, width = step.name, step.eqn.params, self.width
        operation = _operation(step, batched)
        largest = max(math.prod(getattr(var.aval, "shape", ())) for var in (*step.eqn.invars, *step.eqn.outvars))
        self.work += operation.cost * largest
        if name in KERNELS:
            shape = step.eqn.outvars[0].aval.shape
            return KERNELS[name](*[value.spread(width, shape) for value in inputs])
        self.position_matters |= _computes_with_complex(step)
        if operation.kind != "opaque":
            return [self._apply_known(step, inputs, tuple(step.eqn.outvars[0].aval.shape))]
        if _is_sine(step):
            return [sine(inputs[0].array, QUARTER_TURNS[name])]
        if name == "optimization_barrier":
            return [rules.stored(value.spread(width)) for value in inputs]
        if name in ("concatenate", "stack"):  # Fused with anything, these stop it vectorising.
            parts = [rules.stored(value.spread(width)) for value in inputs]
            return list(map(rules.stored, _bind(step, parts)))
        if name == "gather" and inputs[0].batched and rules.is_row_gather(params, inputs[0].shape):
            shape = step.eqn.outvars[0].aval.shape
            if params["dimension_numbers"].offset_dims == tuple(range(len(inputs[1].shape) - 1, len(shape))):
                return [rules.gather_rows(inputs[0].array, inputs[1].spread(width))]
        if name == "while":
            return self._while(params, inputs)
        if name == "scan" and "num_carry" in params:
            return self._scan(params, inputs)
        if name == "cond" and inputs[0].batched:
            branches = [self._run(Program(branch), inputs[1:]) for branch in params["branches"]]
            outputs = [[case.spread(width) for case in cases] for cases in zip(*branches, strict=True)]
            return [lax.select_n(jnp.broadcast_to(inputs[0].array, cases[0].shape), *cases) for cases in outputs]
        if name == "dot_general":
            self.work += rules.contraction_work(inputs[0], inputs[1], params["dimension_numbers"]) // 2
        self.position_matters |= name not in EXACT
        axes = [-1 if value.batched else None for value in inputs]
        arrays = [rules.stored_in_order(value.array) if value.batched else value.array for value in inputs]
        return list(map(rules.stored_in_order, jax.vmap(lambda *arrays: _bind(step, arrays), axes, -1)(*arrays)))

    def _apply_known(self, step: _Step, inputs: list[Value], shape: tuple[int, ...]) -> Any:
        name, params, width = step.name, step.eqn.params, self.width
        if name in rules.ELEMENTWISE:
            is_scalar = [not value.batched and value.shape == () for value in inputs]
            arrays = [
                value.array if scalar and name not in ("select_n", "clamp") else value.spread(width, shape)
                for value, scalar in zip(inputs, is_scalar, strict=True)
            ]
            return _bind(step, arrays)[0]
        if name in rules.SHAPE_RULES:
            return rules.SHAPE_RULES[name](inputs, params, shape, width)
        if name in rules.COMBINERS:
            return rules.fold(inputs[0].array, params["axes"], rules.COMBINERS[name])
        if name == "reduce":
            return rules.fold(inputs[0].spread(width), params["dimensions"], params["computation"])
        self.work += 2 * rules.contraction_work(inputs[0], inputs[1], params["dimension_numbers"])
        return rules.contract(inputs[0], inputs[1], params["dimension_numbers"], shape, width)

    def _scan(self, params: dict[str, Any], inputs: list[Value]) -> list[Any]:
        body, first, last = Program(params["jaxpr"]), params["num_consts"], params["num_consts"] + params["num_carry"]
        fixed, rows = inputs[:first], inputs[last:]

        def turn(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
            sliced = [Value(array, value.batched) for array, value in zip(row, rows, strict=True)]
            found = self._run(body, fixed + list(map(Value, carry, varies)) + sliced)
            return self._arrays(found[: len(carry)], varies), [
                value.spread(self.width) for value in found[len(carry) :]
            ]

        varies = _varying(body, fixed, inputs[first:last], rows)
        options = {name: params[name] for name in ("length", "reverse", "unroll")}
        carry, outputs = lax.scan(
            turn, self._arrays(inputs[first:last], varies), [row.array for row in rows], **options
        )
        return [value.spread(self.width) for value in map(Value, carry, varies)] + outputs

    def _arrays(self, values: Sequence[Value], varies: list[bool]) -> list[Any]:
        return [v.spread(self.width) if flag else jnp.asarray(v.array) for v, flag in zip(values, varies, strict=True)]

    def _while(self, params: dict[str, Any], inputs: list[Value]) -> list[Any]:
        """Loop until no run needs another turn; a run that does not keeps its values."""
        test, body = Program(params["cond_jaxpr"]), Program(params["body_jaxpr"])
        split = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        for_test, for_body, first = inputs[: split[0]], inputs[split[0] : split[1]], inputs[split[1] :]

        # A counter that all runs share stays shared, and then no run needs a mask.
        varies = _varying(body, for_body, first, [])
        is_masked = test.results[0] in test.batched([value.batched for value in for_test] + varies)
        # A loop that is already under a vmap has a test for each row of its values.
        is_masked |= params["cond_jaxpr"].out_avals[0].shape != ()
        varies = [is_masked or flag for flag in varies]

        def as_values(arrays: Sequence[Any]) -> list[Value]:
            return list(map(Value, arrays, varies))

        def with_test(arrays: list[Any]) -> tuple[Any, list[Any]]:
            going = self._run(test, for_test + as_values(arrays))[0]
            return going.spread(self.width) if is_masked else going.array, arrays

        def turn(carry: tuple[Any, list[Any]]) -> tuple[Any, list[Any]]:
            (going, old), fixed = carry, [value.array for value in for_body]
            if rules.HIDDEN_ONE.get() is not None:  # Then XLA would hoist work out of a loop that is there to skip it.
                going, old, fixed = lax.optimization_barrier((going, old, fixed))
            fixed = [Value(array, value.batched) for array, value in zip(fixed, for_body, strict=True)]
            new = self._arrays(self._run(body, fixed + as_values(old)), varies)
            return with_test([rules.choose(going, *pair) for pair in zip(new, old, strict=True)] if is_masked else new)

        outside = self.work - self.looped
        last = lax.while_loop(lambda carry: jnp.any(carry[0]), turn, with_test(self._arrays(first, varies)))[1]
        self.looped = self.work - outside
        return [value.spread(self.width) for value in as_values(last)]


def _varying(body: Program, before: list[Value], carry: list[Value], after: list[Value]) -> list[bool]:
    """Which of a loop's carried values come to differ by run."""
    varies = [value.batched for value in carry]
    while True:
        batched = body.batched([v.batched for v in before] + varies + [v.batched for v in after])
        following = [old or result in batched for old, result in zip(varies, body.results, strict=False)]
        if following == varies:
            return varies
        varies = following


def _bind(step: _Step, arrays: Sequence[Any]) -> Sequence[Any]:
    result = step.eqn.primitive.bind(*arrays, **step.eqn.params)
    return result if step.eqn.primitive.multiple_results else [result]


def _computes_with_complex(step: _Step) -> bool:
    """Complex arrays are read with a stride, so their last lanes may be left to scalar code."""
    dtypes = (getattr(var.aval, "dtype", None) for var in step.eqn.outvars)
    return step.name not in ("complex", "optimization_barrier") and any(
        d in (np.complex64, np.complex128) for d in dtypes
    )


def _is_sine(step: _Step) -> bool:
    aval = step.eqn.outvars[0].aval if step.name in QUARTER_TURNS else None
    return aval is not None and aval.size > 0 and aval.dtype in PRECISIONS


def _operation(step: _Step, batched: set[int]) -> Operation:
    """How the interpreter will treat a step."""
    name, params = step.name, step.eqn.params
    avals = [var.aval for var in (*step.eqn.invars, *step.eqn.outvars)]
    shapes = [getattr(aval, "shape", (0,)) for aval in avals]
    kind: Any = "opaque"
    size = math.prod(shapes[-1])
    if all(math.prod(shapes[i]) and isinstance(aval.dtype, np.dtype) for i, aval in enumerate(avals)):
        keeps_width = name != "bitcast_convert_type" or shapes[0] == shapes[1]
        if (name in rules.ELEMENTWISE and keeps_width) or name in (*rules.SHAPE_RULES, *KERNELS):
            kind = "opaque" if _is_sine(step) else "fused"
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
