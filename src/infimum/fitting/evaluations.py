"""A fit's objective over a block of points, from JAX or from the host, as changes from the first point."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from infimum.base.arrays import indexed, real
from infimum.base.pytree import Node, static
from infimum.problem.host import HostFunction
from infimum.problem.losses import Loss, influence
from infimum.problem.objectives import HostTerms, NegativeLogLikelihood, RobustSquares
from infimum.problem.problem import Problem


class Scatter(NamedTuple):
    """The variance of a residual is about ``size**2`` over the degrees of freedom that ``count`` residuals leave.

    Where a robust loss bends down, its weights are cut off at 0. ``surplus`` is the factor that this adds to them,
    and ``spread`` is their variance over the square of their mean.
    """

    size: Any
    count: Any
    surplus: Any
    spread: Any


def is_likelihood(problem: Problem) -> bool:
    """Whether the objective is a likelihood, and not a sum of squares."""
    return isinstance(problem.fun, NegativeLogLikelihood)


def length(vectors: Any, xp: Any = jnp) -> Any:
    """The norm along the last axis, even where the squares would underflow or overflow."""
    peak = xp.max(xp.abs(vectors), axis=-1)
    unit = xp.where(peak == 0, 1, peak)
    return peak * xp.sqrt(xp.where(peak == 0, 1, xp.sum((vectors / unit[..., None]) ** 2, axis=-1)))


def _weighed(xp: Any, residuals: Any, mask: Any, loss: Loss, scale: Any) -> tuple[Any, Scatter]:
    one = xp.ones((), residuals.dtype)
    count = one * (residuals.size if mask is None else xp.sum(mask, dtype=residuals.dtype))
    if loss == "linear":
        return one, Scatter(length(residuals, xp), count, one, 0 * one)
    pulls, bends = influence(xp, residuals, loss, scale)
    bends = bends if mask is None else xp.where(mask, bends, 0)
    # XLA may compute the test twice, and round it differently, so the root must be harmless either way.
    weights = xp.where(bends > 0, xp.sqrt(xp.maximum(bends, np.finfo(residuals.dtype).tiny)), 0)
    mean, spread = xp.sum(bends) / count, count * xp.sum(bends**2) / xp.sum(bends) ** 2 - 1
    return weights, Scatter(length(pulls, xp) / xp.sqrt(mean), count, xp.sum(weights**2) / xp.sum(bends), spread)


def weighed(problem: Problem, residuals: Array, mask: Array | None) -> tuple[Array, Scatter]:
    """The factor by which the loss shrinks each raw residual's slopes, and the residuals' scatter."""
    if isinstance(problem.fun, RobustSquares):
        return _weighed(jnp, residuals, mask, problem.fun.loss, real(problem.fun.scale))
    return _weighed(jnp, residuals, mask, "linear", 1)


def values(problem: Problem, points: Array, wanted: Any) -> Array:
    """The objective at the first point, and then its change at each other."""
    if problem.host is not None:
        return _from_host(problem, _host_totals, points, wanted, len(points))
    found = problem.over_block(problem.value, jnp.full(len(points), wanted), points)
    return _as_changes(jnp, found)


def residuals(problem: Problem, points: Array, wanted: Any) -> Array:
    """The vector whose squares are summed at the first point, and then its change at each other.

    The host gives them in a basis of their own span, since their length is not known while tracing.
    """
    if problem.host is not None:
        return _from_host(problem, _host_residuals, points, wanted, len(points) ** 2).reshape(len(points), -1)
    return _as_changes(jnp, problem.over_block(problem.residuals, jnp.full(len(points), wanted), points))


def weighed_residuals(problem: Problem, points: Array, wanted: Any) -> tuple[Array, Scatter, Array]:
    """Like ``residuals``, but raw and then weighed as at the first point; the scatter there; and ``idle`` of them."""
    if problem.host is not None:
        found = _from_host(problem, _host_weighed, points, wanted, len(points) ** 2 + 5)
        return found[5:].reshape(len(points), -1), Scatter(*found[:4]), found[4]
    raw, masks = problem.over_block(problem.raw_residuals, jnp.full(len(points), wanted), points)
    weights, scatter = weighed(problem, raw[0], None if masks is None else masks[0])
    return _as_changes(jnp, raw) * weights, scatter, idle(jnp, raw, scatter)


def idle(xp: Any, rows: Any, scatter: Scatter) -> Any:
    """How many of the residuals that count are 0 in every row, as those of weight 0 are."""
    return scatter.count - xp.sum(xp.any(rows != 0, axis=0))


def loss_of(problem: Problem) -> Loss:
    """That of a sum of squares."""
    return getattr(problem.fun if problem.host is None else problem.host.terms, "loss", "linear")


def _as_changes(xp: Any, rows: Any) -> Any:
    return xp.concatenate([rows[:1], rows[1:] - rows[0]])


class _Whole(Node):
    """An array of 64 bits as pairs of words, which JAX does not cut."""

    words: Any
    dtype: Any = static()


def with_whole_args(problem: Problem) -> Problem:
    """A host function's ``args`` reach it at their own precision, as they do in ``minimize``."""

    def packed(leaf: Any) -> Any:
        if isinstance(leaf, Array) or (array := np.asarray(leaf)).itemsize < 8:
            return leaf
        return _Whole(np.ascontiguousarray(array[..., None]).view(np.uint32), array.dtype)

    return problem if problem.host is None else problem.replace(args=jax.tree.map(packed, problem.args))


