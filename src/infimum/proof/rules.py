"""The rule for each operation: what it may give, in exact arithmetic and as the user's own call computes it."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from infimum.proof import arrays, elementary, floats, order, squares
from infimum.proof import enclosures as en
from infimum.proof import intervals as iv
from infimum.proof.enclosures import DOUBTS, MAYBE_NAN, MINUS_ZERO, ROUGH, SURELY_NAN, Enclosure
from infimum.proof.intervals import ENTIRE, Interval
from infimum.proof.tape import MOVES, Freedom, Operation, is_float, is_whole, refuse

# These never round.
EXACT: dict[str, Callable[..., Enclosure]] = {
    "max": en.maximum,
    "min": en.minimum,
    "clamp": lambda low, a, high: en.minimum(en.maximum(a, low), high),
    "lt": en.less,
    "le": en.at_most,
    "gt": lambda a, b: en.less(b, a),
    "ge": lambda a, b: en.at_most(b, a),
    "eq": en.equal,
    "ne": lambda a, b: en.opposite(en.equal(a, b)),
    "lt_to": functools.partial(en.in_total_order, en.less),
    "le_to": functools.partial(en.in_total_order, en.at_most),
    "is_finite": en.is_finite,
    "signbit": en.sign_bit,
    "select_n": en.select,
    "pick": order.pick,
    "if_finite": floats.if_finite,
    "and": en.minimum,
    "or": en.maximum,
    "xor": lambda a, b: en.opposite(en.equal(a, b)),
    "not": en.opposite,
}
STAIRS = {"floor", "ceil", "round", "sign"}
GREATEST = {"reduce_max", "reduce_or", "cummax"}
LEAST = {"reduce_min", "reduce_and", "cummin"}
_LOGICAL = {"and", "or", "xor", "not", "reduce_and", "reduce_or"}
_PAIRS = {"add": en.add, "sub": en.add, "mul": en.multiply, "div": en.divide, "pow": en.real_power, "atan2": en.angle}
# The roundings that a result narrower than float64 is widened by. A product may have its constants multiplied first,
# and a quotient may be a product. Powers may have their exponents added first, which rounds at the exponent's size.
# The worst that was measured of the others in float32 is 7.
_ROUNDINGS = {"add": 2, "sub": 2, "mul": 3, "div": 4, "sqrt": 4}
_ROUNDINGS |= dict.fromkeys(["cosh", "erfc", "exp", "exp2", "expm1", "pow", "sinh"], 256)
_ROUNDINGS |= dict.fromkeys(["digamma", "lgamma"], 256)
_OTHER_ROUNDINGS = 24
# Near the subnormal numbers, these may give anything of up to this size, from the least normal number.
_NEAR_ZERO: dict[str, Callable[[float], float]] = {"asin": lambda tiny: 0.0, "cbrt": math.cbrt}
_NEVER_NEGATIVE = {"acos", "acosh", "cosh", "erfc", "exp", "exp2", "logistic"}
_OTHERS = """argmax argmin convert_element_type cumprod cumsum data dot_general integer_pow neg rank reduce_prod
    reduce_sum regrouped rem scan sort sum_of_squares"""
KNOWN = {*EXACT, *STAIRS, *GREATEST, *LEAST, *_PAIRS, *MOVES, *arrays.ADDED_AT, *elementary.FUNCTIONS, *_OTHERS.split()}


def lifted(a: Any) -> Enclosure:
    """An enclosure of a plain array too. Those hold integers and booleans that are certain."""
    return a if isinstance(a, Enclosure) else en.of_whole(a)


def apply(op: Operation, inputs: Sequence[Any], doubt: Any, offsets: Interval | None) -> list[Any]:
    """The results of any operation but a loop. Those that it is the first to leave undecided get the flag ``doubt``."""
    if all(not isinstance(a, Enclosure) for a in inputs) and all(is_whole(slot.dtype) for slot in op.outputs):
        found = jax.tree.leaves(op.primitive.bind(*inputs, **dict(op.params)))
        return [a.astype(floats.own_type(a.dtype, op.freedom.is_narrow)).astype(a.dtype) for a in found]
    (_, shape, dtype), like = op.outputs[0], next((a for a in inputs if getattr(a, "slopes", None)), None)
    if op.name in arrays.RESHAPES:
        return [jax.tree.map(lambda array: arrays.RESHAPES[op.name](array, shape, dict(op.params)), inputs[0])]
    if like is not None:  # An array and itself stay the same object, which the test for NaN needs.
        met = {id(a): floats.beside_variables(a) if isinstance(a, Enclosure) else a for a in inputs}
        inputs = [met[id(a)] for a in inputs]
    # Integers are held as float64, whose rules are exact for them.
    own = floats.own_type(dtype, op.freedom.is_narrow) if is_float(dtype) else np.dtype(np.float64)
    if op.name in MOVES or op.name in arrays.ADDED_AT:
        found = _moved(op, inputs, own)
    elif op.name == "sort":
        found = order.sort(lifted(inputs[0]), [lifted(a) for a in inputs[1:]], dict(op.params)["dimension"])
    else:
        found = [_result(op, own, offsets, *map(lifted, inputs))]
    results = []
    for a, slot in zip(found, op.outputs, strict=True):
        is_open = iv.is_unbounded(a.value) | a.has(ROUGH | MAYBE_NAN) & ~a.has(SURELY_NAN)
        if is_whole(slot.dtype):
            a = en.as_whole(a, slot.dtype, floats.own_type(slot.dtype, op.freedom.is_narrow))
        if is_whole(slot.dtype) or op.name in STAIRS:
            is_open = a.value.lo != a.value.hi
        a = a._replace(flags=a.flags | en.flag(is_open & ~a.has(DOUBTS), doubt))
        results.append(_stored(arrays.spread(a, slot.shape, like)))
    return results


def _stored(a: Enclosure) -> Enclosure:
    """Both ends of a result need both of each operand, so XLA must store them and not compute them again."""
    return lax.optimization_barrier(a)


def _moved(op: Operation, inputs: Sequence[Any], own: Any) -> list[Enclosure]:
    places = (0, 2) if op.name in arrays.ADDED_AT else MOVES[op.name] or range(len(inputs))
    indices = {place: a for place, a in enumerate(inputs) if place not in places and isinstance(a, Enclosure)}
    inputs = [lifted(a) if place in places else a for place, a in enumerate(inputs)]
    if indices and op.name in ("gather", "dynamic_slice"):
        return [order.look_up(op, inputs[0], [lifted(a) for a in inputs[1:]], own)]
    if any(a.slopes for a in indices.values()):
        raise refuse("a write at an index that depends on x", "Index by constants, or use jnp.where")
    is_open = jnp.asarray(False)
    for place, index in indices.items():
        inputs[place], is_doubted = order.as_known(index, op.inputs[place].dtype)
        is_open |= is_doubted
    found = arrays.move(op, inputs, own)
    return [floats.unknown(a, is_open) for a in found] if indices else found


def _result(op: Operation, own: Any, offsets: Interval | None, *operands: Enclosure) -> Enclosure:
    name, params, a, dtype = op.name, dict(op.params), operands[0], op.outputs[0].dtype
    if name in _LOGICAL and dtype != np.bool_:
        raise refuse(f"`{name}` on the bits of integers")
    if name == "pow" and not is_float(dtype):
        raise refuse("`pow` of integers", "Make the base a float")
    if name == "div" and not is_float(dtype):
        return en.whole_quotient(*operands)
    if name in EXACT:
        return EXACT[name](*operands)
    if name in _PAIRS:
        found = _pair(name, op.freedom, own, *operands)
        is_alone = not (op.freedom.is_fused or found.slopes) and is_float(dtype) and name not in ("pow", "atan2")
        return floats.alone(found, name, operands, dtype, own) if is_alone else found
    if name in elementary.FUNCTIONS:
        return _function(name, op.freedom, own, a)
    if name == "regrouped":
        is_huge, is_tiny = floats.leaves_range(operands[1].value, own)
        if not params["divides"]:
            return floats.beyond_range(a, is_huge, is_tiny)
        # A mask among the divisors gives their product a positive zero, whatever the signs of the rest.
        return floats.unknown(floats.beyond_range(a, is_tiny, is_huge), operands[1].has(MINUS_ZERO))
    if name == "neg":
        return floats.signed(en.negative(a), True)
    if name == "rem":
        return floats.signed(floats.rounded(en.remainder(*operands), own, 0), floats.has_sign(a))
    if name in STAIRS:
        change = functools.partial(op.primitive.bind, **params)
        return floats.signed(en.staircase(change, a), floats.has_sign(a))
    if name == "integer_pow":
        return _whole_power(a, params["y"], own, params.get("is_real", False))
    if name == "convert_element_type":
        return _cast(op, own, a)
    if name == "rank":
        return order.rank(a, operands[1], params["side"])
    if name in ("argmax", "argmin"):
        return order.first_greatest(a if name == "argmax" else en.negative(a), params["axes"])
    return _reduced(op, own, offsets, *operands)


def _reduced(op: Operation, own: Any, offsets: Interval | None, a: Enclosure, *others: Enclosure) -> Enclosure:
    name, params = op.name, dict(op.params)
    multiply = functools.partial(_pair, "mul", op.freedom, own)
    if name in GREATEST:
        return arrays.greatest(a, params)
    if name in LEAST:
        return en.negative(arrays.greatest(en.negative(a), params))
    if name == "cumsum":
        return arrays.running_total(a, params["axis"], params["reverse"], own)
    if name in ("cumprod", "reduce_prod"):
        return arrays.product(multiply, a, params, own)
    if name == "dot_general":
        a, b = arrays.aligned(a, others[0], params["dimension_numbers"])
        terms = arrays.spread(multiply(a, b), np.broadcast_shapes(a.shape, b.shape))
        return arrays.total(terms, range(len(params["dimension_numbers"][0][0])), own)
    if name == "reduce_sum":
        return arrays.total(a, params["axes"], own)
    roots = arrays.reshape(a, [math.prod(a.shape)])
    found = arrays.total(_stored(_whole_power(roots, 2, own)), [0], own)
    if roots.slopes is None or offsets is None or op.freedom.decides or not squares.pays(*roots.slopes.lo.shape[:2]):
        return found
    # This bounds the exact sum. The computed one may be a rounding below it, which is why it must decide nothing.
    floor = jnp.where(en.is_view(en.BOX), squares.lower_bound(roots, offsets), 0)
    return found._replace(value=found.value._replace(lo=jnp.maximum(found.value.lo, floor)))


def _pair(name: str, freedom: Freedom, own: Any, a: Enclosure, b: Enclosure) -> Enclosure:
    if name == "sub":  # Only 0 - b can become -b.
        b = floats.signed(en.negative(b), a.slopes is None and iv.is_only(a.value, 0))
    if name == "atan2":
        a, b = (floats.rounded(each, own, 0, True) for each in (a, b))
    terms = floats.before_folding((a, b), own, freedom.folds, freedom.folds_round) if freedom.folds else (a, b)
    exact = _PAIRS[name](*terms)
    is_exact = own != np.float64 and name not in ("pow", "atan2") and floats.is_exact(own, exact, *terms)
    found = floats.rounded(exact, own, _ROUNDINGS.get(name, _OTHER_ROUNDINGS), is_exact)
    if name in ("add", "sub"):
        return floats.signed(found, floats.sum_has_sign(found, a, b))
    if name == "div":  # It may be a product with 1 / b, which may be flushed to 0.
        is_flushed = iv.magnitude(b.value).hi > 0.5 / float(jnp.finfo(own).tiny)
        found = floats.beyond_range(found, jnp.asarray(False), is_flushed)
    if name == "atan2":
        are_faint = floats.is_faint(a.value, own) & floats.is_faint(b.value, own)
        found = found._replace(flags=en.flags_of(found, maybe=are_faint))
    if name == "pow":  # 1 ** inf is 1, but its logarithm may be computed as inf times 0.
        found = found._replace(flags=found.flags | en.flag(iv.is_unbounded(b.value), ROUGH))
    if name == "pow" and freedom.merges:  # Then 0 times inf is NaN, where the power is 1.
        is_edge = iv.is_unbounded(a.value) | iv.holds(a.value, 0) | iv.is_unbounded(b.value)
        found = found._replace(flags=en.flags_of(found, maybe=is_edge & iv.holds(found.value, 1)))
    for mask, is_mask in zip((a, b), freedom.merges * (name != "pow"), strict=False):
        found = floats.masked(found, mask) if is_mask else found
    if name in ("pow", "atan2"):
        return floats.signed(found, floats.has_sign(a))
    # A mask may select its zero before or after any other factor, whose sign it then takes.
    return floats.signed(found, floats.has_sign(a, b) | bool(freedom.merges))


def _function(name: str, freedom: Freedom, own: Any, a: Enclosure) -> Enclosure:
    found = en.function(name, a)
    if name == "abs":  # XLA drops it where it knows that a is not below 0.
        return floats.signed(found, a.has(MINUS_ZERO) & (a.value.lo >= 0))
    roundings, is_exact = _ROUNDINGS.get(name, _OTHER_ROUNDINGS), jnp.asarray(False)
    if name in ("lgamma", "digamma"):
        found = floats.with_absolute_error(found, own, roundings)
    if name == "sqrt" and freedom.is_fused:  # Under a fraction bar it becomes rsqrt, which is not correctly rounded.
        found = found._replace(value=floats.widened(found.value, floats.error(np.float64, 2 * roundings)))
    elif name == "sqrt":
        is_exact = floats.is_exact(own, found, a)
    found = floats.rounded(found, own, roundings, is_exact)
    if name in _NEAR_ZERO and own != np.float64:
        found = floats.blurred(found, floats.is_faint(a.value, own), _NEAR_ZERO[name](float(jnp.finfo(own).tiny)))
    if freedom.merges:
        found = floats.unknown(found, a.has(MAYBE_NAN | ROUGH) | floats.has_sign(a))
    is_product = name == "x_log_x" or bool(freedom.merges) or freedom.is_of_root
    return floats.signed(found, name not in _NEVER_NEGATIVE and (a.has(MINUS_ZERO) | is_product))


def _whole_power(a: Enclosure, exponent: int, own: Any, is_real: bool = False) -> Enclosure:
    """By repeated products; or, if the exponent ``is_real``, perhaps by XLA's pow."""
    if exponent < 0:  # The power comes first, and may overflow.
        return _pair("div", Freedom(), own, en.of_data(1.0), _whole_power(a, -exponent, own, is_real))
    found = en.whole_power(a, exponent)
    is_exact: Any = own != np.float64 and not is_real and floats.is_exact(own, found, a)
    if is_real:
        found = found._replace(value=floats.widened(found.value, floats.error(np.float64, _OTHER_ROUNDINGS)))
    found = floats.rounded(found, own, 2 * exponent + _OTHER_ROUNDINGS * is_real, is_exact)
    return floats.signed(found, exponent % 2 == 1 and floats.has_sign(a))


def _cast(op: Operation, own: Any, a: Enclosure) -> Enclosure:
    old, new = op.inputs[0].dtype, op.outputs[0].dtype
    if new == np.bool_:
        return en.opposite(en.equal(a, en.of_data(0.0)))
    if not is_float(new):
        return en.staircase(jnp.trunc, a) if is_float(old) else a
    if not is_float(old):
        is_exact: Array = iv.magnitude(a.value).hi * float(jnp.finfo(own).eps) <= 1
        return floats.rounded(a, own, 2, is_exact)
    was = floats.own_type(old, op.freedom.is_narrow)
    narrows = jnp.promote_types(was, own) != own
    # XLA may drop a cast there and back, so the result holds the number both before and after.
    found = floats.signed(floats.rounded(a, own, 2, floats.is_exact(own, a)), floats.has_sign(a)) if narrows else a
    if a.slopes is None:
        return found if op.freedom.is_fused else floats.alone(found, op.name, [a], new, own)
    if not narrows:
        return found
    # The user has asked for this rounding, so it counts as steps of the function itself.
    slopes = iv.times(a.slopes, ENTIRE)
    return Enclosure(iv.choose(en.is_view(en.EXACT), found.view(en.COMPUTED), found.value), found.flags, slopes)
