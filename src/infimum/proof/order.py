"""Enclosures of what turns on the order of entries or on an unknown index: sorting, searching and looking up."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from infimum.base.arrays import indexed, with_axis_moved
from infimum.proof import arrays
from infimum.proof import enclosures as en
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
    on_box,
)
from infimum.proof.intervals import NOTHING, Interval
from infimum.proof.tape import Operation

_FILLS, _CLIPS = lax.GatherScatterMode.FILL_OR_DROP, lax.GatherScatterMode.CLIP


def _places(like: Array) -> Array:
    return lax.broadcasted_iota(np.float64, like.shape, 0)


def _hull(a: Interval, is_included: Any) -> Interval:
    a = iv.choose(is_included, a, NOTHING)
    return Interval(a.lo.min(0, initial=np.inf), a.hi.max(0, initial=-np.inf))


def _any_moves(a: Enclosure, axes: Sequence[int]) -> Array | None:
    return None if (along := en.moves(a)) is None else along.any(tuple(axes))


def _any_of(rows: Enclosure, may_be: Array, along: Array | None, flags: Array) -> Enclosure:
    """One of the rows that ``may_be`` marks. If there are several, it may jump ``along`` some variables."""
    is_number, is_open = may_be & ~rows.has(SURELY_NAN), may_be.sum(0) > 1
    flags = arrays.merged(en.flag(may_be, rows.flags)) | en.flag(is_open, flags & (DOUBTS | ROUGH))
    hull = Enclosure(_hull(rows.value, is_number), flags, rows.slopes and _hull(rows.slopes, on_box(may_be)))
    return en.chosen(hull, is_number.any(0), is_open, along)


def _index(may_be: Array, rows: Enclosure, *others: Enclosure) -> Enclosure:
    """The place of one of the rows that ``may_be`` marks, which depends on all of them."""
    slopes = rows.slopes and _hull(rows.slopes, True)
    whole = Enclosure(iv.ZERO, arrays.merged(rows.flags), slopes)
    places = _places(may_be)
    return en.stepped(_hull(Interval(places, places), may_be), en.flags_of(whole, *others) & DOUBTS, whole, *others)


def pick(index: Enclosure, cases: Enclosure) -> Enclosure:
    """For each entry, its own case along the first axis."""
    places = np.arange(cases.shape[0]).reshape(-1, *[1] * index.flags.ndim)
    return _any_of(cases, iv.holds(index.value, places), en.moves(index), index.flags)


def first_greatest(a: Enclosure, axes: Sequence[int]) -> Enclosure:
    """``lax.argmax``, of which ``jnp.select`` and ``jnp.piecewise`` are made. A NaN may win."""
    rows = arrays.axes_first(a, axes)
    lo, hi = rows.value
    earlier = jnp.concatenate([jnp.full_like(lo[:1], -np.inf), lax.cummax(lo[:-1])])
    return _index(((hi > earlier) & (hi >= lo.max(0))) | rows.has(MAYBE_NAN).any(0), rows)


def rank(table: Enclosure, x: Enclosure, side: str) -> Enclosure:
    """``jnp.searchsorted``. Bisection ends between two entries that it has compared with x, sorted or not."""
    table = arrays.reshape(table, [table.shape[0], *[1] * len(x.shape)])
    knots, (lo, hi) = table.value, x.value
    is_nan = table.has(MAYBE_NAN) | x.has(MAYBE_NAN)
    may_pass = is_nan | (knots.lo < hi if side == "left" else knots.lo <= hi)
    may_stop = is_nan | (knots.hi >= lo if side == "left" else knots.hi > lo)
    end = jnp.ones_like(may_pass[:1])
    return _index(jnp.concatenate([end, may_pass]) & jnp.concatenate([may_stop, end]), table, x)


def sort(keys: Enclosure, others: Sequence[Enclosure], axis: int) -> list[Enclosure]:
    """``lax.sort``, which puts NaN last.

    The k-th least entry rises with each, so its ends are the k-th least ends, and its slopes are some entry's. Where it
    cannot tie with a neighbour, that entry is known. Elsewhere the other arrays may jump to any of theirs.
    """
    keys, *others = (arrays.axes_first(a, [axis]) for a in (keys, *others))
    lo = jnp.where(keys.has(SURELY_NAN), np.inf, keys.value.lo)
    hi = jnp.where(keys.has(MAYBE_NAN), np.inf, keys.value.hi)
    lo, source = lax.sort((lo, lax.broadcasted_iota(np.int32, lo.shape, 0)), 0, is_stable=False)
    hi, from_end = lax.sort(hi, 0, is_stable=False), len(lo) - _places(lo)
    gaps, end = hi[:-1] < lo[1:], jnp.ones(lo[:1].shape, bool)
    is_known = jnp.concatenate([end, gaps]) & jnp.concatenate([gaps, end])

    def followed(a: Enclosure, source: Array, is_known: Array, along: Array | None) -> Enclosure:
        def taken(array: Array, source: Array) -> Array:
            return jnp.take_along_axis(array, source, 0, mode="clip")

        own = jax.tree.map(lambda array: taken(array, source), a._replace(slopes=None))
        anyone = _any_of(a, jnp.ones((len(lo), *[1] * (lo.ndim - 3), 3, 1), bool), along, arrays.merged(keys.flags))
        kept = a.slopes.map(lambda ends: taken(ends, on_box(source))) if a.slopes else iv.ZERO
        slopes = anyone.slopes and iv.choose(on_box(is_known), kept, anyone.slopes)
        return Enclosure(
            iv.choose(is_known, own.value, anyone.value), jnp.where(is_known, own.flags, anyone.flags), slopes
        )

    first, is_nan = followed(keys, source, is_known, None), from_end <= keys.has(SURELY_NAN).sum(0)
    may_be_nan = from_end <= keys.has(MAYBE_NAN).sum(0)
    flags = first.flags & ~(MAYBE_NAN | SURELY_NAN | MINUS_ZERO) | arrays.merged(keys.flags) & MINUS_ZERO
    flags |= en.flags_of(maybe=may_be_nan, surely=is_nan) | en.flag(keys.has(MAYBE_NAN).any(0) & ~is_known, ROUGH)
    found = [Enclosure(iv.choose(is_nan, iv.ZERO, Interval(lo, hi)), flags, first.slopes)]
    # One rounding may decide the order, so it is known only if the computed view and the exact one agree.
    agree = (source[..., COMPUTED, None, :] == source[..., EXACT, None, :]) & is_known[..., 1:, :].all(
        -2, keepdims=True
    )
    found += [followed(a, source, is_known & agree, _any_moves(keys, [0])) for a in others]
    return [with_axis_moved(a, 0, axis) for a in found]


def look_up(op: Operation, table: Enclosure, indices: Sequence[Enclosure], dtype: Any) -> Enclosure:
    """``gather`` or ``dynamic_slice`` at unknown indices: any entry between those that their ends pick."""
    params, numbers = dict(op.params), arrays.numbered(table.shape)

    def places(ends: list[Array], **changes: Any) -> Array:
        def one(*ends: Array) -> Array:
            whole = (jnp.clip(end, -(2**30), 2**30).astype(np.int32) for end in ends)
            return op.primitive.bind(numbers, *whole, **params | changes)

        return jax.vmap(jax.vmap(one, -1, -1), -1, -1)(*ends)

    every = arrays.rows_of(indices)
    indices = [a if a.slopes or not every.slopes else arrays.spread(a, a.shape, every) for a in indices]
    ends, clips = ([a.value[side] for a in indices] for side in (0, 1)), {"mode": _CLIPS} if op.name == "gather" else {}
    lows, highs = ends
    first, last = (jnp.unravel_index(places(each, **clips).astype(np.int32), table.shape) for each in (lows, highs))
    column, may_be = [-1, *[1] * len(op.outputs[0].shape)], jnp.asarray(True)
    for entries, low, high in zip(np.indices(table.shape), first, last, strict=True):
        may_be &= iv.holds(Interval(low, high), entries.reshape(*column, 1, 1))
    parts = [table]
    if params.get("mode") == _FILLS:
        nearest = [jnp.clip(0, *a.value) for a in indices]
        below, above, always = (places(each, fill_value=-1) < 0 for each in (lows, highs, nearest))
        parts, may_be = [table, arrays.fill_of(op, dtype)], jnp.concatenate([may_be & ~always, (below | above)[None]])
    rows = arrays.reshape(arrays.rows_of(parts), [math.prod(table.shape) + len(parts) - 1, *column[1:]])
    return _any_of(rows, may_be, _any_moves(every, [0]), arrays.merged(every.flags))


def as_known(index: Enclosure, dtype: Any) -> tuple[Array, Array]:
    """A constant index as an array, and whether it is in doubt."""
    lo, hi = indexed(index.box, (..., 0, 0))
    return lo.astype(dtype), jnp.any(lo != hi)