def _from_host(problem: Problem, read: Any, points: Array, wanted: Any, size: int) -> Array:
    """``read(host, block, args)``, which returns ``size`` numbers."""

    def unpacked(leaf: Any) -> Any:
        return np.array(leaf.words).view(leaf.dtype)[..., 0][()] if isinstance(leaf, _Whole) else leaf

    def call(block: Any, *args: Any) -> Any:
        return read(problem.host, block, jax.tree.map(unpacked, args, is_leaf=lambda node: isinstance(node, _Whole)))

    block = indexed(jax.vmap(problem.domain.decode)(points), None)
    return HostFunction(call, is_vector=True).traced((block,), problem.args, jnp.full(1, wanted), size)[0]


def _results(host: HostFunction, block: Any, args: Any) -> Any:
    found, rows = dict[int, Any](), list(range(len(jax.tree.leaves(block)[0])))
    host.fill(found, (block,), args, rows)
    if len({np.size(result) for result in found.values()}) > 1:
        raise ValueError("residuals must return equally many numbers at every point, NaN if need be.")
    return np.array([found[row] for row in rows])


def _host_totals(host: HostFunction, block: Any, args: Any) -> Any:
    found = _results(host, block, args)
    with np.errstate(all="ignore"):
        return _as_changes(np, np.sum(found**2, axis=1) if host.is_vector else found)


def _host_residuals(host: HostFunction, block: Any, args: Any) -> Any:
    found = _results(host, block, args)
    with np.errstate(all="ignore"):
        return _in_own_span(_as_changes(np, found))


def _host_weighed(host: HostFunction, block: Any, args: Any) -> Any:
    terms = host.terms or HostTerms()
    raw, masks = np.split(_results(dataclasses.replace(host, terms=terms.raw), block, args), 2, 1)
    with np.errstate(all="ignore"):
        weights, scatter = _weighed(np, raw[0], masks[0] > 0, terms.loss, terms.scale)
        return np.array([*scatter, idle(np, raw, scatter)]), _in_own_span(_as_changes(np, raw) * weights)


def _in_own_span(rows: Any) -> Any:
    """A square array whose rows have the same inner products. One that is not finite is NaN."""
    is_finite = np.isfinite(rows).all(axis=1, keepdims=True)
    factor = np.transpose(np.linalg.qr(np.where(is_finite, rows, 0).T, mode="r"))
    return np.where(is_finite, np.pad(factor, ((0, 0), (0, len(rows) - factor.shape[1]))), np.nan)
