"""Runs a program on enclosures. What does not depend on x stays a plain array, which JAX computes as usual."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from infimum.proof import arrays, elementary, squares
from infimum.proof import enclosures as en
from infimum.proof.enclosures import Enclosure
from infimum.proof.intervals import Interval
from infimum.proof.program import Operation, Program, refuse

_ENTRYWISE: dict[str, Callable[..., Enclosure]] = {
    "add": en.add,
    "add_any": en.add,
    "sub": lambda a, b: en.add(a, en.negative(b)),
    "neg": en.negative,
    "mul": en.multiply,
    "div": en.divide,
    "rem": en.remainder,
    "pow": en.real_power,
    "atan2": en.angle,
    "max": en.maximum,
    "min": en.minimum,
    "clamp": lambda low, a, high: en.minimum(en.maximum(a, low), high),
    "lt": en.less,
    "le": en.at_most,
    "gt": lambda a, b: en.less(b, a),
    "ge": lambda a, b: en.at_most(b, a),
    "eq": en.equal,
    "ne": lambda a, b: en.opposite(en.equal(a, b)),
    "is_finite": en.is_finite,
    "select_n": en.select,
    "and": en.minimum,
    "or": en.maximum,
    "xor": lambda a, b: en.opposite(en.equal(a, b)),
    "not": en.opposite,
    **{name: functools.partial(en.staircase, getattr(lax, name)) for name in ("floor", "ceil", "sign")},
    **{name: functools.partial(en.function, name) for name in elementary.FUNCTIONS},
}
# How each combines two entries, and what it makes of none.
_FOLDS = {
    "cumsum": (en.add, 0.0),
    "reduce_and": (en.minimum, 1.0),
    "reduce_or": (en.maximum, 0.0),
    **dict.fromkeys(["reduce_prod", "cumprod"], (en.multiply, 1.0)),
    **dict.fromkeys(["reduce_max", "cummax"], (en.maximum, -np.inf)),
    **dict.fromkeys(["reduce_min", "cummin"], (en.minimum, np.inf)),
}
_LOGICAL = {"and", "or", "xor", "not", "reduce_and", "reduce_or"}
_OTHERS = "convert_element_type data dot_general integer_pow platform_index reduce_sum round scan sum_of_squares"
KNOWN = {*_ENTRYWISE, *_FOLDS, *arrays.RESHAPES, *arrays.MOVES, *_OTHERS.split(), "argmax", "argmin"}


def is_float(dtype: Any) -> bool:
    """Whether it is a real floating type, of any width."""
    return jnp.issubdtype(dtype, jnp.floating)


def bind(primitive: Any, inputs: Sequence[Any], params: Any) -> list[Any]:
    """JAX's own result, with one type of float, since it may trace its float32 copy of an array beside float64."""
    has_body = any(hasattr(value, "eqns") for value in jax.tree.leaves(dict(params)))
    floats = {a.dtype for a in inputs if is_float(a.dtype) and not has_body}
    alike = [a.astype(np.float64) if len(floats) > 1 and a.dtype in floats else a for a in inputs]
    return jax.tree.leaves(primitive.bind(*alike, **params))


def stored(data: Sequence[Any]) -> list[tuple[Any, Enclosure | None]]:
    """Each array, and for floats its enclosure, which no step then has to make."""
    return [(array, en.of_data(array) if is_float(array.dtype) else None) for array in data]


