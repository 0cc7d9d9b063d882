"""The error of a function of a fit's parameters, to first order."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from infimum.base.arrays import AnyFunction, indexed, real
from infimum.base.layout import Layout
from infimum.engine.edits import entry_point
from infimum.engine.precision import switched
from infimum.engine.rows import map_rows
from infimum.fitting.evaluations import length
from infimum.fitting.staircases import is_staircase
from infimum.problem.host import HostFunction
from infimum.problem.problem import comes_from_tracing

# Many fits go through in this many tiles of this many rows.
_TILES, _WIDTH = 16, 64
# A function with steps is differenced over this share of a standard error.
_OVER_STEPS = 0.2


class Spread(NamedTuple):
    """The covariance of the flat ``x`` is ``factor @ factor.T``, and the data do not notice the columns of ``flat``.

    Nothing is known of a coordinate that ``is_void``. One that ``is_held`` is taken as exact for the sake of others.
    """

    x: Any
    factor: Any
    flat: Any
    is_void: Any
    is_held: Any


@entry_point
def propagated(f: AnyFunction, spread: Spread, layout: Layout) -> tuple[Any, Any]:
    """The value and the standard error of ``f``, for one fit or for many along a first axis."""
    if not callable(f):
        raise TypeError(f"propagate takes a function of x, not {type(f).__name__}.")
    is_many, f = spread.x.ndim > 1, f.function if isinstance(f, HostFunction) else f
    rows = spread if is_many else indexed(spread, None)
    with switched(spread.x.dtype, f):
        try:
            has_steps = is_staircase(lambda x: _one_array(jnp, f(layout.unflatten(x))), real(rows.x[0]))
        except (TypeError, IndexError, ValueError) as error:
            if not comes_from_tracing(error):
                raise
            has_steps = None
        if has_steps is False:
            sizes = (_WIDTH, _TILES) if is_many else (1, 1)
            found = map_rows(
                _by_jax, (), functools.partial(indexed, rows), len(rows.x), *sizes, f=lambda x: f(layout.unflatten(x))
            )
        else:
            each = [_by_differences(f, layout, indexed(rows, run), bool(has_steps)) for run in range(len(rows.x))]
            found = tuple(map(np.array, zip(*each, strict=True)))
    return found if is_many else indexed(found, (0, ...))


def _by_jax(_: Any, spread: Spread, f: AnyFunction) -> tuple[Array, Array]:
    def twice(x: Array) -> tuple[Array, Array]:
        return (_one_array(jnp, f(x)),) * 2

    slopes, value = jax.jacfwd(twice, has_aux=True)(real(spread.x))
    return value, _error(jnp, slopes, spread)


def _by_differences(f: AnyFunction, layout: Layout, spread: Spread, has_steps: bool) -> tuple[Any, Any]:
    def at(x: Any) -> Any:
        x = layout.unflatten(real(x) if has_steps else x.copy())
        return _one_array(np, f(jax.tree.map(lambda leaf: leaf[()], x)))

    x, eps, errors = spread.x, np.finfo(spread.x.dtype).eps, length(spread.factor, np)
    sizes = np.where(errors > 0, np.minimum(errors / eps**0.25, np.maximum(np.abs(x), errors)), np.abs(x) + (x == 0))
    least = np.maximum(16 * eps * np.abs(x), has_steps * _OVER_STEPS * np.nan_to_num(errors, posinf=0))
    steps = np.diag(np.maximum(eps ** (1 / 3) * sizes, least))
    with np.errstate(all="ignore"):  # A step from a bound may leave the domain of f.
        slopes = [(at(x + step) - at(x - step)) / np.sum((x + step) - (x - step)) for step in steps]
        return at(x), _error(np, np.stack(slopes, axis=-1), spread)


def _one_array(xp: Any, value: Any) -> Any:
    if isinstance(value, dict) or value is None or xp.iscomplexobj(xp.asarray(value)):
        raise TypeError("f must return a real number or an array of them. Propagate each part on its own.")
    return xp.asarray(value, float)


def _error(xp: Any, slopes: Any, spread: Spread) -> Any:
    """``slopes`` has the coordinates of x as its last axis."""
    moves, slopes = slopes != 0, xp.where(spread.is_held, 0, slopes)[..., None]
    error, drifts = length(xp.sum(slopes * spread.factor, axis=-2), xp), slopes * spread.flat
    # Along a flat direction, the changes that the parameters make must cancel.
    room = float(np.finfo(spread.x.dtype).eps) ** 0.25 * xp.sum(xp.abs(drifts), axis=-2)
    error = xp.where(xp.any(xp.abs(xp.sum(drifts, axis=-2)) > room, axis=-1), np.inf, error)
    is_void = xp.any(moves & spread.is_void, axis=-1) | ((error == 0) & xp.any(moves & spread.is_held, axis=-1))
    return xp.where(is_void, np.nan, error)
