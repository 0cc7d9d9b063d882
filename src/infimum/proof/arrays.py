"""Enclosures under the operations that move or combine the entries of arrays."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from infimum.base.arrays import indexed, with_axis_moved
from infimum.proof import enclosures as en
from infimum.proof import floats
from infimum.proof import intervals as iv
from infimum.proof.enclosures import DOUBTS, MAYBE_NAN, MINUS_ZERO, ROUGH, SURELY_NAN, Enclosure
from infimum.proof.intervals import ZERO, Interval
from infimum.proof.tape import Operation, refuse

ADDED_AT = {"scatter-add", "scatter_add"}


def _reshaped(array: Array, shape: Sequence[int]) -> Array:
    return array.reshape(*shape, *array.shape[-2:])


def _transposed(array: Array, order: Sequence[int]) -> Array:
    return array.transpose(*order, len(order), len(order) + 1)


def _broadcast(array: Array, shape: Sequence[int], params: Any) -> Array:
    axes = (*params["broadcast_dimensions"], len(shape), len(shape) + 1)
    return lax.broadcast_in_dim(array, (*shape, *array.shape[-2:]), axes)


def _sliced(array: Array, _: Any, params: Any) -> Array:
    strides = params["strides"] or [1] * (array.ndim - 2)
    return array[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


# The common moves of one array, in forms that XLA can fuse.
RESHAPES: dict[str, Callable[[Array, Any, Any], Array]] = {
    "broadcast_in_dim": _broadcast,
    "reshape": lambda a, shape, p: _reshaped(_transposed(a, p["dimensions"] or range(a.ndim - 2)), shape),
    "slice": _sliced,
    "squeeze": lambda a, shape, p: _reshaped(a, shape),
    "transpose": lambda a, shape, p: _transposed(a, p["permutation"]),
}


def reshape(a: Enclosure, shape: Sequence[int]) -> Enclosure:
    """The same entries in another shape."""
    return jax.tree.map(lambda array: _reshaped(array, shape), a)


def spread(a: Enclosure, shape: Sequence[int], like: Enclosure | None = None) -> Enclosure:
    """``a`` broadcast to a shape; and to the boxes and variables of ``like``, as if it depended on x."""
    if like is None:
        return jax.tree.map(lambda array: jnp.broadcast_to(array, (*shape, *(np.shape(array)[-2:] or (3, 1)))), a)
    whole = a._replace(slopes=a.slopes or ZERO)
    return jax.tree.map(lambda array, model: jnp.broadcast_to(array, (*shape, *model.shape[-2:])), whole, like)


def rows_of(parts: Sequence[Enclosure]) -> Enclosure:
    """The entries of several arrays, one after another."""
    like = next((part for part in parts if part.slopes), None)
    flat = [reshape(spread(part, part.shape, like), [math.prod(part.shape)]) for part in parts]
    return jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *flat)


def numbered(shape: Sequence[int], first: int = 0) -> Array:
    """An array whose entries are their own places. A move of it says where each goes, even for a wild index."""
    return first + jnp.arange(math.prod(shape), dtype=float).reshape(shape)


def move(op: Operation, inputs: list[Any], dtype: Any) -> list[Enclosure]:
    """A move or a scattered sum, at indices that are known. The other inputs are enclosures."""
    params, operands, count = dict(op.params), list(inputs), 0
    parts = [a for a in inputs if isinstance(a, Enclosure)]
    for place, a in enumerate(inputs):
        if isinstance(a, Enclosure):
            operands[place] = numbered(a.shape, count)
            count += math.prod(a.shape)
    if op.name in ADDED_AT:
        return [_added_at(op, rows_of(parts), operands, dtype)]
    if params.get("update_jaxpr") is not None:
        raise refuse("`.at[].apply`", "Use .at[].set")
    if op.name == "gather" and params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
        parts.append(fill_of(op, dtype))
        params["fill_value"] = count
    rows, found = rows_of(parts), jax.tree.leaves(op.primitive.bind(*operands, **params))
    return [indexed(rows, at.astype(np.int32)) for at in found]


def fill_of(gather: Operation, dtype: Any) -> Enclosure:
    """What it gives out of range."""
    fill = dict(gather.params)["fill_value"]
    return en.of_data(np.nan if fill is None else fill, dtype)


def _added_at(op: Operation, rows: Enclosure, operands: list[Any], dtype: Any) -> Enclosure:
    first, indices, updates = operands
    params = dict(op.params)
    # XLA drops an update that is out of range, whatever was promised. The transpose would clip it unless told so.
    mode = "clip" if params["mode"] == lax.GatherScatterMode.CLIP else "drop"
    options: Any = {"dimension_numbers": params["dimension_numbers"], "mode": mode}
    # The transpose reads, for each update, the number of the entry that it is added to: -1 if it is dropped.
    targets = jax.vjp(lambda updates: lax.scatter_add(first, indices, updates, **options), updates)[1](first + 1)[0] - 1
    targets = jnp.concatenate([first.ravel(), targets.ravel()]).astype(np.int32)

    def merge(flags: Array) -> Array:
        apart = flags[..., None] & np.array([MAYBE_NAN, SURELY_NAN, ROUGH, MINUS_ZERO, DOUBTS], np.int32)
        return jax.ops.segment_max(apart, targets, first.size).sum(-1, np.int32)

    found = _total(rows, dtype, lambda terms: jax.ops.segment_sum(terms, targets, first.size), merge)
    return reshape(found, first.shape)


def merged(flags: Array, axes: Sequence[int] = (0,)) -> Array:
    """The flags that any entry has."""
    return lax.reduce(flags, np.int32(0), lax.bitwise_or, tuple(axes))


def _merged_so_far(flags: Array, reverse: bool) -> Array:
    return lax.scan(lambda so_far, row: (so_far | row,) * 2, jnp.zeros_like(flags[0]), flags, reverse=reverse)[1]


def _total(rows: Enclosure, dtype: Any, add: Callable[[Array], Array], merge: Callable[[Array], Array]) -> Enclosure:
    """The sums that ``add`` makes, in any order, exactly and in ``dtype``."""
    count, most = max(rows.shape[0], 1), float(jnp.finfo(dtype).max)
    terms = rows.value if dtype == np.float64 else floats.widened(rows.value, floats.error(dtype, count))
    # A partial sum can overflow only if some term is this large.
    terms = Interval(
        *(jnp.where(sign * end > most / count, sign * np.inf, end) for sign, end in zip((-1, 1), terms, strict=True))
    )
    is_exact = iv.is_exact_total(rows.value, add, dtype)
    value = iv.choose(is_exact, rows.value.map(add), iv.total(terms, add, count))
    found = Enclosure(value, merge(rows.flags), rows.slopes and iv.total(rows.slopes, add, count))
    return floats.rounded(found._replace(flags=en.flags_of(found, maybe=en.may_cancel(value))), dtype, 0)


def axes_first(a: Enclosure, axes: Sequence[int]) -> Enclosure:
    """Some axes made one, at the front."""
    rest = [axis for axis in range(len(a.shape)) if axis not in axes]
    moved = jax.tree.map(lambda array: _transposed(array, [*axes, *rest]), a)
    return reshape(moved, [math.prod(a.shape[axis] for axis in axes), *(a.shape[axis] for axis in rest)])


def total(a: Enclosure, axes: Sequence[int], dtype: Any) -> Enclosure:
    """The sum over some axes."""
    return _total(axes_first(a, axes), dtype, lambda terms: jnp.sum(terms, 0), merged)


def running_total(a: Enclosure, axis: int, reverse: bool, dtype: Any) -> Enclosure:
    """``lax.cumsum``."""
    add, merge = functools.partial(lax.cumsum, reverse=reverse), functools.partial(_merged_so_far, reverse=reverse)
    return with_axis_moved(_total(axes_first(a, [axis]), dtype, add, merge), 0, axis)


def aligned(a: Enclosure, b: Enclosure, dimension_numbers: Any) -> tuple[Enclosure, Enclosure]:
    """The factors of ``lax.dot_general``, ready to broadcast, with the axes to be summed first."""
    (inner_a, inner_b), (batch_a, batch_b) = dimension_numbers
    free_a = [axis for axis in range(len(a.shape)) if axis not in (*inner_a, *batch_a)]
    free_b = [axis for axis in range(len(b.shape)) if axis not in (*inner_b, *batch_b)]
    shared = len(inner_a) + len(batch_a)
    after_a, before_b = shared + len(free_a) + np.arange(len(free_b)), shared + np.arange(len(free_a))
    a = jax.tree.map(lambda x: jnp.expand_dims(_transposed(x, [*inner_a, *batch_a, *free_a]), after_a.tolist()), a)
    b = jax.tree.map(lambda x: jnp.expand_dims(_transposed(x, [*inner_b, *batch_b, *free_b]), before_b.tolist()), b)
    return a, b


def _fold(combine: Callable[..., Any], empty: Any, a: Enclosure, params: Any, result: Callable[..., Any]) -> Enclosure:
    """A reduction over ``axes``, or its running results along ``axis``. It carries an interval beside each result."""
    rows = axes_first(a, params["axes"] if "axes" in params else [params["axis"]])

    def turn(carry: Any, row: Enclosure) -> tuple[Any, Enclosure]:
        return (carry := combine(carry, row)), result(carry)

    first = spread(en.of_data(empty), rows.shape[1:], a if a.slopes else None)
    last, running = lax.scan(turn, (first, first.value), rows, reverse=params.get("reverse", False))
    return result(last) if "axes" in params else with_axis_moved(running, 0, params["axis"])


def product(multiply: Callable[..., Enclosure], a: Enclosure, params: Any, dtype: Any) -> Enclosure:
    """``reduce_prod`` or ``cumprod``. In another order, the large factors or the small ones may meet first."""

    def combine(carry: Any, row: Enclosure) -> Any:
        size, (small, large) = iv.magnitude(row.value), carry[1]
        return multiply(carry[0], row), Interval(small * jnp.minimum(size.lo, 1), large * jnp.maximum(size.hi, 1))

    return _fold(combine, 1.0, a, params, lambda c: floats.beyond_range(c[0], *floats.leaves_range(c[1], dtype)))


def greatest(a: Enclosure, params: Any) -> Enclosure:
    """``reduce_max`` or ``cummax``. XLA's may pass over a NaN and forget what it had, and gives -inf for NaNs alone."""

    def result(carry: Any) -> Enclosure:
        found, is_open = carry[0], carry[0].has(MAYBE_NAN)
        value = found.value._replace(lo=jnp.where(is_open, -np.inf, found.value.lo))
        return Enclosure(value, found.flags & ~en.flag(is_open, SURELY_NAN), found.slopes)

    return _fold(lambda carry, row: (en.maximum(row, carry[0]), carry[1]), -np.inf, a, params, result)