class Interpreter:
    """For one batch of boxes. ``x`` encloses the variables, and ``offsets`` is each box less its centre."""

    def __init__(self, data: Sequence[Any], x: Enclosure, offsets: Interval) -> None:
        self.data, self.x, self.offsets = [array for array, _ in data], x, offsets
        self._enclosed = {id(array): enclosure for array, enclosure in data}

    def lift(self, a: Any) -> Enclosure:
        """An enclosure of a plain array too."""
        return a if isinstance(a, Enclosure) else self._enclosed.get(id(a)) or en.of_array(a)

    def run(self, program: Program, inputs: Sequence[Any]) -> list[Any]:
        """The program's outputs."""
        values = dict(zip(program.inputs, inputs, strict=True))
        for op in program.operations:
            values.update(zip(op.outputs, self._apply(op, [values[slot] for slot in op.inputs]), strict=True))
        return [values[slot] for slot in program.outputs]

    def _apply(self, op: Operation, inputs: list[Any]) -> list[Any]:
        params, (_, shape, dtype) = dict(op.params), op.outputs[0]
        if op.name == "data":
            return [self.data[params["index"]]]
        if op.name == "scan":
            return self._scan(inputs, **params)
        if not any(isinstance(a, Enclosure) for a in inputs):
            if op.name == "sum_of_squares":
                return [lax.optimization_barrier(jnp.sum(inputs[0] ** 2).reshape(shape))]
            # Each result is stored, so that all its readers see one rounding of it.
            return lax.optimization_barrier(bind(op.primitive, inputs, params))
        if op.name in arrays.MOVES:
            found = arrays.move(op, inputs, self.lift)
        elif op.name in arrays.RESHAPES:
            return [jax.tree.map(lambda array: arrays.RESHAPES[op.name](array, shape, params), inputs[0])]
        else:
            found = [self._compute(op, params, *map(self.lift, inputs))]
        found = found if is_float(dtype) else [en.as_whole(a, dtype) for a in found]
        return [self._kept(a, slot.shape) for a, slot in zip(found, op.outputs, strict=True)]

    def _kept(self, a: Enclosure, shape: tuple[int, ...]) -> Enclosure:
        """Both ends of a result need both of each operand, so XLA must store them and not compute them again."""
        return lax.optimization_barrier(arrays.spread(a, shape, self.x if a.slopes else None))

    def _compute(self, op: Operation, params: Any, *inputs: Enclosure) -> Enclosure:
        name, a, dtype = op.name, inputs[0], op.outputs[0].dtype
        if name in _LOGICAL and dtype != np.bool_:
            raise refuse(f"`{name}` on the bits of integers")
        if name == "div" and not is_float(dtype):
            return en.divide(en.add(a, en.negative(en.remainder(*inputs))), inputs[1])
        if name == "pow" and not is_float(dtype):
            raise refuse("`pow` of integers", "Make the base a float")
        if name in _ENTRYWISE:
            return _ENTRYWISE[name](*inputs)
        if name in _FOLDS:
            return arrays.fold(*_FOLDS[name], a, params)
        if name == "integer_pow":
            return en.whole_power(a, params["y"])
        if name == "round":
            return en.staircase(lambda end: lax.round(end, params["rounding_method"]), a)
        if name == "reduce_sum":
            return arrays.total(a, params["axes"])
        if name in ("argmax", "argmin"):
            return arrays.first_greatest(a if name == "argmax" else en.negative(a), params["axes"])
        if name == "dot_general":
            return arrays.product(a, inputs[1], params["dimension_numbers"])
        if name == "sum_of_squares":
            return self._sum_of_squares(arrays.reshape(a, [math.prod(a.shape)]))
        return _cast(a, op.inputs[0].dtype, dtype)

    def _sum_of_squares(self, roots: Enclosure) -> Enclosure:
        found = arrays.total(self._kept(en.whole_power(roots, 2), roots.shape), [0])
        if roots.slopes is None or not squares.pays(*roots.slopes.lo.shape[:2]):
            return found
        floor: Array = squares.lower_bound(roots, self.offsets)
        return found._replace(value=found.value._replace(lo=jnp.maximum(found.value.lo, floor)))

    def _scan(self, inputs: list[Any], body: Program, fixed: int, carried: int, length: int, reverse: bool) -> Any:
        carry, rows = inputs[fixed : fixed + carried], inputs[fixed + carried :]

        def turn(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
            found = self.run(body, [*inputs[:fixed], *carry, *row])
            return [self._like(new, old) for new, old in zip(found, carry, strict=False)], found[carried:]

        # A turn may make an enclosure of a plain array, or make one depend on x. The carry must start as it will end.
        row = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape[1:], array.dtype), rows)
        kinds: Any = jax.tree.structure
        while kinds(later := jax.eval_shape(turn, carry, row)[0]) != kinds(carry):
            carry = [self._like(old, new) for old, new in zip(carry, later, strict=True)]
        carry, stacked = lax.scan(turn, carry, rows, length=length, reverse=reverse)
        return [*carry, *stacked]

    def _like(self, a: Any, model: Any) -> Any:
        if not isinstance(model, Enclosure):
            return a
        a = self.lift(a)
        return arrays.spread(a, a.shape, self.x) if model.slopes else a


def _cast(a: Enclosure, old: Any, new: Any) -> Enclosure:
    if new == np.bool_:
        return en.opposite(en.equal(a, en.of_data(0.0)))
    if not is_float(new):
        return en.staircase(jnp.trunc, a) if is_float(old) else a
    if new == np.float64 or old == np.bool_ or (is_float(old) and jnp.finfo(old).bits < jnp.finfo(new).bits):
        return a
    return en.narrowed(a, new, is_whole=not is_float(old))
